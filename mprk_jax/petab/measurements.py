"""The measurement table, and the way from the model's states to each row's value and noise."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import Expression
from mprk_jax.formulae.program import Program
from mprk_jax.petab.conditions import Conditions, Setting
from mprk_jax.petab.design import Design, Experiment
from mprk_jax.petab.observables import Observable
from mprk_jax.petab.parameters import Parameters
from mprk_jax.petab.tables import Row


class Measurement(NamedTuple):
    row: Row
    observable: str
    experiment: Experiment
    time: float
    value: float
    overrides: dict[Expression, Expression]
    ends: tuple[float, float] | None
    """Those between which a censored value is known to be. The `value` is then one of them."""


_CENSORED = {"left-censored": 1, "right-censored": 1, "interval-censored": 2}
"""pyPESTO's types of measurement that are read, each with its number of bounds."""


def _ends(row: Row, is_logarithmic: bool) -> tuple[float, float] | None:
    kind = row.cell("measurementType").choice(("quantitative", *_CENSORED), "quantitative")
    cell = row.cell("censoringBounds")
    given = [x.number() for x in cell.parts()]
    if len(given) != _CENSORED.get(kind, 0):
        count = _CENSORED.get(kind, "no")
        raise cell.mistake(f"a row that is {kind} takes {count} of these, but it is {cell.shown}.")
    if not given:
        return None
    low, high = {"left-censored": (-np.inf, *given), "right-censored": (*given, np.inf)}.get(
        kind, given
    )
    low = -np.inf if is_logarithmic and low <= 0 else low
    if not low < high or np.inf == high == -low or (is_logarithmic and high <= 0):
        raise cell.mistake(f"{cell.shown} leaves no value, or every one.")
    return low, high


def read(
    row: Row, observables: Mapping[str, Observable], design: Design, parameters: Parameters
) -> Measurement:
    name = row.cell("observableId").member(observables, "an id of the observable table")
    experiment = design.experiment_of(row)
    time, ends = row.cell("time").number(finite=False), _ends(row, bool(observables[name].scale))
    value = max(filter(np.isfinite, ends)) if ends else row.cell("measurement").number()
    if time < experiment.t0:
        cause = f"the model starts at time {experiment.t0:g}, but this is {time:g}."
        raise row.cell("time").mistake(cause)
    if observables[name].scale and value <= 0:
        raise row.cell("measurement").mistake(
            f"{name!r} is compared by its logarithm, so it must be above 0, but is {value:g}."
        )
    overrides: dict[Expression, Expression] = {}
    for column, placeholders in observables[name].placeholders.items():
        cell = row.cell(column)
        values = [parameters.value(part) for part in cell.parts(parameters.values)]
        if len(values) != len(placeholders):
            raise cell.mistake(
                f"the formulae of {name!r} take {len(placeholders)} of these, with semicolons "
                f"between them, but the cell has {len(values)}."
            )
        overrides |= dict(zip(placeholders, values, strict=True))
    return Measurement(row, name, experiment, time, value, overrides, ends)


class _Group(NamedTuple):
    """The rows of one observable, and its formulae in `t`, `y` and `given`."""

    rows: Int[np.ndarray, " rows"]
    formulae: Program
    given: Int[np.ndarray, "rows names"]


class Readout:
    """Evaluates each observable once, on all of its rows together."""

    def __init__(
        self,
        measurements: list[Measurement],
        observables: Mapping[str, Observable],
        conditions: Conditions,
        settings: Mapping[Experiment, Setting],
    ) -> None:
        def value(leaf: Expression, x: Measurement) -> Expression:
            if leaf in x.overrides:
                return x.overrides[leaf]
            if leaf.operation == "id":
                return conditions.output(x.experiment, leaf.value)
            return settings[x.experiment].constants[leaf.value[1]]

        places: dict[str, list[int]] = {}
        for i, x in enumerate(measurements):
            places.setdefault(x.observable, []).append(i)
        pool, self._groups = {ex.ZERO: 0}, []
        for name, rows in places.items():
            formulae = conditions.model.equations.running(observables[name].formulae)
            leaves = [x for x in ex.nodes(formulae) if _is_given(x)]
            given = np.zeros((len(rows), len(leaves)), int)
            for i, j in np.ndindex(given.shape):
                found = value(leaves[j], measurements[rows[i]])
                if found not in pool:
                    conditions.require(measurements[rows[i]].experiment, [found])
                given[i, j] = pool.setdefault(found, len(pool))
            inputs = {leaf: ex.entry("given", j) for j, leaf in enumerate(leaves)}
            self._groups.append(
                _Group(np.array(rows), Program(ex.replace(formulae, inputs)), given)
            )
        self._pool, self._times = Program(pool), np.array([x.time for x in measurements])
        self._order = np.argsort(np.concatenate([group.rows for group in self._groups]))

    def __call__(
        self,
        p: Float[Array, " estimated"],
        states: Float[Array, "outputs n"],
        places: Int[np.ndarray, " rows"],
    ) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
        """Each row's simulated value and width of noise, from the state in its place."""
        pool = jnp.asarray(self._pool(p=p), p.dtype)
        both = [
            formulae(t=self._times[rows].astype(p.dtype), y=states[places[rows]], given=pool[given])
            for rows, formulae, given in self._groups
        ]
        values, widths = jnp.concatenate(both)[self._order].T.astype(p.dtype)
        return values, widths


def _is_given(x: Expression) -> bool:
    return x.operation == "id" or (x.operation == "input" and x.value[0] == "constants")
