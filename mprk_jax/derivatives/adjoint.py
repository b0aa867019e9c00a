"""The discrete adjoint: the steps of a solve gone through backwards, from checkpoints.

A second adjoint runs beside the first, fed by the steps' error estimates. It estimates the
error of the gradient, and while that is too large all is done again with shorter steps.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.backends.lanes import map_lanes
from mprk_jax.core.tracing import any_member, if_needed, select, zeros_like
from mprk_jax.core.vector import Flag, Scalar, Vec
from mprk_jax.derivatives.calls import Mask, chosen, floats_of, replaced
from mprk_jax.derivatives.sensitivities import units
from mprk_jax.integrate import loop
from mprk_jax.integrate.adaptive import Adaptive, Memory
from mprk_jax.integrate.control import AbstractController, entries
from mprk_jax.integrate.ivp import IVP, Point, Span, pick
from mprk_jax.integrate.loop import Integration, State, Stepper, Turn
from mprk_jax.integrate.march import Answer, answer_at, prepared
from mprk_jax.integrate.status import Integer

FINEST = 256


class _Finer(Adaptive):
    """Steps that are at most the time since the last stop over `fineness`, if that is above 1."""

    fineness: Any = None

    def longest(self, ivp: IVP, point: Point, memory: Memory) -> Scalar:
        start, end = ivp.window(point)
        age = jnp.maximum(point.t - start, 1e-3 * (end - start) / self.fineness**2)
        limited = (self.fineness > 1) & (ivp.rest is None)
        return jnp.minimum(
            super().longest(ivp, point, memory), jnp.where(limited, age / self.fineness, jnp.inf)
        )


class _Recorded(Adaptive):
    def target(self, ivp: IVP, point: Point, memory: Any) -> Scalar:
        stop = ivp.window(point)[1]
        return jnp.where(memory < stop, jax.lax.stop_gradient(memory), stop)


class _Back(NamedTuple):
    """Cotangents, with the adjoint and its error along a last axis, and the outputs left."""

    point: list[Array]
    inputs: list[Array]
    gross: list[Array]
    """The sum of the sizes of the steps' parts of the gradient."""
    outputs: Integer


def _add(a: Any, b: Any) -> Any:
    return jax.tree.map(jnp.add, a, b)


