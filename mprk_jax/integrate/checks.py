"""What the stepping loop watches for in the rates, besides the error."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool

from mprk_jax.core.arrays import first_of, if_needed
from mprk_jax.core.types import Flag, Scalar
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

TURNOVER = 0.2
"""A system is stiff for a classical scheme once a step takes this part of some species."""


def find_overdrawn(ivp: IVP, attempt: Attempt) -> Bool[Array, " n"] | None:
    """The species that a step empties, and that the equations go on draining at zero."""
    equations, point, dt = ivp.equations, attempt.point, attempt.dt
    if isinstance(equations.law, MassAction) and not equations.signed:
        return None
    flow, y, none = ivp.flow(point), ivp.species(point.y), jnp.zeros(len(ivp.y0), bool)
    drained = -dt * ivp.species(ivp.slope(point))
    emptied = (y < EMPTIED_BY * drained) & (ivp.species(attempt.y) < LEFT_OVER * drained)
    emptied = equations.graph.except_free(emptied, none)

    def probe() -> Bool[Array, " n"]:
        drain = -flow.net(equations.law(flow.time(point.t), jnp.where(emptied, 0, y)))
        noise = 4 * jnp.finfo(dt.dtype).eps * y.max()
        least = jnp.where(ivp.y0 > 0, jnp.minimum(noise, OF_ITS_START * ivp.y0), noise)
        return emptied & (y < EMPTIED_BY * dt * drain) & (drain * jnp.maximum(point.t, dt) > least)

    return if_needed(emptied.any(), probe, none)


def excused(ivp: IVP, attempt: Attempt, overdrawn: Bool[Array, " n"]) -> Attempt:
    """No shorter step would mend the error of an overdrawn species, so it does not count."""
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
