"""The events of a model, as formulae."""

import itertools
from typing import NamedTuple

from mprk_jax.files.mistakes import Unsupported
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import ZERO, Expression
from mprk_jax.formulae.operations import LOGIC, STEPS
from mprk_jax.models.equations import Equations


class Definition(NamedTuple):
    """An `Event`, in terms of the inputs `t`, `y`, `constants` and `timed`."""

    trigger: Expression
    delay: Expression
    priority: Expression | None
    assignments: dict[int, Expression]
    """By the place in the state, the new value as formulae see it."""
    starts_true: Expression
    persistent: bool
    latched: bool
    overrules: bool

    @property
    def reads(self) -> set[int]:
        formulae = [self.trigger, self.delay, self.priority or ZERO, *self.assignments.values()]
        return variables_in(formulae)

    def clashes_with(self, other: "Definition") -> bool:
        """Whether it may matter which of the two goes first."""
        pairs = (self, other), (other, self)
        return any(a.assignments.keys() & (b.reads | b.assignments.keys()) for a, b in pairs)


def meetings(trigger: Expression, flowing: set[Expression]) -> list[Expression]:
    """Its tests such as `time == 5`, which hold for an instant as their two sides pass.

    `flowing` are the entries of the state that change between events.
    """

    def moves(test: Expression) -> bool:
        smooth = ex.nodes(test.operands, lambda x: () if x.operation in STEPS else x.operands)
        return any(map(follows_time, smooth)) or not flowing.isdisjoint(smooth)

    tests = (x for x in ex.nodes([trigger], _parts) if x.operation in ("equal", "not_equal"))
    return list(filter(moves, tests))


def _parts(truth: Expression) -> tuple[Expression, ...]:
    return truth.operands if truth.operation in LOGIC else ()


def variables_in(roots: list[Expression]) -> set[int]:
    return {x.value[1] for x in ex.nodes(roots) if x.operation == "input" and x.value[0] == "y"}


def definitions(equations: Equations) -> list[Definition]:
    """The events, less what they would set that the caller holds."""
    places = {name: i for i, name in enumerate(equations.states)}
    found = []
    for event in equations.description.events:
        values = {places[k]: x for k, x in event.assignments.items() if k not in equations.replaced}
        given = [event.trigger, event.delay, event.priority or ZERO, event.starts_true]
        trigger, delay, priority, starts_true, *new = equations.running([*given, *values.values()])
        timing = ex.as_truth(trigger), delay, event.priority and priority
        flags = event.persistent, event.latched, event.overrules
        assignments = dict(zip(values, new, strict=True))
        found.append((event.where, Definition(*timing, assignments, starts_true, *flags)))
    for (_, a), (where, b) in itertools.combinations(found, 2):
        if a.priority is not None and a[:3] == b[:3] and a.clashes_with(b):
            raise Unsupported(
                "The model uses random event order, as between events of equal priority, which is "
                f"not supported: {where}."
            )
    return [x for _, x in found]


def follows_time(x: Expression) -> bool:
    """Whether this leaf of a formula does."""
    return x.operation == "input" and x.value[0] in ("t", "timed")
