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
from mprk_jax.integrate.ivp import Point
from mprk_jax.integrate.loop import Decisions, Loop, Progress
from mprk_jax.integrate.march import Answer
from mprk_jax.integrate.stepper import Step, Stepper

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
    records: tuple[Point, Decisions]
    cotangents: Cotangents
    reached: Scalar
    """The time at which the pass failed, or infinity."""


def _add(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(jnp.add, a, b)


def _read(rows: Tree, index: Integer) -> Tree:
    return jax.tree.map(lambda x: pick(x, index), rows)


class Adjoint:
    """Takes the `cotangent` of the answer to the leaves `mask`, through the `smooth` stepper."""

    def __init__(self, smooth: Stepper, mask: Mask, cotangent: Answer) -> None:
        self._smooth, self._mask, self._cotangent, ivp = smooth, mask, cotangent, smooth.ivp
        self._values = chosen(mask, jax.tree.leaves(ivp))
        self._is_jumps = [x is ivp.jumps for x in self._values]
        used = cotangent.states.any(axis=1)
        self._used = jnp.max(jnp.where(used, jnp.arange(1, len(used) + 1, dtype=jnp.int32), 0))
        self.last_time = jnp.max(jnp.where(used, ivp.ts, -jnp.inf))

    def run(self, loop: Loop) -> tuple[Floats, Scalar]:
        """The gradient along the steps that this `loop` chooses, and how far that got."""
        stepper, ivp = loop.stepper, loop.stepper.ivp
        length = math.isqrt(ivp.capacity) + 1

        def is_running(progress: Progress) -> Flag:
            return loop.is_running(progress, ivp.ts[-1])

        @compiled
        def turn(progress: Progress) -> tuple[Progress, tuple[Point, Decisions]]:
            after, decisions = loop.turn(progress)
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
            reached = jnp.where(progress.failure.status == Status.SUCCESS, jnp.inf, end.t)
            found, reached = if_needed(is_last, lambda: (self._at_end(end), reached), old[-2:])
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
        found = Cotangents(*zeros_like((floats_of(point)[1], self._values)), zero)
        start = _Visit(zero, zero > 0, with_row(checkpoints, zero, first), records, found, point.t)
        last = jax.lax.while_loop(lambda x: x.segment >= 0, visit, start)
        pull = jax.vjp(lambda x: floats_of(self._stepper(x).start())[1], self._values)[1]
        return _add(last.cotangents.inputs, pull(last.cotangents.point)[0]), last.reached

    def _stepper(self, values: Floats) -> Stepper:
        return dataclasses.replace(self._smooth, ivp=replaced(self._smooth.ivp, self._mask, values))

    def _at_end(self, end: Point) -> Cotangents:
        """The cotangents from what was read at the last point."""
        (mask, floats), ts = floats_of(end), self._smooth.ivp.ts

        def read(floats: Floats, values: Floats) -> Answer:
            stepper, point = self._stepper(values), replaced(end, mask, floats)
            at = jax.vmap(lambda t: jnp.where(t == end.t, stepper.at(point, t), 0))
            return Answer.at(stepper.ivp, point, at(stepper.ivp.ts))

        point, inputs = jax.vjp(read, floats, self._values)[1](self._cotangent)
        return Cotangents(point, inputs, jnp.sum(ts < end.t, dtype=jnp.int32))

    def _undo(self, found: Cotangents, records: PyTree, count: Integer) -> Cotangents:
        """Go back through the first `count` turns of `records`."""

        def one(carry: tuple[Integer, Cotangents]) -> tuple[Integer, Cotangents]:
            (point, decisions), found = _read(records, carry[0] - 1), carry[1]
            # What follows the last output that counts may be NaN, and must spoil nothing.
            counts = jnp.stack([point.t <= self.last_time, *(x.any() for x in found.point)]).any()
            own = found._replace(inputs=self._for_step(point, found.inputs))
            skipped = own._replace(outputs=jnp.minimum(found.outputs, self._used))
            needed = decisions.accept & counts
            before = if_needed(needed, lambda: self._before(own, point, decisions), skipped)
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

    def _before(self, after: Cotangents, point: Point, decisions: Decisions) -> Cotangents:
        """The cotangents at `point`, from those `after` its step."""
        (mask, floats), values = floats_of(point), self._for_step(point, self._values)

        def advance(floats: Floats, values: Floats) -> tuple[PyTree, Step]:
            stepper, start = self._stepper(values), replaced(point, mask, floats)
            step = stepper.step(start, decisions.aim)
            end = stepper.arrive(start, step, decisions.arrival)[0]
            step = step._replace(y=step.y[:0], error=None, memory=None)
            return (floats_of(end)[1], floats_of(step)[1], values), step

        _, pull, step = jax.vjp(advance, floats, values, has_aux=True)
        outputs, later = self._within(step, values, after)
        return Cotangents._make([*pull((after.point, *later)), outputs])

    def _within(
        self, step: Step, values: Floats, after: Cotangents
    ) -> tuple[Integer, tuple[Floats, Floats]]:
        """From the outputs in a step: its cotangents, and those of the inputs so far."""
        mask, floats = floats_of(step)

        def is_inside(carry: tuple[Integer, PyTree]) -> Flag:
            return (carry[0] > 0) & (pick(self._smooth.ivp.ts, carry[0] - 1) >= step.start)

        def one(carry: tuple[Integer, PyTree]) -> tuple[Integer, PyTree]:
            index, inside = carry[0] - 1, jnp.ones((), bool)

            def read(floats: Floats, values: Floats) -> Array:
                stepper = self._stepper(values)
                t = pick(stepper.ivp.ts, index)
                return stepper.within(replaced(step, mask, floats), t, inside)

            pull = jax.vjp(read, floats, values)[1]
            return index, _add(carry[1], pull(pick(self._cotangent.states, index)))

        return jax.lax.while_loop(
            is_inside, one, (after.outputs, (zeros_like(floats), after.inputs))
        )
