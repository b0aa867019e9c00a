"""One turn of the stepping loop: try a step, judge it, find a crossing in it, and arrive."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mprk_jax.core.tracing import once, select, zeros_like
from mprk_jax.core.vector import Flag, Scalar, Vec
from mprk_jax.integrate import checks
from mprk_jax.integrate.control import AbstractController, Tolerance, Trial, entries
from mprk_jax.integrate.events import Crossing
from mprk_jax.integrate.fixed import AbstractGrid
from mprk_jax.integrate.ivp import IVP, Point, Span
from mprk_jax.integrate.roots import find_crossing
from mprk_jax.integrate.status import Integer, Status


class Integration(eqx.Module):
    """Everything that a solve depends on. Its times count from the origin of the `ivp`."""

    ivp: IVP
    controller: AbstractController
    ts: Float[Array, " outputs"]
    status: Integer
    """What the checks of the inputs found."""
    max_steps: int = eqx.field(static=True)
    dense: bool = eqx.field(static=True)

    @property
    def capacity(self) -> int:
        """The most points that a solve can pass through."""
        return self.max_steps + len(self.ivp.stops)


class Stepper(eqx.Module):
    """It does the arithmetic, while the loop decides. A subclass may carry more than the values."""

    job: Integration

    def apply(self, function: Callable[..., tuple[Any, ...]], *carried: Any) -> tuple[Any, ...]:
        return function(self.job, *carried)

    def value(self, carried: Any) -> Any:
        return carried

    def beside(self) -> Any:
        """The first memory of `sharpen`."""
        return None

    def sharpen(
        self, trial: Any, dt: Scalar, tolerance: Tolerance, memory: Any
    ) -> tuple[Scalar, Any]:
        """The error ratio of what is carried beside the values."""
        return jnp.zeros_like(dt), memory


class Counts(NamedTuple):
    status: Integer
    entry: Integer
    """The species or the event that the status names."""
    accepted: Integer
    rejected: Integer
    points: Integer
    """Accepted steps, with those of size zero between equal stops."""


class State(NamedTuple):
    point: Any
    span: Any
    """The point, and the step that led to it, as the stepper carries them."""
    memory: Any
    counts: Counts
    streak: checks.Streak | None
    overdrawn: Vec
    stiff: Flag


class Turn(NamedTuple):
    """What was decided in one turn."""

    advanced: Flag
    t_next: Scalar
    crossing: Crossing | None


def start(stepper: Stepper, controller: AbstractController) -> State:
    def first(job: Integration) -> tuple[Point, Span]:
        point = job.ivp.start()
        curve = jax.eval_shape(lambda: job.ivp.step(point, point.t).curve)
        return point, Span(
            point.t, point.t, jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), curve)
        )

    carried, span = stepper.apply(first)
    job, point, zero = stepper.job, stepper.value(carried), jnp.int32(0)
    finite = job.ivp.slope(point).map(jnp.isfinite).all()
    status = jnp.where(finite | (job.status != 0), job.status, jnp.int32(Status.NOT_FINITE))
    return State(
        carried,
        span,
        controller.start(job.ivp, point, stepper.beside()),
        Counts(status, zero, zero, zero, zero),
        checks.Streak.start(job.ivp, point.t) if job.ivp.has_conditions else None,
        point.y.map(lambda y: jnp.zeros_like(y, bool)),
        jnp.zeros((), bool),
    )


def is_running(stepper: Stepper, state: State, t: Scalar) -> Flag:
    before = stepper.job.ivp.is_before(stepper.value(state.point), t)
    return (state.counts.status == Status.SUCCESS) & before


def propose(
    ivp: IVP, controller: AbstractController, point: Point, memory: Any, running: Flag
) -> tuple[Span, Vec, Trial]:
    """A step from `point`. It has size zero if the solve is not running, or an event is due."""
    t_next = jnp.where(
        running & ~ivp.is_firing(point), controller.target(ivp, point, memory), point.t
    )
    y, error, curve = ivp.step(point, t_next)
    if error is not None and error.tally is None:
        error = error.with_tally(zeros_like(y.tally))
    return (
        Span(point.t, t_next, curve),
        y,
        Trial(entries(point.y), entries(y), error and entries(error)),
    )


def turn(
    stepper: Stepper, controller: AbstractController, state: State, running: Flag
) -> tuple[State, Turn]:
    job, ivp, counts, memory = stepper.job, stepper.job.ivp, state.counts, state.memory
    fixed = isinstance(controller, AbstractGrid)

    def step(job: Integration, point: Point) -> tuple[Span, Vec, Trial]:
        return propose(job.ivp, job.controller if fixed else controller, point, memory, running)

    carried_span, carried_y, trial = stepper.apply(step, state.point)
    point, span, y = map(stepper.value, (state.point, carried_span, carried_y))
    dt = span.end - span.start
    overdrawn = checks.find_overdrawn(ivp, point, dt, y)
    spared = overdrawn and entries(overdrawn.with_tally(y.tally and y.tally.map(lambda x: x != x)))
    accept, memory, status = controller.judge(
        ivp, point, memory, span, stepper.value(trial), spared,
        lambda tolerance, beside: stepper.sharpen(trial, dt, tolerance, beside),
    )  # fmt: skip
    advance = once(running & accept)
    crossing = find_crossing(ivp, point, span, y, advance) if ivp.has_conditions else None

    def arrive(job: Integration, point: Point, span: Span, y: Vec) -> tuple[Point]:
        return (controller.adjust(memory, job.ivp.arrive(point, span, y, crossing), ivp),)

    (carried_end,) = stepper.apply(arrive, state.point, carried_span, carried_y)
    end, streak, entry, longest = stepper.value(carried_end), state.streak, counts.entry, None
    if crossing is not None and streak is not None:
        if point.log is not None:  # Events that close in on each other need steps that do.
            longest = jnp.where(
                crossing.hit[: len(point.log.band)].any(),
                jnp.maximum(4 * (end.t - streak.last), 0.01 * dt),
                jnp.inf,
            )
        streak, live, trouble, entry = checks.watch_crossings(
            ivp, point, span, crossing, end, streak, fixed
        )
        status, entry = jnp.where(accept, trouble, status), jnp.where(advance, entry, counts.entry)
        if point.live is not None:
            (carried_end,) = stepper.apply(lambda _, end: (end._replace(live=live),), carried_end)
    memory = select(accept, controller.arrive(ivp, point, end, memory, longest), memory)

    counted = (dt > 0) | ~ivp.passes_stop(point, span.end) | ivp.is_firing(point)
    accepted = counts.accepted + (advance & counted).astype(jnp.int32)
    rejected = counts.rejected + (running & ~accept).astype(jnp.int32)
    finished = advance & (end.t >= job.ts[-1]) & ~ivp.is_firing(end)
    finished = finished if end.done is None else finished | (advance & end.done)
    spent = (accepted + rejected >= job.max_steps) & ~finished & (status == 0)
    status = jnp.where(
        running, jnp.where(spent, jnp.int32(Status.MAX_STEPS), status), counts.status
    )
    counts = Counts(status, entry, accepted, rejected, counts.points + advance.astype(jnp.int32))

    overdrawn = (
        state.overdrawn if overdrawn is None else overdrawn.map(jnp.logical_or, state.overdrawn)
    )
    stiff = (
        state.stiff | checks.is_stiff(ivp, point, dt) if needs_second_opinion(job) else state.stiff
    )
    moved: Any = carried_end, streak, overdrawn, stiff
    carried_end, *watched = select(
        advance, moved, (state.point, state.streak, state.overdrawn, state.stiff)
    )
    # The span of a rejected step does no harm: the solve goes on, and reads nothing from it.
    kept = select(running, (state.span and carried_span, memory), (state.span, state.memory))
    return State(carried_end, *kept, counts, *watched), Turn(advance, span.end, crossing)


def needs_second_opinion(job: Integration) -> bool:
    """Whether the scheme's error estimate would be blind if the system turned out stiff."""
    blind = not (job.ivp.scheme.keeps_invariants or job.ivp.equations.law.linear)
    return blind and not isinstance(job.controller, AbstractGrid)
