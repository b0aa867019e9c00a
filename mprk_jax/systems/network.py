"""Systems given by chemical reactions."""

import functools
from collections.abc import Iterable, Mapping
from fractions import Fraction

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.core.compiled import Unkeyed
from mprk_jax.core.inputs import as_floats
from mprk_jax.core.types import Free, PyTree, Scalar, Species
from mprk_jax.systems.base import (
    AbstractSystem,
    Labels,
    RateFunction,
    call,
    check_functions,
)
from mprk_jax.systems.laws import AbstractRateLaw, MassAction, Orders
from mprk_jax.systems.names import as_free, as_names
from mprk_jax.systems.parser import Reactions, Side, parse
from mprk_jax.systems.reactions import Change, Draws, ReactionGraph, shares


class InvariantWarning(UserWarning):
    """The scheme keeps positivity, but not the invariants of the reaction network."""


class ReactionNetwork(AbstractSystem):
    """A system of reactions such as `"2 B -> B + C"`, `"-> A"` and `"A + B <=> C"`.

    A reversible line is two reactions, forward first. Rates are mass action, with `args`
    the rate constants and no combinatorial factor.

    Args:
        reactions: a list of lines or one multi-line string. `#` starts a comment.
        species: the order of the state. By default, the order of appearance.
        rates: a function of `(t, y, args)` that gives every rate, in place of mass action.
        signed: whether a rate may be negative, and then run its reaction backwards.
            Without it a negative rate is a failure.
        free: the variables that may be negative, by index or name, or `True` for all. It
            implies `signed`.
    """

    rates: RateFunction | None
    species: tuple[str, ...] = eqx.field(static=True)
    signed: bool = eqx.field(static=True)
    free: tuple[int, ...] = eqx.field(static=True)
    _changes: tuple[Change, ...] = eqx.field(static=True, repr=False)
    _draws: Draws = eqx.field(static=True, repr=False)
    _orders: Orders = eqx.field(static=True, repr=False)
    _warned: Unkeyed = eqx.field(static=True, repr=False)

    def __init__(
        self,
        reactions: str | Iterable[str] | Reactions,
        *,
        species: Iterable[str] | None = None,
        rates: RateFunction | None = None,
        signed: bool = False,
        free: Free = None,
    ) -> None:
        check_functions(rates=rates)
        parsed = parse(reactions)
        seen = dict.fromkeys(name for reaction in parsed for side in reaction for name in side)
        given = as_names(species)
        self.species = tuple(seen) if given is None else given
        index = {name: i for i, name in enumerate(self.species)}
        if missing := [name for name in seen if name not in index]:
            raise ValueError(f"`species` lacks {', '.join(missing)}, which the reactions use.")
        self.rates, self._warned = rates, Unkeyed(set())
        self.free = as_free(free, self.species)
        self.signed = bool(signed or self.free)
        self._orders = Orders(tuple(_factors(left, index) for left, _ in parsed))
        self._changes = tuple(
            tuple(
                (index[name], change)
                for name in left | right
                if (change := right.get(name, Fraction(0)) - left.get(name, 0))
            )
            for left, right in parsed
        )
        self._draws = frozenset(
            (index[name], e)
            for e, (left, right) in enumerate(parsed)
            for name, coefficient in right.items()
            if coefficient < 0 and name not in left
        )
        if not any(self._changes):
            raise ValueError("None of the `reactions` changes any species.")

    @property
    def stoichiometry(self) -> Float[np.ndarray, "species reactions"]:
        """The net change in each species by each reaction."""
        return self.graph(len(self.species)).stoichiometry.matrix.toarray()

    @property
    def invariants(self) -> Float[np.ndarray, "count species"]:
        """A basis of the weights `w` for which `w @ y` is constant."""
        return self.graph(len(self.species)).invariants.copy()

    def invariant_warning(self, scheme: object) -> InvariantWarning | None:
        """A warning, the first time, if the classical `scheme` would not keep the invariants."""
        first = scheme not in self._warned.value
        self._warned.value.add(scheme)
        if not first or self._donors_keep_invariants():
            return None
        return InvariantWarning(
            f"{type(scheme).__name__} does not keep the invariants of this network, such "
            "as its balances of elements, because some reaction has several reactants "
            "or more products than reactants. MPRosenbrock() keeps them."
        )

    def _donors_keep_invariants(self) -> bool:
        """Whether weighting each flux by its own donor keeps every invariant."""
        graph = self.graph(len(self.species))
        weights = np.pad(self.invariants, ((0, 0), (0, 1)))
        for changes in filter(None, self._changes):
            parts = shares(changes, graph.size)
            for donor in {part[0] for part in parts}:
                gains = (s * (weights[:, r] - weights[:, d]) for d, r, s in parts if d == donor)
                if not np.allclose(sum(gains), 0):
                    return False
        return True

    def graph(self, size: int) -> ReactionGraph:
        return _graph(self._changes, size, self.free, self._draws)

    def law(self, y: Species, args: PyTree, time: Scalar | None) -> AbstractRateLaw:
        if self.rates is not None or not self._orders.whole:
            return super().law(y, args, time)
        return MassAction(self._constants(args, y), self._orders)

    def all_rates(self, t: Scalar, y: Species, args: PyTree) -> Float[Array, " rates"]:
        if self.rates is not None:
            return call("rates", self.rates, t, y, args, (len(self._changes),))
        return MassAction(self._constants(args, y), self._orders)(t, y)

    @property
    def labels(self) -> Labels:
        return Labels(self.species, self.free, len(self._changes))

    def _constants(self, args: PyTree, y: Species) -> Float[Array, " rates"]:
        count = len(self._changes)
        found = "is None" if args is None else "is a mapping"
        if args is not None and not isinstance(args, Mapping):
            constants = jnp.atleast_1d(as_floats("args", args, y.dtype))
            if constants.shape == (count,):
                return constants
            found = f"has shape {constants.shape}"
        raise ValueError(
            f"`args` must hold {count} rate constants in order, one a reaction and two for a "
            f"reversible line, but {found}."
        )


def _factors(reactants: Side, index: dict[str, int]) -> tuple[tuple[int, float], ...]:
    factors = []
    for name, order in reactants.items():
        repeated = order.denominator == 1 and order <= 8
        factors += [(index[name], 1.0)] * int(order) if repeated else [(index[name], float(order))]
    return tuple(factors)


_graph = functools.lru_cache(maxsize=32)(ReactionGraph)
