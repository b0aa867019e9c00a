"""One pass over the span, and its outputs."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mprk_jax.core.arrays import first_of, pick, select, with_row
from mprk_jax.core.types import Flag, Integer, PyTree, Scalar, Species, State
from mprk_jax.integrate import loop
from mprk_jax.integrate.adaptive import Adaptive
from mprk_jax.integrate.checks import diagnose
from mprk_jax.integrate.control import AbstractController
from mprk_jax.integrate.features import find_features
from mprk_jax.integrate.history import History
from mprk_jax.integrate.ivp import Point
from mprk_jax.integrate.loop import Progress
from mprk_jax.integrate.scales import Floors, OwnScales
from mprk_jax.integrate.status import Outcome, Status
from mprk_jax.integrate.stepper import Carried, Integration, Step, Stepper, no_step

Outputs = Float[Array, "outputs entries"]
Carry = tuple[Progress, History | None]


class Answer(NamedTuple):
    """The numbers of a solve. Outputs that were not reached are NaN."""

    states: Outputs
    t: Scalar
    y: Species
    event_times: Float[Array, "events logged"] | None

    @property
    def ys(self) -> Float[Array, "outputs n"]:
        return self.states[:, : len(self.y)]

    @staticmethod
    def at(job: Integration, end: Point, states: Outputs) -> "Answer":
        times = None if end.log is None else end.log.times
        return Answer(states, end.t, job.ivp.species(end.y), times)


class Report(NamedTuple):
    """How a solve went."""

    outcome: Outcome
    accepted: Integer
    rejected: Integer
    earlier_steps: Integer
    """The steps of the passes before the last."""
    event_counts: Int[Array, " events"] | None
    overdrawn: Bool[Array, " n"]
    stiff: Flag
    scheme_memory: PyTree
    floors: Floors | None
    history: History | None


def prepared(job: Integration, floors: Floors | None) -> AbstractController[PyTree]:
    """The controller, with the features of the forcing and the `floors` that a pilot found."""
    controller = job.controller
    if not isinstance(controller, Adaptive):
        return controller
    given = controller.tolerances
    tolerances = given if floors is None else OwnScales(given.rtol, None, floors)
    return dataclasses.replace(controller, tolerances=tolerances, features=find_features(job.ivp))


def one_pass(
    stepper: Stepper, controller: AbstractController[PyTree]
) -> tuple[Carried[Answer], Report, Progress]:
    """Step until each output time is passed, and read it from the last step's curve."""
    job = stepper.job

    def turn(carry: Carry) -> Carry:
        progress, history = loop.turn(stepper, controller, carry[0])[0], carry[1]
        if history is not None:
            row = History.of(job.ivp, stepper.value(progress.point))
            history = with_row(history, progress.counts.points, row)
        return progress, history

    def reach(carry: Carry, index: Integer) -> tuple[Carry, Carried[State]]:
        t = pick(job.ts, index)
        carry = jax.lax.while_loop(lambda carry: loop.is_running(stepper, carry[0], t), turn, carry)
        assert carry[0].step is not None
        return carry, stepper.apply(
            functools.partial(_output, index), carry[0].point, carry[0].step
        )

    first = loop.start(stepper, controller)
    first = first._replace(step=stepper.apply(no_step, first.point))
    history = History.start(job, stepper.value(first.point)) if job.dense else None
    (last, history), rows = jax.lax.scan(
        reach, (first, history), jnp.arange(len(job.ts), dtype=jnp.int32)
    )

    end, (accepted, rejected, *_), noticed = stepper.value(last.point), last.counts, last.noticed
    report = Report(
        outcome=_outcome(job, controller, end, last),
        accepted=accepted,
        rejected=rejected,
        earlier_steps=jnp.int32(0),
        event_counts=None if end.log is None else end.log.counts,
        overdrawn=noticed.overdrafts.species,
        stiff=noticed.stiff,
        scheme_memory=end.memory,
        floors=None,
        history=history,
    )
    reached = _reached(job, end, last.status)
    piled = last.status == Status.TOO_MANY_EVENTS
    if noticed.streak is not None:  # It may take a step more to see that they had piled up.
        reached &= ~(piled & (job.ts > noticed.streak.last))

    def finish(job: Integration, end: Point, rows: Outputs) -> Answer:
        if noticed.streak is not None:
            end = end._replace(t=select(piled, noticed.streak.last, end.t))
        return Answer.at(job, end, jnp.where(reached[:, None], rows, jnp.nan))

    return stepper.apply(finish, last.point, rows), report, last


def _output(index: Integer, job: Integration, point: Point, step: Step) -> State:
    return job.ivp.output(point, step.span, pick(job.ts, index))


def _reached(job: Integration, end: Point, status: Integer) -> Bool[Array, " outputs"]:
    passed = (job.ts <= end.t) & ~job.ivp.is_before(end, job.ts)
    spoiled = (status == Status.BAD_UPDATE) & (job.ts == end.t)
    return (job.status == Status.SUCCESS) & passed & ~spoiled


def _outcome(
    job: Integration, controller: AbstractController[PyTree], end: Point, last: Progress
) -> Outcome:
    """The status, traced to its cause."""
    ivp, overdrawn = job.ivp, last.noticed.overdrafts.species
    t_next = controller.end_time(ivp, end, controller.aim(ivp, end, last.memory))
    outcome = diagnose(ivp, end, t_next, Outcome(last.status, ivp.origin + end.t, last.entry))
    stalled = (outcome.status == Status.MAX_STEPS) | (outcome.status == Status.STEP_TOO_SMALL)
    outcome = outcome.unless_overdrawn(overdrawn & stalled)
    if last.noticed.timing is None:
        return outcome
    blurred = last.noticed.timing.blurred
    coarse = Outcome(jnp.int32(Status.LOW_PRECISION), outcome.t, first_of(blurred))
    return select(outcome.success & blurred.any(), coarse, outcome)
