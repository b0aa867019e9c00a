"""A whole solve: the passes over the span, and the outputs of each."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mprk_jax.core.tracing import any_member, assumed, once, select, zeros_like
from mprk_jax.core.vector import Flag, Scalar, Vec
from mprk_jax.integrate import loop, scales
from mprk_jax.integrate.adaptive import Adaptive
from mprk_jax.integrate.checks import diagnose
from mprk_jax.integrate.control import AbstractController, entries
from mprk_jax.integrate.features import find_features
from mprk_jax.integrate.history import History
from mprk_jax.integrate.ivp import Point, Span, pick
from mprk_jax.integrate.loop import Integration, State, Stepper
from mprk_jax.integrate.status import Integer, Outcome, Status

MAX_PASSES = 4


class Answer(NamedTuple):
    """The numbers of a solve. Outputs that were not reached are NaN."""

    ys: Float[Array, "outputs n"]
    tallies: Float[Array, "outputs rates"] | None
    t: Scalar
    y: Float[Array, " n"]
    event_times: Float[Array, "events logged"] | None


class Report(NamedTuple):
    """How a solve went."""

    outcome: Outcome
    accepted: Integer
    rejected: Integer
    earlier_steps: Integer
    """The steps of the passes before the last."""
    reached: Bool[Array, " outputs"]
    event_counts: Int[Array, " events"] | None
    overdrawn: Bool[Array, " n"]
    stiff: Flag
    floors: scales.Floors | None
    history: History | None


def answer_at(point: Point, ys: Any, tallies: Any) -> Answer:
    return Answer(
        ys, tallies, point.t, point.y.array, None if point.log is None else point.log.times
    )


def prepared(job: Integration) -> AbstractController:
    """The controller, with the features of the forcing."""
    if not isinstance(job.controller, Adaptive):
        return job.controller
    return dataclasses.replace(job.controller, features=find_features(job.ivp))


def march(stepper: Stepper) -> tuple[Any, Report]:
    """The answer, as the stepper carries it, and the report."""
    job, controller = stepper.job, prepared(stepper.job)
    if (
        not isinstance(controller, Adaptive)
        or controller.atol is not None
        or controller.floors is not None
    ):
        answer, report, _ = _one_pass(stepper, controller, jnp.ones((), bool))
        return answer, report

    like = entries(job.ivp.start().y)
    free = job.ivp.equations.graph.free
    signed = np.zeros(len(like.array), bool)
    signed[: len(job.ivp.y0)], signed[len(job.ivp.y0) :] = (
        False if free is None else free,
        job.ivp.equations.signed,
    )

    @jax.jit  # Traced once, for the shapes of its results and for its work.
    def one_pass(floors: scales.Floors, going: Flag) -> tuple[Any, Report, State]:
        return _one_pass(stepper, dataclasses.replace(controller, floors=floors), going)

    def again(carry: _Passes) -> _Passes:
        used = carry.floors
        answer, report, state = one_pass(used, carry.going)
        survey, end = state.memory.survey, entries(stepper.value(state.point).y)
        early, late = scales.floors_from(
            survey, state.memory.peak, end, Vec.of(signed, like.unrolled)
        )
        coarse = scales.coarse_floors(like, state.memory.peak.max())
        missed = late.map(
            lambda new, old, coarse: new < 0.01 * jnp.minimum(old, coarse), used.late, coarse
        ).any()
        steps = report.accepted + report.rejected
        slower = (scales.PILOT_RTOL / controller.rtol) ** (1 / job.ivp.scheme.order)
        patience = jnp.where(
            used.pilot, 1000 + 50 * slower * steps.astype(slower.dtype), used.patience
        )
        floors = scales.Floors(
            early.map(jnp.minimum, used.early),
            late.map(jnp.minimum, used.late),
            ~jnp.ones((), bool),
            patience,
        )

        lost = survey.lost.array[: len(job.ivp.y0)]
        lost = jnp.where(
            used.pilot, jnp.where(lost.any(), jnp.argmax(lost).astype(jnp.int32), -1), carry.lost
        )
        going = used.pilot | (
            missed & (report.outcome.status == 0) & (carry.number + 1 < MAX_PASSES)
        )
        report = report._replace(earlier_steps=carry.steps, floors=used)
        after = _Passes(
            going, carry.number + 1, carry.steps + steps, floors, lost, (answer, report)
        )
        return select(assumed(carry.going), after, carry)._replace(
            number=after.number, floors=floors
        )

    floors = scales.pilot_floors(like)
    answer, report, _ = zeros_like(one_pass.eval_shape(floors, floors.pilot))
    result = answer, report._replace(floors=floors)
    first = _Passes(floors.pilot, jnp.int32(0), jnp.int32(0), floors, jnp.int32(-1), result)
    last = jax.lax.while_loop(lambda carry: any_member(carry.going), again, first)
    answer, report = last.result
    lost = (last.lost >= 0) & (report.outcome.status == Status.SUCCESS)
    outcome = select(
        lost, Outcome(jnp.int32(Status.UNDERFLOW), report.outcome.t, last.lost), report.outcome
    )
    return answer, report._replace(outcome=outcome)


class _Passes(NamedTuple):
    going: Flag
    number: Integer
    steps: Integer
    floors: scales.Floors
    lost: Integer
    result: Any


def _one_pass(
    stepper: Stepper, controller: AbstractController, wanted: Flag
) -> tuple[Any, Report, State]:
    """Step until each output time is passed, and read it from the last step's curve.

    Under `vmap` the members go through the outputs together, so nothing is written at an
    index of a member's own.
    """
    job, ivp = stepper.job, stepper.job.ivp

    def reach(carry: tuple[State, History | None], index: Integer) -> tuple[Any, Any]:
        t = pick(job.ts, index)

        def turn(carry: tuple[State, History | None]) -> tuple[State, History | None]:
            state, history = carry
            state, _ = loop.turn(
                stepper,
                controller,
                state,
                assumed(once(wanted & loop.is_running(stepper, state, t))),
            )
            if history is not None:
                row, place = History.of(stepper.value(state.point)), state.counts.points
                history = jax.tree.map(
                    lambda rows, x: jax.lax.dynamic_update_index_in_dim(rows, x, place, 0),
                    history,
                    row,
                )
            return state, history

        def read(job: Integration, point: Point, span: Span) -> tuple[Any]:
            y = job.ivp.output(point, span, pick(job.ts, index))
            return ((y.array, y.tally and y.tally.array),)

        carry = jax.lax.while_loop(
            lambda c: any_member(wanted & loop.is_running(stepper, c[0], t)), turn, carry
        )
        return carry, stepper.apply(read, carry[0].point, carry[0].span)[0]

    state, history = loop.start(stepper, controller), None
    if job.dense:
        first = History.of(stepper.value(state.point))
        history = jax.tree.map(lambda x: jnp.broadcast_to(x[None], (job.capacity, *x.shape)), first)
        history = history._replace(t=jnp.where(jnp.arange(job.capacity) > 0, jnp.inf, history.t))
    (state, history), rows = jax.lax.scan(
        reach, (state, history), np.arange(len(job.ts), dtype=np.int32)
    )

    end, counts = stepper.value(state.point), state.counts
    reached = (
        (job.status == 0) & (job.ts <= end.t) & ~jax.vmap(ivp.is_before, (None, 0))(end, job.ts)
    )
    reached &= (counts.status != Status.BAD_UPDATE) | (job.ts < end.t)

    def finish(_: Integration, point: Point, rows: Any) -> tuple[Answer]:
        return (
            answer_at(
                point, *jax.tree.map(lambda x: jnp.where(reached[:, None], x, jnp.nan), rows)
            ),
        )

    outcome, overdrawn = (
        Outcome(counts.status, ivp.origin + end.t, counts.entry),
        state.overdrawn.array,
    )
    outcome = diagnose(ivp, end, controller.target(ivp, end, state.memory), outcome)
    stalled = (
        (outcome.status == Status.MAX_STEPS) | (outcome.status == Status.STEP_TOO_SMALL)
    ) & overdrawn.any()
    outcome = select(
        stalled,
        Outcome(jnp.int32(Status.OVERDRAWN), outcome.t, jnp.argmax(overdrawn).astype(jnp.int32)),
        outcome,
    )
    fired = None if end.log is None else end.log.counts
    report = Report(
        outcome,
        counts.accepted,
        counts.rejected,
        jnp.int32(0),
        reached,
        fired,
        overdrawn,
        state.stiff,
        None,
        history,
    )
    return stepper.apply(finish, state.point, rows)[0], report, state
