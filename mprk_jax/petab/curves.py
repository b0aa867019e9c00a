"""The measurements and the model as curves: a panel for each observable."""

from collections.abc import Callable, Mapping

import numpy as np

from mprk_jax.fitting.plots import Curve
from mprk_jax.petab.measurements import Measurement
from mprk_jax.petab.observables import Observable

POINTS = 100


def curves(
    measurements: list[Measurement],
    observables: Mapping[str, Observable],
    predict: Callable[[list[Measurement]], list[tuple[np.ndarray, np.ndarray]]],
) -> list[Curve]:
    """A curve for each set of rows that differ only in their time, value and noise.

    `predict` gives the values and the widths: for the estimates, and then for each draw.
    """
    series: dict[object, list[int]] = {}
    for i, x in enumerate(measurements):
        own = observables[x.observable].placeholders["observableParameters"]
        key = x.observable, x.experiment, x.time == np.inf, *map(x.overrides.get, own)
        series.setdefault(key, []).append(i)
    times, data = np.array([(x.time, x.value) for x in measurements]).T
    rows, lines = list(measurements), []
    for places in series.values():
        ts, first = np.unique(times[places]), measurements[places[0]]
        ts = np.union1d(ts, np.linspace(first.experiment.t0, ts[-1], POINTS)) if len(ts) > 1 else ts
        lines.append((ts, slice(len(rows), len(rows) + len(ts))))
        rows += [first._replace(time=t) for t in ts.tolist()]
    (values, widths), *draws = predict(rows)

    found = []
    for places, (ts, line) in zip(series.values(), lines, strict=True):
        name, label = measurements[places[0]].observable, measurements[places[0]].experiment.label
        scale, axis, xs = observables[name].scale, "time", times[places]
        bars = widths[places]
        if scale:
            bars = data[places] * abs(np.expm1(np.outer([-scale, scale], bars)))
        if ts[0] == np.inf:
            name, axis, xs, ts = f"{name} at rest", "steady state", np.zeros(len(xs)), np.zeros(1)
        curve = Curve(name, label, axis, xs, data[places], bars, ts, values[line], scale > 0)
        found.append(curve.banded([x[line] for x, _ in draws]))
    return found


def templates(
    measurements: list[Measurement], observables: Mapping[str, Observable]
) -> dict[str, dict[str, Measurement]]:
    """For each observable, a row in each condition for which its parameters are known."""
    found: dict[str, dict[str, Measurement]] = {}
    experiments = dict.fromkeys(x.experiment for x in measurements)
    for name, observable in observables.items():
        own = observable.placeholders["observableParameters"]
        rows = (x for x in measurements if x.observable == name)
        kinds = {(x.experiment, tuple(map(x.overrides.get, own))): x for x in rows}
        if len({given for _, given in kinds}) == 1:
            ((_, given), row), *_ = kinds.items()
            kinds = {(x, given): row._replace(experiment=x) for x in experiments}
        for (experiment, _), row in kinds.items():
            label, known = experiment.label, found.setdefault(name, {})
            if sum(x == experiment for x, _ in kinds) > 1:
                label += f" with {row.row.cell('observableParameters').text}"
            known[label] = row
    return found
