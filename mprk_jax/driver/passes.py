"""A whole solve. With an `atol` or fixed steps it is one pass. Otherwise:

1. The pilot finds each species' floor. If it loses one, it runs again with a far lower stand-in
   for zero. If it loses one then, the solve fails.
2. The solve.
3. The check, which is the solve at a looser tolerance.
4. While the error is too large, and falls, the solve again at a tighter one.

A classical scheme that meets stiffness is checked with an `atol` too, as its own estimate is blind.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.core.arrays import by_precision, if_needed, select, zeros_like
from mprk_jax.core.compiled import compiled
from mprk_jax.core.status import Failure, Outcome, Status
from mprk_jax.core.types import Flag, Integer, PyTree, Scalar, Species, State
from mprk_jax.driver.check import Errors, Pass, allowed, compare
from mprk_jax.driver.pilot import Pilot, Survey
from mprk_jax.integrate.adaptive import Adaptive
from mprk_jax.integrate.control import AbstractController, Attempt, ErrorScale
from mprk_jax.integrate.ivp import IVP, Point
from mprk_jax.integrate.loop import Loop
from mprk_jax.integrate.march import Answer, Report, march
from mprk_jax.integrate.stepper import Carried, Stepper
from mprk_jax.integrate.tolerances import Floors, Tolerances

PILOT_RTOL, LOOSEST, FINEST = 3e-2, 0.1, 20
"""The tolerance of the pilot, the loosest of a check, and in units of the last place the finest."""

RATIO = 30
"""Between the tolerances of two passes."""

DEEP = 1e-302, 1e-33
"""The lower stand-in for zero. It is not the usual one, as a square of it is zero."""

PATIENCE = (1000, 50), (2**14, 3)
"""A pass is slow after so many steps, plus so many times those that its pilot suggests. The second
pair sees to it that the limit on steps does not come first."""

MORE_STEPS = 8
"""A finer pass may take so many times the steps of the last."""

MAX_STALLS = 2
"""After so many finer passes that do not halve the error, it will not fall."""

TURNOVER = 0.2
"""A system is stiff for a classical scheme once a step takes this part of some species."""


class Next(enum.IntEnum):
    PILOT, SOLVE, CHECK, FINER, NOTHING = range(5)


class Settings(NamedTuple):
    """With these, one pass gives the solve."""

    rtol: Scalar
    depth: Scalar
    floors: Floors | None

    def loop(self, stepper: Stepper) -> Loop:
        controller: AbstractController[PyTree] = stepper.ivp.controller
        if isinstance(controller, Adaptive):
            given = controller.tolerances
            atol = None if given.atol is None else given.atol * (self.rtol / given.rtol)
            controller = Adaptive(Tolerances(self.rtol, atol, self.floors), controller.max_dt)
        ivp = dataclasses.replace(stepper.ivp, depth=self.depth)
        return Loop(dataclasses.replace(stepper, ivp=ivp), jax.lax.stop_gradient(controller))


class Solved(NamedTuple):
    report: Report
    settings: Settings
    error: Float[Array, "outputs n"] | None
    other_steps: Integer
    is_rough: Flag
    """Whether the sensitivities miss their tolerance."""


class _Plan(NamedTuple):
    next: Integer
    settings: Settings
    pilot_rtol: Scalar
    pilot_failed: Flag
    fault: Failure
    """What the last pilot found that no pass can mend."""
    stalls: Integer
    steps: Integer
    best: Pass
    errors: Errors


def has_pilot(ivp: IVP) -> bool:
    return isinstance(ivp.controller, Adaptive) and ivp.controller.tolerances.atol is None


def drive(stepper: Stepper) -> tuple[Carried, Solved]:
    ivp, controller, zero = stepper.ivp, stepper.ivp.controller, jnp.int32(0)
    given = controller.tolerances if isinstance(controller, Adaptive) else None
    rtol, no = jnp.ones_like(ivp.depth) if given is None else given.rtol, jnp.zeros((), bool)
    pilots = has_pilot(ivp)
    is_blind = not (ivp.scheme.corrects_a_prediction or ivp.equations.law.linear)
    if not pilots and (given is None or not is_blind):
        answer, report, _ = march(Loop(stepper, controller))
        return answer, Solved(report, Settings(rtol, ivp.depth, None), None, zero, no)

    unknown = jnp.full_like(ivp.first_state(), jnp.inf)
    settings = Settings(
        rtol, ivp.depth, Floors(unknown, unknown, 0 * rtol, unknown[0]) if pilots else None
    )
    run = compiled(lambda *inputs: _one_pass(stepper, *inputs))
    best = zeros_like(jax.eval_shape(run, settings, no, zero)[0])
    errors = zeros_like(jax.eval_shape(lambda: compare(stepper, rtol, best, best)))
    first = jnp.int32(Next.PILOT if pilots else Next.SOLVE)
    plan = _Plan(
        first, settings, jnp.maximum(PILOT_RTOL, rtol), no, Failure.none(), zero, zero, best, errors
    )

    def again(plan: _Plan) -> _Plan:
        is_pilot, last = plan.next == Next.PILOT, plan.best.report
        rtols = [plan.pilot_rtol, rtol, jnp.minimum(RATIO * rtol, jnp.maximum(rtol, LOOSEST))]
        now = plan.settings._replace(rtol=jnp.stack([*rtols, plan.best.rtol / RATIO])[plan.next])
        now = select(is_pilot, now._replace(floors=settings.floors), now)
        more = MORE_STEPS * ivp.limits.may_grow * jnp.minimum(last.accepted + last.rejected, 2**27)
        done, notes, end = run(now, is_pilot, jnp.where(plan.next == Next.FINER, more, 0))
        plan = plan._replace(steps=plan.steps + done.report.accepted + done.report.rejected)
        if pilots:
            plan = if_needed(
                is_pilot, lambda: _with_floors(ivp, rtol, plan, done, notes, end), plan
            )
        return _after(stepper, rtol, plan, done, ~is_pilot, None if pilots else notes)

    return _verdict(stepper, jax.lax.while_loop(lambda x: x.next != Next.NOTHING, again, plan))


def _one_pass(
    stepper: Stepper, settings: Settings, is_pilot: Flag, more_steps: Integer
) -> tuple[Pass, PyTree, State]:
    """Also return the observer's notes, and the peak and the end of each entry."""
    ivp, floors = stepper.ivp, settings.floors
    assert isinstance(ivp.controller, Adaptive)
    if floors is not None:  # A finer pass takes more steps before it is slow.
        finer = jnp.maximum(ivp.controller.tolerances.rtol / settings.rtol, 1)
        floors = floors._replace(patience=floors.patience * finer ** (1 / ivp.scheme.order))
    loop = settings._replace(floors=floors).loop(stepper)
    assert isinstance(loop.controller, Adaptive)
    observer = Stiffness() if floors is None else Pilot(is_pilot)
    answer, report, last = march(loop._replace(observer=observer, more_steps=more_steps))

    record, tolerances = last.memory.record, loop.controller.tolerances
    peak = ivp.species(record.peak)
    early = late = jnp.maximum(
        ivp.species(tolerances.floors(ivp, record, peak.max())),
        loop.stepper.ivp.least(peak) / settings.rtol,
    )
    if floors is not None:
        early = jnp.minimum(ivp.species(floors.early), tolerances.rough_floors(ivp, peak.max()))
    risen = late if record.risen is None else ivp.species(record.risen)
    done = Pass(
        answer, report, settings.rtol, peak, (jnp.maximum(early, late), late, risen), last.sizes
    )
    return done, last.notes, jnp.stack([record.peak, stepper.value(last.point).y])


