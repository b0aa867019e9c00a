"""The conditions and experiments of either format, before they meet the model."""

import itertools
import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from mprk_jax.formulae.expression import Expression
from mprk_jax.petab.tables import Cell, Row, by_id


class Experiment(NamedTuple):
    """A condition from `t0`, which may begin from the steady state of another."""

    condition: str
    before: str | None = None
    t0: float = 0.0
    later: tuple[tuple[float, str], ...] = ()
    """The start and the condition of each further period."""
    name: str = ""

    @property
    def label(self) -> str:
        return self.name or self.condition + (f" after {self.before}" if self.before else "")

    @property
    def description(self) -> str:
        if self.name or not self.condition:
            return f"experiment {self.name!r}" if self.name else "the model as it stands"
        return f"condition {self.condition!r}" + (f" after {self.before!r}" if self.before else "")


class Change(NamedTuple):
    """The cells that name a target and give its value. That is `None` if it is left as it is."""

    target: Cell
    source: Cell
    value: Expression | None


class Condition(NamedTuple):
    cell: Cell
    changes: dict[str, Change]


class Design(NamedTuple):
    conditions: dict[str, Condition]
    experiment_of: Callable[[Row], Experiment]
    """For a row of the measurement table."""


def wide(rows: list[Row], parameters: Collection[str]) -> Design:
    """Format 1: a row for each condition, and a column for each target."""

    def change(cell: Cell) -> Change:
        if cell.is_unset(parameters) or (cell.text == cell.column and cell.text not in parameters):
            return Change(cell, cell, None)
        return Change(cell, cell, cell.number_or_id())

    conditions = {
        name: Condition(
            row.cell("conditionId"),
            {
                x: change(row.cell(x))
                for x in row.texts
                if x not in ("conditionId", "conditionName")
            },
        )
        for name, row in by_id(rows, "conditionId").items()
    }

    def experiment_of(row: Row) -> Experiment:
        during, before = row.cell("simulationConditionId"), row.cell("preequilibrationConditionId")
        what, is_alone = (
            "an id of the condition table",
            before.blank and before.text not in conditions,
        )
        first = during.member(conditions, what)
        return Experiment(first, None if is_alone else before.member(conditions, what))

    return Design(conditions, experiment_of)


def long(
    rows: list[Row], periods: list[Row], first_use: Cell, aliases: Mapping[str, str]
) -> Design:
    """Format 2: a row for each change, and one for each period of an experiment."""
    conditions = {"": Condition(first_use, {})}
    for row in rows:
        cell, target, value = map(row.cell, ("conditionId", "targetId", "targetValue"))
        changes = conditions.setdefault(cell.id(), Condition(cell, {})).changes
        if target.text and not (target.blank and value.blank):
            change = Change(target, value, value.formula())
            _add(changes, {aliases.get(target.id(), target.text): change})
        elif not value.blank:
            raise target.mistake(f"it is empty, but the row has the value {value.shown}.")

    timelines: dict[str, dict[float, list[Cell]]] = {}
    for row in periods:
        time = row.cell("time").number(finite=False)
        if time == math.inf:
            raise row.cell("time").mistake("a period starts at a finite time, or at -inf.")
        timeline = timelines.setdefault(row.cell("experimentId").id(), {})
        timeline.setdefault(time, []).append(row.cell("conditionId"))
    experiments = {name: _experiment(name, x, conditions) for name, x in timelines.items()}

    def experiment_of(row: Row) -> Experiment:
        cell = row.cell("experimentId")
        if cell.blank and cell.text not in experiments:
            return Experiment("")
        return experiments[cell.member(experiments, "an id of the experiment table")]

    return Design(conditions, experiment_of)


def _experiment(
    name: str, timeline: dict[float, list[Cell]], conditions: dict[str, Condition]
) -> Experiment:
    periods = [(time, _joined(timeline[time], conditions)) for time in sorted(timeline)]
    before = periods.pop(0)[1] if periods[0][0] == -math.inf else None
    (t0, first), *later = periods or [(0.0, "")]
    return Experiment(first, before, t0, tuple(later), name)


def _joined(cells: list[Cell], conditions: dict[str, Condition]) -> str:
    """The name under which `conditions` now holds all of these, applied at once."""
    given = itertools.filterfalse(lambda x: x.blank and x.text not in conditions, cells)
    names = sorted({x.member(conditions, "an id of the condition table") for x in given} - {""})
    if (name := " and ".join(names)) not in conditions:
        conditions[name] = Condition(cells[0], {})
        for part in names:
            _add(conditions[name].changes, conditions[part].changes)
    return name


def _add(changes: dict[str, Change], more: dict[str, Change]) -> None:
    for name, change in more.items():
        if (first := changes.setdefault(name, change).target) is not change.target:
            raise change.target.mistake(
                f"{name!r} is set twice at one time: also in row {first.row} of {first.file}."
            )
