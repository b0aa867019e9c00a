"""The arithmetic of a pass, apart from its decisions.

The loop decides: how long a step is, whether it stands, where a condition is hit. All that has a
derivative is here. Forward sensitivities carry tangents through these methods, and the adjoint
goes through the same ones backwards, with the decisions that the loop recorded.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.arrays import if_needed, pick, select
from mprk_jax.core.compiled import compiled
from mprk_jax.core.inputs import is_amount
from mprk_jax.core.status import Failure, Status
from mprk_jax.core.types import Flag, PyTree, Scalar, Species, State
from mprk_jax.events.watch import Crossing
from mprk_jax.integrate import donors
from mprk_jax.integrate.control import ErrorScale
from mprk_jax.integrate.ivp import IVP, Point, Regime
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.schemes.dense import AbstractCurve, Update
from mprk_jax.systems.flow import Flow

Carried = PyTree
"""A value, with whatever the stepper carries beside it."""


class Step(NamedTuple):
    """What the scheme made of a step."""

    start: Scalar
    end: Scalar
    regime: Regime
    curve: AbstractCurve
    y: State
    error: State | None
    memory: PyTree

    def fraction(self, t: Scalar, inside: Flag) -> Scalar:
        """The theta of `t` if it is `inside`, and otherwise 0."""
        inside &= self.end > self.start
        return jnp.where(inside, t - self.start, 0) / jnp.where(inside, self.end - self.start, 1)

    def at(self, t: Scalar) -> State:
        return jnp.where(t < self.end, self.curve(self.fraction(t, t < self.end)), self.y)


class Arrival(NamedTuple):
    """What the loop decided about the end of a step."""

    root: tuple[Scalar, Crossing] | None
    lowest: Species | None
    """A pilot holds each species at this level or above."""


@dataclasses.dataclass(frozen=True)
class Stepper:
    """It carries plain values. The one in `derivatives/` overrides the last block of methods."""

    ivp: IVP

    def start(self) -> Point:
        ivp, no = self.ivp, jnp.zeros((), bool)
        point = Point(ivp.stops[0], ivp.first_state(), jnp.int32(0) if len(ivp.stops) > 2 else None)
        if (conditions := ivp.conditions) is not None:
            watched = conditions.start(ivp.moment(point, point.t, point.y))
            point = point._replace(watched=watched, done=no if conditions.events else None)
        if ivp.equations.law.may_overdraw(ivp.equations.signed) or ivp.equations.graph.draws:
            none = jnp.zeros(len(ivp.y0), bool)
            point = point._replace(empty=none, overdrawn=none)
            point = donors.after(ivp, point, point, lambda _, end: end.y)
        point = point._replace(memory=ivp.scheme.first_memory(ivp.flow(point), point.t, point.y))
        return point if ivp.rest is None else point._replace(done=ivp.rest.lasts(ivp, point))

    def step(self, point: Point, aim: PyTree) -> Step:
        """It has size zero if something is to fire at `point`."""
        ivp = self.ivp
        t = jnp.where(ivp.is_busy(point), point.t, ivp.controller.end_time(ivp, point, aim))
        (y, error, curve), memory = self.advance(point, t)
        return Step(point.t, t, ivp.regime(point), curve, y, error, memory)

    def no_step(self, point: Point) -> Step:
        """A stand-in for the step before the first. Nothing is read from it."""
        shapes = jax.eval_shape(lambda: self.advance(point, point.t))
        (y, error, curve), memory = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), shapes)
        return Step(point.t, point.t, self.ivp.regime(point), curve, y, error, memory)

    def arrive(self, point: Point, step: Step, arrival: Arrival) -> tuple[Point, Failure]:
        """The point after a step: at a root or at its end, with the dose or the event there."""
        ivp, graph, failure = self.ivp, self.ivp.equations.graph, Failure.none()
        end = point._replace(t=step.end, y=step.y, memory=step.memory)
        passed, conditions = ivp.passes_stop(point, step.end) & ~ivp.is_busy(point), ivp.conditions
        if arrival.root is not None:
            end, failure = self._at_root(point, step, end, *arrival.root)
            passed &= ~arrival.root[1].hit.any()
        if point.leg is not None:
            end = end._replace(leg=point.leg + passed.astype(jnp.int32))
        y = ivp.species(end.y)
        if ivp.jumps is not None and point.leg is not None:
            y += jnp.where(passed, pick(ivp.jumps, point.leg), 0)
        end = end._replace(y=graph.with_species(end.y, y))
        if conditions is not None and end.watched is not None:

            def slope(watched: PyTree) -> Species:
                return ivp.species(ivp.slope(end._replace(watched=watched)))

            at = ivp.moment(end._replace(empty=None), end.t, end.y)
            end = end._replace(watched=conditions.look(end.watched, at, slope))
        if end.empty is not None:
            end = donors.after(ivp, point, end, self.run_out)
        if arrival.lowest is not None:  # Only now, as a donor that is held up would never run out.
            is_held = (y := ivp.species(end.y)) < arrival.lowest
            is_held = is_held if end.empty is None else is_held & ~end.empty
            end = end._replace(y=graph.with_species(end.y, jnp.where(is_held, arrival.lowest, y)))
        return end if ivp.rest is None else end._replace(done=ivp.rest.lasts(ivp, end)), failure

    def _at_root(
        self, point: Point, step: Step, end: Point, root: Scalar, crossing: Crossing
    ) -> tuple[Point, Failure]:
        ivp, conditions, dt = self.ivp, self.ivp.conditions, step.end - step.start
        assert conditions is not None and point.watched is not None
        timing = conditions.in_turn(point.watched, crossing)[1]
        t, y = if_needed(timing.any(), lambda: self.cross(point, step, root, timing), end[:2])
        at = ivp.moment(point, t, y)
        watched, hit, failure = conditions.crossed(point.watched, at, crossing, dt)
        if not conditions.events:
            return end._replace(t=t, y=y, watched=watched), failure
        after, watched, done, fault = conditions.fire(watched, at, hit, dt)
        graph = ivp.equations.graph
        spoiled = Failure.where(Status.BAD_UPDATE, ~is_amount(graph.except_free(after, abs(after))))
        end = end._replace(t=t, y=graph.with_species(y, after), watched=watched, done=done)
        return end, spoiled.otherwise(fault).otherwise(failure)

    def output(self, point: Point, step: Step, t: Scalar) -> State:
        """The solution at `t`: that of `point` if it is there, or else inside the `step`."""
        return select(t < point.t, self.within(step, t, t < point.t), self.at(point, t))

    def advance(self, point: Point, t: Scalar) -> tuple[Update, PyTree]:
        flow = self.ivp.flow(point)
        return advance(self.ivp.scheme, point.memory, flow, point.t, point.y, t - point.t)

    def cross(self, point: Point, step: Step, t: Scalar, hit: Array) -> tuple[Scalar, State]:
        """The time and the state at which these conditions are `hit`."""
        return t, step.at(t)

    def run_out(self, before: Point, after: Point) -> State:
        """The state at which donors have just run out."""
        return after.y

    def within(self, step: Step, t: Scalar, inside: Flag) -> State:
        return step.curve(step.fraction(t, inside))

    def at(self, point: Point, t: Scalar) -> State:
        """The solution at `t`, if that is the time of `point`."""
        return point.y

    def apply(self, function: Callable[..., PyTree], *carried: Carried) -> Carried:
        """`function(stepper, *values)`. What it closes over is a decision, with no derivative."""
        return function(self, *carried)

    def blocks(self, carried: Carried) -> list[PyTree]:
        """The value, and then its tangents."""
        return [carried]

    def value(self, carried: Carried) -> PyTree:
        return self.blocks(carried)[0]

    def first_sizes(self) -> list[Array]:
        """For each block of tangents, the least size of each column beside the state."""
        return []

    def error_ratio(
        self, point: Carried, step: Carried, scale: ErrorScale, sizes: list[Array]
    ) -> tuple[Scalar, list[Array]]:
        """The error ratio of the tangents, and the `sizes` that they have been seen to have."""
        return jnp.zeros_like(scale.rtol), sizes


@compiled
def advance(
    scheme: AbstractScheme, memory: PyTree, flow: Flow, t: Scalar, y: State, dt: Scalar
) -> tuple[Update, PyTree]:
    return scheme.advance_with(memory, flow, t, y, dt)
