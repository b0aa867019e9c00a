"""A description, with a caller's changes to it, as a state and the rates that move it."""

import collections
import math
from collections.abc import Iterable
from typing import Literal, NamedTuple

from mprk_jax.files.mistakes import Unsupported
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.calculus import derivatives
from mprk_jax.formulae.expression import ONE, TIME, ZERO, Expression, derived, number, symbol
from mprk_jax.models.algebraic import FIRST_ITERATIONS, ITERATIONS, blocks
from mprk_jax.models.description import Description, Reaction, Side, amount_of, rate_of, unknown


class Changes(NamedTuple):
    """What a call changes beyond numbers. Each choice of these is compiled once."""

    replaced: tuple[str, ...] = ()
    """The reactions and the ids with a formula that get a number, as the id `given(name)`."""
    timed: tuple[str, ...] = ()
    """The ids that are the entries of the input `timed`."""
    dosed: tuple[str, ...] = ()
    """The ids that must become amounts in the state."""
    factors: Literal["scale", "replace"] | None = None
    """What a number for each reaction does to its constant. They follow the other constants."""


def given(name: str) -> str:
    return str(derived(name, "given").value)


class Flux(NamedTuple):
    """Its rate is its `factor`, times the variables in `reactants` if it is of mass action."""

    factor: Expression
    reactants: tuple[str, ...] | None
    changes: Side
    reaction: Reaction | None = None

    @property
    def rate(self) -> Expression:
        return ex.apply("multiply", self.factor, *map(symbol, self.reactants or ()))


