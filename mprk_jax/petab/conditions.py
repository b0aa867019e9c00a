"""The condition table: each experiment's start, as expressions in the estimated parameters."""

import functools
import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import TIME, ZERO, Expression, symbol
from mprk_jax.petab.parameters import Parameters
from mprk_jax.petab.tables import Cell, Row, by_id, suggest
from mprk_jax.sbml import Model


class Experiment(NamedTuple):
    """A condition, which may begin from the steady state of another."""

    condition: str
    before: str | None = None


class Setting(NamedTuple):
    """The state at time 0 and the constants. An id that has no value is left in them."""

    y: list[Expression]
    constants: list[Expression]


class Conditions:
    """The conditions by id. `outputs` are the names that only the observables read."""

    def __init__(
        self, rows: list[Row], model: Model, parameters: Parameters, outputs: Collection[str]
    ) -> None:
        self.rows, self._model, self._parameters = by_id(rows, "conditionId"), model, parameters
        self._equations = model.equations
        self._common = {k: x for k, x in parameters.values.items() if k in model.ids}
        for name in self._common:
            self._check_target(name, parameters.rows[name].cell("parameterId"), ())
        self._own: dict[str, dict[str, Expression]] = {name: {} for name in self.rows}
        for name, row in self.rows.items():
            for column in row.texts:
                if column not in ("conditionId", "conditionName"):
                    cell = row.cell(column)
                    self._check_target(column, cell, outputs)
                    if not cell.blank and (cell.text != column or column in parameters.values):
                        self._own[name][column] = self._value(cell)
        self._alone = functools.cache(self._setting)

    def _check_target(self, name: str, cell: Cell, outputs: Collection[str]) -> None:
        if name in self._model.ids and name not in self._equations.stored:
            raise cell.mistake(f"{name!r} cannot be set, because a rule or a rate law defines it.")
        if name not in self._model.ids and name not in outputs:
            raise cell.mistake(
                f"{name!r} is not an id of the model.{suggest(name, self._model.settable)}"
            )

    def _value(self, cell: Cell) -> Expression:
        if cell.text in self._model.ids and cell.text not in self._parameters.values:
            return symbol(cell.text)
        return self._parameters.value(cell)

    def _at_start(
        self, condition: str, roots: Iterable[Expression], more: dict[str, Expression]
    ) -> list[Expression]:
        own = {k: x for k, x in self._own[condition].items() if k in self._equations.stored}
        try:
            return self._equations.at_start(roots, self._common | more | own)
        except ex.Circular as error:
            raise self.rows[condition].cell("conditionId").mistake(str(error)) from None

    def _setting(self, condition: str, **more: Expression) -> Setting:
        equations = self._equations
        stored = [equations.stored[name] for name in equations.states + equations.constants]
        found, count = self._at_start(condition, stored, more), len(equations.states)
        return Setting(found[:count] or [ZERO], found[count:])

    def setting(self, experiment: Experiment, place: int) -> Setting:
        """The start. It reads the steady state before it from `place` on in the input `rest`.

        Species and other variables keep their values from before, unless the condition sets
        them. Constants are as they would be with nothing before.
        """
        if experiment.before is None:
            return self._alone(experiment.condition)
        equations, before = self._equations, self._alone(experiment.before)
        kept = dict.fromkeys(
            x for x in equations.states + equations.species if x in equations.stored
        )
        pinned = dict(zip(equations.constants, self._alone(experiment.condition)[1], strict=True))
        then = {ex.entry("y", i): ex.entry("rest", place + i) for i in range(len(before.y))}
        then |= _entries(before.constants) | {TIME: ZERO}
        values = ex.replace(equations.running(map(symbol, kept)), then)
        # An id with no value would be defined as itself.
        known = {name: x for name, x in pinned.items() if not ex.ids([x])}
        known |= {name: x for name, x in zip(kept, values, strict=True) if not ex.ids([x])}
        return self._setting(experiment.condition, **known)

    def output(self, condition: str, name: str) -> Expression:
        """The value of a name that is not the model's, or the name itself if it has none."""
        if name not in self._own[condition]:
            return self._parameters.values.get(name, symbol(name))
        value = self._own[condition][name]
        return self._at_start(condition, [value], {})[0] if value.operation == "id" else value

    def require(self, condition: str, values: Iterable[Expression]) -> None:
        if missing := [name.partition(" ")[0] for name in ex.ids(values)]:
            raise (
                self.rows[condition]
                .cell("conditionId")
                .mistake(
                    f"{missing[0]!r} has no value in {condition!r}. Give it one in the model, the "
                    "condition table or the parameter table."
                )
            )

    def complete(self, condition: str, setting: Setting) -> Setting:
        """`setting` with NaN for the constants that have no value, if no rate needs them."""
        self.require(condition, self.needed(setting))
        unknown = {symbol(name): ex.number(math.nan) for name in ex.ids(setting.constants)}
        return Setting(setting.y, ex.replace(setting.constants, unknown))

    def needed(self, setting: Setting) -> list[Expression]:
        """All of `setting` that the solution depends on."""
        return setting.y + [setting.constants[i] for i in sorted(self._model.dynamics.reads)]

    def reads_time(self, setting: Setting) -> bool:
        """Whether a rate depends on time, other than by an input that is set to zero."""

        def combine(x: Expression, below: list[Expression]) -> Expression:
            factors = {"multiply": below, "divide": below[:1]}.get(x.operation, [])
            if ZERO in factors:
                return ZERO
            return (
                below[1]
                if x.operation == "where" and below[1] is below[2]
                else ex.rebuild(x, below)
            )

        rates = self._equations.running(flux.rate for flux in self._equations.fluxes)
        return TIME in ex.nodes(
            ex.fold(rates, ex.operands_of, combine, _entries(setting.constants))
        )


def _entries(constants: list[Expression]) -> dict[Expression, Expression]:
    return {ex.entry("constants", i): x for i, x in enumerate(constants)}
