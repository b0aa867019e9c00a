"""What the first derivatives at a point say: the Gauss-Newton model, and whether to stop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mprk_jax.backends.lapack import one_by_one
from mprk_jax.core.types import Flag, Scalar
from mprk_jax.fitting.objective import AbstractObjective, Evaluation
from mprk_jax.fitting.space import Point

NEGLIGIBLE = 0.03**2
"""A fall in the loss that a step of 0.03 standard errors gives, in `objective.unit`."""

STRICTNESS = 1e3
"""The descent aims this many times closer to the minimum than `converged` asks."""


def resolution(like: Array) -> float:
    """The relative size below which a solver's error hides a sensitivity."""
    return 1e-5 if like.dtype == jnp.float64 else 1e-3


@one_by_one
def svd(matrix: Array) -> tuple[Array, Array, Array]:
    left, sizes, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left, sizes, right


@one_by_one
def _triangle(matrix: Array) -> Array:
    return jnp.triu(jnp.linalg.qr(matrix, mode="raw")[0].T[: matrix.shape[1]])


class Local(NamedTuple):
    """A step `scales * p` changes the loss by about `(|factor @ p + misfit|^2 - |misfit|^2) / 2`.

    Attributes:
        scales: a change in each parameter that is as large as the parameter itself.
        held: the parameters that the gradient presses against a bound.
        negligible: a change in the loss that means nothing.
        responds: whether the loss depends on the parameters at all. If not, it is a plateau.
        stationary: whether the step that remains is small beside the standard errors or the
            parameters.
        finished: whether it is smaller still, so that the descent can stop.
    """

    factor: Float[Array, "rank parameters"] | None
    misfit: Float[Array, " rank"] | None
    scales: Point
    held: Bool[Array, " parameters"]
    negligible: Scalar
    responds: Flag
    stationary: Flag
    finished: Flag


def survey(objective: AbstractObjective, at: Evaluation, origin: Point) -> Local:
    space, small = objective.space, resolution(at.loss)
    low, high = space.box
    held = (at.point <= low) & (at.gradient >= 0) | (at.point >= high) & (at.gradient <= 0)
    negligible = NEGLIGIBLE * objective.unit(at.loss)
    size = jnp.maximum(abs(at.point), abs(origin))
    if at.jacobian is None:
        scales = jnp.where(space.positive | (size == 0), 1, size)
        slopes = abs(at.gradient * scales)
        gain, responds = jnp.where(held, 0, slopes).sum(), (slopes.sum() > 0) | (at.loss == 0)
        verdicts = (responds & (gain <= negligible / s**2) for s in (1, STRICTNESS))
        return Local(None, None, scales, held, negligible, responds, *verdicts)

    weights = jnp.sqrt(objective.curvature(at.terms))
    residuals = jax.grad(objective.loss)(at.terms) / weights
    both = jnp.column_stack([at.jacobian * weights[:, None], residuals])
    both = _triangle(jnp.where(at.finite, both, 0))
    factor, misfit, total = both[:, :-1], both[:, -1], jnp.linalg.norm(both[:, -1])
    # A parameter that starts at zero has no size: take the change that would matter.
    telling = jnp.fmin(1, total / jnp.linalg.norm(factor, axis=0))
    size = jnp.where(origin == 0, jnp.maximum(size, telling), size)
    scales = jnp.where(space.positive | (size == 0), 1, size)
    factor = factor * scales
    strongest = jnp.linalg.norm(factor, axis=0).max()
    responds = strongest > small * total

    left, sizes, _ = svd(jnp.where(held, 0, factor))
    along = abs(misfit @ left)
    # The Gauss-Newton gain, for a step no longer than the parameters themselves.
    gain = jnp.minimum(along**2 / 2, along * sizes).sum()
    unseen = (sizes <= small * sizes[0]) & (along * sizes <= (small * strongest) ** 2)

    def within(strictness: float) -> Flag:
        near = jnp.all(unseen | (along <= 10 * small / strictness * sizes))
        return responds & ((gain <= negligible / strictness**2) | near)

    # With exact data the loss ends as the solver's error, whose changes mean nothing either.
    floor = jnp.minimum((small * strongest) ** 2, total**2)
    verdicts = (within(s) for s in (1, STRICTNESS))
    return Local(factor, misfit, scales, held, negligible + floor, responds, *verdicts)
