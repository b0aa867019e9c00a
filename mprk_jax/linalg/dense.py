"""The Patankar solve for a full matrix of amounts.

`amounts[i, j]` goes from `j` to `i`. Index 0 is the outside, and the diagonal is zero.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mprk_jax.core.arrays import divide, if_needed
from mprk_jax.core.types import Species

Amounts = Float[Array, "n+1 n+1"]


class AbstractLinearSolver(eqx.Module):
    """How a `PDS` solves for the next state."""

    @abc.abstractmethod
    def __call__(self, y: Species, amounts: Amounts, s: Species) -> Species:
        """Return the Patankar solution from `y` with denominators `s`."""


class Elimination(AbstractLinearSolver):
    """Subtraction-free elimination: positive and conservative at any stiffness.

    It is the faster choice for a batch of small systems, as it calls no LAPACK routine.
    """

    def __call__(self, y: Species, amounts: Amounts, s: Species) -> Species:
        return by_elimination(y, amounts, s)


class LU(AbstractLinearSolver):
    """`jnp.linalg.solve`, redone by `Elimination` where rounding may have spoiled it."""

    def __call__(self, y: Species, amounts: Amounts, s: Species) -> Species:
        return by_lu(y, amounts, s)


def by_elimination(y: Species, amounts: Amounts, s: Species) -> Species:
    """Grassmann, Taksar and Heyman's, with the state in column 0 and the denominators in row 0."""
    size = len(y)
    first = jnp.arange(size + 1) == 0
    state = jnp.where(first[None], jnp.pad(y, (1, 0))[:, None], 0)
    denominators = jnp.where(first[:, None], jnp.pad(s, (1, 0))[None], 0)

    def without_pivot(x: Array, axis: int) -> Array:
        before, pivot, after = jnp.split(x, (1, 2), axis)
        return jnp.concatenate([before, after, jnp.zeros_like(pivot)], axis)

    def forward(matrix: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        row, column = without_pivot(matrix[1], 0), without_pivot(matrix[:, 1], 0)
        total = column.sum()
        shares = divide(column, jnp.broadcast_to(total, column.shape))
        rest = without_pivot(without_pivot(matrix, 0), 1)
        return rest + shares[:, None] * row[None], (row, total)

    def backward(later: Array, pivot: tuple[Array, Array]) -> tuple[Array, Array]:
        row, total = pivot
        through = row[0] + jnp.sum(row[1:] * later[0] * later[1])
        newest = jnp.stack([divide(jnp.ones_like(total), total), through])
        return jnp.concatenate([newest[:, None], later[:, :-1]], axis=1), through

    _, (rows, totals) = jax.lax.scan(forward, amounts + state + denominators, length=size)
    _, through = jax.lax.scan(
        backward, jnp.stack([0 * rows[0, 1:]] * 2), (rows, totals), reverse=True
    )
    return divide(s, totals) * through


@jax.custom_jvp
def by_lu(y: Species, amounts: Amounts, s: Species) -> Species:
    per_unit = amounts[:, 1:] / s[None]
    supply, diagonal = y + amounts[1:, 0], 1 + per_unit.sum(axis=0)
    x = jnp.linalg.solve(jnp.diag(diagonal) - per_unit[1:], supply)

    eps = jnp.finfo(y.dtype).eps
    lost = jnp.abs(jnp.sum(x * (1 + per_unit[0]) - supply))
    kept = lost <= min(2 + len(y) / 2, 64) * eps * supply.sum()
    # A trace species can lose its accuracy in a stiff cycle of its own, unseen in the total.
    sound = jnp.all(x >= 0) & kept & (diagonal.max() < eps**-0.25)
    return if_needed(~sound, lambda: by_elimination(y, amounts, s), x)
