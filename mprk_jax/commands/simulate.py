"""`mprk-jax simulate`: a model from its file to a table and a picture."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mprk_jax.core.optional import import_extra
from mprk_jax.core.progress import task
from mprk_jax.core.types import Axes
from mprk_jax.files import access, tables, writing
from mprk_jax.files import text as texts
from mprk_jax.formats.loading import load
from mprk_jax.models.inputs import line_through
from mprk_jax.models.model import Model
from mprk_jax.models.results import Run

MAX_CELLS = 10**8
"""Of a table, or of the states behind it."""

MOST_DRAWN, DECADES = 12, 12
"""Unless others are chosen, a picture of air chemistry has those species that change most."""

_SECONDS = re.compile(r"(?i)(t|time)?[\s_.(\[]*(s|secs?|seconds?)?[)\]]?")


def run(arguments: argparse.Namespace) -> None:
    if arguments.steady and arguments.plot:
        raise ValueError("--plot draws a time course, and so cannot go with --steady.")
    span = arguments.t0, arguments.to, arguments.points
    ts = np.array([np.inf]) if arguments.steady else np.linspace(*span)
    with task("Reading the model"):
        model = load(arguments.model, free=arguments.free, member=arguments.member)
        given = _given(model, arguments.set, arguments.inputs)
    ids = arguments.show or model.outputs
    names = [(model.names if arguments.names else {}).get(model.find(x, "--show"), x) for x in ids]
    if len(ts) * (columns := max(len(ids), len(model.variables))) > MAX_CELLS:
        raise ValueError(
            f"{len(ts):,} points of {columns:,} values each are past the limit of {MAX_CELLS:,} "
            "values. Lower --points."
        )
    options = {name: getattr(arguments, name) for name in ("t0", "rtol", "atol", "max_steps")}
    with task(f"Compiling and solving for {len(model.variables)} variables"):
        result: Any
        if arguments.steady:
            result = model.steady_state(given, **options)
        else:
            result = model.simulate(ts, given, **options)
        values = np.reshape(np.asarray(result.table(ids)), (len(ts), len(ids)))
    has_start = given.keys() & set(model.species) or any(map(model.start.get, model.species))
    if model.description.is_air and not has_start and not np.any(result.table(model.species)):
        raise ValueError(
            f"{arguments.model.name} gives no start, so every species stays at 0. Give some, as in "
            f"`--set {model.species[0]}=1e10`, or name the file that holds them."
        )

    header = ["(time)" if "time" in names else "time", *names]
    is_tsv = arguments.out is not None and arguments.out.suffix.lower() == ".tsv"
    with writing.opened(arguments.out) as file:
        rows = map(np.ndarray.tolist, np.column_stack([ts, values]))
        writing.write(file, header, rows, "\t" if is_tsv else ",")
    if arguments.plot:
        with task("Drawing"), access.replacing(arguments.plot) as draft:
            figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
            _draw(result, arguments.show, figure.subplots())
            figure.savefig(draft, dpi=150)


def _given(model: Model, settings: Sequence[tuple[str, float]], files: Sequence[Path]) -> dict:
    """By id. A name that both an input and a species have sets both."""

    def ids(name: str, user: str) -> set[str]:
        return {model.find(name, user, as_input=x) for x in (False, True)}

    given: dict[str, Any] = {x: value for name, value in settings for x in ids(name, "--set")}
    for table in (_table(path, model) for path in files):
        if len(table.header) < 2 or not table.rows:
            raise ValueError(
                f"{table.file} must have rows, and the columns `time` and one for each id."
            )
        first = table.heading(0)
        if first.text.lower() != "time" and model.lookup.get(first.text):
            raise first.mistake("the first column must hold the times, but this is an id.")
        if model.description.is_air and not _SECONDS.fullmatch(first.text):
            raise first.mistake("the times of air chemistry must be in seconds, as `time (s)`.")
        times = table.column(0)
        for i, name in list(enumerate(table.header))[1:]:
            own = ids(name, f"{table.file}, row {table.header_row},")
            if own & given.keys():
                raise table.heading(i).mistake("it is also given by --set, or by another column.")
            given |= dict.fromkeys(own, line_through(name, times, table.column(i, np.nan)))
    return given


def _table(path: Path, model: Model) -> tables.Table:
    def is_header(cells: list[str]) -> bool:
        is_timed = len(cells) > 1 and re.fullmatch(r"(?i)(t|time)\s*([_.(\[].*)?", cells[0])
        return bool(is_timed) or any(map(model.lookup.get, cells[1:]))

    return tables.parse(texts.read(path), path.name, is_header, "the time and ids of the model")


def _draw(result: Run, shown: Sequence[str], ax: Axes) -> None:
    model = result.model
    if not model.description.is_air:
        result.plot(shown or None, ax=ax)
        return
    most = np.argsort(-np.ptp(np.asarray(result.ys), axis=0), kind="stable")[:MOST_DRAWN]
    result.plot(shown or [model.variables[i] for i in sorted(most)], ax=ax, logy=True)
    low, high = ax.get_ylim()
    ax.set(xlabel="time (s)", ylim=(max(low, high / 10**DECADES), high))
