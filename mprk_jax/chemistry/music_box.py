"""The tables of conditions in a MusicBox file, as a mechanism's start and default inputs."""

import csv
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from mprk_jax.chemistry import fields
from mprk_jax.chemistry.description import Description, Input, read_text
from mprk_jax.core.types import Scalar
from mprk_jax.files.documents import Entries

_UNITS = {"time": "s", "ENV.temperature": "K", "ENV.pressure": "Pa", "CONC": "mol m-3"}
_OLDER = "initial conditions", "environmental conditions", "evolving conditions"


def with_conditions(mechanism: Description, box: Entries, path: Path) -> Description:
    """An input keeps each value until its next row."""

    def pass_over(what: str) -> None:
        warnings.warn(f"{path.name}: {what} not read. Give `start` and `inputs`.", stacklevel=5)

    if older := [key for key in _OLDER if box.get(key)]:
        pass_over(f"the section {older[0]!r}, of an older MusicBox, is")
    columns: dict[str, dict[float, float]] = {}
    for row in _rows(fields.as_entries(box.get("conditions"), box), path):
        values = {
            _named(k, row): fields.number(row, k) for k, x in row.items() if x not in (None, "")
        }
        time = values.pop("time", 0.0)
        for name, value in values.items():
            columns.setdefault(name, {})[time] = value
    first = min((t for column in columns.values() for t in column), default=0)
    start, defaults = dict(mechanism.start), dict(mechanism.defaults)
    for name, column in columns.items():
        if not name.startswith("CONC."):
            defaults[name.removeprefix("ENV.")] = _steps(column)
            continue
        if (species := name.removeprefix("CONC.")) not in {*start, *mechanism.fixed}:
            raise box.mistake(f"the conditions name the species {species!r}, which is no gas.")
        start |= {species: column[first]} if first in column else {}
        if max(column) > first:
            pass_over(f"the amounts of {species!r} after the start are")
    return mechanism._replace(start=start, defaults=defaults)


def _rows(conditions: Entries, path: Path) -> Iterator[Entries]:
    for name in fields.items(conditions, "filepaths"):
        file = fields.beside(path, name, conditions)
        try:
            header, *rows = list(csv.reader(read_text(file).strip().split("\n")))
        except csv.Error as error:
            raise ValueError(f"{file.name} cannot be read as a table: {error}.") from None
        yield from (_row(header, row, file.name, i) for i, row in enumerate(rows, 2) if row)
    for item in fields.items(conditions, "data"):
        table = fields.as_entries(item, conditions)
        for row in fields.items(table, "rows"):
            yield _row(fields.items(table, "headers"), row, table.file, table.line)


def _row(header: list[object] | list[str], cells: object, file: str, line: int) -> Entries:
    if not isinstance(cells, list) or len(cells) != len(header):
        raise ValueError(f"{file}, line {line}: a row must have the header's {len(header)} cells.")
    return Entries(zip((str(x).strip() for x in header), cells, strict=True), file, line)


def _named(column: str, row: Entries) -> str:
    """musica's name for a column, whose own ends in a unit."""
    name, _, unit = column.rpartition(".")
    if (expected := _UNITS.get(name, _UNITS.get(name.partition(".")[0], unit))) != unit or not name:
        raise row.mistake(f"the column {column[:60]!r} must end in its unit, as in '.{expected}'.")
    return f"{name} [{unit}]" if name.startswith("SURF.") else name


def _steps(column: dict[float, float]) -> Input:
    times, values = np.array(sorted(column.items())).T
    if not np.ptp(values):
        return float(values[0])

    def value(t: Scalar) -> Scalar:
        return jnp.asarray(values)[jnp.sum(t >= times[1:])]

    return value
