"""A PEtab table: its columns, and the ids, choices and formulae in its cells."""

import difflib
import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from mprk_jax.files import tables
from mprk_jax.files.mistakes import suggest
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae import infix
from mprk_jax.formulae.expression import Expression, symbol

_ID = re.compile(r"[A-Za-z_]\w*", re.ASCII)


class Columns(NamedTuple):
    """The columns of one kind of table. The first that is required marks its header.

    PEtab lets a table have others, as remarks. Those that are `refused` would be more than that.
    """

    required: tuple[str, ...]
    optional: tuple[str, ...]
    refused: tuple[str, ...] = ()


class Cell(tables.Cell):
    def number_or_id(self) -> Expression:
        self.refuse_comma()
        return ex.number(self.text) if self.is_number else symbol(self.text)

    def formula(self) -> Expression:
        if not self.text or self.text.lower() == "nan":
            raise self.mistake("a formula or a number is needed, but the cell is empty.")
        self.refuse_comma()
        try:
            return infix.parse(self.text)
        except ValueError as error:
            hint = " Has it a decimal comma?" if re.search(r"\d,\d", self.text) else ""
            raise self.mistake(f"{error}{hint}") from None

    def id(self) -> str:
        if not _ID.fullmatch(self.text):
            raise self.mistake(
                f"an id is needed, of letters, digits and _, but the cell is {self.shown}."
            )
        return self.text

    def is_unset(self, known: Collection[str]) -> bool:
        """A word for nothing, such as NA, may be one of the `known` ids."""
        return self.blank and (not self.text or self.text not in known)

    def member(self, known: Collection[str], what: str) -> str:
        if self.text not in known:
            raise self.mistake(
                f"{what} is needed, but the cell is {self.shown}.{suggest(self.text, known)}"
            )
        return self.text

    def choice(self, options: Collection[str], default: str | None = None) -> str:
        if self.blank and default is not None:
            return default
        for option in options:
            if option.casefold() == self.text.casefold():
                return option
        raise self.mistake(f"one of {', '.join(options)} is needed, but the cell is {self.shown}.")

    def parts(self, known: Collection[str] = ()) -> list["Cell"]:
        """The entries of a list with semicolons between them."""
        texts = [] if self.is_unset(known) else self.text.split(";")
        return [self._replace(text=text.strip()) for text in texts]


class Row(NamedTuple):
    """A row, numbered as in a spreadsheet. A column that its table lacks has an empty cell."""

    file: str
    number: int
    texts: dict[str, str]

    def cell(self, column: str) -> Cell:
        return Cell(self.texts.get(column, ""), self.file, self.number, column)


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
    key = columns.required[0]
    table = tables.parse(text, file, lambda x: _plain(key) in map(_plain, x), f"the column {key}")
    names = _names(table.header, f"{file}, row {table.header_row}", columns)
    pairs = zip(table.numbers, table.rows, strict=True)
    rows = [Row(file, number, dict(zip(names, texts, strict=True))) for number, texts in pairs]
    for cell in (row.cell(x) for x in columns.refused if x in names for row in rows):
        if not cell.blank:
            raise cell.mistake("this column belongs to the other version of PEtab's format.")
    return rows


def _plain(name: str) -> str:
    return re.sub(r"[\s_\"]", "", name).casefold()


def _names(header: list[str], place: str, columns: Columns) -> list[str]:
    standard = {_plain(name): name for part in columns for name in part}
    respelled = {key: name for key, name in standard.items() if name not in header}
    names = [respelled.get(_plain(name), name) for name in header]
    others = [name for name in names if name not in standard.values()]
    for name in (*columns.required, *columns.optional):
        if names.count(name) > 1:
            raise ValueError(f"{place}, has the column {name} twice.")
        close = [] if name in names else difflib.get_close_matches(name, others, 1, 0.8)
        if name in columns.required and name not in names:
            hint = f" Is {close[0]!r} meant to be it?" if close else ""
            raise ValueError(f"{place}, lacks the column {name}.{hint}")
        if close and not name.lower().endswith("name"):
            raise ValueError(
                f"{place}, has the column {close[0]!r}. If it is meant to be {name}, correct it. "
                "If it is a remark, give it a name that is less like that."
            )
    return names
