"""The events of a model, as formulae."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import libsbml

from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import TIME, ZERO, Expression
from mprk_jax.formulae.operations import LOGIC, STEPS
from mprk_jax.sbml.equations import Equations, with_math
from mprk_jax.sbml.errors import unsupported


class Definition(NamedTuple):
    """An event of the file, in terms of the inputs `t`, `y` and `constants`."""

    trigger: Expression
    delay: Expression
    priority: Expression | None
    assignments: dict[int, Expression]
    """By the place in the state, the new value as formulae see it."""
    starts_true: Expression
    persistent: bool
    latched: bool
    """Whether the values are those from when it was triggered."""
    overrules: bool = False
    """Whether it acts before any other trigger is looked at."""

    @property
    def reads(self) -> set[int]:
        formulae = [self.trigger, self.delay, self.priority or ZERO, *self.assignments.values()]
        return variables_in(formulae)

    def clashes_with(self, other: "Definition") -> bool:
        """Whether it may matter which of the two goes first."""
        pairs = (self, other), (other, self)
        return any(a.assignments.keys() & (b.reads | b.assignments.keys()) for a, b in pairs)


class Intervention(NamedTuple):
    """An event from outside the file. Ids that the file lacks become parameters with no value."""

    trigger: Expression
    assignments: dict[str, Expression]

    @property
    def ids(self) -> list[str]:
        return [*self.assignments, *ex.ids([self.trigger, *self.assignments.values()])]

    def definition(self, equations: Equations) -> Definition:
        trigger, *values = equations.running([self.trigger, *self.assignments.values()])
        assignments = dict(zip(map(equations.states.index, self.assignments), values, strict=True))
        first = ex.number(math.inf)
        return Definition(trigger, ZERO, first, assignments, ex.FALSE, True, True, overrules=True)


def was_true(place: int) -> str:
    """The id that, if the model has it, is an event's trigger as it was before the start."""
    return f"(trigger{place})"


def meetings(trigger: Expression, flowing: set[Expression]) -> list[Expression]:
    """Its tests such as `time == 5`, which hold for an instant as their two sides pass.

    `flowing` are the entries of the state that change between events.
    """

    def moves(test: Expression) -> bool:
        smooth = ex.nodes(test.operands, lambda x: () if x.operation in STEPS else x.operands)
        return TIME in smooth or not flowing.isdisjoint(smooth)

    tests = (x for x in ex.nodes([trigger], _parts) if x.operation in ("equal", "not_equal"))
    return list(filter(moves, tests))


def _parts(truth: Expression) -> tuple[Expression, ...]:
    return truth.operands if truth.operation in LOGIC else ()


def variables_in(roots: list[Expression]) -> set[int]:
    return {x.value[1] for x in ex.nodes(roots) if x.operation == "input" and x.value[0] == "y"}


def read_events(model: libsbml.Model, equations: Equations) -> list[Definition]:
    """The events that can change something."""
    found = list(_definitions(model, equations))
    for (_, a), (event, b) in itertools.combinations(found, 2):
        together = a[:3] == b[:3] and a.priority is not None
        if together and a.clashes_with(b):
            raise unsupported("random event order, as between events of equal priority", event)
    return [
        x._replace(starts_true=equations.running([ex.symbol(was_true(i))])[0])
        if was_true(i) in equations.ids
        else x
        for i, (_, x) in enumerate(found)
    ]


def _definitions(
    model: libsbml.Model, equations: Equations
) -> Iterator[tuple[libsbml.Event, Definition]]:
    def formula(element: libsbml.SBase | None) -> Expression | None:
        is_set = element is not None and element.isSetMath()
        return equations.running([equations.math(element)])[0] if is_set else None

    places = {name: i for i, name in enumerate(equations.states)}
    for event in model.getListOfEvents():
        trigger, is_old = event.getTrigger(), event.getLevel() < 3
        assignments = {
            places[x.getVariable()]: formula(x) or ZERO
            for x in with_math(event.getListOfEventAssignments())
        }
        if (truth := formula(trigger)) is not None and assignments:
            definition = Definition(
                trigger=ex.as_truth(truth),
                delay=formula(event.getDelay()) or ZERO,
                priority=formula(event.getPriority()),
                assignments=assignments,
                starts_true=ex.number(is_old or trigger.getInitialValue()),
                persistent=is_old or trigger.getPersistent(),
                latched=event.getUseValuesFromTriggerTime(),
            )
            yield event, definition
