"""A whole solve: one pass over the span, or with no `atol`, as many as finding the scales takes.

1. A pilot, which holds up any species that falls very low.
2. If one of those grew back, the further pilots of `returns.py`. Should it have grown from a level
   that the precision cannot follow, the solve fails.
3. The solve, with the floors that the pilots found.
4. The solve again, for as long as it finds much lower floors than it had.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mprk_jax.core.arrays import select, zeros_like
from mprk_jax.core.types import Flag, Integer, State
from mprk_jax.integrate.adaptive import Adaptive
from mprk_jax.integrate.ivp import IVP
from mprk_jax.integrate.march import Answer, Report, one_pass, prepared
from mprk_jax.integrate.pilot import PILOT_RTOL, Surveying
from mprk_jax.integrate.returns import Inquiry
from mprk_jax.integrate.scales import Floors, rough_floors
from mprk_jax.integrate.status import Outcome, Status
from mprk_jax.integrate.stepper import Carried, Integration, Stepper
from mprk_jax.integrate.survey import Survey

MAX_SOLVES = 4

MISSED = 0.01
"""The solve is repeated if it finds a floor below this part of the one that it used."""

PATIENCE = (1000, 50), (2**14, 3)
"""A solve is slow after so many steps, plus so many times those that its pilot suggests. The second
pair sees to it that the limit on steps does not come first."""


class _Plan(NamedTuple):
    """How the next pass is to run, if it is `needed`."""

    needed: Flag
    inquiry: Inquiry
    floors: Floors
    solves: Integer
    earlier_steps: Integer

    @property
    def is_pilot(self) -> Flag:
        return self.inquiry.is_open


class _Pass(NamedTuple):
    answer: Carried[Answer]
    report: Report
    survey: Survey
    peak: State
    end: State


def march(stepper: Stepper, floors: Floors | None = None) -> tuple[Carried[Answer], Report]:
    """The solve. It needs no pilot if its `floors` are known from an earlier one."""
    controller = prepared(stepper.job, floors)
    if not isinstance(controller, Adaptive) or controller.tolerances.atol is not None or floors:
        return one_pass(stepper, controller)[:2]

    @jax.jit
    def run(plan: _Plan) -> _Pass:
        rtol = controller.tolerances.rtol
        rtol = jnp.where(plan.is_pilot, jnp.maximum(PILOT_RTOL, rtol), rtol)
        tolerances = Surveying(rtol, None, plan.floors, plan.is_pilot, plan.inquiry.watch)
        answer, report, last = one_pass(
            stepper, dataclasses.replace(controller, tolerances=tolerances)
        )
        report = report._replace(earlier_steps=plan.earlier_steps, floors=plan.floors)
        seen = last.memory.seen
        return _Pass(answer, report, seen.survey, seen.peak, stepper.value(last.point).y)

    def again(carry: tuple[_Plan, _Pass]) -> tuple[_Plan, _Pass]:
        done = run(carry[0])
        return _next_plan(stepper, controller, carry[0], done), done

    first = _first_plan(stepper.job.ivp)
    start = first, zeros_like(run.eval_shape(first))
    plan, (answer, report, *_) = jax.lax.while_loop(lambda carry: carry[0].needed, again, start)
    lost = Outcome(jnp.int32(Status.UNDERFLOW), report.outcome.t, plan.inquiry.lost)
    is_lost = (plan.inquiry.lost >= 0) & report.outcome.success

    def erased(_: Integration, answer: Answer) -> Answer:
        return answer._replace(states=jnp.where(is_lost, jnp.nan, answer.states))

    outcome = select(is_lost, lost, report.outcome)
    return stepper.apply(erased, answer), report._replace(outcome=outcome)


def _first_plan(ivp: IVP) -> _Plan:
    unknown, zero = jnp.full_like(ivp.first_state(), jnp.inf), jnp.int32(0)
    floors = Floors(unknown, unknown, unknown[0])
    return _Plan(jnp.ones((), bool), Inquiry.start(ivp.y0), floors, zero, zero)


def _next_plan(stepper: Stepper, controller: Adaptive, plan: _Plan, done: _Pass) -> _Plan:
    ivp, used = stepper.job.ivp, plan.floors
    steps, free = done.report.accepted + done.report.rejected, ivp.equations.graph.free
    signed = np.full(len(done.end), ivp.equations.signed)
    signed[: len(ivp.y0)] = False if free is None else free
    early, late = done.survey.floors(done.peak, done.end, jnp.asarray(signed))

    effective = jnp.minimum(used.late, rough_floors(ivp.first_state(), done.peak.max()))
    missed = jnp.any(late < MISSED * effective) & done.report.outcome.success
    more_steps = (PILOT_RTOL / controller.tolerances.rtol) ** (1 / ivp.scheme.order)
    expected = more_steps * steps.astype(more_steps.dtype)
    patience = jnp.minimum(*(steps + times * expected for steps, times in PATIENCE))
    solves = jnp.where(plan.is_pilot, plan.solves, plan.solves + 1)
    saw_all = done.report.outcome.success & (ivp.rest is None)
    return _Plan(
        needed=plan.is_pilot | (missed & (solves < MAX_SOLVES)),
        inquiry=plan.inquiry.after(done.survey.returns, saw_all),
        floors=Floors(
            jnp.minimum(early, used.early),
            jnp.minimum(late, used.late),
            jnp.where(plan.is_pilot, patience, used.max_steps),
        ),
        solves=solves,
        earlier_steps=plan.earlier_steps + steps,
    )
