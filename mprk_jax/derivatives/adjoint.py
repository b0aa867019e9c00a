"""The discrete adjoint: the steps of a solve gone through backwards, from checkpoints.

With adaptive steps a second adjoint runs beside the first, fed by the steps' error estimates. It
estimates the error of the gradient.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.backends.lanes import map_columns
from mprk_jax.core.arrays import if_needed, pick, with_row, zeros_like
from mprk_jax.core.types import Flag, Integer, PyTree, Scalar, State, Tree
from mprk_jax.derivatives.calls import Mask, chosen, floats_of, replaced
from mprk_jax.integrate import loop
from mprk_jax.integrate.adaptive import Adaptive
from mprk_jax.integrate.control import AbstractController
from mprk_jax.integrate.ivp import Point, Span
from mprk_jax.integrate.loop import Decisions, Progress
from mprk_jax.integrate.march import Answer
from mprk_jax.integrate.stepper import Integration, Stepper, arrive, take_step

Floats = list[Array]


class Cotangents(NamedTuple):
    """Those of a point and of the inputs, with the adjoint and its error along a last axis."""

    point: Floats
    inputs: Floats
    gross: Floats
    """The sum of the sizes of the steps' parts of the gradient."""
    outputs: Integer
    """How many outputs lie before the point."""

    @property
    def gradient(self) -> Floats:
        return [x[..., 0] for x in self.inputs]

    def plus(self, inputs: Floats) -> "Cotangents":
        gross = _add(self.gross, [abs(x[..., 0]) for x in inputs])
        return self._replace(inputs=_add(self.inputs, inputs), gross=gross)


class _Visit(NamedTuple):
    """The segment to run next. The visits go to the last segment, and from there back."""

    segment: Integer
    returning: Flag
    checkpoints: Progress
    records: tuple[Point, Decisions]
    cotangents: Cotangents
    reached: Scalar