class Equations:
    """The ids of a model as expressions in one another.

    Attributes:
        description: a copy, with the changes made.
        states, constants: the stored ids that change, and those that do not.
        held: the places in the state that are not solved for, each with what belongs there.
        rate_constants: that of each reaction.
    """

    def __init__(self, original: Description, changes: Changes) -> None:
        self.description = own = original.copy()
        self.stored, self.sizes, self._formulae = own.stored, own.sizes, own.formulae
        self._reactions = {x.id: x for x in own.reactions}
        changing = own.integrated.union(own.rates, *(x.assignments for x in own.events))
        changing.update(name for x in own.reactions for part in x.branches for name in part.changes)
        states = [name for name in own.stored if name in changing]

        for name in changes.dosed:
            self._store_amount(name)
        values = {name: ex.entry("timed", i) for i, name in enumerate(changes.timed)}
        for name in changes.replaced:
            own.stored[given(name)] = values[name] = symbol(given(name))
        self.held = {i: own.stored[name] for i, name in enumerate(states) if name in values}
        for name, value in values.items():
            self._hold(name, value, name in changing)
        self.replaced = frozenset(values)

        self._factors = [derived(x.id, "factor") for x in own.reactions if changes.factors]
        self.rate_constants = [x.constant for x in own.reactions]
        for i, factor in enumerate(self._factors):
            kept = self.rate_constants[i] if changes.factors == "scale" else ONE
            self.rate_constants[i] = factor * kept
        self._constant_of = dict(zip(self._reactions, self.rate_constants, strict=True))
        self.rate_constants = [values.get(k, x) for k, x in self._constant_of.items()]
        moving = changing.union(changes.dosed) - self.replaced
        self.fluxes = [flux for x in own.reactions for flux in self._fluxes_of(x, moving)]
        self.fluxes += [Flux(x, None, {k: 1} if k in moving else {}) for k, x in own.rates.items()]

        try:
            states += self._add_derivatives()
            self.states = tuple(dict.fromkeys([*states, *changes.dosed]))
            self._place()
        except ex.Circular as error:
            if cycle := [own.algebraic[x] for x in error.ids if x in own.algebraic]:
                raise Unsupported(
                    "The model uses an algebraic rule whose unknown is needed for the start that "
                    f"it reads, which is not supported: {cycle[0].where}."
                ) from None
            origin = next((own.origins[x] for x in error.ids if x in own.origins), "")
            raise ValueError(f"{error} {origin}".strip()) from None

    def running(self, roots: Iterable[Expression]) -> list[Expression]:
        """`roots` in terms of the inputs `t`, `y`, `constants` and `timed`."""
        roots = list(roots)
        for name in ex.ids(roots):  # Nothing in a file reads these, and there may be very many.
            if name in self._reactions and symbol(name) not in self._running:
                factors = map(symbol, self._reactions[name].reactants or ())
                self._running[symbol(name)] = math.prod(factors, start=self._constant_of[name])
        return _without_rates(ex.expand(roots, self._running))

    def at_start(
        self, roots: Iterable[Expression], values: dict[str, Expression], time: Expression = ZERO
    ) -> list[Expression]:
        """`roots` at the start, where `values` replace those of the file. Ids with none remain."""
        meaning = self._formulae | self.description.initial | ({} if time is TIME else {TIME: time})
        meaning |= {x: ex.entry("factors", i) for i, x in enumerate(self._factors)}
        for name, value in values.items():
            meaning |= self.description.starting_at(name, value)
        return _without_rates(ex.expand(roots, meaning))

    def _place(self) -> None:
        states = set(self.states)
        self.constants = tuple(name for name in self.stored if name not in states)
        arrays = {
            "y": [self.stored[name] for name in self.states],
            "constants": [self.stored[name] for name in self.constants] + self._factors,
        }
        self._running = self._formulae | {
            x: ex.entry(array, i) for array, xs in arrays.items() for i, x in enumerate(xs)
        }
        roots = [*self._formulae.keys() & set(map(symbol, self._named)), *self.stored.values()]
        for meaning in (self._running, self._formulae | self.description.initial):
            _without_rates(ex.expand(roots, meaning))

    @property
    def _named(self) -> list[str]:
        """The ids, but for the reactions of mass action."""
        known = self._reactions
        return [x for x in self.description.ids if x not in known or known[x].reactants is None]

    def _store_amount(self, name: str) -> None:
        """In place of a concentration that a rule or nothing changes."""
        own, concentration = self.description, symbol(name)
        if name not in own.sizes or own.stored[name] is not concentration:
            return
        size, amount = own.sizes[name], amount_of(name)
        own.stored[name], own.formulae[concentration] = amount, amount / size
        del own.formulae[amount]
        if concentration in own.initial:
            own.initial[amount] = concentration * size
        if name in own.rates:
            own.rates[name] = own.rates[name] * size + concentration * rate_of(size.value)

    def _hold(self, name: str, value: Expression, is_state: bool) -> None:
        """A stored id keeps its place, so that the layout is the same, but nothing reads that."""
        own = self.description
        if name in own.unsettable:
            raise ValueError(f"{name!r} cannot be set, because {own.unsettable[name]}.")
        own.formulae[symbol(name)] = value
        if (stored := own.stored.get(name)) is not None:
            own.stored[name] = place = derived(name, "place")
            for old in (stored, symbol(name)):
                own.initial.pop(old, None)
            own.initial[place] = stored if is_state else ZERO
            if name in own.sizes:
                own.formulae[amount_of(name)] = value * own.sizes[name]

    def _fluxes_of(self, reaction: Reaction, moving: set[str]) -> list[Flux]:
        factor, reactants = self._constant_of[reaction.id], reaction.reactants
        if reactants is None or reaction.id in self.replaced:
            self._formulae.setdefault(symbol(reaction.id), factor)
            factor, reactants = symbol(reaction.id), None
        elif not moving.issuperset(reactants):
            factor = math.prod((symbol(x) for x in reactants if x not in moving), start=factor)
            reactants = tuple(x for x in reactants if x in moving)
        return [
            Flux(
                factor if share is ONE else share * factor,
                reactants,
                changes if moving.issuperset(changes) else _only(changes, moving),
                reaction,
            )
            for changes, share in reaction.branches
            if changes
        ]

    def _add_derivatives(self) -> list[str]:
        """Define `rate_of` and the unknowns of algebraic rules. Returns the new variables."""
        own = self.description
        roots = [*own.formulae.values(), *own.initial.values(), *own.rates.values()]
        for x in own.events:
            roots += [x.trigger, x.delay, x.priority or ZERO, *x.assignments.values()]
        wanted = [ex.owner(x) for x in ex.ids(roots) if ex.kind_of(x) == "rate"]
        if not wanted and not own.algebraic:
            return []
        terms, slopes = collections.defaultdict(list), {TIME: ONE}
        for flux in self.fluxes:
            for name, change in flux.changes.items():
                terms[name].append(number(change) * flux.rate)
        for name in [x for x in self.stored if x not in self.replaced]:
            slope = slopes[self.stored[name]] = ex.apply("add", *terms[name])
            if self.stored[name] is not symbol(name):
                size = self.sizes[name]
                slope = (slope - symbol(name) * rate_of(size.value)) / size
                wanted.append(size.value)
            self._formulae[rate_of(name)] = slope
        guesses = self._add_algebraic(slopes)
        for name in wanted:
            if rate_of(name) not in self._formulae and symbol(name) in self._formulae:
                (formula,) = ex.expand([symbol(name)], self._formulae)
                leaves = (x for x in ex.nodes([formula]) if x.operation in ("id", "input"))
                if all(x in slopes for x in leaves):
                    self._formulae[rate_of(name)] = derivatives([formula], slopes)[0]
        return guesses

    def _add_algebraic(self, slopes: dict[Expression, Expression]) -> list[str]:
        own, added = self.description, list[str]()
        for block in blocks(own.algebraic, self._formulae):
            if block.is_linear:
                values = block.solution()
            else:
                names = [f"{name}__guess" for name in block.names]
                values = block.newton(list(map(symbol, names)), ITERATIONS)
                guesses = [own.algebraic[name].guess for name in block.names]
                first = block.newton(guesses, FIRST_ITERATIONS)
                for name, start, slope in zip(names, first, block.slopes(slopes), strict=True):
                    own.stored[name], own.initial[symbol(name)] = symbol(name), start
                    self.fluxes.append(Flux(slope, None, {name: 1}))
                slopes |= dict.fromkeys(map(symbol, names), ZERO)  # The root forgets its guess.
                added += names
            self._formulae |= dict(zip(block.unknowns, values, strict=True))
            slopes |= dict(zip(block.unknowns, block.slopes(slopes), strict=True))
            residuals = ex.nodes(block.residuals)
            if not any(x.operation == "input" and x.value[0] == "timed" for x in residuals):
                self._formulae |= {rate_of(name): slopes[unknown(name)] for name in block.names}
        return added


def _only(changes: Side, names: set[str]) -> Side:
    return {name: x for name, x in changes.items() if name in names}


def _without_rates(roots: list[Expression]) -> list[Expression]:
    for name in ex.ids(roots):
        if ex.kind_of(name) == "rate":
            raise Unsupported(
                f"The derivative of {ex.owner(name)!r} in time is needed, for `rateOf` or for a "
                "concentration in it. That is not supported where a function gives the value."
            )
    return roots
