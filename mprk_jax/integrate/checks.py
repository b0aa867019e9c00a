"""What the stepping loop watches for in the rates, besides the error."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from mprk_jax.core.arrays import first_of, if_needed
from mprk_jax.core.types import Flag, Integer, Scalar
from mprk_jax.integrate.control import Attempt
from mprk_jax.integrate.fixed import AbstractGrid
from mprk_jax.integrate.ivp import IVP, Point
from mprk_jax.integrate.status import Outcome, Status
from mprk_jax.integrate.stepper import Integration
from mprk_jax.systems.laws import MassAction

EMPTIED_BY, LEFT_OVER = 0.5, 1e-2
"""A step empties a species if its first slope would do so within this part of the step, and if
less than this part of what that slope would take is left."""

OF_ITS_START = 1e-9
"""An overdraft counts from this part of the species' start, if that is less than the rounding of
the largest species."""

MAX_SLIGHT = 500
"""After so many steps with a smaller one, that counts too: it is holding up the solve."""

TURNOVER = 0.2
"""A system is stiff for a classical scheme once a step takes this part of some species."""


class Overdrafts(NamedTuple):
    species: Bool[Array, " n"]
    slight: Integer
    """The steps so far in which one was overdrawn by no more than the rounding of the largest."""
    since: Integer
    """The steps since the first was overdrawn."""

    @staticmethod
    def none(ivp: IVP) -> "Overdrafts":
        return Overdrafts(jnp.zeros(len(ivp.y0), bool), jnp.int32(0), jnp.int32(0))

    def after(self, ivp: IVP, attempt: Attempt) -> tuple["Overdrafts", Attempt]:
        """Take note of a step. No shorter one would mend the error of an overdrawn species."""
        if isinstance(ivp.equations.law, MassAction) and not ivp.equations.signed:
            return self, attempt
        drained, clearly = _find_overdrawn(ivp, attempt)
        overdrawn = clearly | (drained & (self.slight >= MAX_SLIGHT))
        slight, since = (x.any().astype(jnp.int32) for x in (drained & ~clearly, self.species))
        noted = Overdrafts(self.species | overdrawn, self.slight + slight, self.since + since)
        return noted, _excused(ivp, attempt, overdrawn)


def _find_overdrawn(ivp: IVP, attempt: Attempt) -> tuple[Bool[Array, " n"], Bool[Array, " n"]]:
    """The species that a step empties and the equations go on draining, and those clearly so."""
    equations, point, dt = ivp.equations, attempt.point, attempt.dt
    flow, y, none = ivp.flow(point), ivp.species(point.y), jnp.zeros(len(ivp.y0), bool)
    taken = -dt * ivp.species(ivp.slope(point))
    emptied = (y < EMPTIED_BY * taken) & (ivp.species(attempt.y) < LEFT_OVER * taken)
    emptied = equations.graph.except_free(emptied, none)

    def probe() -> tuple[Bool[Array, " n"], Bool[Array, " n"]]:
        drain = -flow.net(equations.law(flow.time(point.t), jnp.where(emptied, 0, y)))
        noise, total = 4 * jnp.finfo(dt.dtype).eps * y.max(), drain * jnp.maximum(point.t, dt)
        least = jnp.where(ivp.y0 > 0, jnp.minimum(noise, OF_ITS_START * ivp.y0), noise)
        drained = emptied & (y < EMPTIED_BY * dt * drain)
        return drained & (total > flow.patankar.trace), drained & (total > least)

    return if_needed(emptied.any(), probe, (none, none))


def _excused(ivp: IVP, attempt: Attempt, overdrawn: Bool[Array, " n"]) -> Attempt:
    if attempt.error is None:
        return attempt
    error = ivp.species(attempt.error)
    error = jnp.where(overdrawn & (abs(error) < jnp.inf), 0, error)
    return attempt._replace(error=ivp.equations.graph.with_species(attempt.error, error))


def needs_second_opinion(job: Integration) -> bool:
    """Whether the scheme's error estimate would be blind if the system turned out stiff."""
    blind = not (job.ivp.scheme.keeps_invariants or job.ivp.equations.law.linear)
    return blind and not isinstance(job.controller, AbstractGrid)


def is_stiff(ivp: IVP, attempt: Attempt) -> Flag:
    flow, y = ivp.flow(attempt.point), ivp.species(attempt.point.y)
    rates = flow.rates(attempt.point.t, attempt.point.y)
    outflow = 0.5 * (flow.patankar.graph.gross(abs(rates)) - flow.net(rates))
    return jnp.any((y > flow.patankar.trace) & (attempt.dt * outflow > TURNOVER * y))


def diagnose(ivp: IVP, point: Point, t_next: Scalar, outcome: Outcome) -> Outcome:
    """Tell a negative rate, which a step sees as NaN, from other failures, and find it."""
    if ivp.equations.signed:
        return outcome
    signed = dataclasses.replace(ivp, equations=dataclasses.replace(ivp.equations, signed=True))

    def find() -> Outcome:
        flow = signed.flow(point if point.live is None else point._replace(live=jnp.ones((), bool)))
        y = ivp.species(point.y)
        rates = flow.rates(point.t, y)
        # An adaptive solve has crept up to the change of sign: look a little further.
        dt = jnp.maximum(t_next - point.t, jnp.finfo(point.t.dtype).eps ** 0.5 * point.t)
        negative = (rates < 0) | (flow.rates(point.t + dt, y + dt * flow.net(rates)) < 0)
        status = Status.NEGATIVE_RATE.where(negative.any(), outcome.status)
        return Outcome(status, outcome.t, first_of(negative))

    suspect = (outcome.status == Status.NOT_FINITE) | (outcome.status == Status.STEP_TOO_SMALL)
    return if_needed(suspect, find, outcome)
