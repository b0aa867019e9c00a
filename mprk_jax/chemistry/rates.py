"""From a mechanism's formulae and its inputs to a system."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mprk_jax.chemistry.description import Description, Input, amount
from mprk_jax.core.arrays import is_concrete, take
from mprk_jax.core.inputs import as_floats
from mprk_jax.core.types import Known, PyTree, Rates, Scalar, Species
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.coefficients import Coefficients
from mprk_jax.formulae.expression import Expression, apply, symbol
from mprk_jax.formulae.program import Program
from mprk_jax.systems import parser
from mprk_jax.systems.base import AbstractSystem
from mprk_jax.systems.laws import AbstractRateLaw, MassAction
from mprk_jax.systems.network import ReactionNetwork


class Flux(NamedTuple):
    """A branch of the reaction at `place` that changes some species."""

    place: int
    reaction: parser.Reaction
    factor: Expression
    """Its share, times the fixed reactants."""


def fluxes_of(description: Description) -> list[Flux]:
    def variable(side: parser.Side) -> parser.Side:
        return {name: x for name, x in side.items() if x and name not in description.fixed}

    found = []
    for i, reaction in enumerate(description.reactions):
        fixed = [x for x in reaction.reactants if x in description.fixed]
        factors = [amount(x) for x in fixed for _ in range(int(reaction.reactants[x]))]
        for products, share in reaction.branches:
            sides = parser.Reaction(variable(reaction.reactants), variable(products))
            if sides.reactants != sides.products:
                found.append(Flux(i, sides, apply("multiply", share, *factors)))
    return found


class Plan:
    """Formulae, for one choice of the ids that are `steady` and those that are `timed`."""

    def __init__(
        self,
        description: Description,
        roots: list[Expression],
        steady: tuple[str, ...],
        timed: tuple[str, ...],
    ) -> None:
        meaning = {amount(name): x for name, x in description.fixed.items() if x is not None}
        meaning |= {amount(name): ex.entry("y", i) for i, name in enumerate(description.species)}
        for array, names in (("constants", steady), ("timed", timed)):
            meaning |= {symbol(name): ex.entry(array, i) for i, name in enumerate(names)}
        roots, found = ex.expand(roots, meaning), Coefficients()
        self.varies = any(map(found.varies, roots))
        self.running = Program(found.extract(roots)) if self.varies else None
        self.coefficients = Program(found.places if self.varies else roots)


class Arguments(eqx.Module):
    """The `args` of a mechanism's system: what is known of its formulae before the solve."""

    plan: Plan = eqx.field(static=True)
    coefficients: Float[Array, " coefficients"]
    timed: tuple[Callable[[Scalar], ArrayLike], ...]
    names: tuple[str, ...] = eqx.field(static=True)
    factors: Rates | None = None

    def __call__(self, t: Known | float, y: Known) -> Rates:
        values = self.coefficients
        if self.plan.running is not None:
            pairs = zip(self.names, self.timed, strict=True)
            timed = stacked(
                [as_floats(f"{name}(t)", f(as_floats("t", t)), ndim=0) for name, f in pairs]
            )
            values = self.plan.running(t=as_floats("t", t), y=y, args=values, timed=timed)
        return values if self.factors is None else values * self.factors


class Formulae:
    """`roots`, bound to the values of their ids."""

    def __init__(self, description: Description, roots: list[Expression]) -> None:
        self.roots = roots
        self._plan = functools.lru_cache(16)(functools.partial(Plan, description, roots))

    def bind(self, values: Mapping[str, Input]) -> Arguments:
        timed = {name: x for name, x in values.items() if callable(x)}
        steady = {name: x for name, x in values.items() if not callable(x)}
        plan = self._plan(tuple(steady), tuple(timed))
        coefficients = plan.coefficients.sealed(constants=stacked(list(steady.values())))
        return Arguments(
            plan, as_floats("inputs", coefficients), tuple(timed.values()), tuple(timed)
        )


def stacked(values: list[PyTree]) -> Known:
    """Numbers as one array. Those that are known now cost no operation each."""
    traced = [i for i, x in enumerate(values) if not is_concrete(x)]
    known = np.array([0 if i in traced else x for i, x in enumerate(values)], float)
    if not traced:
        return known
    places = np.arange(len(values))
    places[traced] = len(values) + np.arange(len(traced))
    return take(jnp.concatenate([known, jnp.stack([values[i] for i in traced])]), places)


class System(ReactionNetwork):
    """Mass action, with constants that may follow the time and the state."""

    prepare: Callable[[PyTree], Arguments] = eqx.field(static=True, repr=False)

    def __init__(
        self, fluxes: list[Flux], species: tuple[str, ...], prepare: Callable[[PyTree], Arguments]
    ) -> None:
        super().__init__(parser.Reactions(x.reaction for x in fluxes), species=species)
        self.prepare = prepare

    def law(self, y: Species, args: PyTree, time: Scalar | None) -> AbstractRateLaw:
        given = self.prepare(args)
        if given.plan.varies:
            return AbstractSystem.law(self, y, given, time)
        return MassAction(as_floats("args", given(0.0, y), y.dtype), self._orders)

    def all_rates(self, t: Scalar, y: Species, args: PyTree) -> Rates:
        return MassAction(self.prepare(args)(t, y).astype(y.dtype), self._orders)(t, y)
