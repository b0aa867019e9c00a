"""Rate laws bound to their parameters, as pytrees of every array they depend on."""

import abc
import dataclasses
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.backends.lanes import map_columns
from mprk_jax.core.arrays import take
from mprk_jax.core.types import Flag, Indices, Rates, Scalar, Species
from mprk_jax.tracing import switches
from mprk_jax.tracing.program import Program, Traced
from mprk_jax.tracing.sparsity import colour_columns, is_linear, jacobian_pattern

Partials = Float[Array, " partials"]


class AbstractRateLaw(eqx.Module):
    """Every rate of a system, at a time and a state."""

    autonomous: eqx.AbstractVar[bool]
    linear: eqx.AbstractVar[bool]
    structure: eqx.AbstractVar["Orders | Program"]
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
    def has_switches(self) -> bool:
        return False


def _nan_if_negative(values: Rates) -> Rates:
    return jnp.where(values < 0, jnp.nan, values)


@functools.lru_cache(maxsize=32)
def pattern_of(structure: "Orders | Program") -> tuple[Indices, Indices]:
    """The rate and the species of each partial derivative. A pair may repeat."""
    if isinstance(structure, Program):
        return jacobian_pattern(structure).nonzero()
    species, powers = structure.padded
    slots, reactions = np.nonzero(powers)
    return reactions, species[slots, reactions]


@functools.lru_cache(maxsize=32)
def _colours(program: Program) -> Indices:
    return colour_columns(jacobian_pattern(program))


class TracedLaw(AbstractRateLaw):
    """The user's functions. Its switches keep the `modes`, if there are any, unless `live`."""

    function: Traced
    modes: list[Array] | None = None
    live: Flag | None = None

    @property
    def structure(self) -> Program:
        return self.function.program

    @property
    def autonomous(self) -> bool:
        return self.structure.autonomous

    @property
    def linear(self) -> bool:
        return is_linear(self.structure)

    @property
    def has_switches(self) -> bool:
        return bool(switches.find_switches(self.structure)[0])

    def __call__(self, t: Scalar, y: Species) -> Rates:
        if self.modes is None:
            return self.function(t, y)[0]
        return switches.Held(self.function, self.modes)(t, y, self.live)[0]

    def checked(self, t: Scalar, y: Species, signed: bool) -> Rates:
        law = self
        if self.live is not None:  # Past its switch, a branch may make no sense.
            r = self(t, y)
            sound = (r < jnp.inf) & (r > -jnp.inf if signed else r >= 0)
            law = dataclasses.replace(self, live=self.live | ~sound.all())
        return AbstractRateLaw.checked(law, t, y, signed)

    def held(self, t: Scalar, y: Species, live: Flag) -> "TracedLaw":
        """This law, with its switches held as they are at `(t, y)`."""
        return TracedLaw(self.function, switches.Held.at(self.function, t, y).modes, live)

    def margins(self, t: Scalar, y: Species) -> switches.Margins:
        assert self.modes is not None and self.live is not None
        values, rounding = switches.Held(self.function, self.modes).margins(t, y)
        return switches.Margins(jnp.where(self.live, 1, values), rounding)

    def partials(self, t: Scalar, y: Species) -> Partials:
        """One `jvp` gives the columns of all species that share no rate."""
        (rates, species), colours = pattern_of(self.structure), _colours(self.structure)
        seeds = (colours[:, None] == np.arange(colours.max() + 1)).astype(t.dtype)

        def change(y: Array, seed: Array) -> Array:
            return jax.jvp(lambda y: self(t, y), (y,), (seed,))[1]

        _, table = map_columns(lambda y, seed: (None, change(y, seed)), y, jnp.asarray(seeds))
        return take(table.ravel(), rates * seeds.shape[1] + colours[species])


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


class MassAction(AbstractRateLaw):
    """Each rate is its constant times a product of powers of the reactants."""

    constants: Float[Array, " rates"]
    structure: Orders = eqx.field(static=True)
    autonomous: bool = eqx.field(static=True, default=True)

    @property
    def linear(self) -> bool:
        return self.structure.whole and len(self.structure.padded[0]) == 1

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
