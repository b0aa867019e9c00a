"""What a flat SBML model means: its variables, their starts and their rates."""

import collections
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import libsbml

from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import ONE, TIME, ZERO, Expression, number, symbol
from mprk_jax.sbml.algebraic import FIRST_ITERATIONS, ITERATIONS, Rule, blocks, match, unknown
from mprk_jax.sbml.errors import Unsupported, describe, unsupported
from mprk_jax.sbml.functions import Functions
from mprk_jax.sbml.mathml import rate_of, translate


def amount_of(name: str) -> Expression:
    return symbol(f"{name} amount")


def concentration_of(name: str) -> Expression:
    return symbol(f"{name} concentration")


class Flux(NamedTuple):
    """A rate, and what it adds to each variable of the state that it changes."""

    rate: Expression
    changes: dict[str, float]


class Added(NamedTuple):
    """Parameters beyond the file's, with a value or none, and ids that are set as it runs."""

    parameters: tuple[tuple[str, Expression | None], ...]
    jumping: tuple[str, ...]


NOTHING = Added((), ())


class Equations:
    """The ids of a model as expressions in one another.

    Attributes:
        stored: for each id that no rule or rate law defines, the quantity that holds its value.
            That is a species' amount, unless a rate rule sets its concentration.
        states, constants: the stored ids that change, and those that do not.
        formulae: the meaning, at all times, of everything else.
        initial: the meaning of the stored quantities at the start. An id with no value is absent.
        parameters: the values of the parameters that no formula sets at the start.
        sizes: for each species that formulae see as a concentration, its compartment's size.
    """

    def __init__(self, model: libsbml.Model, added: Added = NOTHING) -> None:
        _refuse_unsupported(model)
        self.stored: dict[str, Expression] = {}
        self.formulae: dict[Expression, Expression] = {}
        self.initial: dict[Expression, Expression] = {}
        self.sizes: dict[str, Expression] = {}
        self.species = tuple(x.getId() for x in model.getListOfSpecies())
        self._functions = Functions(model.getListOfFunctionDefinitions())
        references = [x for x in _references(model) if x.isSetId()]
        quantities = [*model.getListOfCompartments(), *model.getListOfParameters(), *references]
        self.reactions = dict.fromkeys(x.getId() for x in model.getListOfReactions())
        self.ids = dict.fromkeys([*self.species, *(x.getId() for x in quantities), *self.reactions])

        rules = with_math(model.getListOfRules())
        self._rates = {x.getVariable(): self.math(x) for x in rules if x.isRate()}
        assigned = {x.getVariable(): self.math(x) for x in rules if x.isAssignment()}
        assigned |= {
            x.getId(): self.math(x.getStoichiometryMath())
            for x in references
            if x.isSetStoichiometryMath()
        }
        starts = {
            x.getSymbol(): self.math(x) for x in with_math(model.getListOfInitialAssignments())
        }
        jumping = {
            x.getVariable()
            for event in model.getListOfEvents()
            for x in with_math(event.getListOfEventAssignments())
        }.union(added.jumping)
        algebraic = [Rule(x, self.math(x)) for x in rules if x.isAlgebraic()]
        open_ids = _open_ids(model, quantities, {*self._rates, *assigned}, jumping)
        solved = match(algebraic, open_ids) if algebraic else {}
        guesses = {name: starts.pop(name, _guess(model, name)) for name in solved}
        assigned |= {name: unknown(name) for name in solved}
        if clashes := jumping & solved.keys():
            raise ValueError(f"An event sets {clashes.pop()!r}, which an algebraic rule defines.")
        self._set = {*self._rates, *assigned, *starts, *jumping}
        self.formulae |= {symbol(name): x for name, x in assigned.items()}
        self.parameters = {
            x.getId(): x.getValue()
            for x in model.getListOfParameters()
            if x.isSetValue() and x.getId() not in assigned and x.getId() not in starts
        }
        for x in model.getListOfSpecies():
            self._add_species(x, model.getCompartment(x.getCompartment()))
        for x in quantities:
            self._add_quantity(x)
        for name, start in added.parameters:
            self.ids[name], self.stored[name] = None, symbol(name)
            self.initial |= {} if start is None else {symbol(name): start}
        for name, value in starts.items():
            self.initial |= self.starting_at(name, value)

        self.fluxes = [x for r in model.getListOfReactions() for x in self._add_reaction(r, model)]
        self.fluxes += [Flux(rate, {name: 1.0}) for name, rate in self._rates.items()]
        slopes = self._add_derivatives()
        try:
            self._add_algebraic(solved, guesses, slopes)
        except ex.Circular as error:
            raise ValueError(str(error)) from None
        changing = jumping.union(*(flux.changes for flux in self.fluxes))
        self.states = tuple(name for name in self.stored if name in changing)
        self.constants = tuple(name for name in self.stored if name not in changing)
        self._running = self.formulae | {
            self.stored[name]: ex.entry(array, i)
            for array, names in (("y", self.states), ("constants", self.constants))
            for i, name in enumerate(names)
        }
        try:
            for meaning in (self._running, self.formulae | self.initial):
                _without_rates(ex.expand(map(symbol, self.ids), meaning))
        except ex.Circular as error:
            if solved.keys() & error.ids:
                feature = "an algebraic rule whose unknown is needed for the start that it reads"
                raise unsupported(feature, algebraic[0].element) from None
            setters = (model.getRule, model.getInitialAssignment, model.getReaction)
            found = (x for name in error.ids for get in setters if (x := get(name)) is not None)
            raise ValueError(f"{error} See the {describe(next(found))}.") from None

    def math(
        self, element: libsbml.SBase, local: dict[Expression, Expression] | None = None
    ) -> Expression:
        """The formula of a libsbml element, whose ids must exist."""
        formula = translate(element.getMath(), describe(element), self._functions)
        for name in ex.ids([formula]):
            if name.partition(" ")[0] not in self.ids and symbol(name) not in (local or ()):
                raise ValueError(
                    f"The {describe(element)} names the unknown id {name.removesuffix(' rate')!r}."
                )
        return ex.replace([formula], local)[0] if local else formula

    def running(self, roots: Iterable[Expression]) -> list[Expression]:
        """`roots` in terms of the inputs `t`, `y` and `constants`."""
        return _without_rates(ex.expand(roots, self._running))

    def at_start(
        self, roots: Iterable[Expression], values: dict[str, Expression], time: Expression = ZERO
    ) -> list[Expression]:
        """`roots` at the start, where `values` replace those of the file. Ids with none remain."""
        meaning = self.formulae | self.initial | ({} if time is TIME else {TIME: time})
        for name, value in values.items():
            meaning |= self.starting_at(name, value)
        return _without_rates(ex.expand(roots, meaning))

    def starting_at(self, name: str, value: Expression) -> dict[Expression, Expression]:
        """The meanings that give `name` a starting `value`, as formulae see it."""
        if self.stored[name] is symbol(name):
            return {symbol(name): value}
        return {symbol(name): value, amount_of(name): symbol(name) * self.sizes[name]}

    def _add_species(self, species: libsbml.Species, compartment: libsbml.Compartment) -> None:
        name, size = species.getId(), symbol(compartment.getId())
        own, amount = symbol(name), amount_of(name)
        is_point = compartment.getSpatialDimensionsAsDouble() == 0
        is_amount = species.getHasOnlySubstanceUnits() or (is_point and not compartment.isSetSize())
        ruled = own in self.formulae
        if is_amount:
            self.formulae |= {amount: own, concentration_of(name): own / size}
        else:
            self.sizes[name] = size
            self.formulae[concentration_of(name)] = own
        if not is_amount and not ruled and name not in self._rates:
            self.stored[name], self.formulae[own] = amount, amount / size
        else:
            self.formulae.setdefault(amount, own * size)
            if ruled:
                return
            self.stored[name] = own
        if species.isSetInitialConcentration():
            value = number(species.getInitialConcentration())
            self.initial |= self.starting_at(name, value * size if is_amount else value)
        elif species.isSetInitialAmount():
            value = number(species.getInitialAmount())
            as_stored = is_amount or self.stored[name] is amount
            self.initial[self.stored[name]] = value if as_stored else value / size

    def _add_quantity(self, element: libsbml.SBase) -> None:
        name, kind = element.getId(), element.getTypeCode()
        if symbol(name) in self.formulae:
            return
        if kind == libsbml.SBML_SPECIES_REFERENCE and name not in self._set:
            self.formulae[symbol(name)] = _stoichiometry(element)
            self.formulae[rate_of(name)] = ZERO
            return
        self.stored[name] = symbol(name)
        if kind == libsbml.SBML_SPECIES_REFERENCE:
            if not math.isnan(element.getStoichiometry()):
                self.initial[symbol(name)] = _stoichiometry(element)
        elif kind == libsbml.SBML_PARAMETER:
            if element.isSetValue():
                self.initial[symbol(name)] = number(element.getValue())
        else:
            self.initial[symbol(name)] = number(element.getSize()) if element.isSetSize() else ONE
            sized = element.isSetSize() or element.getSpatialDimensionsAsDouble() == 0
            if not sized and name not in self._set:
                _assume(f"The {describe(element)} has no size, so 1 is used.")

    def _add_reaction(self, reaction: libsbml.Reaction, model: libsbml.Model) -> list[Flux]:
        name, law = reaction.getId(), reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            _assume(f"The {describe(reaction)} has no rate law, so it changes nothing.")
            self.formulae[symbol(name)] = ZERO
            return []
        local: dict[Expression, Expression] = {}
        for x in (
            law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters()
        ):
            full = f"{name}.{x.getId()}"
            local |= {symbol(x.getId()): symbol(full), rate_of(x.getId()): ZERO}
            self.ids[full], self.stored[full] = None, symbol(full)
            if x.isSetValue():
                self.parameters[full] = x.getValue()
                self.initial[symbol(full)] = number(x.getValue())
        self.formulae[symbol(name)] = self.math(law, local)

        # Species whose stoichiometries are numbers and whose conversion factor is the same
        # share a flux, which keeps their balance.
        shares: dict[Expression, dict[str, float]] = collections.defaultdict(dict)
        for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for reference in side:
                species = model.getSpecies(reference.getSpecies())
                if species.getBoundaryCondition():
                    continue
                if reference.isSetStoichiometryMath():
                    count = self.math(reference.getStoichiometryMath())
                elif reference.getId() in self._set:
                    count = symbol(reference.getId())
                else:
                    count = _stoichiometry(reference)
                factor = species.getConversionFactor() or model.getConversionFactor()
                scale = symbol(factor) if factor else ONE
                if count.operation != "number" or not math.isfinite(count.value):
                    scale, count = scale * count, ONE
                changes = shares[scale]
                changes[species.getId()] = changes.get(species.getId(), 0) + sign * count.value
        fluxes = [
            Flux(scale * symbol(name), {key: x for key, x in changes.items() if x})
            for scale, changes in shares.items()
        ]
        return [flux for flux in fluxes if flux.changes]

    def _add_algebraic(
        self,
        rules: dict[str, Rule],
        guesses: dict[str, Expression],
        slopes: dict[Expression, Expression],
    ) -> None:
        if not rules:
            return
        for block in blocks(rules, self.formulae):
            if block.is_linear:
                values = block.solution()
            else:
                names = [f"{name}__guess" for name in block.names]
                values = block.newton(list(map(symbol, names)), ITERATIONS)
                first = block.newton([guesses[name] for name in block.names], FIRST_ITERATIONS)
                for name, start, slope in zip(names, first, block.slopes(slopes), strict=True):
                    self.stored[name], self.initial[symbol(name)] = symbol(name), start
                    self.fluxes.append(Flux(slope, {name: 1.0}))
            self.formulae |= dict(zip(block.unknowns, values, strict=True))
            slopes = slopes | dict(zip(block.unknowns, block.slopes(slopes), strict=True))
            self.formulae |= {rate_of(name): slopes[unknown(name)] for name in block.names}

    def _add_derivatives(self) -> dict[Expression, Expression]:
        """Define `rateOf`, and return the slopes of time and of what is stored."""
        terms, slopes = collections.defaultdict(list), {TIME: ONE}
        for rate, changes in self.fluxes:
            for name, change in changes.items():
                terms[name].append(number(change) * rate)
        for name, stored in self.stored.items():
            slope = slopes[stored] = ex.apply("add", *terms[name])
            if stored is not symbol(name):
                size = self.sizes[name]
                slope = (slope - symbol(name) * rate_of(size.value)) / size
            self.formulae[rate_of(name)] = slope
        return slopes


