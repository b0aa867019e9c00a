"""The tables of conditions in a MusicBox file, as a mechanism's start and default inputs."""

import csv
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from mprk_jax.chemistry import fields
from mprk_jax.chemistry.description import Description, Input, read_text
from mprk_jax.core.arrays import own_copy
from mprk_jax.core.types import Scalar
from mprk_jax.files.documents import Entries

Columns = dict[str, dict[float, float]]
"""For each name, its values by time."""

_KINDS = "time", "ENV", "CONC", "PHOTO", "EMIS", "LOSS", "USER", "SURF"
_UNITS = {"time": "s", "ENV.temperature": "K", "ENV.pressure": "Pa", "CONC": "mol m-3"}
_OLDER = "initial conditions", "environmental conditions", "evolving conditions"


def with_conditions(mechanism: Description, box: Entries, path: Path) -> Description:
    """An input keeps each value until its next row. A later table overrides an earlier one."""
    if older := [key for key in _OLDER if box.get(key)]:
        _warn(path, f"the section {older[0]!r}, of an older MusicBox, is not read.")
    columns: Columns = {}
    for rows in _tables(fields.as_entries(box.get("conditions"), box), path):
        for name, column in _columns(rows, path).items():
            columns[name] = columns.get(name, {}) | column
    first = min((t for column in columns.values() for t in column), default=0)
    start, defaults = dict(mechanism.start), dict(mechanism.defaults)
    for name, column in columns.items():
        if not name.startswith("CONC."):
            defaults[name.removeprefix("ENV.")] = _steps(column)
            if first not in column:
                _warn(path, f"{name!r} has no value before {min(column):g} s, so that one is used.")
            continue
        if (species := name.removeprefix("CONC.")) not in {*start, *mechanism.fixed}:
            raise box.mistake(f"the conditions name the species {species!r}, which is no gas.")
        start |= {species: column[first]} if first in column else {}
        if max(column) > first:
            _warn(path, f"the amounts of {species!r} after the start are not read.")
    return mechanism._replace(start=start, defaults=defaults)


def _warn(path: Path, cause: str) -> None:
    warnings.warn(f"{path.name}: {cause} Give `start` and `inputs` for more.", stacklevel=2)


def _tables(conditions: Entries, path: Path) -> Iterator[list[Entries]]:
    for name in fields.items(conditions, "filepaths"):
        yield _read(fields.beside(path, name, conditions))
    for item in fields.items(conditions, "data"):
        table = fields.as_entries(item, conditions)
        header = fields.items(table, "headers")
        yield [_row(header, row, table.file, table.line) for row in fields.items(table, "rows")]


def _read(file: Path) -> list[Entries]:
    """The cells are parted by whichever of comma, semicolon and tab the header has most of."""
    text = read_text(file)
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    reader = csv.reader(text.split("\n"), delimiter=delimiter)
    try:
        lines = [(reader.line_num, cells) for cells in reader if "".join(cells).strip()]
    except csv.Error as error:
        raise ValueError(f"{file.name} cannot be read as a table: {error}.") from None
    if len(lines) < 2:
        raise ValueError(f"{file.name} must have a header, and a row of values below it.")
    (line, header), *rows = lines
    if not any(_kind(column) for column in header):
        cause = f"a header such as 'time.s,CONC.O3.mol m-3' is needed, not {header[0][:60]!r}."
        raise ValueError(f"{file.name}, line {line}: {cause}")
    return [_row(header, [x.strip() for x in cells], file.name, line) for line, cells in rows]


def _row(header: Sequence[object], cells: object, file: str, line: int) -> Entries:
    if not isinstance(cells, list) or len(cells) != len(header):
        raise ValueError(f"{file}, line {line}: a row must have the header's {len(header)} cells.")
    pairs = zip((str(x).strip() for x in header), cells, strict=True)
    return Entries(((k, x) for k, x in pairs if x not in (None, "")), file, line)


def _columns(rows: list[Entries], path: Path) -> Columns:
    """Of one table. Without a column of times, it holds from time 0."""
    for column in dict.fromkeys(k for row in rows for k in row if not _kind(k)):
        _warn(path, f"the column {column[:60]!r} is not read, as it begins with none of {_KINDS}.")
    named = [{_named(k, row): fields.number(row, k) for k in row if _kind(k)} for row in rows]
    is_timed = any("time" in values for values in named)
    columns: Columns = {}
    for row, values in zip(rows, named, strict=True):
        if is_timed and values and "time" not in values:
            raise row.mistake("this row has no time.")
        time = values.pop("time", 0.0)
        for name, value in values.items():
            if columns.setdefault(name, {}).setdefault(time, value) != value:
                cause = f"{name!r} has two values at {time:g} s. Check the column 'time.s'."
                raise row.mistake(cause)
    return columns


def _kind(column: str) -> str | None:
    """How a column's name begins, in whatever case it is written."""
    begins = column.partition(".")[0].strip().lower()
    return next((kind for kind in _KINDS if kind.lower() == begins), None)


def _named(column: str, row: Entries) -> str:
    """musica's name for a column, whose own ends in a unit."""
    _, *words, unit = column.split(".") if "." in column else (column, "")
    kind = _kind(column) or ""
    name = ".".join([kind, *(x.lower() if kind == "ENV" else x for x in words)])
    expected = _UNITS.get(name, _UNITS.get(kind))
    if (expected or unit).lower() != unit.lower() or bool(words) == (kind == "time"):
        example = expected or "s-1"
        raise row.mistake(f"the column {column[:60]!r} must end in its unit, as in '.{example}'.")
    return f"{name} [{unit}]" if kind == "SURF" else name


def _steps(column: dict[float, float]) -> Input:
    times, values = np.array(sorted(column.items())).T
    if not np.ptp(values):
        return float(values[0])

    def value(t: Scalar) -> Scalar:
        return own_copy(values)[jnp.sum(t >= times[1:])]

    return value
