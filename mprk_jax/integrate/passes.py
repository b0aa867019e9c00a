"""A whole solve: one pass over the span, or with no `atol`, as many as finding the scales takes.

The first is the pilot. If a species that it held up seems to grow back, a second pilot holds
none. Should that species then be late, it grew from a level that the precision cannot follow.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mprk_jax.core.tracing import any_member, assumed, select, zeros_like
from mprk_jax.core.vector import Flag, Vec
from mprk_jax.integrate import scales
from mprk_jax.integrate.adaptive import Adaptive
from mprk_jax.integrate.control import entries
from mprk_jax.integrate.loop import State, Stepper
from mprk_jax.integrate.march import Report, one_pass, prepared
from mprk_jax.integrate.status import Integer, Outcome, Status

MAX_PASSES = 5


class _Passes(NamedTuple):
    going: Flag
    number: Integer
    steps: Integer
    floors: scales.Floors
    due: Vec
    lost: Integer
    result: tuple[Any, Report]


def march(stepper: Stepper) -> tuple[Any, Report]:
    """The answer, as the stepper carries it, and the report."""
    ivp, controller = stepper.job.ivp, prepared(stepper.job)
    if not isinstance(controller, Adaptive) or controller.atol is not None or controller.floors:
        return one_pass(stepper, controller, jnp.ones((), bool))[:2]

    like, size, free = entries(ivp.start().y), len(ivp.y0), ivp.equations.graph.free
    signed: Any = np.full(len(like.array), ivp.equations.signed)
    signed[:size] = False if free is None else free

    @jax.jit  # Traced once, for the shapes of its results and for its work.
    def run(floors: scales.Floors, going: Flag) -> tuple[Any, Report, State]:
        return one_pass(stepper, dataclasses.replace(controller, floors=floors), going)

    def again(carry: _Passes) -> _Passes:
        used = carry.floors
        answer, report, state = run(used, carry.going)
        survey, peak, steps = (
            state.memory.survey,
            state.memory.peak,
            report.accepted + report.rejected,
        )
        end = entries(stepper.value(state.point).y)
        early, late = scales.floors_from(survey, peak, end, Vec.of(signed, like.unrolled))
        coarse = scales.coarse_floors(like, peak.max())
        missed = late.map(lambda new, *old: new < 0.01 * jnp.minimum(*old), used.late, coarse).any()
        repeat = missed & (report.outcome.status == 0) & (carry.number + 1 < MAX_PASSES)

        doubted = used.holds & jnp.any(survey.due.array[:size] < jnp.inf)
        overdue = survey.back.map(jnp.greater, carry.due).array[:size] & used.pilot
        slower = (scales.PILOT_RTOL / controller.rtol) ** (1 / ivp.scheme.order)
        patience = jnp.where(
            used.pilot, 1000 + 50 * slower * steps.astype(slower.dtype), used.patience
        )
        early, late = early.map(jnp.minimum, used.early), late.map(jnp.minimum, used.late)
        after = _Passes(
            going=used.pilot | repeat,
            number=carry.number + 1,
            steps=carry.steps + steps,
            floors=scales.Floors(early, late, doubted, jnp.zeros((), bool), patience),
            due=survey.due.map(
                lambda due, debt: jnp.where(debt < jnp.inf, due, jnp.inf), survey.debt
            ),
            lost=jnp.where(overdue.any(), jnp.argmax(overdue).astype(jnp.int32), carry.lost),
            result=(answer, report._replace(earlier_steps=carry.steps, floors=used)),
        )
        return select(assumed(carry.going), after, carry)

    floors, zero = scales.pilot_floors(like), jnp.int32(0)
    answer, report, _ = zeros_like(run.eval_shape(floors, floors.pilot))
    first = _Passes(
        floors.pilot,
        zero,
        zero,
        floors,
        floors.late,
        zero - 1,
        (answer, report._replace(floors=floors)),
    )
    last = jax.lax.while_loop(lambda carry: any_member(carry.going), again, first)
    answer, report = last.result
    lost = Outcome(jnp.int32(Status.UNDERFLOW), report.outcome.t, last.lost)
    outcome = select((last.lost >= 0) & (report.outcome.status == 0), lost, report.outcome)
    return answer, report._replace(outcome=outcome)
