"""The conditions in a MusicBox file, with the meaning that they have there.

A value holds until its next row. Before its first, a rate is zero and the air is at its standard.
An amount is set at its time. A later table overrides an earlier one, and so do the file's own rows.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mprk_jax.core.types import Known
from mprk_jax.files import tables
from mprk_jax.files import text as texts
from mprk_jax.files.documents import Entries
from mprk_jax.files.tables import BLANK, Table
from mprk_jax.formats.musica import columns, fields
from mprk_jax.formats.musica.laws import GAS
from mprk_jax.formulae.expression import ONE, ZERO, Expression, apply, derived, number, symbol
from mprk_jax.models import inputs
from mprk_jax.models.description import Description, Event

_TABLES = "initial conditions", "evolving conditions", "conditions"
SECTIONS = {
    "mechanism",
    "model components",
    "box model options",
    "environmental conditions",
    *_TABLES,
}
"""The options only say when MusicBox stops and writes."""

STANDARD = {"temperature": 298.15, "pressure": 101_325.0}

Rows = dict[float, tuple[float, bool]]
"""By time, a value and whether it is a part of the air."""


def with_conditions(found: Description, box: Entries, path: Path) -> Description:
    series: dict[str, Rows] = {}
    for table in _tables(box, path):
        for name, rows in _columns(table, found).items():
            series.setdefault(name, {}).update(rows)
    for name in [x for x in found.stored if x not in found.species]:
        _set_input(found, name, series.pop(name, {}), STANDARD.get(name, 0.0))
    series = {name: rows for name, rows in series.items() if rows and name in found.stored}
    for name, rows in series.items():  # MusicBox, too, works out a third body from the air.
        _set_amount(found, name, rows)
    if resets := {k: x for k, x in series.items() if k in found.integrated and max(x) > 0}:
        _add_resets(found, resets)
    return found


def _set_input(found: Description, name: str, rows: Rows, before: float) -> None:
    rows = rows if min(rows, default=1) <= 0 else rows | {0.0: (before, False)}
    times, values = np.array([(t, rows[t][0]) for t in sorted(rows)]).T
    found.store(name, number(values[times <= 0][-1]))
    if np.ptp(values):
        found.functions[name] = inputs.Table(times, values, False)
        found.parameters.pop(name, None)


def _column(found: Description, name: str, kind: str, times: Known, values: Known) -> Expression:
    """One with no id, which steps from row to row."""
    if (values == values[0]).all():
        return number(values[0])
    key = derived(name, kind)
    found.stored[key.value] = key
    found.functions[key.value] = inputs.Table(np.asarray(times), np.asarray(values, float), False)
    return key


def _set_amount(found: Description, name: str, rows: Rows) -> None:
    """Its latest row gives the start of a species, or at all times the amount of a fixed one."""
    rows = rows if min(rows) <= 0 else rows | {0.0: (found.initial[symbol(name)].value, False)}
    times, values, of_air = np.array([(t, *rows[t]) for t in sorted(rows)]).T
    if name not in found.integrated and not of_air.any():
        return _set_input(found, name, rows, 0)
    amount = _in_moles(found, name, "latest", times, values, of_air)
    if name in found.integrated:
        return found.store(name, amount)
    del found.stored[name], found.initial[symbol(name)]
    return found.define(name, amount)


def _in_moles(
    found: Description, name: str, kind: str, times: Known, values: Known, of_air: Known
) -> Expression:
    amount = _column(found, name, kind, times, values)
    if not of_air.any():
        return amount
    air = symbol("pressure") / (GAS * symbol("temperature"))
    is_part = apply("greater", _column(found, name, f"{kind} unit", times, of_air), ZERO)
    return amount * apply("where", is_part, air, ONE)


def _add_resets(found: Description, resets: dict[str, Rows]) -> None:
    """Two events take turns, as the number of the row turns odd and even."""
    times = np.unique([0, *(t for rows in resets.values() for t in rows if t > 0)])
    assignments = {}
    for name, rows in resets.items():
        values, of_air = np.array([rows.get(t, (np.nan, False)) for t in times.tolist()]).T
        new = _in_moles(found, name, "row", times, values, of_air)
        assignments[name] = apply("where", apply("greater_equal", new, ZERO), new, symbol(name))
    parity, half = _column(found, "", "row", times, np.arange(len(times)) % 2), number(0.5)
    found.events += [Event(apply(side, parity, half), assignments) for side in ("greater", "less")]


def _tables(box: Entries, path: Path) -> Iterator[Table]:
    sections = [fields.mapping(box, key) for key in _TABLES]
    for section in sections:
        # An older MusicBox names each file as a key, with nothing to say of it.
        named = [key for key, x in section.items() if x == {} and key.lower().endswith(".csv")]
        section.allow(("filepaths", "data", *named), "a section of conditions")
        files = [fields.beside(path, name, section, name) for name in named]
        for file in files + fields.files(path, section, "filepaths"):
            wanted = "columns such as 'time.s' and 'CONC.O3.mol m-3'"
            table = tables.parse(texts.read(file), file.name, _is_header, wanted)
            if not table.rows:
                raise ValueError(f"{file.name} must have a row of values below its header.")
            yield table
    weather = fields.mapping(box, "environmental conditions")
    weather.allow(STANDARD, "the section 'environmental conditions'")
    for name in weather.keys() & STANDARD:
        for key, value in (given := fields.mapping(weather, name)).items():
            if not key.startswith("initial value ["):
                given.allow([], f"the {name}, which needs 'initial value [unit]',")
            yield _inline(given, [f"ENV.{name}{key.removeprefix('initial value')}"], [[value]])
    for section in sections:
        data = fields.items(section, "data")
        if data and isinstance(data[0], list):
            yield _inline(section, data[0], data[1:])
            continue
        for block in (fields.as_entries(x, section) for x in data):
            block.allow(("headers", "rows"), "a table")
            yield _inline(block, fields.items(block, "headers"), fields.items(block, "rows"))


def _is_header(cells: list[str]) -> bool:
    return any(columns.kind_of(x) and ("." in x or "[" in x) for x in cells)


def _inline(owner: Entries, header: list[object], rows: list[object]) -> Table:
    texts = []
    for row in rows:
        if not isinstance(row, list) or len(row) != len(header):
            raise owner.mistake(f"each row must have the header's {len(header)} cells.", "rows")
        texts.append(["" if x is None else str(x).strip() for x in row])
    where = f"{owner.place.file}, line {owner.place.line}"
    return Table(where, [str(x).strip() for x in header], 0, texts, list(range(1, len(texts) + 1)))


def _columns(table: Table, found: Description) -> dict[str, Rows]:
    """Without a column of times, a table holds from time 0."""
    used = [i for i in range(len(table.header)) if any(row[i] not in BLANK for row in table.rows)]
    meant = {i: columns.column(table.header[i], found, table.heading(i).mistake) for i in used}
    times, series = np.zeros(len(table.rows)), dict[str, Rows]()
    for i in (i for i in used if meant[i].name == columns.TIME):
        times = table.column(i) * meant[i].unit.factor
    for i, (name, unit) in meant.items():
        if name in series:
            raise table.heading(i).mistake("another column says the same thing.")
        if name == columns.COMPUTED:
            continue
        values, rows = (
            table.column(i, np.nan) * unit.factor + unit.offset,
            series.setdefault(name, {}),
        )
        is_bad = values <= 0 if name in STANDARD else (values < 0) & (name in found.species)
        for row in np.flatnonzero(is_bad).tolist():
            rule = "above 0 in SI units" if name in STANDARD else "0 or more"
            raise table.cell(row, i).mistake(f"it must be {rule}, but is {values[row]:g}.")
        for row, (t, x) in enumerate(zip(times.tolist(), values.tolist(), strict=True)):
            if x == x and rows.setdefault(t, (x, unit.of_air))[0] != x:
                cause = f"it has two values at {t:g} s. Check the column 'time.s'."
                raise table.cell(row, i).mistake(cause)
    series.pop(columns.TIME, None)
    return series
