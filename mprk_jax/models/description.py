"""A model as every reader gives it: ids, their formulae and starts, reactions and events."""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

from jaxtyping import ArrayLike

from mprk_jax.core.types import Scalar
from mprk_jax.files.mistakes import Place
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import ONE, ZERO, Expression, derived, symbol

MAX_SPECIES, MAX_REACTIONS = 20_000, 100_000
MAX_ORDER, MAX_COEFFICIENT = 8, 1e9
"""Of a network of mass action."""

Function = Callable[[Scalar], ArrayLike]
Side = Mapping[str, Fraction | int]


def amount_of(name: str) -> Expression:
    return derived(name, "amount")


def concentration_of(name: str) -> Expression:
    return derived(name, "concentration")


def rate_of(name: str) -> Expression:
    """The derivative of `name` in time."""
    return derived(name, "rate")


def unknown(name: str) -> Expression:
    """What the algebraic rules give for `name`."""
    return derived(name, "unknown")


class Branch(NamedTuple):
    """What a reaction adds to each species, for each unit of its rate times `share`."""

    changes: Side
    share: Expression = ONE


class Reaction(NamedTuple):
    """Its rate is its `constant` times its `reactants`. With `None`, that is its whole rate law.

    Under mass action, a species that it uses up and that is no reactant never limits it.
    """

    id: str
    label: str
    place: Place | None
    constant: Expression
    reactants: tuple[str, ...] | None
    branches: tuple[Branch, ...]


class Event(NamedTuple):
    trigger: Expression
    assignments: dict[str, Expression]
    """By id, the new value as formulae see it."""
    delay: Expression = ZERO
    priority: Expression | None = None
    starts_true: Expression = ex.TRUE
    persistent: bool = True
    latched: bool = True
    """Whether the values are those from when it was triggered."""
    overrules: bool = False
    """Whether it acts before any other trigger is looked at."""
    where: str = ""


class Algebraic(NamedTuple):
    """A rule whose `residual` is zero, and a `guess` at the id that it determines."""

    residual: Expression
    guess: Expression
    where: str


