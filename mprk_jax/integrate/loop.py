"""One turn of the stepping loop: try a step, judge it, find a root in it, and arrive."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.arrays import select
from mprk_jax.core.status import Failure, Status
from mprk_jax.core.types import Flag, Integer, PyTree, Scalar
from mprk_jax.events.roots import find_root
from mprk_jax.events.watch import Crossing
from mprk_jax.integrate.blur import Blur
from mprk_jax.integrate.control import AbstractController, Attempt, Observer
from mprk_jax.integrate.donors import with_refills
from mprk_jax.integrate.ivp import IVP, Point
from mprk_jax.integrate.stepper import Arrival, Carried, Step, Stepper

MILESTONES = 32
"""A pass that gets through one of so many equal parts of its span is not stuck."""

ROUNDING = 4
"""In units of the last place of the largest species: a correction that moves no invariant."""


class Counts(NamedTuple):
    accepted: Integer
    rejected: Integer
    points: Integer
    """Accepted steps, with those of size zero that pass a stop or take a turn."""
    at_progress: Integer
    """The steps that had been tried at the last stop, milestone or switch in time."""


class Progress(NamedTuple):
    """All that the loop carries."""

    point: Carried
    step: Carried | None
    """The last step tried. Once an output time is passed, it is the one that holds it."""
    memory: PyTree
    """The controller's."""
    notes: PyTree
    """The observer's."""
    sizes: list[Array]
    """Of the tangents that the stepper carries."""
    blur: Blur | None
    counts: Counts
    failure: Failure


class Decisions(NamedTuple):
    """What one turn decided."""

    aim: PyTree
    accept: Flag
    arrival: Arrival


class Loop(NamedTuple):
    stepper: Stepper
    controller: AbstractController[PyTree]
    observer: Observer | None = None
    more_steps: Integer | int = 0
    """So many are allowed whatever the limits are."""

    def start(self) -> Progress:
        stepper, ivp, zero = self.stepper, self.stepper.ivp, jnp.int32(0)
        carried = stepper.apply(lambda x: x.start())
        point = stepper.value(carried)
        finite = jnp.isfinite(ivp.species(ivp.slope(point._replace(empty=None)))).all()
        status = Status.NOT_FINITE.where(~finite & (ivp.status == Status.SUCCESS), ivp.status)
        memories = (
            self.controller.start(ivp, point),
            self.observer and self.observer.start(ivp, point),
        )
        counts = Counts(zero, zero, zero, zero)
        return Progress(
            carried,
            None,
            *memories,
            stepper.first_sizes(),
            Blur.start(ivp),
            counts,
            Failure(status, zero),
        )

    def is_running(self, progress: Progress, t: Scalar) -> Flag:
        before = self.stepper.ivp.is_before(self.stepper.value(progress.point), t)
        return (progress.failure.status == Status.SUCCESS) & before

    def turn(self, old: Progress) -> tuple[Progress, Decisions]:
        stepper, controller, ivp = self.stepper, self.controller, self.stepper.ivp
        point = stepper.value(old.point)

        old = old._replace(memory=controller.look_ahead(ivp, point, old.memory))
        aim = controller.aim(ivp, point, old.memory)
        carried_step = stepper.apply(lambda x, point: x.step(point, aim), old.point)
        step = stepper.value(carried_step)

        attempt = Attempt(point, step.end, step.y, step.error, _is_whole(ivp, step))
        attempt = with_refills(ivp, attempt, step.curve)
        ratio, notes, sizes, lowest = jnp.zeros_like(point.t), old.notes, old.sizes, None
        if (scale := controller.error_scale(ivp, attempt, old.memory)) is not None:
            ratio, sizes = stepper.error_ratio(old.point, carried_step, scale, sizes)
            if self.observer is not None:
                notes, ratio, lowest = self.observer.after(ivp, attempt, scale, notes, ratio)
        accept, memory, status = controller.judge(ivp, attempt, old.memory, scale, ratio)

        arrival = Arrival(_root(ivp, point, step, accept), lowest)
        arrived = stepper.apply(lambda x, *at: x.arrive(*at, arrival), old.point, carried_step)
        (end, failure), carried = stepper.value(arrived), stepper.apply(lambda _, x: x[0], arrived)
        failure = select(accept, failure, Failure(status, jnp.int32(0)))

        counts = _counted(ivp, old.counts, point, step, end, accept, arrival.root)
        spent = self._is_spent(counts, point) & ~(accept & ~ivp.is_before(end, ivp.ts[-1]))
        failure = failure.otherwise(Failure.where(Status.MAX_STEPS, spent))
        moved = (
            carried,
            controller.arrive(ivp, point, end, memory),
            notes,
            sizes,
            old.blur and old.blur.after(ivp, point, end),
        )
        stayed = _with_times(stepper, old.point, carried), memory, old.notes, old.sizes, old.blur
        carried, *memories = select(accept, moved, stayed)
        kept = None if old.step is None else carried_step
        progress = Progress._make([carried, kept, *memories, counts, failure])
        return progress, Decisions(aim, accept, arrival)

    def _is_spent(self, counts: Counts, point: Point) -> Flag:
        tried, limits = counts.accepted + counts.rejected, self.stepper.ivp.limits
        spent = tried >= limits.total
        if limits.without_progress < limits.total:
            spent |= tried - counts.at_progress >= limits.without_progress
        if limits.once_overdrawn is not None and point.overdrawn is not None:
            spent |= point.overdrawn.any() & (tried - counts.at_progress >= limits.once_overdrawn)
        return spent & (tried >= self.more_steps)