def _open_ids(
    model: libsbml.Model, quantities: list[libsbml.SBase], ruled: set[str], jumping: set[str]
) -> dict[str, int]:
    """Those that an algebraic rule could define, ranked by how much else is said of them."""
    reacting = {x.getSpecies() for x in _references(model)}
    species = [x for x in model.species if x.getBoundaryCondition() or x.getId() not in reacting]
    names = (x.getId() for x in (*species, *quantities) if not x.getConstant())
    return {x: 2 * (x in jumping) + (_guess(model, x) is not ONE) for x in names if x not in ruled}


def _guess(model: libsbml.Model, name: str) -> Expression:
    element = model.getElementBySId(name)
    for field in ("Value", "Size", "InitialConcentration", "InitialAmount", "Stoichiometry"):
        if getattr(element, f"isSet{field}", bool)():
            return number(getattr(element, f"get{field}")())
    return ONE


def _without_rates(roots: list[Expression]) -> list[Expression]:
    for name in ex.ids(roots):
        if name.endswith(" rate"):
            raise Unsupported(
                f"The model uses `rateOf` on {name.removesuffix(' rate')!r}, or on a concentration "
                "in it, which is not supported where a rule or a rate law defines the value."
            )
    return roots


def _stoichiometry(reference: libsbml.SBase) -> Expression:
    if math.isnan(reference.getStoichiometry()):
        _assume(f"The {describe(reference)} has no stoichiometry, so 1 is used.")
        return ONE
    return number(reference.getStoichiometry() / reference.getDenominator())


def _assume(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def with_math(elements: Iterable[libsbml.SBase]) -> list[libsbml.SBase]:
    """From Level 3 Version 2 an element may lack its formula, and then has no effect."""
    return [x for x in elements if x.isSetMath()]


def _references(model: libsbml.Model) -> Iterator[libsbml.SpeciesReference]:
    for reaction in model.getListOfReactions():
        yield from reaction.getListOfReactants()
        yield from reaction.getListOfProducts()


def _refuse_unsupported(model: libsbml.Model) -> None:
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported("a fast reaction", reaction)
