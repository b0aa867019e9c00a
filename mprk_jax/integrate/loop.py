"""One turn of the stepping loop: try a step, judge it, find a crossing in it, and arrive."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.arrays import select
from mprk_jax.core.types import Flag, Integer, PyTree, Scalar
from mprk_jax.integrate import checks
from mprk_jax.integrate.chatter import Streak
from mprk_jax.integrate.control import AbstractController, Attempt, Verdict
from mprk_jax.integrate.ivp import Point
from mprk_jax.integrate.roots import find_crossing
from mprk_jax.integrate.status import Status
from mprk_jax.integrate.stepper import (
    MILESTONES,
    Arrival,
    Carried,
    Integration,
    Step,
    Stepper,
    arrive,
    take_step,
)
from mprk_jax.integrate.timing import Timing


class Counts(NamedTuple):
    accepted: Integer
    rejected: Integer
    points: Integer
    """Accepted steps, with those of size zero between equal stops."""
    at_progress: Integer
    """The steps that had been tried when the last stop or milestone was passed."""


class Noticed(NamedTuple):
    """What the accepted steps have shown, besides their errors."""

    streak: Streak | None
    timing: Timing | None
    overdrafts: checks.Overdrafts
    stiff: Flag
    sizes: PyTree
    """Of the tangents that the stepper carries."""


class Progress(NamedTuple):
    """All that the loop carries."""

    point: Carried[Point]
    step: Carried[Step] | None
    """The last step tried. Once an output time is passed, it is the one that holds it."""
    memory: PyTree
    counts: Counts
    noticed: Noticed
    status: Integer
    entry: Integer
    """The species or the event that the status names."""


class Decisions(NamedTuple):
    """What one turn decided."""

    aim: Array
    accept: Flag
    arrival: Arrival


def start(stepper: Stepper, controller: AbstractController[PyTree]) -> Progress:
    job, ivp, zero = stepper.job, stepper.job.ivp, jnp.int32(0)
    carried = stepper.apply(lambda job: job.ivp.start())
    point = stepper.value(carried)
    finite = jnp.isfinite(ivp.species(ivp.slope(point))).all()
    status = Status.NOT_FINITE.where(~finite & (job.status == Status.SUCCESS), job.status)
    streak = Streak.start(ivp, point.t) if ivp.has_conditions else None
    timing = Timing.start(ivp, point) if ivp.equations.law.has_switches else None
    overdrafts, stiff = checks.Overdrafts.none(ivp), jnp.zeros((), bool)
    noticed = Noticed(streak, timing, overdrafts, stiff, stepper.first_sizes())
    memory = controller.start(ivp, point)
    return Progress(carried, None, memory, Counts(zero, zero, zero, zero), noticed, status, zero)


def is_running(stepper: Stepper, progress: Progress, t: Scalar) -> Flag:
    before = stepper.job.ivp.is_before(stepper.value(progress.point), t)
    return (progress.status == Status.SUCCESS) & before


def turn(
    stepper: Stepper, controller: AbstractController[PyTree], old: Progress
) -> tuple[Progress, Decisions]:
    job, ivp, point = stepper.job, stepper.job.ivp, stepper.value(old.point)

    aim = controller.aim(ivp, point, old.memory)
    carried_step = stepper.apply(functools.partial(take_step, aim), old.point)
    step = stepper.value(carried_step)
    (accept, memory, status), noticed = _judge(stepper, controller, old, carried_step)

    crossing = find_crossing(ivp, point, step.span, step.y, accept) if ivp.has_conditions else None
    arrival = Arrival(crossing, controller.cutoff(ivp, point, step.span.end, memory))
    carried_end = stepper.apply(functools.partial(arrive, arrival), old.point, carried_step)
    end, entry, longest = stepper.value(carried_end), old.entry, jnp.full_like(point.t, jnp.inf)
    if crossing is not None and noticed.streak is not None:
        watched = noticed.streak.after(job, point, step.span, crossing, end)
        noticed, longest = noticed._replace(streak=watched.streak), watched.longest
        if noticed.timing is not None:
            noticed = noticed._replace(timing=noticed.timing.after(ivp, point, crossing, end))
        status, entry = select(accept, (watched.status, watched.entry), (status, entry))
        carried_end = stepper.apply(lambda _, end: end._replace(live=watched.live), carried_end)

    counts = _counted(job, old.counts, point, step, end, accept)
    spent = _is_spent(job, counts, noticed) & ~(accept & ~ivp.is_before(end, job.ts[-1]))
    status = Status.MAX_STEPS.where(spent & (status == Status.SUCCESS), status)
    before = old.point if point.log is None else stepper.apply(_with_times, old.point, carried_end)
    moved = carried_end, controller.arrive(ivp, point, end, memory, longest), noticed
    carried, memory, noticed = select(accept, moved, (before, memory, old.noticed))
    kept = None if old.step is None else carried_step
    progress = Progress(carried, kept, memory, counts, noticed, status, entry)
    return progress, Decisions(aim, accept, arrival)


def _with_times(job: Integration, point: Point, end: Point) -> Point:
    """No event fires in a step that is rejected, so there is no choice to make of their times."""
    assert point.log is not None and end.log is not None
    return point._replace(log=point.log._replace(times=end.log.times))


def _judge(
    stepper: Stepper, controller: AbstractController[PyTree], old: Progress, carried: Carried[Step]
) -> tuple[Verdict[PyTree], Noticed]:
    """The verdict on a step, and what is noticed if it is accepted."""
    job, ivp, noticed = stepper.job, stepper.job.ivp, old.noticed
    point, step = stepper.value(old.point), stepper.value(carried)
    attempt = Attempt(point, step.span.end, step.y, step.error)
    overdrafts, attempt = noticed.overdrafts.after(ivp, attempt)
    noticed = noticed._replace(overdrafts=overdrafts)
    if checks.needs_second_opinion(job):
        noticed = noticed._replace(stiff=noticed.stiff | checks.is_stiff(ivp, attempt))

    ratio, sizes = jnp.zeros_like(point.t), noticed.sizes
    if (scale := controller.error_scale(ivp, attempt, old.memory)) is not None:
        ratio, sizes = stepper.error_ratio(old.point, carried, scale, sizes)
    return controller.judge(ivp, attempt, old.memory, scale, ratio), noticed._replace(sizes=sizes)


def _counted(
    job: Integration, counts: Counts, point: Point, step: Step, end: Point, accept: Flag
) -> Counts:
    """A step of size zero between two equal stops is not one of the user's `max_steps`."""
    passes = job.ivp.passes_stop(point, step.span.end) & ~job.ivp.is_firing(point)
    added = accept & ((step.span.end > point.t) | ~passes), ~accept, accept
    accepted, rejected, points = (
        count + flag.astype(count.dtype) for count, flag in zip(counts, added, strict=False)
    )
    before, after = (jnp.floor(x.t * (MILESTONES / job.ts[-1])) for x in (point, end))
    progresses = accept & (passes | (after > before))
    at_progress = jnp.where(progresses, accepted + rejected, counts.at_progress)
    return Counts(accepted, rejected, points, at_progress)


def _is_spent(job: Integration, counts: Counts, noticed: Noticed) -> Flag:
    tried, limits = counts.accepted + counts.rejected, job.limits
    spent = tried >= limits.total
    if limits.without_progress < limits.total:
        spent |= tried - counts.at_progress >= limits.without_progress
    if limits.after_overdraft is not None:
        spent |= noticed.overdrafts.since >= limits.after_overdraft
    return spent
