"""The arithmetic of a solve, apart from its decisions.

The loop decides: how long a step is, whether it stands, where a condition crosses zero. All that
has a derivative is in the functions here. Forward sensitivities carry tangents through them, and
the adjoint goes through the same ones backwards, with the decisions that the loop recorded.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.types import Integer, PyTree, Scalar, State, Times
from mprk_jax.integrate.control import AbstractController, Cutoff, ErrorScale
from mprk_jax.integrate.firing import Crossing
from mprk_jax.integrate.ivp import IVP, Point, Span

T = TypeVar("T")

MILESTONES = 32
"""A solve that gets through one of so many equal parts of its span is not stuck."""


class StepLimits(NamedTuple):
    total: int
    without_progress: int
    """Between one stop or milestone and the next."""
    after_overdraft: int | None


class Integration(eqx.Module):
    """Everything that a solve depends on. Its times count from the origin of the `ivp`."""

    ivp: IVP
    controller: AbstractController[PyTree]
    ts: Times
    status: Integer
    """What the checks of the inputs found."""
    limits: StepLimits = eqx.field(static=True)
    dense: bool = eqx.field(static=True)

    @property
    def capacity(self) -> int:
        """The most points that a solve can pass through."""
        return self.limits.total + len(self.ivp.stops)


class Step(NamedTuple):
    """What the scheme made of a step."""

    span: Span
    y: State
    error: State | None
    memory: PyTree


class Arrival(NamedTuple):
    """What the loop decided about the end of a step."""

    crossing: Crossing | None
    cutoff: Cutoff | None


def take_step(aim: Array, job: Integration, point: Point) -> Step:
    """It has size zero if an event is due at `point`."""
    t = jnp.where(job.ivp.is_firing(point), point.t, job.controller.end_time(job.ivp, point, aim))
    (y, error, curve), memory = job.ivp.step(point, t)
    return Step(Span(point.t, t, curve), y, error, memory)


def arrive(arrival: Arrival, job: Integration, point: Point, step: Step) -> Point:
    end = job.ivp.arrive(point, step.span, step.y, arrival.crossing)._replace(memory=step.memory)
    if arrival.cutoff is None:
        return end
    y = job.ivp.species(end.y)
    y = jnp.where(y < arrival.cutoff.below, arrival.cutoff.to, y)
    return end._replace(y=job.ivp.equations.graph.with_species(end.y, y))


def no_step(job: Integration, point: Point) -> Step:
    """A stand-in for the step before the first. Nothing is read from it."""
    shapes = jax.eval_shape(lambda: job.ivp.step(point, point.t))
    (y, error, curve), memory = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), shapes)
    return Step(Span(point.t, point.t, curve), y, error, memory)


class Carried(eqx.Module, Generic[T]):
    """A value with whatever a stepper carries beside it.

    Only `Stepper.apply` makes one. So arithmetic that goes around it, and would lose its
    derivative, cannot be put back into the loop: that fails in every solve.
    """

    _content: PyTree


class Stepper(eqx.Module):
    """Applies the arithmetic to plain values. A subclass carries their tangents too."""

    job: Integration

    def apply(self, function: Callable[..., T], *carried: Carried[PyTree]) -> Carried[T]:
        """`function(job, *values)`. What it closes over is a decision, and has no derivative."""
        return Carried(function(self.job, *(x._content for x in carried)))

    def blocks(self, carried: Carried[T]) -> list[T]:
        """The value, and then its tangents."""
        return [carried._content]

    def value(self, carried: Carried[T]) -> T:
        """The value alone, to decide by."""
        return self.blocks(carried)[0]

    def first_sizes(self) -> PyTree:
        return None

    def error_ratio(
        self, point: Carried[Point], step: Carried[Step], scale: ErrorScale, sizes: PyTree
    ) -> tuple[Scalar, PyTree]:
        """The error ratio of the tangents, and the `sizes` that they have been seen to have."""
        return jnp.zeros_like(scale.rtol), sizes