@dataclasses.dataclass
class _Sweep:
    plain: Integration
    smooth: Integration
    mask: Mask
    cotangent: Answer

    def __post_init__(self) -> None:
        self.values = chosen(self.mask, jax.tree.leaves(self.smooth))
        self.adaptive = isinstance(self.plain.controller, Adaptive)

    def job(self, values: list[Array]) -> Integration:
        return replaced(self.smooth, self.mask, values)

    def paired(self, main: Any, error: Any = None) -> Any:
        error = zeros_like(main) if error is None else error
        return jax.tree.map(lambda *xs: jnp.stack(xs[: 1 + self.adaptive], -1), main, error)

    def finish(self, end: Point) -> _Back:
        """The cotangents from what was read at the last point."""
        mask, floats = floats_of(end)

        def read(floats: list[Array], values: list[Array]) -> Answer:
            job, point = self.job(values), replaced(end, mask, floats)

            def row(t: Scalar) -> Any:
                y = job.ivp.at(point, t)
                return jax.tree.map(
                    lambda x: jnp.where(t == end.t, x, 0), (y.array, y.tally and y.tally.array)
                )

            return answer_at(point, *jax.vmap(row)(job.ts))

        point, inputs = jax.vjp(read, floats, self.values)[1](self.cotangent)
        left = jnp.sum(self.plain.ts < end.t, dtype=jnp.int32)
        return _Back(self.paired(point), self.paired(inputs), [abs(x) for x in inputs], left)

    def outputs(self, span: Span, left: Integer, wanted: Flag) -> tuple[Integer, Any]:
        """The cotangents from the outputs in a step, and their sum."""
        mask, floats = floats_of(span)

        def is_inside(left: Integer) -> Flag:
            return wanted & (left > 0) & (pick(self.plain.ts, left - 1) >= span.start)

        def one(carry: tuple[Integer, Any]) -> tuple[Integer, Any]:
            left, sums = carry

            def read(floats: list[Array], values: list[Array]) -> Vec:
                job = self.job(values)
                return job.ivp.within(
                    replaced(span, mask, floats), pick(job.ts, left - 1), is_inside(left)
                )

            y, tally = jax.tree.map(lambda rows: pick(rows, left - 1), self.cotangent[:2])
            unrolled = span.curve.start.unrolled
            row = Vec.of(y, unrolled).with_tally(None if tally is None else Vec.of(tally, unrolled))
            pulled = *jax.vjp(read, floats, self.values)[1](row), entries(row)
            return select(is_inside(left), (left - 1, _add(sums, pulled)), carry)

        sums = zeros_like((floats, self.values, entries(span.curve.start)))
        return jax.lax.while_loop(lambda carry: any_member(is_inside(carry[0])), one, (left, sums))

    def step(self, back: _Back, point: Point, memory: Any, turn: Turn) -> _Back:
        mask, floats = floats_of(point)

        def advance(floats: list[Array], values: list[Array]) -> tuple[Any, Span]:
            job, start = self.job(values), replaced(point, mask, floats)
            controller: Any = _Recorded(job.ts[0], None, None) if self.adaptive else job.controller
            span, y, trial = loop.propose(job.ivp, controller, start, memory, turn.advanced)
            end = job.ivp.arrive(start, span, y, turn.crossing)
            return (
                floats_of(end)[1],
                floats_of(span)[1],
                trial.error if self.adaptive else None,
            ), span

        _, pull, span = jax.vjp(advance, floats, self.values, has_aux=True)
        left, (of_span, direct, read) = self.outputs(span, back.outputs, turn.advanced)
        of_error = None
        if self.adaptive:
            weights = entries(replaced(point, mask, [x[..., 0] for x in back.point]).y) + read
            of_error = self.paired(zeros_like(weights), weights)
        cotangents = back.point, self.paired(of_span), of_error
        _, (before, inputs) = map_lanes(lambda _, x: (None, pull(x)), None, cotangents)
        inputs = _add(inputs, self.paired(direct))
        gross = _add(back.gross, [abs(x[..., 0]) for x in inputs])
        return select(turn.advanced, _Back(before, _add(back.inputs, inputs), gross, left), back)

    def run(self, controller: AbstractController, wanted: Flag) -> tuple[_Back, Scalar]:
        """The gradient, and the time reached."""
        stepper, length = Stepper(self.plain), math.isqrt(self.plain.capacity) + 1

        def is_running(state: State) -> Flag:
            return wanted & loop.is_running(stepper, state, self.plain.ts[-1])

        @jax.jit
        def turn(state: State) -> tuple[State, Any]:
            after, taken = loop.turn(stepper, controller, state, is_running(state))
            return after, (state.point, taken.t_next if self.adaptive else state.memory, taken)

        def segment(state: State, records: Any) -> tuple[Integer, State, Any]:
            def record(carry: Any) -> Any:
                state, row = turn(carry[1])
                return carry[0] + 1, state, _write(carry[2], row, carry[0])

            start = jnp.int32(0), state, records
            return jax.lax.while_loop(
                lambda c: (c[0] < length) & any_member(is_running(c[1])), record, start
            )

        def visit(carry: Any) -> Any:
            """Run one segment. Go on to the next until the end, and from then on back."""
            index, returning, checkpoints, records, back, reached = carry
            count, state, records = segment(_read(checkpoints, index), records)
            last = ~returning & ~any_member(is_running(state))
            back, reached = jax.lax.cond(
                last, lambda: (self.finish(state.point), state.point.t), lambda: (back, reached)
            )
            returning |= last

            def undo(carry: tuple[Integer, _Back]) -> tuple[Integer, _Back]:
                point, memory, taken = _read(records, carry[0] - 1)
                return carry[0] - 1, if_needed(
                    taken.advanced, lambda: self.step(carry[1], point, memory, taken), carry[1]
                )

            _, back = jax.lax.while_loop(
                lambda c: c[0] > 0, undo, (jnp.where(returning, count, 0), back)
            )
            checkpoints = _write(checkpoints, state, index + 1)
            return (
                jnp.where(returning, index - 1, index + 1),
                returning,
                checkpoints,
                records,
                back,
                reached,
            )

        first = loop.start(stepper, controller)._replace(span=None)
        if self.adaptive:
            first = first._replace(memory=first.memory._replace(survey=None))
        rows = first, turn.eval_shape(first)[1]
        checkpoints, records = jax.tree.map(
            lambda x: jnp.zeros((length + 1, *x.shape), x.dtype), rows
        )
        point, inputs = self.paired(zeros_like((floats_of(first.point)[1], self.values)))
        back = _Back(point, inputs, zeros_like(self.values), jnp.int32(0))
        start = (
            jnp.int32(0),
            jnp.zeros((), bool),
            _write(checkpoints, first, jnp.int32(0)),
            records,
            back,
            first.point.t,
        )
        *_, back, reached = jax.lax.while_loop(lambda carry: carry[0] >= 0, visit, start)

        pull = jax.vjp(lambda values: floats_of(self.job(values).ivp.start())[1], self.values)[1]
        _, (inputs,) = map_lanes(lambda _, x: (None, pull(x)), None, back.point)
        gross = _add(back.gross, [abs(x[..., 0]) for x in inputs])
        return back._replace(inputs=_add(back.inputs, inputs), gross=gross), reached