def _with_floors(
    ivp: IVP, rtol: Scalar, plan: _Plan, done: Pass, survey: Survey, ends: State
) -> _Plan:
    """The plan after a pilot."""
    free, signed = ivp.equations.graph.free, np.full(ends.shape[1], ivp.equations.signed)
    signed[: len(ivp.y0)] = False if free is None else free
    steps = (done.report.accepted + done.report.rejected).astype(rtol.dtype)
    expected = steps * (done.rtol / rtol) ** (1 / ivp.scheme.order)
    patience = jnp.minimum(*(least + times * expected for least, times in PATIENCE))
    floors = Floors(
        *survey.floors(ends[0], ends[1], jnp.asarray(signed)), done.peak.max(), patience
    )

    is_lost, failed = survey.is_lost[: len(ivp.y0)], ~done.report.outcome.success
    is_blurred = survey.rounding[: len(ivp.y0)] > allowed(rtol)
    fault = select(failed, plan.fault, Failure.where(Status.LOW_PRECISION, is_blurred))
    deep = jnp.full_like(rtol, by_precision(rtol, *DEEP))
    again = jnp.where(plan.settings.depth > deep, Next.PILOT, Next.NOTHING)
    return plan._replace(
        next=jnp.where(is_lost.any(), again, Next.SOLVE).astype(jnp.int32),
        settings=Settings(rtol, jnp.where(is_lost.any(), deep, plan.settings.depth), floors),
        pilot_failed=failed,
        fault=Failure.where(Status.UNDERFLOW, is_lost).otherwise(fault),
    )


