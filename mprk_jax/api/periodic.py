"""The rest of a system that is dosed or forced with a period, and its derivative."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mprk_jax.api.doses import Doses
from mprk_jax.api.problem import Fields
from mprk_jax.api.solution import Solution
from mprk_jax.api.solve import solve_fields
from mprk_jax.core.arrays import select
from mprk_jax.core.compiled import compiled
from mprk_jax.core.status import Outcome, Status
from mprk_jax.core.types import Flag, Species
from mprk_jax.derivatives.calls import as_one_call
from mprk_jax.derivatives.rests import REACH, implicitly
from mprk_jax.derivatives.tangents import hold, with_tangent
from mprk_jax.driver.periodic import STALLED, Linearised, find_repeated, longest_leap
from mprk_jax.systems.base import Labels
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


class _Period(eqx.Module):
    fields: Fields
    doses: Doses | None
    rest: tuple[tuple[str, object], ...] = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)


def _period(request: _Period, y: Species) -> tuple[Species, Solution]:
    fields = request.fields | dict(request.rest) | {"y0": y}
    solution = solve_fields(fields, request.labels, None, request.doses)[0]
    return jnp.where(solution._outcome.has_numbers, solution.ys[-1], jnp.nan), solution


def _search(request: _Period, y: Species) -> tuple[Linearised, Flag, Flag]:
    """The rest that `y` runs into, whether it was found, and whether its derivative can be."""

    def linearise(y: Species) -> Linearised:
        def twice(y: Species) -> tuple[Species, tuple[Species, Array]]:
            end, solution = _period(request, y)
            return end, (end, solution.ys)

        jacobian, (end, ys) = jax.jacfwd(twice, has_aux=True)(y)
        return Linearised(y, end, jacobian, jnp.nan_to_num(abs(ys)).max(axis=0))

    free = jnp.asarray(np.isin(np.arange(len(y)), request.labels.free))
    rest, found = find_repeated(linearise, y, free, request.fields["controller"].tolerances.rtol)

    # What the rest does not restore must have been a conserved total all the way there.
    moved, least = rest.y - y, STALLED * (rest.level + abs(y))
    kept = longest_leap(rest._replace(end=rest.y + moved)).power
    found &= jnp.all(abs(kept @ moved) <= least)
    nudged = _nudged(request)
    here, there = jax.lax.map(lambda x: _period(nudged, x)[0] - x, jnp.stack([y, rest.y]))
    allowed = STALLED * NUDGE * (abs(kept) @ (abs(here) + abs(there))) + least * STALLED**2
    is_total = ~jnp.any(abs(kept @ (here - there)) > allowed)
    return rest, found, jnp.all(abs(moved) <= least) | is_total


def _nudged(request: _Period) -> _Period:
    def parameters(request: _Period) -> list[Array]:
        law = request.fields["equations"].law
        return (
            law.function.function.parameters if isinstance(law, TracedLaw) else jax.tree.leaves(law)
        )

    def nudge(place: int, x: Array) -> Array:
        factors = 1 + NUDGE * np.cos(place + np.arange(x.size) ** 2).reshape(x.shape)
        return x * factors.astype(x.dtype) if eqx.is_inexact_array(x) else x

    new = [nudge(*pair) for pair in enumerate(parameters(request))]
    return eqx.tree_at(parameters, request, new) if new else request


@compiled
def periodic_rest(fields: Fields, labels: Labels, doses: Doses | None) -> tuple[Species, Outcome]:
    """The state, which is NaN if there is none."""
    y0, rest_of = fields["y0"], tuple((key, fields[key]) for key in ("scheme", "limits"))
    arrays = {key: x for key, x in fields.items() if key not in dict(rest_of)}
    request = _Period(arrays, doses, rest_of, labels)

    def repeat(carry: tuple[Species, Outcome], _: None) -> tuple[tuple[Species, Outcome], None]:
        end, solution = _period(request, carry[0])
        outcome = solution._outcome.unless_overdrawn(solution.overdrawn)
        outcome = select(carry[1].has_numbers, jax.lax.stop_gradient(outcome), carry[1])
        return (jnp.where(outcome.has_numbers, end, carry[0]), outcome), None

    fine = Outcome(jnp.int32(Status.SUCCESS), jax.lax.stop_gradient(fields["ts"][0]), jnp.int32(0))
    (y, outcome), _ = jax.lax.scan(repeat, (y0.ravel(), fine), length=REPEATS)
    fixed = jax.lax.stop_gradient((request, y))
    rest, found, has_derivative = as_one_call(lambda inputs: _search(*inputs), fixed)
    status = Status.NO_PERIODIC_STATE.where(outcome.has_numbers & ~found, outcome.status)
    found &= outcome.has_numbers

    identity, h = jnp.eye(len(y), dtype=y.dtype), jnp.finfo(y.dtype).eps ** -REACH
    inverse = as_one_call(
        jnp.linalg.inv, identity * (1 + 1 / h) - jnp.where(found, rest.jacobian, 0)
    )
    inverse = jnp.where(has_derivative | ~found, inverse, jnp.nan)
    held = jax.tree.map(lambda x: hold(~found, x), request)

    y = with_tangent(jnp.where(found, rest.end, y0.ravel()), y)
    solve = functools.partial(jnp.matmul, inverse, precision="highest")
    y = implicitly(y, lambda y: _period(held, y)[0] - y, solve, CORRECTIONS)
    return jnp.where(found, y, jnp.nan).reshape(y0.shape), outcome._replace(status=status)
