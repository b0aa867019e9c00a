"""The normal approximation of the estimates, from the Jacobian at the optimum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mprk_jax.fitting.local import resolution, svd
from mprk_jax.fitting.objective import AbstractObjective, Evaluation
from mprk_jax.fitting.space import Point, Space

REACH = 1.96
"""The standard errors that a 95% interval reaches."""

MAX_ROUNDS = 300
"""A draw beyond the bounds is made again so many times."""


class Spread(NamedTuple):
    """On the scale of the fit, estimates are `point + normal @ root`, unless they are `blind`."""

    space: Space
    point: Point
    root: Float[Array, "parameters parameters"]
    blind: Bool[Array, " parameters"]

    @property
    def _slopes(self) -> Point:
        return jnp.where(self.space.positive, self.space.values(self.point), 1)

    @property
    def errors(self) -> Point:
        """In the parameters' own units."""
        return jnp.where(self.blind, jnp.inf, jnp.linalg.norm(self.root, axis=-2) * self._slopes)

    @property
    def covariance(self) -> Float[Array, "parameters parameters"]:
        root, blind = self.root * self._slopes[..., None, :], self.blind[..., None]
        unknown = jnp.where(jnp.eye(root.shape[-1], dtype=bool), jnp.inf, jnp.nan)
        return jnp.where(blind | blind.mT, jnp.broadcast_to(unknown, root.shape), root.mT @ root)

    @property
    def determined(self) -> Bool[Array, " parameters"]:
        """Whether its interval stays clear of its bounds, on the fitted scale and on its own."""
        space, (low, high) = self.space, self.space.box
        reach = REACH * jnp.linalg.norm(self.root, axis=-2)
        clear = (self.point - reach > low) & (self.point + reach < high)
        clear &= space.values(self.point) - REACH * self.errors > space.lower
        return ~self.blind & (clear | (low == high))

    def draw(self, count: int, key: Array) -> Float[Array, "count parameters"]:
        """NaN where no draw fell within the bounds."""
        low, high = (x[None] for x in self.space.box)

        def again(state: tuple[Array, Int[Array, ""]]) -> tuple[Array, Int[Array, ""]]:
            found, turn = state
            normal = jax.random.normal(jax.random.fold_in(key, turn), found.shape, found.dtype)
            new = self.point[None] + jnp.matmul(normal, self.root, precision="highest")
            takes = (jnp.isnan(found) & (new >= low) & (new <= high)).all(axis=1, keepdims=True)
            return jnp.where(takes, new, found), turn + 1

        first = jnp.full((count, len(self.point)), jnp.nan, self.point.dtype), jnp.int32(0)
        points = jax.lax.while_loop(
            lambda x: jnp.isnan(x[0]).any() & (x[1] < MAX_ROUNDS) & ~self.blind.any(), again, first
        )[0]
        return jax.vmap(self.space.values)(points)


def spread_at(objective: AbstractObjective, at: Evaluation, scales: Point) -> Spread:
    assert at.jacobian is not None
    space, small = objective.space, resolution(at.loss)
    fixed = space.lower == space.upper
    jacobian = objective.whitened(at.terms, at.jacobian * scales)
    jacobian = jnp.where(fixed | ~at.finite, 0, jacobian)
    norms = jnp.linalg.norm(jacobian, axis=0)
    felt = norms > small**1.5 * jnp.maximum(norms.max(), jnp.sqrt(objective.scores(at.terms)[0]))
    norms = jnp.where(felt, norms, jnp.inf)
    square = jnp.pad(jacobian / norms, ((0, max(len(norms) - len(jacobian), 0)), (0, 0)))
    _, sizes, directions = svd(square)

    seen = sizes > small
    variance = objective.variance(at.loss, seen.sum())
    blind = jnp.sum(jnp.where(seen[:, None], 0, directions**2), axis=0) > small
    blind = ~fixed & (blind | ~felt | (variance == jnp.inf))
    root = directions / jnp.where(seen, sizes, jnp.inf)[:, None] / norms * scales
    root *= jnp.where(variance < jnp.inf, jnp.sqrt(variance), 0)
    return Spread(Space(None, space.positive, space.lower, space.upper), at.point, root, blind)
