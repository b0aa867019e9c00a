"""A PEtab table as it was saved, in cells that know their file, row and column."""

import csv
import difflib
import io
import math
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from mprk_jax.formulae import expression as ex
from mprk_jax.formulae import infix
from mprk_jax.formulae.expression import Expression, symbol

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)
_COMMA = re.compile(r"[+-]?[\d.]*,[\d,.]+(e[+-]?\d+)?", re.IGNORECASE)
_ID = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_BLANK = ("", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "NULL", "null")


class Columns(NamedTuple):
    """The columns of one kind of table. The first that is required marks its header."""

    required: tuple[str, ...]
    optional: tuple[str, ...]


class Cell(NamedTuple):
    text: str
    file: str
    row: int
    column: str

    def mistake(self, cause: str) -> ValueError:
        return ValueError(f"{self.file}, row {self.row}, column {self.column}: {cause}")

    @property
    def blank(self) -> bool:
        return self.text in _BLANK

    @property
    def is_number(self) -> bool:
        return bool(_NUMBER.fullmatch(self.text))

    def refuse_decimal_comma(self) -> None:
        if _COMMA.fullmatch(self.text):
            raise self.mistake(
                f"{self.text!r} has a decimal comma, or one between thousands. Save the table "
                "with a decimal point and no other mark, as in 1234.5."
            )

    def number(self, default: float | None = None, *, finite: bool = True) -> float:
        if self.blank and default is not None:
            return default
        self.refuse_decimal_comma()
        if not self.is_number:
            raise self.mistake(f"a number is needed, but the cell is {self._shown}.")
        if finite and math.isinf(float(self.text)):
            raise self.mistake(f"the number must be finite, but is {self.text}.")
        return float(self.text)

    def number_or_id(self) -> Expression:
        self.refuse_decimal_comma()
        return ex.number(self.text) if self.is_number else symbol(self.text)

    def formula(self) -> Expression:
        if not self.text or self.text.lower() == "nan":
            raise self.mistake("a formula or a number is needed, but the cell is empty.")
        self.refuse_decimal_comma()
        try:
            return infix.parse(self.text)
        except ValueError as error:
            hint = " Has it a decimal comma?" if re.search(r"\d,\d", self.text) else ""
            raise self.mistake(f"{error}{hint}") from None

    def id(self) -> str:
        if not _ID.fullmatch(self.text):
            raise self.mistake(
                f"an id is needed, of letters, digits and _, but the cell is {self._shown}."
            )
        return self.text

    def member(self, known: Collection[str], what: str) -> str:
        if self.text not in known:
            raise self.mistake(
                f"{what} is needed, but the cell is {self._shown}.{suggest(self.text, known)}"
            )
        return self.text

    def choice(self, options: Collection[str], default: str | None = None) -> str:
        if self.blank and default is not None:
            return default
        for option in options:
            if option.casefold() == self.text.casefold():
                return option
        raise self.mistake(f"one of {', '.join(options)} is needed, but the cell is {self._shown}.")

    def parts(self) -> list["Cell"]:
        """The entries of a list with semicolons between them."""
        texts = [] if self.blank else self.text.split(";")
        return [self._replace(text=text.strip()) for text in texts]

    @property
    def _shown(self) -> str:
        return repr(self.text[:80]) if self.text else "empty"


class Row(NamedTuple):
    """A row, numbered as in a spreadsheet. A column that its table lacks has an empty cell."""

    file: str
    number: int
    texts: dict[str, str]

    def cell(self, column: str) -> Cell:
        return Cell(self.texts.get(column, ""), self.file, self.number, column)


def suggest(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, list(known), 1, 0.75)
    return f" Did you mean {close[0]!r}?" if close else ""


def by_id(rows: Iterable[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        first = found.setdefault(row.cell(column).id(), row)
        if first is not row:
            raise row.cell(column).mistake(
                f"{row.texts[column]!r} is already in row {first.number} of {first.file}."
            )
    return found


def parse(text: str, file: str, columns: Columns) -> list[Row]:
    """The rows below the header, whose delimiter may be a tab, a semicolon or a comma."""
    lines = io.StringIO(text, newline=None).readlines()
    start, delimiter = _find_header(lines, file, columns.required[0])
    (_, header), *records = _records(lines, start, delimiter, file)
    names = _names(header, f"{file}, row {start + 1}", columns)
    rows = []
    for number, texts in records:
        if not any(texts):
            continue
        # Even an empty cell too many may come of a list or a number that was split in two.
        if len(texts) > len(names) and delimiter != "\t":
            raise ValueError(
                f"{file}, row {number}, has {len(texts)} cells, but the header has {len(names)}. "
                f"They are separated by {delimiter!r}, so a list, a formula or a decimal comma "
                "with that mark needs quotes. Or save the table with tabs."
            )
        for place, text in enumerate(texts[1:], 1):
            if text and not any(names[place : place + 1]):
                cell = Cell(text, file, number, str(place + 1))
                raise cell.mistake(f"{text!r} stands in a column with no heading.")
        rows.append(Row(file, number, {k: x for k, x in zip(names, texts, strict=False) if k}))
    return rows


def _plain(name: str) -> str:
    return re.sub(r"[\s_\"]", "", name).casefold()


def _find_header(lines: Sequence[str], file: str, key: str) -> tuple[int, str]:
    for start, line in enumerate(lines):
        for delimiter in "\t;,":
            if _plain(key) in map(_plain, line.split(delimiter)):
                return start, delimiter
    first = next((line.strip() for line in lines if line.strip()), None)
    if first is None:
        raise ValueError(f"{file} is empty, but must be a table with the column {key}.")
    raise ValueError(
        f"{file} has no column {key} in a header with tabs between its cells. Its first row is "
        f"{first[:120]!r}."
    )


def _records(
    lines: Sequence[str], start: int, delimiter: str, file: str
) -> Iterator[tuple[int, list[str]]]:
    reader, number = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True), start
    try:
        for number, texts in enumerate(reader, start + 1):
            if any(delimiter in text.partition("\n")[2] for text in texts):
                raise ValueError(f'{file}, row {number}, opens a quote (") and does not close it.')
            yield number, [text.strip() for text in texts]
    except csv.Error as error:
        raise ValueError(f"{file}, row {number + 1}, cannot be read: {error}.") from None


def _names(header: Sequence[str], place: str, columns: Columns) -> list[str]:
    standard = {_plain(name): name for name in (*columns.required, *columns.optional)}
    respelled = {key: name for key, name in standard.items() if name not in header}
    names = [respelled.get(_plain(name), name) for name in header]
    for i, name in enumerate(names):
        if name and name in names[:i]:
            raise ValueError(f"{place}, has the column {name} twice.")
    others = [name for name in names if name not in standard.values()]
    for name in standard.values():
        close = [] if name in names else difflib.get_close_matches(name, others, 1, 0.8)
        if name in columns.required and name not in names:
            hint = f" Is {close[0]!r} meant to be it?" if close else ""
            raise ValueError(f"{place}, lacks the column {name}.{hint}")
        if close:
            warnings.warn(
                f"{place}, has the column {close[0]!r}, which is not read as {name}.", stacklevel=2
            )
    return names
