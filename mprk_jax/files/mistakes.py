"""How a part of a file is refused."""

import difflib
from collections.abc import Iterable
from typing import NamedTuple


class Unsupported(ValueError):
    """The file uses a part of its format that cannot be simulated here."""


class Place(NamedTuple):
    file: str
    line: int

    def mistake(self, cause: str) -> ValueError:
        return ValueError(f"{self.file}, line {self.line}: {cause}")


def suggest(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name[:200], list(known), 1)
    return f" Did you mean {close[0]!r}?" if close else ""


def listed(names: Iterable[str]) -> str:
    *others, last = map(repr, names)
    return f"{', '.join(others)} and {last}" if others else last
