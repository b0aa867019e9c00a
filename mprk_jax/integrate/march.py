"""One pass over the span, and its outputs."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mprk_jax.core.tracing import any_member, assumed, once, select
from mprk_jax.core.vector import Flag, Scalar
from mprk_jax.integrate import loop, scales
from mprk_jax.integrate.adaptive import Adaptive
from mprk_jax.integrate.checks import diagnose
from mprk_jax.integrate.control import AbstractController
from mprk_jax.integrate.features import find_features
from mprk_jax.integrate.history import History
from mprk_jax.integrate.ivp import Point, Span, pick
from mprk_jax.integrate.loop import Integration, State, Stepper
from mprk_jax.integrate.status import Integer, Outcome, Status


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


def one_pass(
    stepper: Stepper, controller: AbstractController, wanted: Flag
) -> tuple[Any, Report, State]:
    """Step until each output time is passed, and read it from the last step's curve.

    Under `vmap` the members go through the outputs together, so nothing is written at an
    index of a member's own.
    """
    job, ivp = stepper.job, stepper.job.ivp

    def reach(carry: tuple[State, History | None], index: Any) -> tuple[Any, Any]:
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
