"""One pass over the span, and its outputs."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mprk_jax.core.arrays import if_needed, pick, select, with_row
from mprk_jax.core.status import Failure, Outcome, Status
from mprk_jax.core.types import Integer, PyTree, Scalar, Species, Times
from mprk_jax.integrate.history import History
from mprk_jax.integrate.ivp import IVP, Point, Regime
from mprk_jax.integrate.loop import Loop, Progress
from mprk_jax.integrate.stepper import Carried, Step, Stepper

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
    def at(ivp: IVP, end: Point, states: Outputs) -> "Answer":
        log = end.watched and end.watched.log
        return Answer(states, end.t, ivp.species(end.y), log and log.times)


class Report(NamedTuple):
    """How a pass went."""

    outcome: Outcome
    accepted: Integer
    rejected: Integer
    event_counts: Int[Array, " events"] | None
    regime: Regime
    overdrawn: Bool[Array, " n"]
    scheme_memory: PyTree
    roots: tuple[Int[Array, " outputs"], Times] | None
    """At each output: how many roots have been passed, and the time of the last."""
    history: History | None


def march(loop: Loop) -> tuple[Carried, Report, Progress]:
    """Step until each output time is passed, and read it from the last step's curve."""
    stepper, ivp = loop.stepper, loop.stepper.ivp

    def turn(carry: Carry) -> Carry:
        progress, history = loop.turn(carry[0])[0], carry[1]
        if history is not None:
            row = History.of(ivp, stepper.value(progress.point))
            history = with_row(history, progress.counts.points, row)
        return progress, history

    def reach(carry: Carry, index: Integer) -> tuple[Carry, PyTree]:
        def output(stepper: Stepper, point: Point, step: Step) -> Array:
            return stepper.output(point, step, pick(stepper.ivp.ts, index))

        t = pick(ivp.ts, index)
        now = jax.lax.while_loop(lambda x: loop.is_running(x[0], t), turn, carry)
        roots = _roots(stepper.value(now[0].point))
        passed = roots and select(roots[1] <= t, roots, (roots[0] - 1, roots[1]))
        return now, (stepper.apply(output, now[0].point, now[0].step), passed)

    first = loop.start()
    first = first._replace(step=stepper.apply(lambda x, point: x.no_step(point), first.point))
    history = History.start(ivp, stepper.value(first.point)) if ivp.dense else None
    indices = jnp.arange(len(ivp.ts), dtype=jnp.int32)
    (last, history), (rows, roots) = jax.lax.scan(reach, (first, history), indices)

    end, status = stepper.value(last.point), last.failure.status
    log, none = end.watched and end.watched.log, jnp.zeros(len(ivp.y0), bool)
    overdrawn = none if end.overdrawn is None else end.overdrawn
    outcome = _outcome(loop, end, last, overdrawn)
    counts = *last.counts[:2], log and log.counts
    report = Report(outcome, *counts, ivp.regime(end).lean, overdrawn, end.memory, roots, history)

    reached = (ivp.status == Status.SUCCESS) & (ivp.ts <= end.t) & ~ivp.is_before(end, ivp.ts)
    reached &= ~((status == Status.BAD_UPDATE) & (ivp.ts == end.t))
    piled = status == Status.TOO_MANY_EVENTS  # It may take a step more to see that.
    reached = reached if log is None else reached & ~(piled & (ivp.ts > log.streak.last))

    def finish(stepper: Stepper, end: Point, rows: Outputs) -> Answer:
        end = end if log is None else end._replace(t=select(piled, log.streak.last, end.t))
        return Answer.at(stepper.ivp, end, jnp.where(reached[:, None], rows, jnp.nan))

    return stepper.apply(finish, last.point, rows), report, last


def _roots(point: Point) -> tuple[Integer, Scalar] | None:
    return point.watched and (point.watched.hits, point.watched.last)


def _outcome(loop: Loop, end: Point, last: Progress, overdrawn: Bool[Array, " n"]) -> Outcome:
    """The status, traced to its cause."""
    ivp, controller, failure = loop.stepper.ivp, loop.controller, last.failure
    if last.blur is not None:
        failure = failure.otherwise(last.blur.verdict(ivp.species(end.y)))
    if not ivp.equations.signed:
        t_next = controller.end_time(ivp, end, controller.aim(ivp, end, last.memory))
        suspect = (failure.status == Status.NOT_FINITE) | (failure.status == Status.STEP_TOO_SMALL)
        failure = if_needed(
            suspect, lambda: _negative_rate(ivp, end, t_next).otherwise(failure), failure
        )
    stalled = (failure.status == Status.MAX_STEPS) | (failure.status == Status.STEP_TOO_SMALL)
    outcome = Outcome(failure.status, ivp.origin + end.t, failure.entry)
    return outcome.unless_overdrawn(overdrawn & stalled)


def _negative_rate(ivp: IVP, point: Point, t_next: Scalar) -> Failure:
    """A step sees one as NaN. An adaptive solve has crept up to it, so look a little further."""
    signed = dataclasses.replace(ivp, equations=dataclasses.replace(ivp.equations, signed=True))
    flow, y = signed.flow(point._replace(watched=None, empty=None)), ivp.species(point.y)
    rates = flow.rates(point.t, y)
    dt = jnp.maximum(t_next - point.t, jnp.finfo(point.t.dtype).eps ** 0.5 * point.t)
    later = flow.rates(point.t + dt, y + dt * flow.net(rates))
    return Failure.where(Status.NEGATIVE_RATE, (rates < 0) | (later < 0))