def _is_whole(ivp: IVP, step: Step) -> Flag | None:
    """A right side shows no reactions, so only a prediction that needs no correction keeps its
    invariants."""
    shortfall = None if ivp.equations.has_fluxes else step.curve.shortfall()
    if shortfall is None:
        return None
    return (
        shortfall.max()
        <= ROUNDING * jnp.finfo(shortfall.dtype).eps * abs(ivp.species(step.y)).max()
    )


def _root(ivp: IVP, point: Point, step: Step, wanted: Flag) -> tuple[Scalar, Crossing] | None:
    conditions, watched = ivp.conditions, point.watched
    if conditions is None or watched is None:
        return None

    def values(t: Scalar) -> PyTree:
        return conditions.values(watched, ivp.moment(point, t, step.at(t)))

    first = conditions.values(watched, ivp.moment(point, point.t, point.y))
    bands, end = conditions.bands(watched, point.t), jnp.where(wanted, step.end, step.start)
    return find_root(values, first, bands, conditions.timed, step.start, end)


def _with_times(stepper: Stepper, before: Carried, after: Carried) -> Carried:
    """No event fires in a step that is rejected, so there is no choice to make of their times."""

    def joined(_: Stepper, point: Point, end: Point) -> Point:
        assert point.watched and point.watched.log and end.watched and end.watched.log
        log = point.watched.log._replace(times=end.watched.log.times)
        return point._replace(watched=point.watched._replace(log=log))

    watched = stepper.value(before).watched
    return (
        before if watched is None or watched.log is None else stepper.apply(joined, before, after)
    )


def _counted(
    ivp: IVP,
    counts: Counts,
    point: Point,
    step: Step,
    end: Point,
    accept: Flag,
    root: tuple[Scalar, Crossing] | None,
) -> Counts:
    """A step of size zero between two equal stops is not one of the user's `max_steps`."""
    passes = ivp.passes_stop(point, step.end) & ~ivp.is_busy(point)
    added = accept & ((step.end > point.t) | ~passes), ~accept, accept
    accepted, rejected, points = (
        count + flag.astype(count.dtype) for count, flag in zip(counts, added, strict=False)
    )
    before, after = (jnp.floor(x.t * (MILESTONES / ivp.ts[-1])) for x in (point, end))
    progresses = passes | (after > before)
    if root is not None and (conditions := ivp.conditions) is not None:
        progresses |= jnp.any(root[1].hit & conditions.timed)
    at_progress = jnp.where(accept & progresses, accepted + rejected, counts.at_progress)
    return Counts(accepted, rejected, points, at_progress)
