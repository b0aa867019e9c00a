"""Method-of-lines models on any number of cells."""

import dataclasses
import numbers

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, ArrayLike

from mprk_jax.core.types import Known
from mprk_jax.problems.base import Problem, closed
from mprk_jax.problems.classic import NPZD_DONORS, NPZD_RECEIVERS, npzd, npzd_fluxes
from mprk_jax.systems.sparse import SparsePDS


def _centres(cells: int) -> np.ndarray:
    if not isinstance(cells, numbers.Integral) or cells < 2:
        raise ValueError(f"`cells` must be a whole number from 2, but is {cells!r}.")
    return (np.arange(cells) + 0.5) / cells


def _upwind(t: Array, y: Array, speed: Array) -> Array:
    return speed * len(y) * y


def advection(cells: int = 100) -> Problem:
    """A square pulse going once round a ring of length 1, by upwind fluxes at speed `args`.

    `exact` solves these ordinary equations, so the pulse spreads in it too.
    """
    y0 = (abs(_centres(cells) - 0.5) <= 0.25).astype(float)
    donors = np.arange(cells)
    rates = cells * (np.exp(-2j * np.pi * donors / cells) - 1)

    def exact(t: ArrayLike) -> np.ndarray:
        return np.fft.ifft(np.exp(np.multiply.outer(np.asarray(t), rates)) * np.fft.fft(y0)).real

    return closed(SparsePDS(_upwind, donors, (donors + 1) % cells), y0, 1.0, 1.0, exact)


def _both_ways(grid: Known, axes: range) -> list[Known]:
    """For each axis, the cells that give forwards and those that give backwards."""
    cuts = (slice(None, -1), slice(1, None))
    return [grid[(slice(None),) * axis + (cut,)].ravel() for axis in axes for cut in cuts]


def _neighbours(index: np.ndarray, axes: range) -> tuple[np.ndarray, np.ndarray]:
    parts = _both_ways(index, axes)
    return np.concatenate(parts), np.concatenate([parts[i ^ 1] for i in range(len(parts))])


@dataclasses.dataclass(frozen=True)
class _Diffusion:
    shape: tuple[int, ...]

    def __call__(self, t: Array, y: Array, diffusivity: Array) -> Array:
        donors = _both_ways(y.reshape(self.shape), range(len(self.shape)))
        return diffusivity * self.shape[0] ** 2 * jnp.concatenate(donors)


def diffusion(cells: int = 100, dimensions: int = 1) -> Problem:
    """A bump spreading on the unit line or square, with closed ends and diffusivity `args`.

    There are `cells` along each axis. `exact` solves these ordinary equations.
    """
    if dimensions not in (1, 2):
        raise ValueError(f"`dimensions` must be 1 or 2, but is {dimensions!r}.")
    bump = 0.1 + np.exp(-100 * (_centres(cells) - 0.3) ** 2)
    rates = -0.01 * (2 * cells * np.sin(np.pi * np.arange(cells) / (2 * cells))) ** 2

    def exact(t: ArrayLike) -> np.ndarray:
        line = scipy.fft.idct(np.exp(np.multiply.outer(np.asarray(t), rates)) * scipy.fft.dct(bump))
        if dimensions == 1:
            return line
        return (line[..., None] * line[..., None, :]).reshape(*np.shape(t), -1)

    shape = (cells,) * dimensions
    index = np.arange(cells**dimensions).reshape(shape)
    system = SparsePDS(_Diffusion(shape), *_neighbours(index, range(dimensions)))
    return closed(
        system, bump if dimensions == 1 else np.outer(bump, bump).ravel(), 1.0, 0.01, exact
    )


def _column(t: Array, y: Array, k: Array) -> Array:
    grid = y.reshape(4, -1)
    cells = grid.shape[1]
    light = jnp.exp(-3 * (jnp.arange(cells, dtype=y.dtype) + 0.5) / cells)
    biology = npzd_fluxes(t, grid, (k[0] * light, k[1]))
    mixing = k[2] * cells**2 * jnp.concatenate(_both_ways(grid, range(1, 2)))
    return jnp.concatenate([biology.ravel(), mixing])


def water_column(cells: int = 500) -> Problem:
    """`npzd` in each cell of a mixed column, in which light fades with depth.

    The state is all of N, then P, Z and D. `args` are those of `npzd`, then the diffusivity.
    """
    box = npzd()
    index = np.arange(4 * len(_centres(cells))).reshape(4, cells)
    up, down = _neighbours(index, range(1, 2))
    donors = np.append(index[list(NPZD_DONORS)], up)
    receivers = np.append(index[list(NPZD_RECEIVERS)], down)
    system = SparsePDS(_column, donors, receivers)
    return closed(system, np.repeat(box.y0, cells), box.t_span[1], (*box.args, 0.005))
