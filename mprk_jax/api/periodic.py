"""The rest of a system that is dosed or forced with a period, and its derivative."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mprk_jax.api.solution import Solution
from mprk_jax.api.solve import Request, solve_request
from mprk_jax.core.arrays import select
from mprk_jax.core.compiled import compiled
from mprk_jax.core.types import Flag, Species
from mprk_jax.derivatives.calls import as_one_call
from mprk_jax.derivatives.results import REACH
from mprk_jax.derivatives.tangents import hold, tangent_only, with_tangent
from mprk_jax.integrate.adaptive import Adaptive
from mprk_jax.integrate.periodic import STALLED, Linearised, find_repeated, longest_leap
from mprk_jax.integrate.status import Outcome, Status
from mprk_jax.systems.laws import TracedLaw

RTOL = 1e-9, 1e-5
"""The default, by precision. Slow elimination multiplies the error of one period."""

SAMPLES = 9
"""The times in a period at which the peaks are looked for."""

REPEATS = 64
"""So many periods are simply run first. What they settle has the derivative of its path."""

CORRECTIONS = 2
"""Each of Newton's steps makes one more order of the derivative right."""

NUDGE = 0.01
"""Parameters are changed by this part, to see whether a total is conserved whatever they are."""


def _period(request: Request, y: Species) -> tuple[Species, Solution]:
    solution = solve_request(dataclasses.replace(request, y0=y))[0]
    return jnp.where(solution.success, solution.ys[-1], jnp.nan), solution


def _search(request: Request, y: Species) -> tuple[Linearised, Flag, Flag]:
    """The rest that `y` runs into, whether it was found, and whether its derivative can be."""

    def linearise(y: Species) -> Linearised:
        def twice(y: Species) -> tuple[Species, tuple[Species, Array]]:
            end, solution = _period(request, y)
            return end, (end, solution.ys)

        jacobian, (end, ys) = jax.jacfwd(twice, has_aux=True)(y)
        return Linearised(y, end, jacobian, jnp.nan_to_num(abs(ys)).max(axis=0))

    assert isinstance(request.controller, Adaptive)
    free = jnp.asarray(np.isin(np.arange(len(y)), request.labels.free))
    rest, found = find_repeated(linearise, y, free, request.controller.tolerances.rtol)

    # What the rest does not restore must have been a conserved total all the way there.
    moved, least = rest.y - y, STALLED * (rest.level + abs(y))
    kept = longest_leap(rest._replace(end=rest.y + moved)).power
    found &= jnp.all(abs(kept @ moved) <= least)
    nudged = _nudged(request)
    here, there = jax.lax.map(lambda x: _period(nudged, x)[0] - x, jnp.stack([y, rest.y]))
    allowed = STALLED * NUDGE * (abs(kept) @ (abs(here) + abs(there))) + least * STALLED**2
    is_total = ~jnp.any(abs(kept @ (here - there)) > allowed)
    return rest, found, jnp.all(abs(moved) <= least) | is_total


def _nudged(request: Request) -> Request:
    def parameters(request: Request) -> list[Array]:
        law = request.equations.law
        return law.function.parameters if isinstance(law, TracedLaw) else jax.tree.leaves(law)

    def nudge(place: int, x: Array) -> Array:
        factors = 1 + NUDGE * np.cos(place + np.arange(x.size) ** 2).reshape(x.shape)
        return x * factors.astype(x.dtype) if eqx.is_inexact_array(x) else x

    new = [nudge(*pair) for pair in enumerate(parameters(request))]
    return eqx.tree_at(parameters, request, new) if new else request


@compiled
def periodic_rest(request: Request) -> tuple[Species, Outcome]:
    """The state, which is NaN if there is none."""
    shape, request = request.y0.shape, dataclasses.replace(request, y0=request.y0.ravel())

    def repeat(carry: tuple[Species, Outcome], _: None) -> tuple[tuple[Species, Outcome], None]:
        end, solution = _period(request, carry[0])
        outcome = solution._outcome.unless_overdrawn(solution.overdrawn)
        outcome = select(carry[1].success, jax.lax.stop_gradient(outcome), carry[1])
        return (jnp.where(outcome.success, end, carry[0]), outcome), None

    fine = Outcome(jnp.int32(Status.SUCCESS), jax.lax.stop_gradient(request.ts[0]), jnp.int32(0))
    (y, outcome), _ = jax.lax.scan(repeat, (request.y0, fine), length=REPEATS)
    fixed = jax.lax.stop_gradient((request, y))
    rest, found, has_derivative = as_one_call(lambda inputs: _search(*inputs), fixed)
    status = Status.NO_PERIODIC_STATE.where(outcome.success & ~found, outcome.status)
    found = status == Status.SUCCESS

    identity, h = jnp.eye(len(y), dtype=y.dtype), jnp.finfo(y.dtype).eps ** -REACH
    inverse = as_one_call(
        jnp.linalg.inv, identity * (1 + 1 / h) - jnp.where(found, rest.jacobian, 0)
    )
    inverse = jnp.where(has_derivative | ~found, inverse, jnp.nan)
    held = jax.tree.map(lambda x: hold(~found, x), request)

    def correct(y: Species, _: None) -> tuple[Species, None]:
        residual = tangent_only(_period(held, y)[0] - y)
        return y + tangent_only(jnp.matmul(inverse, residual, precision="highest")), None

    y = with_tangent(jnp.where(found, rest.end, fixed[0].y0), y)
    y = with_tangent(y, jax.lax.scan(correct, y, length=CORRECTIONS)[0])
    return jnp.where(found, y, jnp.nan).reshape(shape), outcome._replace(status=status)