@dataclasses.dataclass
class Description:
    """A reader fills it in. Nothing changes it after that.

    Attributes:
        is_air: whether it follows the conventions of air chemistry. A run then starts at its
            first output, needs float64, and shows only the integrated species.
        ignores_case: whether its ids do.
        is_signed: whether a negative rate runs its reaction backwards. Otherwise it is a mistake.
        ids: all that has a value, and that a user may name.
        species: every species, whether it is integrated or not.
        integrated: ids that belong to the state even if nothing changes them.
        stored: for each id that no formula defines, the quantity that holds its value. That is
            the id itself, or the amount of a species that formulae see as a concentration.
        formulae: the meaning, at all times, of everything else.
        initial: the meaning of the stored quantities at the start. An id with no value is absent.
        sizes: for each species that formulae see as a concentration, its compartment's size.
        parameters: the values of the parameters that no formula sets at the start.
        functions: the stored ids that are functions of time, unless they are given.
        rates: the derivative of each id that has a rule for it.
        positive: the ids that make no sense unless they are above zero.
        unsettable: the ids that a caller cannot replace, each with the reason.
        aliases: further spellings of ids.
        names: what the file calls an id, for people.
        origins: for messages, where an id is defined, or why the file gives it no value.
    """

    is_air: bool = False
    ignores_case: bool = False
    is_signed: bool = True
    ids: dict[str, None] = dataclasses.field(default_factory=dict)
    species: dict[str, None] = dataclasses.field(default_factory=dict)
    integrated: set[str] = dataclasses.field(default_factory=set)
    stored: dict[str, Expression] = dataclasses.field(default_factory=dict)
    formulae: dict[Expression, Expression] = dataclasses.field(default_factory=dict)
    initial: dict[Expression, Expression] = dataclasses.field(default_factory=dict)
    sizes: dict[str, Expression] = dataclasses.field(default_factory=dict)
    parameters: dict[str, float] = dataclasses.field(default_factory=dict)
    functions: dict[str, Function] = dataclasses.field(default_factory=dict)
    reactions: list[Reaction] = dataclasses.field(default_factory=list)
    rates: dict[str, Expression] = dataclasses.field(default_factory=dict)
    algebraic: dict[str, Algebraic] = dataclasses.field(default_factory=dict)
    events: list[Event] = dataclasses.field(default_factory=list)
    positive: set[str] = dataclasses.field(default_factory=set)
    unsettable: dict[str, str] = dataclasses.field(default_factory=dict)
    aliases: dict[str, str] = dataclasses.field(default_factory=dict)
    names: dict[str, str] = dataclasses.field(default_factory=dict)
    origins: dict[str, str] = dataclasses.field(default_factory=dict)

    def copy(self) -> "Description":
        parts = {k: x.copy() for k, x in vars(self).items() if not isinstance(x, bool)}
        return dataclasses.replace(self, **parts)

    def store(self, name: str, start: Expression | None = None) -> None:
        """Add an id that keeps its value unless something changes it."""
        self.ids[name], self.stored[name] = None, symbol(name)
        if start is not None:
            self.initial[symbol(name)] = start = ex.as_number(start)
            if start.operation == "number" and name not in self.species:
                self.parameters[name] = start.value

    def define(self, name: str, formula: Expression) -> None:
        self.ids[name], self.formulae[symbol(name)] = None, formula

    def add_species(self, name: str, *, integrated: bool) -> None:
        """One with no compartment. It must also be stored or defined."""
        self.ids[name] = self.species[name] = None
        self.formulae |= dict.fromkeys((amount_of(name), concentration_of(name)), symbol(name))
        if integrated:
            self.integrated.add(name)

    def add_reactions(self, reactions: Sequence[Reaction]) -> None:
        """Add them last. One whose id is empty or taken is `<id>`, or else R and its number."""
        taken = set(map(self.folded, [*self.ids, *self.aliases]))
        wanted = collections.Counter(self.folded(x.id) for x in reactions)
        for place, reaction in enumerate(reactions, 1):
            own = reaction.id if reaction.id and wanted[self.folded(reaction.id)] == 1 else ""
            for name in (own, own and f"<{own}>", f"R{place}", f"<R{place}>", f"({place})"):
                key = self.folded(name)
                if name and key not in taken and (name == own or key not in wanted):
                    break
            taken.add(key)
            self.ids[name] = None
            self.reactions.append(reaction._replace(id=name))

    def folded(self, name: str) -> str:
        """What is left of a name when it is looked up."""
        if not self.ignores_case:
            return name
        return "".join(name.upper().split()).replace("[", "(").replace("]", ")")

    def starting_at(self, name: str, value: Expression) -> dict[Expression, Expression]:
        """The meanings that give `name` a starting `value`, as formulae see it."""
        if self.stored[name] is symbol(name):
            return {symbol(name): value}
        return {symbol(name): value, amount_of(name): symbol(name) * self.sizes[name]}


def coefficient(value: float, place: Place) -> Fraction | int:
    if not abs(value) <= MAX_COEFFICIENT:
        raise place.mistake(f"the coefficient {value:g} is past the limit of {MAX_COEFFICIENT:g}.")
    return int(value) if value % 1 == 0 else Fraction(repr(value))


def factors_of(reactants: Side, place: Place) -> tuple[str, ...]:
    """Each as often as its coefficient, which is whole, says."""
    if sum(reactants.values()) > MAX_ORDER:
        raise place.mistake(f"the reaction's order is past the limit of {MAX_ORDER}.")
    return tuple(name for name, order in reactants.items() for _ in range(int(order)))


def changes_of(reactants: Iterable[str], products: Side, fixed: Mapping[str, object]) -> Side:
    net = dict(products)
    for name in reactants:
        net[name] = net.get(name, 0) - 1
    return {name: x for name, x in net.items() if x and name not in fixed}


def check_counts(place: Place, *, species: int = 0, reactions: int = 0) -> None:
    if species > MAX_SPECIES or reactions > MAX_REACTIONS:
        limits = f"{MAX_SPECIES:,} species and {MAX_REACTIONS:,} reactions"
        raise place.mistake(f"the model is past the limits of {limits}.")
