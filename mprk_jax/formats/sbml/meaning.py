"""What a flat SBML model means: its variables, their starts, their rates and its events."""

import collections
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction

import libsbml
import numpy as np
import scipy.sparse.csgraph

from mprk_jax.formats.sbml.errors import describe, unsupported
from mprk_jax.formats.sbml.functions import Functions
from mprk_jax.formats.sbml.mathml import translate
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import ONE, ZERO, Expression, number, symbol
from mprk_jax.models.description import (
    Algebraic,
    Branch,
    Description,
    Event,
    Reaction,
    amount_of,
    concentration_of,
    rate_of,
    unknown,
)


def described(model: libsbml.Model) -> Description:
    return _Reader(model).found


class _Reader:
    def __init__(self, model: libsbml.Model) -> None:
        self.found = found = Description()
        self._model, self._functions = model, Functions(model.getListOfFunctionDefinitions())
        references = [x for x in _references(model) if x.isSetId()]
        quantities = [*model.getListOfCompartments(), *model.getListOfParameters(), *references]
        found.species = dict.fromkeys(x.getId() for x in model.getListOfSpecies())
        found.ids = found.species | dict.fromkeys(
            x.getId() for x in (*quantities, *model.reactions)
        )
        named = [*model.species, *model.parameters, *model.compartments, *model.reactions]
        found.names = {x.getId(): x.getName() for x in named if x.getName()}

        rules, assignments = _with_math(model.rules), _with_math(model.initial_assignments)
        for x in (*assignments, *(x for x in rules if not x.isAlgebraic()), *model.reactions):
            found.origins[x.getId()] = f"See the {describe(x)}."
        found.rates = {x.getVariable(): self._math(x) for x in rules if x.isRate()}
        assigned = {x.getVariable(): self._math(x) for x in rules if x.isAssignment()}
        assigned |= {
            x.getId(): self._math(x.getStoichiometryMath())
            for x in references
            if x.isSetStoichiometryMath()
        }
        starts = {x.getSymbol(): self._math(x) for x in assignments}
        found.integrated = jumping = {
            x.getVariable() for event in model.events for x in _with_math(event.event_assignments)
        }
        algebraic = [(x, self._math(x)) for x in rules if x.isAlgebraic()]
        open_ids = _open_ids(model, quantities, {*found.rates, *assigned}, jumping)
        for name, (rule, residual) in _matched(algebraic, open_ids).items():
            if name in jumping:
                raise ValueError(f"An event sets {name!r}, which an algebraic rule defines.")
            guess = starts.pop(name, _guess(model, name))
            found.algebraic[name] = Algebraic(residual, guess, describe(rule))
            assigned[name], found.unsettable[name] = unknown(name), "an algebraic rule defines it"
        self._set = {*found.rates, *assigned, *starts, *jumping}
        found.formulae |= {symbol(name): x for name, x in assigned.items()}
        found.parameters = {
            x.getId(): x.getValue()
            for x in model.getListOfParameters()
            if x.isSetValue() and x.getId() not in assigned and x.getId() not in starts
        }
        for x in model.getListOfSpecies():
            self._add_species(x, model.getCompartment(x.getCompartment()))
        for x in quantities:
            self._add_quantity(x)
        for name, value in starts.items():
            found.initial |= found.starting_at(name, value)
        found.reactions = list(map(self._reaction, model.getListOfReactions()))
        found.events = list(filter(None, map(self._event, model.getListOfEvents())))

    def _math(
        self, element: libsbml.SBase, local: dict[Expression, Expression] | None = None
    ) -> Expression:
        """The formula of a libsbml element, whose ids must exist."""
        formula = translate(element.getMath(), describe(element), self._functions)
        for name in ex.ids([formula]):
            if ex.owner(name) not in self.found.ids and symbol(name) not in (local or ()):
                raise ValueError(
                    f"The {describe(element)} names the unknown id {ex.owner(name)!r}."
                )
        return ex.replace([formula], local)[0] if local else formula

    def _add_species(self, species: libsbml.Species, compartment: libsbml.Compartment) -> None:
        found, name, size = self.found, species.getId(), symbol(compartment.getId())
        own, amount = symbol(name), amount_of(name)
        is_point = compartment.getSpatialDimensionsAsDouble() == 0
        is_amount = species.getHasOnlySubstanceUnits() or (is_point and not compartment.isSetSize())
        ruled = own in found.formulae
        if is_amount:
            found.formulae |= {amount: own, concentration_of(name): own / size}
        else:
            found.sizes[name] = size
            found.formulae[concentration_of(name)] = own
        if not is_amount and not ruled and name not in found.rates:
            found.stored[name], found.formulae[own] = amount, amount / size
        else:
            found.formulae.setdefault(amount, own * size)
            if ruled:
                return
            found.stored[name] = own
        if species.isSetInitialConcentration():
            value = number(species.getInitialConcentration())
            found.initial |= found.starting_at(name, value * size if is_amount else value)
        elif species.isSetInitialAmount():
            value = number(species.getInitialAmount())
            as_stored = is_amount or found.stored[name] is amount
            found.initial[found.stored[name]] = value if as_stored else value / size

    def _add_quantity(self, element: libsbml.SBase) -> None:
        found, name, kind = self.found, element.getId(), element.getTypeCode()
        if symbol(name) in found.formulae:
            return
        if kind == libsbml.SBML_SPECIES_REFERENCE and name not in self._set:
            found.formulae[symbol(name)] = _stoichiometry(element)
            found.unsettable[name] = "it is a fixed stoichiometry"
            return
        found.stored[name] = symbol(name)
        if kind == libsbml.SBML_SPECIES_REFERENCE:
            if not math.isnan(element.getStoichiometry()):
                found.initial[symbol(name)] = _stoichiometry(element)
        elif kind == libsbml.SBML_PARAMETER:
            if element.isSetValue():
                found.initial[symbol(name)] = number(element.getValue())
        else:
            found.initial[symbol(name)] = number(element.getSize()) if element.isSetSize() else ONE
            sized = element.isSetSize() or element.getSpatialDimensionsAsDouble() == 0
            if not sized and name not in self._set:
                _assume(f"The {describe(element)} has no size, so 1 is used.")

    def _reaction(self, reaction: libsbml.Reaction) -> Reaction:
        name, law = reaction.getId(), reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported("a fast reaction", reaction)
        if law is None or not law.isSetMath():
            _assume(f"The {describe(reaction)} has no rate law, so it changes nothing.")
            return Reaction(name, name, None, ZERO, None, self._branches(reaction))
        local: dict[Expression, Expression] = {}
        for x in law.getListOfLocalParameters() if law.getLevel() > 2 else law.parameters:
            full = f"{name}.{x.getId()}"
            local |= {symbol(x.getId()): symbol(full), rate_of(x.getId()): ZERO}
            self.found.store(full, number(x.getValue()) if x.isSetValue() else None)
        return Reaction(name, name, None, self._math(law, local), None, self._branches(reaction))

    def _branches(self, reaction: libsbml.Reaction) -> tuple[Branch, ...]:
        """Species whose stoichiometries are numbers and whose conversion factor is the same share
        one, which keeps their balance."""
        shares: dict[Expression, dict[str, Fraction]] = collections.defaultdict(dict)
        for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for reference in side:
                species = self._model.getSpecies(reference.getSpecies())
                if species.getBoundaryCondition():
                    continue
                if reference.isSetStoichiometryMath():
                    count = self._math(reference.getStoichiometryMath())
                elif reference.getId() in self._set:
                    count = symbol(reference.getId())
                else:
                    count = _stoichiometry(reference)
                factor = species.getConversionFactor() or self._model.getConversionFactor()
                scale = symbol(factor) if factor else ONE
                if count.operation != "number" or not math.isfinite(count.value):
                    scale, count = scale * count, ONE
                changes, change = shares[scale], sign * Fraction(repr(float(count.value)))
                changes[species.getId()] = changes.get(species.getId(), 0) + change
        return tuple(
            Branch({name: x for name, x in changes.items() if x}, scale)
            for scale, changes in shares.items()
        )

    def _event(self, event: libsbml.Event) -> Event | None:
        """`None` for one that can change nothing."""

        def formula(element: libsbml.SBase | None) -> Expression | None:
            return self._math(element) if element is not None and element.isSetMath() else None

        trigger, is_old = event.getTrigger(), event.getLevel() < 3
        assignments = {x.getVariable(): self._math(x) for x in _with_math(event.event_assignments)}
        if (truth := formula(trigger)) is None or not assignments:
            return None
        return Event(
            truth,
            assignments,
            delay=formula(event.getDelay()) or ZERO,
            priority=formula(event.getPriority()),
            starts_true=number(is_old or trigger.getInitialValue()),
            persistent=is_old or trigger.getPersistent(),
            latched=event.getUseValuesFromTriggerTime(),
            where=describe(event),
        )


