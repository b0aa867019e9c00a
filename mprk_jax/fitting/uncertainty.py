"""Standard errors, from the Jacobian at the optimum."""

import jax.numpy as jnp

from mprk_jax.fitting.local import resolution, svd
from mprk_jax.fitting.objective import AbstractObjective, Evaluation
from mprk_jax.fitting.space import Point


def standard_errors(objective: AbstractObjective, at: Evaluation, scales: Point) -> Point:
    """Errors of the point, infinite for a parameter that the data do not determine."""
    assert at.jacobian is not None
    small, fixed = resolution(at.loss), objective.space.lower == objective.space.upper
    weights = objective.weights(at.terms)
    jacobian = jnp.where(fixed | ~at.finite, 0, weights[:, None] * at.jacobian * scales)
    norms = jnp.linalg.norm(jacobian, axis=0)
    felt = norms > small**1.5 * jnp.maximum(norms.max(), jnp.sqrt(objective.scores(at.terms)[0]))
    norms = jnp.where(felt, norms, jnp.inf)
    square = jnp.pad(jacobian / norms, ((0, max(len(norms) - len(jacobian), 0)), (0, 0)))
    _, sizes, directions = svd(square)

    seen = sizes > small
    spread = jnp.sum((directions / jnp.where(seen, sizes, jnp.inf)[:, None]) ** 2, axis=0)
    blind = jnp.sum(jnp.where(seen[:, None], 0, directions**2), axis=0) > small
    errors = jnp.sqrt(objective.variance(at.loss, seen.sum()) * spread) / norms * scales
    return jnp.where(fixed, 0, jnp.where(felt & ~blind, errors, jnp.inf))