def _add(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(jnp.add, a, b)


def _read(rows: Tree, index: Integer) -> Tree:
    return jax.tree.map(lambda x: pick(x, index), rows)


@dataclasses.dataclass
class Adjoint:
    """Takes the `cotangent` of the answer to the leaves `mask`.

    The steps are chosen on the `plain` job, and differentiated on the `smooth` one.
    """

    plain: Integration
    smooth: Integration
    mask: Mask
    cotangent: Answer

    def __post_init__(self) -> None:
        self.values = chosen(self.mask, jax.tree.leaves(self.smooth))
        self._estimates = isinstance(self.plain.controller, Adaptive)
        used, ts = self.cotangent.states.any(axis=1), self.plain.ts
        self._used = jnp.max(jnp.where(used, jnp.arange(1, len(ts) + 1, dtype=jnp.int32), 0))
        self._last_time = jnp.max(jnp.where(used, ts, -jnp.inf))

    def run(self, controller: AbstractController[PyTree]) -> tuple[Cotangents, Scalar]:
        """The cotangents at the start, and the time that the solve reached."""
        stepper, length = Stepper(self.plain), math.isqrt(self.plain.capacity) + 1

        def is_running(progress: Progress) -> Flag:
            return loop.is_running(stepper, progress, self.plain.ts[-1])

        @jax.jit
        def turn(progress: Progress) -> tuple[Progress, tuple[Point, Decisions]]:
            after, decisions = loop.turn(stepper, controller, progress)
            return after, (stepper.value(progress.point), decisions)

        def record(carry: tuple[Integer, Progress, PyTree]) -> tuple[Integer, Progress, PyTree]:
            progress, row = turn(carry[1])
            return carry[0] + 1, progress, with_row(carry[2], carry[0], row)

        def visit(old: _Visit) -> _Visit:
            start = jnp.int32(0), _read(old.checkpoints, old.segment), old.records
            count, progress, records = jax.lax.while_loop(
                lambda carry: (carry[0] < length) & is_running(carry[1]), record, start
            )
            end, is_last = stepper.value(progress.point), ~old.returning & ~is_running(progress)
            found, reached = if_needed(is_last, lambda: (self._at_end(end), end.t), old[-2:])
            returning = old.returning | is_last
            found = self._undo(found, records, jnp.where(returning, count, 0))
            checkpoints = with_row(old.checkpoints, old.segment + 1, progress)
            segment = jnp.where(returning, old.segment - 1, old.segment + 1)
            return _Visit(segment, returning, checkpoints, records, found, reached)

        first, zero = loop.start(stepper, controller), jnp.int32(0)
        rows, point = (first, turn.eval_shape(first)[1]), stepper.value(first.point)
        checkpoints, records = jax.tree.map(
            lambda x: jnp.zeros((length + 1, *x.shape), x.dtype), rows
        )
        nothing = self._paired(zeros_like((floats_of(point)[1], self.values)))
        found = Cotangents(*nothing, zeros_like(self.values), zero)
        start = _Visit(zero, zero > 0, with_row(checkpoints, zero, first), records, found, point.t)
        last = jax.lax.while_loop(lambda x: x.segment >= 0, visit, start)
        return self._at_start(last.cotangents), last.reached

    def _job(self, values: Floats) -> Integration:
        return replaced(self.smooth, self.mask, values)

    def _paired(self, main: Tree, error: Tree | None = None) -> Tree:
        error = zeros_like(main) if error is None else error
        return jax.tree.map(lambda *xs: jnp.stack(xs[: 1 + self._estimates], -1), main, error)

    def _at_end(self, end: Point) -> Cotangents:
        """The cotangents from what was read at the last point."""
        mask, floats = floats_of(end)

        def read(floats: Floats, values: Floats) -> Answer:
            job, point = self._job(values), replaced(end, mask, floats)
            states = jax.vmap(lambda t: jnp.where(t == end.t, job.ivp.at(point, t), 0))(job.ts)
            return Answer.at(job, point, states)

        point, inputs = jax.vjp(read, floats, self.values)[1](self.cotangent)
        before = jnp.sum(self.plain.ts < end.t, dtype=jnp.int32)
        return Cotangents(self._paired(point), self._paired(inputs), list(map(abs, inputs)), before)

    def _undo(self, found: Cotangents, records: PyTree, count: Integer) -> Cotangents:
        """Go back through the first `count` turns of `records`."""

        def one(carry: tuple[Integer, Cotangents]) -> tuple[Integer, Cotangents]:
            (point, decisions), found = _read(records, carry[0] - 1), carry[1]
            # What follows the last output that counts may be NaN, and must spoil nothing.
            counts = jnp.stack([point.t <= self._last_time, *(x.any() for x in found.point)]).any()
            skipped = found._replace(outputs=jnp.minimum(found.outputs, self._used))
            needed = decisions.accept & counts
            before = if_needed(needed, lambda: self._before(found, point, decisions), skipped)
            return carry[0] - 1, before

        return jax.lax.while_loop(lambda carry: carry[0] > 0, one, (count, found))[1]

    def _before(self, after: Cotangents, point: Point, decisions: Decisions) -> Cotangents:
        """The cotangents at `point`, from those `after` the step that was taken from there."""
        mask, floats = floats_of(point)

        def advance(floats: Floats, values: Floats) -> tuple[PyTree, Span]:
            job, start = self._job(values), replaced(point, mask, floats)
            step = take_step(decisions.aim, job, start)
            end, error = arrive(decisions.arrival, job, start, step), step.error
            return (
                floats_of(end)[1],
                floats_of(step.span)[1],
                error if self._estimates else None,
            ), step.span

        _, pull, span = jax.vjp(advance, floats, self.values, has_aux=True)
        outputs, (of_span, direct, of_outputs) = self._within(span, after.outputs)
        of_error = None
        if self._estimates:
            weights = replaced(point, mask, [x[..., 0] for x in after.point]).y + of_outputs
            of_error = self._paired(zeros_like(weights), weights)
        cotangents = after.point, self._paired(of_span), of_error
        _, (before, inputs) = map_columns(lambda _, x: (None, pull(x)), None, cotangents)
        return after._replace(point=before, outputs=outputs).plus(
            _add(inputs, self._paired(direct))
        )

    def _within(self, span: Span, outputs: Integer) -> tuple[Integer, tuple[Floats, Floats, State]]:
        """From the outputs in a span: its cotangents, those of the inputs, and their own sum."""
        mask, floats = floats_of(span)

        def is_inside(carry: tuple[Integer, PyTree]) -> Flag:
            return (carry[0] > 0) & (pick(self.plain.ts, carry[0] - 1) >= span.start)

        def one(carry: tuple[Integer, PyTree]) -> tuple[Integer, PyTree]:
            index, row = carry[0] - 1, pick(self.cotangent.states, carry[0] - 1)

            def read(floats: Floats, values: Floats) -> State:
                job, inside = self._job(values), jnp.ones((), bool)
                return job.ivp.within(replaced(span, mask, floats), pick(job.ts, index), inside)

            return index, _add(carry[1], (*jax.vjp(read, floats, self.values)[1](row), row))

        sums = zeros_like((floats, self.values, span.curve.start))
        return jax.lax.while_loop(is_inside, one, (outputs, sums))

    def _at_start(self, found: Cotangents) -> Cotangents:
        pull = jax.vjp(lambda values: floats_of(self._job(values).ivp.start())[1], self.values)[1]
        return found.plus(map_columns(lambda _, x: (None, pull(x)[0]), None, found.point)[1])