Rule = tuple[libsbml.Rule, Expression]


def _matched(rules: Sequence[Rule], candidates: Mapping[str, int]) -> dict[str, Rule]:
    """The id that each algebraic rule determines. Candidates of low rank are preferred."""
    if not rules:
        return {}
    names = list(candidates)
    costs = [
        [1 + candidates[name] if name in ids else 0 for name in names]
        for ids in (set(ex.ids([residual])) for _, residual in rules)
    ]
    try:
        graph = scipy.sparse.csr_array(np.reshape(costs, (len(rules), -1)))
        rows, columns = scipy.sparse.csgraph.min_weight_full_bipartite_matching(graph)
    except ValueError:
        rows = columns = ()
    if len(rows) < len(rules):
        feature = "an algebraic rule that has no unknown of its own, or is of an index above 1"
        raise unsupported(feature, rules[0][0])
    return {names[j]: rules[i] for i, j in zip(rows, columns, strict=True)}


def _open_ids(
    model: libsbml.Model, quantities: list[libsbml.SBase], ruled: set[str], jumping: set[str]
) -> dict[str, int]:
    """Those that an algebraic rule could define, ranked by how much else is said of them."""
    if not any(x.isAlgebraic() for x in model.rules):
        return {}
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


def _stoichiometry(reference: libsbml.SBase) -> Expression:
    if math.isnan(reference.getStoichiometry()):
        _assume(f"The {describe(reference)} has no stoichiometry, so 1 is used.")
        return ONE
    return number(reference.getStoichiometry() / reference.getDenominator())


def _assume(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def _with_math(elements: Iterable[libsbml.SBase]) -> list[libsbml.SBase]:
    """From Level 3 Version 2 an element may lack its formula, and then has no effect."""
    return [x for x in elements if x.isSetMath()]


def _references(model: libsbml.Model) -> Iterator[libsbml.SpeciesReference]:
    for reaction in model.getListOfReactions():
        yield from reaction.getListOfReactants()
        yield from reaction.getListOfProducts()
