"""`mprk-jax simulate`: a model or a mechanism from its file to a table and a picture."""

import argparse
import contextlib
import importlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mprk_jax import chemistry
from mprk_jax.api.steady import settled
from mprk_jax.chemistry.description import suggest
from mprk_jax.chemistry.mechanism import KPP, MUSICA
from mprk_jax.core.inputs import as_floats
from mprk_jax.core.optional import import_extra
from mprk_jax.core.types import Axes, PyTree
from mprk_jax.files import access, tables

Progress = Callable[[str], contextlib.AbstractContextManager[None]]

MAX_CELLS = 10**8
"""Of a table, or of the states behind it."""

MOST_DRAWN, DECADES = 12, 12
"""Unless others are chosen, a mechanism's picture has those species that change most."""


class Table(NamedTuple):
    header: Sequence[str]
    values: Float[np.ndarray, "rows columns"]
    draw: Callable[[Axes], object]


def run(arguments: argparse.Namespace, progress: Progress) -> None:
    if arguments.steady and arguments.plot:
        raise ValueError("--plot draws a time course, and so cannot go with --steady.")
    span = arguments.t0, arguments.to, arguments.points
    ts = np.array([np.inf]) if arguments.steady else np.linspace(*span)
    options = {name: getattr(arguments, name) for name in ("rtol", "atol", "max_steps")}
    is_mechanism = arguments.model.suffix.lower() in KPP + MUSICA
    names, values, draw = (_mechanism if is_mechanism else _model)(arguments, ts, options, progress)

    header = ["(time)" if "time" in names else "time", *names]
    is_tsv = arguments.out is not None and arguments.out.suffix.lower() == ".tsv"
    with tables.opened(arguments.out) as file:
        rows = map(np.ndarray.tolist, np.column_stack([ts, values]))
        tables.write(file, header, rows, "\t" if is_tsv else ",")
    if arguments.plot:
        with progress("Drawing"), access.replacing(arguments.plot) as draft:
            figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
            draw(figure.subplots())
            figure.savefig(draft, dpi=150)


def _check_size(ts: np.ndarray, columns: int) -> None:
    if len(ts) * columns > MAX_CELLS:
        raise ValueError(
            f"{len(ts):,} points of {columns:,} values each are past the limit of {MAX_CELLS:,} "
            "values. Lower --points."
        )


def _model(
    arguments: argparse.Namespace, ts: np.ndarray, options: dict[str, PyTree], progress: Progress
) -> Table:
    with progress("Reading the model"):
        sbml = importlib.import_module("mprk_jax.sbml")
        model = sbml.load(arguments.model, free=arguments.free)
    ids, values = arguments.show or model.outputs, dict(arguments.set)
    for name in ids:
        sbml.errors.check_id(name, "--show", model.ids, "an id of the model")
    _check_size(ts, max(len(ids), len(model.variables)))
    with progress(f"Compiling and solving for {len(model.variables)} variables"):
        if arguments.steady:
            result = model.steady_state(values, t0=arguments.t0, **options)
        else:
            result = model.simulate(ts, values, t0=arguments.t0, **options)
        table = np.reshape(np.asarray(result.table(ids)), (len(ts), len(ids)))
    header = [model.names.get(x, x) for x in ids] if arguments.names else list(ids)
    return Table(header, table, lambda ax: result.plot(arguments.show or None, ax=ax))


def _mechanism(
    arguments: argparse.Namespace, ts: np.ndarray, options: dict[str, PyTree], progress: Progress
) -> Table:
    if arguments.free:
        raise ValueError("--free is for SBML: the species of a mechanism are never negative.")
    with progress("Reading the mechanism"):
        mechanism = chemistry.load(arguments.model, functions={"J": _photolysis})
    inputs, start = mechanism._sorted(dict(arguments.set))
    names = arguments.show or mechanism.species
    for name in names:
        if name not in mechanism.species:
            hint = suggest(name, mechanism.species)
            raise ValueError(f"--show names {name!r}, which is not an integrated species.{hint}")
    _check_size(ts, len(mechanism.species))
    columns = [mechanism.species.index(name) for name in names]
    with progress(f"Compiling and solving for {len(mechanism.species)} species"):
        if arguments.steady:
            amounts = mechanism.start | start
            y0, args = [amounts[x] for x in mechanism.species], mechanism.arguments(inputs, start)
            options = options | {"t": arguments.t0, "events": (), "throw": True}
            rest = settled(mechanism.system, as_floats("start", y0), args, **options)
            return Table(names, np.asarray(rest.y)[None, columns], lambda ax: None)
        solution = mechanism.simulate(ts, inputs, start, **options)
    table = np.asarray(solution.ys)[:, columns]

    def draw(ax: Axes) -> None:
        most = np.argsort(-np.ptp(table, axis=0), kind="stable")[:MOST_DRAWN]
        solution.plot(arguments.show or [names[i] for i in sorted(most)], ax=ax, logy=True)
        low, high = ax.get_ylim()
        ax.set(xlabel="time (s)", ylabel="concentration", ylim=(max(low, high / 10**DECADES), high))

    return Table(names, table, draw)


def _photolysis(rate: float) -> float:
    """The MCM writes `J(J_NO2)`, so that `--set J_NO2=...` can give the rate."""
    if isinstance(rate, int):
        raise ValueError(f"J({rate}) needs a function, which only `chemistry.load` can be given.")
    return rate
