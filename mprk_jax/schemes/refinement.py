"""Iterative refinement of a Rosenbrock prediction for a reaction network.

The rounding of a stage grows with `dt` times the fastest rate. In a long step it would move the
invariants, and part the species from the amounts. So the residual of `x = y + S a` is summed
exactly, and solved for with the step's own factors.
"""

import jax
import jax.numpy as jnp

from mprk_jax.core.arrays import snap
from mprk_jax.core.types import Flag, Integer, Rates, Scalar, Species
from mprk_jax.schemes.correction import Points, keeps_invariants, moved_by
from mprk_jax.systems.jacobian import Linearisation
from mprk_jax.systems.patankar import Patankar
from mprk_jax.systems.reactions import ReactionGraph

MAX_ROUNDS = 24
"""Each gains the digits that the stiffness leaves. If those are next to none, the step fails."""

_Round = tuple[Species, Rates, Species, Rates, Integer]
"""The point, its amounts, the residual but for the last change in those, that change, a count."""


def refined(
    patankar: Patankar, linear: Linearisation, h: Scalar, y: Species, points: Points
) -> Points:
    """The `points`, less their rounding. `linear` holds the factors of `I - h S R`."""
    graph = patankar.graph
    assert isinstance(graph, ReactionGraph)
    patankar, partials, factors, h, y, fixed = jax.lax.stop_gradient(
        (patankar, linear.partials, linear.factors, h, y, points)
    )
    linear = linear._replace(partials=partials, factors=factors)

    def unsettled(state: _Round) -> Flag:
        x, _, _, last, count = state
        large = abs(last).max() > (abs(y) + abs(x)).max()
        return (count == 0) | ((count < MAX_ROUNDS) & (large | ~keeps_invariants(patankar, y, [x])))

    def improve(state: _Round) -> _Round:
        x, amounts, residual, last, count = state
        residual += graph.exact_net(last, abs(y) + patankar.trace)
        change = linear.factors.solve(residual)
        last = h * linear.change(change)
        return x + change, amounts + last, residual - change, last, count + 1

    def refine(point: tuple[Species, Rates]) -> tuple[Species, Rates]:
        x, amounts = point
        first = x, amounts, y - x, amounts, jnp.int32(0)
        x, amounts, *_ = jax.lax.while_loop(unsettled, improve, first)
        return moved_by(patankar, y, x - y), amounts

    species, amounts = jax.lax.map(refine, (jnp.stack(fixed.species), jnp.stack(fixed.amounts)))
    better = Points(jnp.unstack(species), jnp.unstack(amounts))
    return jax.tree.map(lambda new, old: snap(jnp.ones((), bool), new, old), better, points)
