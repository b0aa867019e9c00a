"""Whether a stationary point is a minimum, or a saddle or a ledge with a way down.

Differences of the gradient give the Hessian, with no second derivative to compile. Then the loss
is followed both ways along the most negative curvature, and along each parameter that it ignores,
until it rises or falls. Only a real fall counts, so noise in that Hessian does no harm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mprk_jax.backends.lapack import one_by_one
from mprk_jax.core.arrays import select
from mprk_jax.core.types import Flag, Integer
from mprk_jax.fitting.local import Local, resolution
from mprk_jax.fitting.methods import MAX_JACOBIAN, Search
from mprk_jax.fitting.objective import Evaluation
from mprk_jax.fitting.space import Point, Space

KRYLOV = 32
"""With too many parameters to probe each, the size of the Krylov space that is probed."""

MAX_TRIALS = 16
MAX_LOG_DISTANCE = 64


class Check(NamedTuple):
    """The progress of the check. Directions are in units of `Local.scales`.

    Attributes:
        directions: those probed, which are orthonormal.
        products: the Hessian times each.
        probes: how many have been probed.
        rays: the directions to follow: the most negative curvature, then each one probed.
        pending: which rays remain, forwards and backwards.
        search: how far along the first of those.
    """

    directions: Float[Array, "probes parameters"]
    products: Float[Array, "probes parameters"]
    probes: Integer
    rays: Float[Array, "rays parameters"]
    pending: Bool[Array, "rays 2"]
    search: Search

    @property
    def probing(self) -> Flag:
        return self.probes < len(self.directions)

    @property
    def over(self) -> Flag:
        return ~self.probing & ~self.pending.any()


def _spacing(like: Array) -> float:
    return resolution(like) ** 0.5


def begin(space: Space, point: Point, scales: Point) -> Check:
    low, high = space.box
    reach = _spacing(point) * scales
    up, down = point + reach <= high, point - reach >= low
    if len(point) <= MAX_JACOBIAN:
        directions = jnp.diag(jnp.where(up, 1, jnp.where(down, -1, 0)).astype(point.dtype))
    else:
        irregular = jnp.where(up & down, np.sin(np.arange(1.0, len(point) + 1) ** 2), 0)
        directions = jnp.pad(_unit(irregular).astype(point.dtype)[None], ((0, KRYLOV - 1), (0, 0)))
    rays = jnp.concatenate([directions[:1], directions])
    pending = jnp.zeros((len(rays), 2), bool)
    return Check(directions, 0 * directions, jnp.int32(0), rays, pending, Search.along(0 * point))


def _unit(vector: Array) -> Array:
    length = jnp.linalg.norm(vector)
    return vector / jnp.where(length > 0, length, 1)


def next_point(check: Check, here: Evaluation, local: Local) -> Point:
    probe = _spacing(here.point) * check.directions.at[check.probes].get(mode="clip")
    step = jnp.where(check.probing, probe, check.search.length * check.search.direction)
    return here.point + local.scales * step


def advance(
    check: Check, space: Space, here: Evaluation, local: Local, trial: Evaluation
) -> tuple[Check, Flag]:
    """Take in the evaluation at `next_point`, and say whether it is clearly lower."""
    lower = trial.finite & (trial.loss < here.loss - local.negligible) & ~check.probing
    seen = check, space, here, local, trial
    return jax.lax.cond(check.probing, lambda: _probe(*seen), lambda: _follow(*seen)), lower


def _probe(check: Check, space: Space, here: Evaluation, local: Local, trial: Evaluation) -> Check:
    product = (trial.gradient - here.gradient) * local.scales / _spacing(here.point)
    product = jnp.where(trial.finite, product, 0)
    directions, products = check.directions, check.products.at[check.probes].set(product)
    each = len(product) <= MAX_JACOBIAN
    if not each:
        new = jnp.where(directions[0] != 0, product, 0)
        for _ in range(2):
            new = _unit(new - (directions @ new) @ directions)
        directions = directions.at[check.probes + 1].set(new, mode="drop")
    check = check._replace(directions=directions, products=products, probes=check.probes + 1)

    def plan() -> Check:
        slopes = directions @ (here.gradient * local.scales)
        pressed = (abs(directions) @ local.held > 0) & (slopes > local.negligible)
        hessian = jnp.where(pressed | pressed[:, None], 0, directions @ products.T)
        curvatures, vectors = one_by_one(lambda x: tuple(jnp.linalg.eigh(x)))(hessian)
        flat = (abs(slopes) + abs(jnp.diag(hessian)) / 2 < 10 * local.negligible) & each
        pending = jnp.append(-curvatures[0] / 2 > local.negligible, flat & directions.any(axis=1))
        rays = jnp.concatenate([vectors[:, :1].T @ directions, directions])
        return _next_ray(check._replace(rays=rays, pending=jnp.stack([pending, pending], axis=1)))

    return jax.lax.cond(check.probing, lambda: check, plan)


def _next_ray(check: Check) -> Check:
    ray, backwards = jnp.divmod(check.pending.argmax(), 2)
    direction = check.rays[ray]
    return check._replace(search=Search.along(jnp.where(backwards, -direction, direction)))


def _follow(check: Check, space: Space, here: Evaluation, local: Local, trial: Evaluation) -> Check:
    """Go further while the loss is level, and bisect once it has risen, to find the edge."""
    search, rise = check.search, trial.loss - here.loss
    level = trial.finite & (rise <= local.negligible)
    moves = search.direction != 0
    logarithmic = jnp.any(space.positive & moves)
    narrowed = search.narrowed(~level, jnp.where(logarithmic, 2, 4).astype(rise.dtype))
    low, high = space.box
    stopped = jnp.all(~moves | (trial.point == jnp.where(search.direction > 0, high, low)))
    far = logarithmic & (narrowed.length > MAX_LOG_DISTANCE)
    edge = ~level & (rise < 100 * local.negligible) & (search.low > 0)
    ended = (level & (stopped | far)) | edge | (narrowed.trials >= MAX_TRIALS)
    rest = check.pending.ravel().at[check.pending.argmax()].set(False).reshape(-1, 2)
    return select(ended, _next_ray(check._replace(pending=rest)), check._replace(search=narrowed))
