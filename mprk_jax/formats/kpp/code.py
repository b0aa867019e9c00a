"""Inline code as statements, whatever its language. Formulae stay text until they are needed."""

from collections.abc import Callable
from typing import NamedTuple

from mprk_jax.files.mistakes import Place

MAX_NESTING = 40
"""Of blocks, of calls and of includes."""


class Assign(NamedTuple):
    place: Place
    target: str
    value: str


class Item(NamedTuple):
    name: str
    bounds: list[str] | None
    value: str | None


class Declare(NamedTuple):
    """`is_whole` is `None` if it says nothing of the type. With no items, it is `IMPLICIT`."""

    place: Place
    items: list[Item]
    is_whole: bool | None = None
    is_constant: bool = False


class Data(NamedTuple):
    place: Place
    targets: list[str]
    values: list[str]


class If(NamedTuple):
    place: Place
    condition: str
    then: list["Statement"]
    otherwise: list["Statement"]


class Loop(NamedTuple):
    """From `first` to `last`, or to just before that if it is `open`."""

    place: Place
    name: str
    first: str
    last: str
    step: str
    body: list["Statement"]
    open: bool = False


class Jump(NamedTuple):
    """A "return", "exit", "cycle" or "stop"."""

    place: Place
    kind: str


class Call(NamedTuple):
    place: Place
    name: str
    arguments: list[str]


class Routine(NamedTuple):
    """A function, whose value is left in `result`, or with `None` a subroutine."""

    place: Place
    name: str
    arguments: list[str]
    result: str | None
    body: list["Statement"]


class Unread(NamedTuple):
    """It is refused if it is ever reached."""

    place: Place
    text: str


Statement = Assign | Declare | Data | If | Loop | Jump | Call | Routine | Unread

Include = Callable[[str, Place], list[Statement]]
"""Gives the statements of a file that is included."""


def split(text: str, mark: str = ",") -> list[str]:
    """At each `mark` outside all brackets."""
    parts, depth, start = [], 0, 0
    for i, letter in enumerate(text):
        depth += (letter in "([{") - (letter in ")]}")
        if letter == mark and not depth:
            parts.append(text[start:i].strip())
            start = i + 1
    return [*parts, text[start:].strip()] if text.strip() else []


def bracketed(text: str) -> tuple[str, str] | None:
    """What stands in the brackets with which `text` begins, and what follows them."""
    depth = 0
    for i, letter in enumerate(text := text.lstrip()):
        depth += (letter == "(") - (letter == ")")
        if not depth:
            return (text[1:i], text[i + 1 :].strip()) if i else None
    return None