def _write(rows: Any, row: Any, index: Integer) -> Any:
    return jax.tree.map(
        lambda xs, x: jax.lax.dynamic_update_index_in_dim(xs, x, index, 0), rows, row
    )


def _read(rows: Any, index: Integer) -> Any:
    return jax.tree.map(lambda xs: pick(xs, index), rows)


def gradient(
    plain: Integration, smooth: Integration, mask: Mask, cotangent: Answer, known: Answer
) -> list[Array]:
    """The cotangents of the leaves `mask`. `known` is the answer of the solve itself."""
    cotangent = jax.tree.map(lambda c, x: jnp.where(jnp.isnan(x), 0, c), cotangent, known)
    sweep, controller = (
        _Sweep(plain, smooth, mask, cotangent),
        jax.lax.stop_gradient(prepared(plain)),
    )
    if not isinstance(controller, Adaptive):
        return [x[..., 0] for x in sweep.run(plain.controller, jnp.ones((), bool))[0].inputs]

    order, dtype = plain.ivp.scheme.order, plain.ts.dtype
    allowed = 10 * controller.rtol ** (1 - 1 / max(order, 2))
    needed = jnp.max(jnp.where(jnp.isnan(known.ys[:, 0]), 0, plain.ts))
    terms = jax.tree.map(lambda c, x: jnp.where(c != 0, abs(c * x), 0).sum(), cotangent, known)
    size, changes = sum(jax.tree.leaves(terms)), chosen(mask, units(smooth))

    def is_accurate(back: _Back) -> Flag:
        """An entry is let off if it is slight beside the largest, both as it is and per unit."""
        raw = jnp.stack([x.max().astype(dtype) for x in back.gross]).max()
        scaled = jnp.stack(
            [(x * u).max().astype(dtype) for x, u in zip(back.gross, changes, strict=True)]
        ).max()

        def holds(both: Array, gross: Array, unit: Array) -> Flag:
            least = (
                1e-2 * jnp.minimum(raw, scaled / unit)
                + 1e4 * jnp.finfo(dtype).eps * size / jnp.maximum(unit, 1) / allowed
            )
            return jnp.all(~(abs(both[..., 1]) > allowed * (gross + least)))

        return jnp.stack(list(map(holds, back.inputs, back.gross, changes))).all()

    def attempt(carry: tuple[Scalar, Flag, list[Array]]) -> tuple[Scalar, Flag, list[Array]]:
        fineness, wanted, best = carry
        rtol = jnp.maximum(
            controller.rtol / fineness**2, jnp.minimum(controller.rtol, 1e3 * jnp.finfo(dtype).eps)
        )
        atol = None if controller.atol is None else controller.atol * (rtol / controller.rtol)
        finer = _Finer(
            rtol, atol, controller.max_dt, controller.floors, controller.features, fineness
        )
        back, reached = sweep.run(finer, wanted)
        whole = wanted & ((reached >= needed) | (fineness == 1))
        again = whole & ~is_accurate(back) & (fineness < FINEST)
        return 4 * fineness, again, select(whole, [x[..., 0] for x in back.inputs], best)

    start = jnp.ones((), dtype), jnp.ones((), bool), zeros_like(sweep.values)
    return jax.lax.while_loop(lambda carry: any_member(carry[1]), attempt, start)[2]
