"""A table as it was saved, in cells that know their file, row and column."""

import contextlib
import csv
import io
import itertools
import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

MAX_TITLE = 100
"""The header is looked for in so many rows."""

BLANK = frozenset(("", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None"))

_FROM_R = "From R, save it with `row.names = FALSE`."

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[\d.]*,[\d,.]+(e[+-]?\d+)?", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"(?m)^[+-]?(?![1-9]\d{0,2},\d{3}$)\d*,\d+([eE][+-]?\d+)?$")
_DECIMAL_POINT = re.compile(r"(?m)^[+-]?\d*\.\d+([eE][+-]?\d+)?$")


class Cell(NamedTuple):
    text: str
    file: str
    row: int
    column: str

    def mistake(self, cause: str) -> ValueError:
        return ValueError(f"{self.file}, row {self.row}, column {self.column}: {cause}")

    @property
    def blank(self) -> bool:
        return self.text in BLANK

    @property
    def is_number(self) -> bool:
        return bool(_NUMBER.fullmatch(self.text))

    @property
    def shown(self) -> str:
        return repr(self.text[:80]) if self.text else "empty"

    def refuse_comma(self) -> None:
        if _GROUPED.fullmatch(self.text):
            raise self.mistake(
                f"{self.text!r} may have a decimal comma, or one between thousands. Save the table "
                "with a decimal point and no other mark, as in 1234.5."
            )

    def number(self, default: float | None = None, *, finite: bool = True) -> float:
        if self.blank and default is not None:
            return default
        if not self.is_number:
            self.refuse_comma()
            raise self.mistake(f"a number is needed, but the cell is {self.shown}.")
        if finite and math.isinf(float(self.text)):
            raise self.mistake(f"the number must be finite, but is {self.text}.")
        return float(self.text)


class Table(NamedTuple):
    """Its rows are as long as its header, and have their `numbers` as in a spreadsheet."""

    file: str
    header: list[str]
    header_row: int
    rows: list[list[str]]
    numbers: list[int]

    def cell(self, row: int, column: int) -> Cell:
        return Cell(self.rows[row][column], self.file, self.numbers[row], self.header[column])

    def heading(self, column: int) -> Cell:
        return Cell(self.header[column], self.file, self.header_row, self.header[column])

    def column(self, column: int, default: float | None = None) -> Float[np.ndarray, " rows"]:
        """Its finite numbers, with the `default` for an empty cell."""
        texts = [row[column] for row in self.rows]
        known = {x: float(x) for x in set(texts) if _NUMBER.fullmatch(x)}
        values = np.array([known.get(x, math.nan) for x in texts], float)
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            values[row] = self.cell(row, column).number(default)
        return values


def parse(
    text: str, file: str, is_header: Callable[[list[str]], bool], wanted: str, delimiters: str = ""
) -> Table:
    """The table from the first row that `is_header`, which a message describes as `wanted`.

    Tabs, semicolons or commas part the cells, or else one of the further `delimiters`.
    """
    lines, titles = io.StringIO(text).readlines(), list[tuple[int, str]]()
    for start, line in enumerate(lines[:MAX_TITLE]):
        delimiter = _delimiter(line, "\t;," + delimiters)
        header = next(_records([line], delimiter, file, start))[1]
        if is_header(header):
            break
        titles += [(start + 1, line)] * any(header)
    else:
        if not titles:
            raise ValueError(f"{file} is empty, but must be a table with {wanted}.")
        number, line = titles[0]
        raise ValueError(f"{file} has no header with {wanted}. Row {number} is {line[:120]!r}.")
    for number, line in titles:
        cells = next(_records([line], delimiter, file, number - 1))[1]
        if sum(map(bool, cells)) >= max(2, sum(map(bool, header)) / 2) and any(
            map(_NUMBER.fullmatch, cells)
        ):
            raise ValueError(f"{file}, row {number}, holds data, but stands above the header.")
    records = list(_records(lines[start + 1 :], delimiter, file, start + 1))
    shapes = {(len(x), lines[number - 1][:1]) for number, x in records if any(x)}
    if shapes == {(len(header) + 1, '"')} and lines[start].startswith('"'):
        header = ["", *header]  # R's `write.table` gives its row names no heading.
    table = _rectangular(Table(file, header, start + 1, [], []), records, delimiter)
    return table if delimiter == "," else _with_points(table)


def _delimiter(line: str, candidates: str) -> str:
    sniffer = csv.Sniffer()
    sniffer.preferred = list(candidates)
    with contextlib.suppress(csv.Error):
        return sniffer.sniff(re.sub(r"[\"']", "", line[:10_000]), candidates).delimiter
    return "\t"  # There is one column.


def _records(
    lines: list[str], delimiter: str, file: str, number: int
) -> Iterator[tuple[int, list[str]]]:
    lines = [line.strip().replace("\t", " ") for line in lines] if delimiter == " " else lines
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for number, texts in enumerate(reader, number + 1):  # noqa: B020
            if "\n" in "".join(texts) and any(delimiter in x.partition("\n")[2] for x in texts):
                raise ValueError(f'{file}, row {number}, opens a quote (") and does not close it.')
            yield number, [text.strip() for text in texts]
    except csv.Error as error:
        raise ValueError(f"{file}, row {number + 1}, cannot be read: {error}.") from None


def _rectangular(table: Table, records: list[tuple[int, list[str]]], delimiter: str) -> Table:
    """With the `records` that hold anything, and only the columns that have a heading."""
    file, header, width = table.file, table.header, len(table.header)
    kept, seen = [i for i, name in enumerate(header) if name], set[str]()
    for name in filter(None, header):
        if name in seen:
            raise ValueError(f"{file}, row {table.header_row}, has the column {name} twice.")
        seen.add(name)
    for number, texts in records:
        if not any(texts):
            continue
        # Even an empty cell too many may come of a list or a number that was split in two.
        if len(texts) > width and delimiter != "\t":
            raise ValueError(
                f"{file}, row {number}, has {len(texts)} cells, but the header has {width}. "
                f"They are separated by {delimiter!r}, so a list, a formula or a decimal comma "
                f"with that mark needs quotes, or tabs as separators. {_FROM_R}"
            )
        if len(texts) <= kept[-1] and delimiter != "\t":  # Editors strip tabs from a line's end.
            raise ValueError(
                f"{file}, row {number}, has {len(texts)} cells, but the header has {width}. Is it "
                "cut short?"
            )
        if len(texts) != width or len(kept) != width:
            for place, (name, text) in enumerate(itertools.zip_longest(header, texts)):
                if place and text and not name:  # The first may be the index that pandas writes.
                    cell = Cell(text, file, number, str(place + 1))
                    raise cell.mistake(f"{text!r} stands in a column with no heading. {_FROM_R}")
            texts = [texts[i] if i < len(texts) else "" for i in kept]
        table.rows.append(texts)
        table.numbers.append(number)
    return table._replace(header=[header[i] for i in kept])


def _with_points(table: Table) -> Table:
    """Commas are decimal if some number shows that, and none has a decimal point."""
    cells = "\n".join(x for row in table.rows for x in row).replace(";", "\n")
    if "," not in cells or not _DECIMAL_COMMA.search(cells) or _DECIMAL_POINT.search(cells):
        return table
    comma = re.compile(r"(^|;)(\s*[+-]?\d*),(?=\d+([eE][+-]?\d+)?\s*(;|$))")
    return table._replace(rows=[[comma.sub(r"\1\2.", x) for x in row] for row in table.rows])
