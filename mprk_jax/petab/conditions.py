"""Each experiment's start, as expressions in the estimated parameters."""

import functools
import math
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from mprk_jax.files.mistakes import suggest
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae import infix
from mprk_jax.formulae.expression import TIME, ZERO, Expression, number, symbol
from mprk_jax.models.model import Model
from mprk_jax.petab.design import Change, Design, Experiment
from mprk_jax.petab.parameters import Parameters
from mprk_jax.petab.periods import Periods, was_true
from mprk_jax.petab.tables import Cell

Values = dict[str, Expression]


class Setting(NamedTuple):
    """The state at the start and the constants. An id that has no value is left in them."""

    y: list[Expression]
    constants: list[Expression]


class Conditions:
    """The conditions at work on a model.

    Args:
        outputs: the names that the observables read.
        aliases: the model's ids, by their names in the tables.

    Attributes:
        model: the one given, with what the `experiments` need beyond their starts.
    """

    def __init__(
        self,
        design: Design,
        experiments: Collection[Experiment],
        model: Model,
        parameters: Parameters,
        outputs: Collection[str],
        aliases: Mapping[str, str],
    ) -> None:
        self.model, self._table, self._parameters = model, design.conditions, parameters
        self._given = {aliases.get(name, name): x for name, x in parameters.values.items()}
        self._meaning = {symbol(name): symbol(x) for name, x in aliases.items()}
        known = {*model.ids, *self._given, *aliases}
        self._meaning |= {symbol(k): x for k, x in infix.CONSTANTS.items() if k not in known}
        for name, row in parameters.rows.items():
            if aliases.get(name, name) in model.ids:
                self._check_target(aliases.get(name, name), row.cell("parameterId"), ())
        self._own = {name: self._values(x.changes, outputs) for name, x in self._table.items()}

        self._periods = Periods(experiments)
        resumes = parameters.version > 1 and any(x.before is not None for x in experiments)
        if self._periods.conditions or (resumes and model.description.events):
            changes = list(map(self._as_event, self._periods.conditions))
            self.model = self._periods.added_to(model, changes)
        self._equations = self.model.equations
        self._common = {k: x for k, x in self._given.items() if k in self.model.ids}
        self._alone = functools.cache(self._setting)

    def _check_target(self, name: str, cell: Cell, outputs: Collection[str]) -> None:
        if name in self.model.ids and name not in self.model.equations.stored:
            raise cell.mistake(f"{name!r} cannot be set, because a rule or a rate law defines it.")
        if name not in self.model.ids and name not in outputs:
            raise cell.mistake(
                f"{name!r} is not an id of the model.{suggest(name, self.model.description.stored)}"
            )

    def _values(self, changes: dict[str, Change], outputs: Collection[str]) -> Values:
        known, found = dict.fromkeys([*self._given, *self.model.ids]), {}
        for name, (target, source, value) in changes.items():
            self._check_target(name, target, outputs)
            if value is None:
                continue
            (found[name],) = ex.replace([value], self._meaning)
            for other in ex.ids([found[name]]):
                source._replace(text=other).member(
                    known, "a number or an id of the parameter table"
                )
            is_estimated = self._given.get(name, ZERO).operation == "input"
            if is_estimated and found[name] is not symbol(name):
                raise target.mistake(
                    f"{name!r} is estimated, so a condition cannot set it. Estimate a parameter of "
                    "another name, and give that as the value in the conditions that need it."
                )
        return found

    def _as_event(self, condition: str) -> Values:
        """A condition that resizes a compartment keeps its concentrations, unlike an event."""
        own, equations = self._own[condition], self.model.equations
        return own | {
            name: own.get(name, symbol(name)) * own[size.value] / size
            for name, size in equations.sizes.items()
            if name in equations.stored and size.value in own
        }

    def _timetable(self, experiment: Experiment) -> Values:
        return {k: x for k, x in self._periods.values(experiment).items() if k in self.model.ids}

    def _first_values(self, condition: str, t0: float) -> Values:
        """In format 1 they see the model with the condition applied, and in format 2 without."""
        own, given = self._own[condition], {symbol(k): x for k, x in self._given.items()}
        values = ex.replace(own.values(), given)
        if self._parameters.version > 1:
            values = self._equations.at_start(values, self._common, number(t0))
        return dict(zip(own, values, strict=True))

    def _at_start(
        self, experiment: Experiment, roots: Iterable[Expression], more: Values
    ) -> list[Expression]:
        own = self._first_values(experiment.condition, experiment.t0)
        own = {k: x for k, x in own.items() if k in self._equations.stored}
        values = self._common | more | own | self._timetable(experiment)
        try:
            return self._equations.at_start(roots, values, number(experiment.t0))
        except ex.Circular as error:
            raise self._table[experiment.condition].cell.mistake(str(error)) from None

    def _setting(self, experiment: Experiment, **more: Expression) -> Setting:
        equations = self._equations
        stored = [equations.stored[name] for name in equations.states + equations.constants]
        return self._split(self._at_start(experiment, stored, more))

    def _split(self, stored: list[Expression]) -> Setting:
        count = len(self._equations.states)
        return Setting(stored[:count] or [ZERO], stored[count:])

    def setting(self, experiment: Experiment, place: int) -> Setting:
        """The start. It reads the steady state before it from `place` on in the input `rest`."""
        if experiment.before is None:
            return self._alone(experiment)
        before = self._alone(Experiment(experiment.before))
        rest = before._replace(y=[ex.entry("rest", place + i) for i in range(len(before.y))])
        return (self._restarted if self._parameters.version == 1 else self._resumed)(
            experiment, rest
        )

    def _read(self, roots: Iterable[Expression], setting: Setting, t: float) -> list[Expression]:
        return ex.replace(self._equations.running(roots), _entries(setting) | {TIME: number(t)})

    def _restarted(self, experiment: Experiment, rest: Setting) -> Setting:
        """Format 1: only species and other variables keep their values from before."""
        equations, alone = self._equations, self._alone(Experiment(experiment.condition))
        kept = [
            x
            for x in dict.fromkeys([*equations.states, *self.model.species])
            if x in equations.stored
        ]
        pinned = zip(equations.constants, alone.constants, strict=True)
        carried = zip(kept, self._read(map(symbol, kept), rest, 0), strict=True)
        # An id with no value would be defined as itself.
        return self._setting(
            experiment, **{k: x for k, x in (*pinned, *carried) if not ex.ids([x])}
        )

    def _resumed(self, experiment: Experiment, rest: Setting) -> Setting:
        """Format 2: all is kept, and the condition acts as an event of the model would."""
        equations, t0 = self._equations, experiment.t0
        names = equations.states + equations.constants
        stored = dict(zip(names, rest.y[: len(equations.states)] + rest.constants, strict=True))
        outer = {symbol(k): x for k, x in self._given.items() if k not in self.model.ids}
        for name, value in self._as_event(experiment.condition).items():
            if name in stored:
                is_amount = equations.stored[name] is not symbol(name)
                value = value * equations.sizes[name] if is_amount else value
                (stored[name],) = self._read(ex.replace([value], outer), rest, t0)
        changed = self._split(list(stored.values()))
        for name, size in equations.sizes.items():
            if equations.stored.get(name) is symbol(name):
                old, new = (self._read([size], x, t0)[0] for x in (rest, changed))
                stored[name] = stored[name] if old is new else stored[name] * old / new
        for i, event in enumerate(self.model.dynamics.definitions):
            if was_true(i) in stored:
                at_rest = _entries(rest) | {TIME: number(math.inf)}
                stored[was_true(i)] = ex.as_number(ex.replace([event.trigger], at_rest)[0])
        return self._split(list((stored | self._timetable(experiment)).values()))

    def output(self, experiment: Experiment, name: str) -> Expression:
        """The value of a name that is not the model's, or the name itself if it has none."""
        earlier = experiment.before if self._parameters.version > 1 else None
        for condition in (experiment.condition, earlier):
            if condition is not None and name in self._own[condition]:
                value = self._first_values(condition, experiment.t0)[name]
                return self._at_start(experiment, [value], {})[0] if ex.ids([value]) else value
        return self._given.get(name, symbol(name))

    def require(self, experiment: Experiment, values: Iterable[Expression]) -> None:
        if missing := [ex.owner(name) for name in ex.ids(values)]:
            where = experiment.description.removeprefix("condition ")
            raise self._table[experiment.condition].cell.mistake(
                f"{missing[0]!r} has no value in {where}. Give it one in the model, the condition "
                "table or the parameter table."
            )

    def complete(self, experiment: Experiment, setting: Setting) -> Setting:
        """`setting` with NaN for the constants that have no value, if no rate needs them."""
        self.require(experiment, self.needed(setting))
        unknown = {symbol(name): number(math.nan) for name in ex.ids(setting.constants)}
        return Setting(setting.y, ex.replace(setting.constants, unknown))

    def needed(self, setting: Setting) -> list[Expression]:
        """All of `setting` that the solution depends on."""
        return setting.y + [setting.constants[i] for i in sorted(self.model.dynamics.reads)]

    def reads_time(self, setting: Setting) -> bool:
        """Whether a rate depends on time, other than by an input that is set to zero."""

        def combine(x: Expression, below: list[Expression]) -> Expression:
            factors = {"multiply": below, "divide": below[:1]}.get(x.operation, [])
            if ZERO in factors:
                return ZERO
            is_either = x.operation == "where" and below[1] is below[2]
            return below[1] if is_either else ex.rebuild(x, below)

        rates = self._equations.running(flux.rate for flux in self._equations.fluxes)
        known = _entries(setting._replace(y=[]))
        return TIME in ex.nodes(ex.fold(rates, ex.operands_of, combine, known))


def _entries(setting: Setting) -> dict[Expression, Expression]:
    return {ex.entry(k, i): x for k, xs in setting._asdict().items() for i, x in enumerate(xs)}
