"""The discrete adjoint: the steps of a pass gone through backwards, from checkpoints."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.arrays import if_needed, pick, with_row, zeros_like
from mprk_jax.core.compiled import compiled
from mprk_jax.core.status import Status
from mprk_jax.core.types import Flag, Integer, PyTree, Scalar, Tree
from mprk_jax.derivatives.calls import Mask, chosen, floats_of, replaced
from mprk_jax.derivatives.sensitivities import Sensitivities
from mprk_jax.integrate.ivp import Point
from mprk_jax.integrate.loop import Decisions, Loop, Progress
from mprk_jax.integrate.march import Answer
from mprk_jax.integrate.stepper import Carried, Step, Stepper

Floats = list[Array]


class Cotangents(NamedTuple):
    point: Floats
    inputs: Floats
    outputs: Integer
    """How many outputs lie before the point."""


class _Visit(NamedTuple):
    """The segment to run next. The visits go to the last segment, and from there back."""

    segment: Integer
    returning: Flag
    checkpoints: Progress
    records: tuple[Carried, Decisions]
    cotangents: Cotangents
    reached: Scalar
    """The time at which the pass failed, or infinity."""


def _add(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(jnp.add, a, b)


def _read(rows: Tree, index: Integer) -> Tree:
    return jax.tree.map(lambda x: pick(x, index), rows)


class Adjoint:
    """Takes a `cotangent` of each block of the `smooth` stepper's answer to the leaves `mask`."""

    def __init__(self, smooth: Sensitivities, mask: Mask, cotangent: list[Answer]) -> None:
        self._smooth, self._mask, self._cotangent, ivp = smooth, mask, cotangent, smooth.ivp
        self._values = chosen(mask, leaves := jax.tree.leaves(ivp))
        has_columns = any(x is ivp.jumps for one in smooth.seeds for x in chosen(one.mask, leaves))
        self._is_jumps = [x is ivp.jumps and not has_columns for x in self._values]
        used = jnp.hstack([x.states.reshape(len(ivp.ts), -1) for x in cotangent]).any(axis=1)
        self._used = jnp.max(jnp.where(used, jnp.arange(1, len(used) + 1, dtype=jnp.int32), 0))
        self.last_time = jnp.max(jnp.where(used, ivp.ts, -jnp.inf))

    def run(self, loop: Loop) -> tuple[Floats, Scalar]:
        """The gradient along the steps that this `loop` chooses, and how far that got."""
        stepper, ivp = loop.stepper, loop.stepper.ivp
        length = math.isqrt(ivp.capacity) + 1

        def is_running(progress: Progress) -> Flag:
            return loop.is_running(progress, ivp.ts[-1])

        def point_of(progress: Progress) -> Carried:
            return self._smooth.joined(stepper.blocks(progress.point))

        @compiled
        def turn(progress: Progress) -> tuple[Progress, tuple[Carried, Decisions]]:
            after, decisions = loop.turn(progress)
            return after, (point_of(progress), decisions)

        def record(carry: tuple[Integer, Progress, PyTree]) -> tuple[Integer, Progress, PyTree]:
            progress, row = turn(carry[1])
            return carry[0] + 1, progress, with_row(carry[2], carry[0], row)

        def visit(old: _Visit) -> _Visit:
            start = jnp.int32(0), _read(old.checkpoints, old.segment), old.records
            count, progress, records = jax.lax.while_loop(
                lambda carry: (carry[0] < length) & is_running(carry[1]), record, start
            )
            end, is_last = stepper.value(progress.point), ~old.returning & ~is_running(progress)
            reached = jnp.where(progress.failure.status == Status.SUCCESS, jnp.inf, end.t)
            found, reached = if_needed(
                is_last, lambda: (self._at_end(point_of(progress)), reached), old[-2:]
            )
            returning = old.returning | is_last
            found = self._undo(found, records, jnp.where(returning, count, 0))
            checkpoints = with_row(old.checkpoints, old.segment + 1, progress)
            segment = jnp.where(returning, old.segment - 1, old.segment + 1)
            return _Visit(segment, returning, checkpoints, records, found, reached)

        first, zero = loop.start(), jnp.int32(0)
        rows, point = (first, jax.eval_shape(turn, first)[1]), stepper.value(first.point)
        checkpoints, records = jax.tree.map(
            lambda x: jnp.zeros((length + 1, *x.shape), x.dtype), rows
        )
        found = Cotangents(*zeros_like((floats_of(point_of(first))[1], self._values)), zero)
        start = _Visit(zero, zero > 0, with_row(checkpoints, zero, first), records, found, point.t)
        last = jax.lax.while_loop(lambda x: x.segment >= 0, visit, start)
        pull = jax.vjp(lambda x: floats_of(self._stepper(x).apply(Stepper.start))[1], self._values)[
            1
        ]
        return _add(last.cotangents.inputs, pull(last.cotangents.point)[0]), last.reached

    def _stepper(self, values: Floats) -> Sensitivities:
        return dataclasses.replace(self._smooth, ivp=replaced(self._smooth.ivp, self._mask, values))

    def _at_end(self, end: Carried) -> Cotangents:
        """The cotangents from what was read at the last point."""
        (mask, floats), last = floats_of(end), self._smooth.value(end).t

        def answer(stepper: Stepper, point: Point) -> Answer:
            at = jax.vmap(lambda t: jnp.where(t == last, stepper.at(point, t), 0))
            return Answer.at(stepper.ivp, point, at(stepper.ivp.ts))

        def read(floats: Floats, values: Floats) -> list[Answer]:
            stepper = self._stepper(values)
            return stepper.blocks(stepper.apply(answer, replaced(end, mask, floats)))

        point, inputs = jax.vjp(read, floats, self._values)[1](self._cotangent)
        return Cotangents(point, inputs, jnp.sum(self._smooth.ivp.ts < last, dtype=jnp.int32))

    def _undo(self, found: Cotangents, records: PyTree, count: Integer) -> Cotangents:
        """Go back through the first `count` turns of `records`."""

        def one(carry: tuple[Integer, Cotangents]) -> tuple[Integer, Cotangents]:
            (carried, decisions), found = _read(records, carry[0] - 1), carry[1]
            point = self._smooth.value(carried)
            # What follows the last output that counts may be NaN, and must spoil nothing.
            counts = jnp.stack([point.t <= self.last_time, *(x.any() for x in found.point)]).any()
            own = found._replace(inputs=self._for_step(point, found.inputs))
            skipped = own._replace(outputs=jnp.minimum(found.outputs, self._used))
            needed = decisions.accept & counts
            before = if_needed(needed, lambda: self._before(own, carried, decisions), skipped)
            inputs = [
                with_row(whole, point.leg, part[0]) if is_jumps else part
                for whole, part, is_jumps in zip(
                    found.inputs, before.inputs, self._is_jumps, strict=True
                )
            ]
            return carry[0] - 1, before._replace(inputs=inputs)

        return jax.lax.while_loop(lambda carry: carry[0] > 0, one, (count, found))[1]

    def _for_step(self, point: PyTree, values: Floats) -> Floats:
        """A step reads one dose. Its cotangent must not cost as much as those of them all."""
        pairs = zip(values, self._is_jumps, strict=True)
        return [pick(x, point.leg)[None] if is_jumps else x for x, is_jumps in pairs]

    def _before(self, after: Cotangents, point: Carried, decisions: Decisions) -> Cotangents:
        """The cotangents at `point`, from those `after` its step."""
        mask, floats = floats_of(point)
        values = self._for_step(self._smooth.value(point), self._values)

        def turn(stepper: Stepper, start: Point) -> tuple[Point, Step]:
            step = stepper.step(start, decisions.aim)
            end = stepper.arrive(start, step, decisions.arrival)[0]
            return end, step._replace(y=step.y[:0], error=None, memory=None)

        def advance(floats: Floats, values: Floats) -> tuple[PyTree, Carried]:
            stepper = self._stepper(values)
            blocks = stepper.blocks(stepper.apply(turn, replaced(point, mask, floats)))
            end, step = (stepper.joined(list(x)) for x in zip(*blocks, strict=True))
            return (floats_of(end)[1], floats_of(step)[1], values), step

        _, pull, step = jax.vjp(advance, floats, values, has_aux=True)
        outputs, later = self._within(step, values, after)
        return Cotangents._make([*pull((after.point, *later)), outputs])

    def _within(
        self, step: Carried, values: Floats, after: Cotangents
    ) -> tuple[Integer, tuple[Floats, Floats]]:
        """From the outputs in a step: its cotangents, and those of the inputs so far."""
        (mask, floats), start = floats_of(step), self._smooth.value(step).start

        def is_inside(carry: tuple[Integer, PyTree]) -> Flag:
            return (carry[0] > 0) & (pick(self._smooth.ivp.ts, carry[0] - 1) >= start)

        def one(carry: tuple[Integer, PyTree]) -> tuple[Integer, PyTree]:
            index, inside = carry[0] - 1, jnp.ones((), bool)

            def output(stepper: Stepper, step: Step) -> Array:
                return stepper.within(step, pick(stepper.ivp.ts, index), inside)

            def read(floats: Floats, values: Floats) -> list[Array]:
                stepper = self._stepper(values)
                return stepper.blocks(stepper.apply(output, replaced(step, mask, floats)))

            pull = jax.vjp(read, floats, values)[1]
            return index, _add(carry[1], pull([pick(x.states, index) for x in self._cotangent]))

        return jax.lax.while_loop(
            is_inside, one, (after.outputs, (zeros_like(floats), after.inputs))
        )
