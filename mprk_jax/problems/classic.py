"""Small systems from the literature on Patankar schemes.

Where no other source is named, the equations are as stated by PositiveIntegrators.jl.
"""

import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.problems.base import Problem, closed, exponential
from mprk_jax.systems.sparse import SparsePDS


def _per_donor(t: Array, y: Array, k: Array) -> Array:
    return jnp.array([k[0] * y[0], k[1] * y[1]])


def _exchange(y0: tuple[float, float]) -> Problem:
    system = SparsePDS(_per_donor, [0, 1], [1, 0], species=["A", "B"])
    return closed(system, y0, 2.0, (5, 1), exponential([[-5, 1], [5, -1]], y0))


def paper_example() -> Problem:
    """The exchange on which an explicit dense output goes negative (Izgin, arXiv 2406.16718).

    The paper prints the start as (0.99, 1) but says that it sums to 1.
    """
    return _exchange((0.99, 0.01))


def linear_exchange() -> Problem:
    """A -> B and back, at `args` (Burchard, Deleersnijder and Meister 2003)."""
    return _exchange((0.9, 0.1))


def _bloom(t: Array, y: Array, k: Array) -> Array:
    nutrients, algae, _ = y
    return jnp.array([k[0] * nutrients * algae / (nutrients + 1), k[1] * algae])


def algal_bloom() -> Problem:
    """Uptake and death, at `args` (Burchard, Deleersnijder and Meister 2003)."""
    system = SparsePDS(_bloom, [0, 1], [1, 2], species=["N", "P", "D"])
    return closed(system, (9.98, 0.01, 0.01), 30.0, (1, 0.3))


NPZD_DONORS, NPZD_RECEIVERS = (0, 1, 1, 2, 3, 1, 2), (1, 2, 0, 0, 0, 3, 3)


def npzd_fluxes(t: Array, y: Array, k: Array | tuple[Array, Array]) -> Array:
    n, p, z, d = y
    uptake, grazing = k[0] * n * p / (0.01 + n), k[1] * (1 - jnp.exp(-1.21 * p**2)) * z
    return jnp.array([uptake, grazing, 0.01 * p, 0.01 * z, 0.003 * d, 0.05 * p, 0.02 * z])


def npzd() -> Problem:
    """Nutrients, phytoplankton, zooplankton and detritus.

    `args` are the greatest rates of uptake and of grazing. A solver that lets N go negative
    diverges (Burchard, Deleersnijder and Meister 2005).
    """
    system = SparsePDS(npzd_fluxes, NPZD_DONORS, NPZD_RECEIVERS, species=["N", "P", "Z", "D"])
    return closed(system, (8, 2, 1, 4), 10.0, (1, 0.5))


def _epidemic(t: Array, y: Array, k: Array) -> Array:
    s, i, r = y
    return jnp.array([k[0] * s * i / (s + i + r), k[1] * i])


def sir() -> Problem:
    """An epidemic, with `args` = (beta, gamma) (Mickens and Washington 2013)."""
    system = SparsePDS(_epidemic, [0, 1], [1, 2], species=["S", "I", "R"])
    return closed(system, (0.99, 0.005, 0.005), 20.0, (2, 1))


def _bertolazzi(t: Array, y: Array, k: Array) -> Array:
    a, b, c = y
    bc = b * c
    to_a = k[0] * bc / (1e-2 + bc**2) + bc / (1e-16 + bc * (1e-8 + bc))
    to_b = k[1] * a * c**2
    to_c = k[2] * (c - b - 2.5) ** 2 * a * b
    return jnp.array([to_a, to_a, to_b, to_b, to_c, to_c])


def bertolazzi() -> Problem:
    """Three stiff reactions, each feeding one species from the other two (Bertolazzi 1996)."""
    donors, receivers = [1, 2, 0, 2, 0, 1], [0, 0, 1, 1, 2, 2]
    system = SparsePDS(_bertolazzi, donors, receivers, species=["A", "B", "C"])
    return closed(system, (0, 1, 2), 1.0, (5, 10, 0.1))