def _after(
    stepper: Stepper, rtol: Scalar, plan: _Plan, done: Pass, counts: Flag, is_stiff: Flag | None
) -> _Plan:
    """The plan after a pass that `counts`, and is not a pilot."""
    stage, success = jnp.where(counts, plan.next, Next.PILOT), done.report.outcome.success
    is_finer, old = (stage == Next.FINER) & success, plan.errors
    compares = is_finer | (stage == Next.CHECK)
    errors = if_needed(compares, lambda: compare(stepper, rtol, plan.best, done), old)
    best = jax.lax.cond((stage <= Next.SOLVE) | is_finer, lambda: done, lambda: plan.best)

    excess, before = (jnp.maximum(x.excess, x.tangents) for x in (errors, old))
    stalls = plan.stalls + (is_finer & (excess > jnp.maximum(before / 2, 1))).astype(jnp.int32)
    has_room = best.rtol / RATIO >= FINEST * jnp.finfo(rtol.dtype).eps
    refines = compares & (excess > 1) & (stalls < MAX_STALLS) & has_room & (is_stiff is None)
    is_solved = (stage == Next.SOLVE) & success
    # A pilot that did not get as far as the solve has not found all the floors.
    pilots = is_solved & plan.pilot_failed & (plan.pilot_rtol > rtol)
    checks = is_solved if is_stiff is None else is_solved & is_stiff
    choices = {Next.PILOT: pilots, Next.CHECK: checks, Next.FINER: refines}
    chosen = jnp.select(list(choices.values()), list(map(int, choices)), int(Next.NOTHING))
    return plan._replace(
        next=jnp.where(counts, chosen.astype(jnp.int32), plan.next),
        pilot_rtol=jnp.where(pilots, jnp.maximum(plan.pilot_rtol / RATIO, rtol), plan.pilot_rtol),
        stalls=stalls,
        best=best,
        errors=errors,
    )


def _verdict(stepper: Stepper, plan: _Plan) -> tuple[Carried, Solved]:
    (answer, report, rtol, *_), errors = plan.best, plan.errors
    outcome, status = report.outcome, by_precision(rtol, Status.INACCURATE, Status.LOW_PRECISION)
    status = Status.INACCURATE if plan.settings.floors is None else status
    inaccurate = Outcome(jnp.int32(status), outcome.t, errors.species)
    outcome = select(outcome.success & (errors.excess > 1), inaccurate, outcome)
    is_lost = plan.fault.status != Status.SUCCESS
    outcome = select(is_lost, Outcome(plan.fault.status, outcome.t, plan.fault.entry), outcome)

    def erased(_: Stepper, answer: Answer) -> Answer:
        states, y = (jnp.where(is_lost, jnp.nan, x) for x in (answer.states, answer.y))
        return answer._replace(states=states, y=y)

    error = None
    if plan.settings.floors is not None:
        error = errors.differences * jnp.where(plan.stalls < MAX_STALLS, errors.factor, 1)
        error = jnp.where(outcome.has_numbers | (outcome.status == status), error, jnp.nan)
    steps = plan.steps - report.accepted - report.rejected
    settings = plan.settings._replace(rtol=rtol)
    solved = Solved(report._replace(outcome=outcome), settings, error, steps, errors.tangents > 1)
    return stepper.apply(erased, answer), solved


class Stiffness:
    """An observer that notes whether a step has taken much of some species."""

    def start(self, ivp: IVP, point: Point) -> Flag:
        return jnp.zeros((), bool)

    def after(
        self, ivp: IVP, attempt: Attempt, scale: ErrorScale, notes: Flag, ratio: Scalar
    ) -> tuple[Flag, Scalar, Species | None]:
        flow, y = ivp.flow(attempt.point), ivp.species(attempt.point.y)
        rates = flow.rates(attempt.point.t, attempt.point.y)
        outflow = 0.5 * (flow.patankar.graph.gross(abs(rates)) - flow.net(rates))
        is_stiff = jnp.any((y > flow.patankar.trace) & (attempt.dt * outflow > TURNOVER * y))
        return notes | is_stiff, ratio, None
