"""Rate laws bound to their parameters, as pytrees of every array they depend on."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from mprk_jax.backends.lanes import map_columns
from mprk_jax.core.arrays import take
from mprk_jax.core.types import Indices, Rates, Scalar, Species
from mprk_jax.tracing.degrees import is_linear
from mprk_jax.tracing.held import Held, Switch
from mprk_jax.tracing.program import Program
from mprk_jax.tracing.sparsity import (
    beyond_polynomials,
    colour_columns,
    jacobian_pattern,
)

Partials = Float[Array, " partials"]


class AbstractRateLaw(eqx.Module):
    """Every rate of a system, at a time and a state."""

    autonomous: eqx.AbstractVar[bool]
    linear: eqx.AbstractVar[bool]
    structure: eqx.AbstractVar["Structure"]
    """All that the pattern of the partial derivatives follows from."""

    @abc.abstractmethod
    def __call__(self, t: Scalar, y: Species) -> Rates: ...

    def checked(self, t: Scalar, y: Species, signed: bool) -> Rates:
        """The rates, with NaN for any that is negative unless they are `signed`."""
        return self(t, y) if signed else _nan_if_negative(self(t, y))

    @abc.abstractmethod
    def partials(self, t: Scalar, y: Species) -> Partials:
        """The entries of `dr/dy` that `pattern_of(structure)` lists."""

    @property
    def switches(self) -> list[Switch]:
        return []

    @property
    def may_be_steep(self) -> np.ndarray:
        """Marks the species in which a slope may be infinite at zero, as a square root's is."""
        return np.zeros((), bool)

    def may_overdraw(self, signed: bool) -> bool:
        """Whether a rate may go on draining a donor that is empty."""
        return True


def _nan_if_negative(values: Rates) -> Rates:
    return jnp.where(values < 0, jnp.nan, values)


@dataclasses.dataclass(frozen=True)
class WithPairs:
    """A program, whose pattern also has these pairs of indices."""

    program: Program
    rates: bytes
    species: bytes


def _sparse(structure: Program | WithPairs) -> scipy.sparse.csr_array:
    if isinstance(structure, Program):
        return jacobian_pattern(structure)
    own = jacobian_pattern(structure.program)
    pairs = tuple(np.frombuffer(x, int) for x in (structure.rates, structure.species))
    return own + scipy.sparse.csr_array((np.ones(len(pairs[0]), bool), pairs), own.shape)


@functools.lru_cache(maxsize=32)
def pattern_of(structure: "Structure") -> tuple[Indices, Indices]:
    """The rate and the species of each partial derivative. A pair may repeat."""
    if not isinstance(structure, Orders):
        return _sparse(structure).nonzero()
    species, powers = structure.padded
    slots, reactions = np.nonzero(powers)
    return reactions, species[slots, reactions]


@functools.lru_cache(maxsize=32)
def colours_of(structure: Program | WithPairs) -> Indices:
    return colour_columns(_sparse(structure))


def partials_by_colour(
    structure: "Structure", function: Callable[[Species, Species], Rates], y: Species
) -> Partials:
    """Of `function(y, y)` in its first argument. Species that share no rate take one `jvp`."""
    (rates, species), colours = pattern_of(structure), colours_of(structure)
    seeds = (colours[:, None] == np.arange(colours.max() + 1)).astype(y.dtype)

    def change(y: Species, seed: Species) -> tuple[None, Rates]:
        return None, jax.jvp(lambda moved: function(moved, y), (y,), (seed,))[1]

    table = map_columns(change, y, jnp.asarray(seeds))[1]
    return take(table.ravel(), rates * seeds.shape[1] + colours[species])


class TracedLaw(AbstractRateLaw):
    """The user's functions."""

    function: Held

    @property
    def structure(self) -> Program:
        return self.function.function.program

    @property
    def autonomous(self) -> bool:
        return self.structure.autonomous

    @property
    def linear(self) -> bool:
        return is_linear(self.structure)

    @property
    def switches(self) -> list[Switch]:
        return self.function.reading.switches

    @property
    def may_be_steep(self) -> np.ndarray:
        return beyond_polynomials(self.structure)

    def __call__(self, t: Scalar, y: Species) -> Rates:
        return self.function(t, y)[0]

    def checked(self, t: Scalar, y: Species, signed: bool) -> Rates:
        r = self(t, y)
        if self.function.modes:  # Past its switch, a branch may make no sense.
            sound = jnp.all((r < jnp.inf) & (r > -jnp.inf if signed else r >= 0))
            kept = self.function.kept or [sound] * len(self.function.modes)
            r = self.function.holding(self.function.modes, [x & sound for x in kept])(t, y)[0]
        return r if signed else _nan_if_negative(r)

    def partials(self, t: Scalar, y: Species) -> Partials:
        return partials_by_colour(self.structure, lambda y, _: self(t, y), y)


@dataclasses.dataclass(frozen=True)
class Orders:
    """For each reaction, its `(species, power)` factors. A whole order is repeated."""

    factors: tuple[tuple[tuple[int, float], ...], ...]

    @functools.cached_property
    def padded(self) -> tuple[np.ndarray, np.ndarray]:
        """Species and powers as (slot, reaction) arrays. An unused slot has power 0."""
        width = max(1, *map(len, self.factors))
        rows = [[*row, *[(0, 0.0)] * (width - len(row))] for row in self.factors]
        species, powers = np.array(rows).T
        return species.astype(int), powers

    @property
    def whole(self) -> bool:
        return bool(np.all(np.isin(self.padded[1], (0, 1))))


Structure = Orders | Program | WithPairs


class MassAction(AbstractRateLaw):
    """Each rate is its constant times a product of powers of the reactants."""

    constants: Float[Array, " rates"]
    structure: Orders = eqx.field(static=True)
    autonomous: bool = eqx.field(static=True, default=True)

    @property
    def linear(self) -> bool:
        return self.structure.whole and len(self.structure.padded[0]) == 1

    def may_overdraw(self, signed: bool) -> bool:
        return signed

    def __call__(self, t: Scalar, y: Species) -> Rates:
        return math.prod(self._factors(y), start=self.constants)

    def checked(self, t: Scalar, y: Species, signed: bool) -> Rates:
        constants = self.constants if signed else _nan_if_negative(self.constants)
        return math.prod(self._factors(y), start=constants)

    def _factors(self, y: Species) -> list[Rates]:
        """The first factor of each rate, then the second, and so on."""
        species, powers = self.structure.padded
        padded = y if powers.all() else jnp.concatenate([y, np.ones(1, y.dtype)])
        factors = [take(padded, row) for row in np.where(powers > 0, species, len(y))]
        if self.structure.whole:
            return factors
        return [x ** row.astype(x.dtype) for x, row in zip(factors, powers, strict=True)]

    def partials(self, t: Scalar, y: Species) -> Partials:
        """For whole orders only."""
        factors = self._factors(y)
        others = (factors[:slot] + factors[slot + 1 :] for slot in range(len(factors)))
        products = [math.prod(row, start=self.constants) for row in others]
        return take(jnp.concatenate(products), np.flatnonzero(self.structure.padded[1]))
