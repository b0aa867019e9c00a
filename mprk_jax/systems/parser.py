"""Reading reactions as people type them."""

import re
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

Side = dict[str, Fraction]


class Reaction(NamedTuple):
    reactants: Side
    products: Side


_ARROW = re.compile(r"(<=>|<-->|<->|<==>|⇌|⇋|⇄|↔|⟷|⇔)|-{1,2}>|={1,2}>|→|⟶|⇒")
_COMMENT = re.compile(r"#.*|//.*")
_COEFFICIENT = re.compile(
    r"([0-9]+\s*/\s*[0-9]+|[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE]-?[0-9]+(?=[\s*]))?"
)
_EXPONENT = re.compile(r"[eE](-?[0-9]+[^\W\d]|\+[0-9])")
_NAME = re.compile(r"[^\W\d](?:[\w'′⁺⁻]|\(\w+\)|\[\w+\]|-(?=[^\W\d])(?<=\w-))*")
_ANION = re.compile(rf"({_NAME.pattern})-(?![->\w])")
_NOTHING = ("", "0", "∅", "Ø")


class Reactions(tuple[Reaction, ...]):
    """Reactions that a reader of files has put together, and that need no parsing."""


def parse(reactions: str | Iterable[str] | Reactions) -> list[Reaction]:
    """Parse a multi-line string, or a list of lines. A reversible line gives two."""
    if isinstance(reactions, Reactions):
        return list(reactions)
    blocks = [reactions] if isinstance(reactions, str) else reactions
    if not isinstance(blocks, Iterable):
        raise TypeError(f"`reactions` must be a string or strings, but is {reactions!r}.")
    lines = []
    for block in blocks:
        if not isinstance(block, str):
            raise TypeError(f"`reactions` must hold strings, but holds {block!r}.")
        lines += block.removeprefix("\ufeff").splitlines() or [""]

    parsed, texts = [], [_COMMENT.sub("", line).strip() for line in lines]
    anions = set(_ANION.findall("\n".join(texts)))
    for number, (line, text) in enumerate(zip(lines, texts, strict=True), start=1):
        if text:
            try:
                parsed += _parse_line(text, anions)
            except ValueError as error:
                where = f"`reactions`, line {number} ({line.strip()!r})"
                raise ValueError(f"{where}: {error}.") from None
    if not parsed:
        raise ValueError("`reactions` holds no reaction.")
    return parsed


def _parse_line(text: str, anions: set[str]) -> list[Reaction]:
    arrows = list(_ARROW.finditer(text))
    if not arrows:
        raise ValueError("there is no arrow; write `->`, or `<=>` for both directions")
    if len(arrows) > 1:
        raise ValueError("there is more than one arrow; write one reaction a line")
    (arrow,) = arrows
    before, after = text[: arrow.start()], text[arrow.end() :]
    if arrow.group() == "-->" and re.search(r"\w$", before) and _is_anion(before, after, anions):
        raise ValueError("`-->` may be an arrow, or a charge and `->`; put a space before it")
    left, right = _parse_side(before), _parse_side(after)
    if not left and not right:
        raise ValueError("both sides are empty")
    forward = Reaction(left, right)
    return [forward, Reaction(right, left)] if arrow.group(1) else [forward]


def _is_anion(before: str, after: str, anions: set[str]) -> bool:
    """Whether a dash before the arrow may be a charge: other lines or terms have one."""
    if set(_NAME.findall(before)[-1:]) & anions:
        return True
    return bool(re.search(r"\w(-(?!\w)|\+\s*(\+|$))", f"{before} -> {after}"))


def _parse_side(text: str) -> Side:
    side: Side = {}
    rest = text.strip()
    if rest in _NOTHING:
        return side
    while True:
        coefficient, rest = _take_coefficient(rest)
        name, rest = _take_name(rest)
        side[name] = side.get(name, Fraction(0)) + coefficient
        if not rest:
            return side
        if rest[0] in ",;:":
            raise ValueError(f"found {rest!r}; write one reaction a line, and constants in `args`")
        if not rest.startswith("+"):
            raise ValueError(f"expected `+` after {name!r}, but found {rest!r}")
        rest = rest[1:].lstrip()


def _take_coefficient(text: str) -> tuple[Fraction, str]:
    match = _COEFFICIENT.match(text)
    if match is None:
        return Fraction(1), text
    number, rest = match.group(), text[match.end() :]
    if _EXPONENT.match(rest):
        raise ValueError(f"{text!r} is ambiguous; write `2 E + 3 A` for a sum, or `2e3 A`")
    try:
        coefficient = Fraction("".join(number.split()))
    except ZeroDivisionError:
        raise ValueError(f"the coefficient {number} divides by zero") from None
    if coefficient == 0:
        raise ValueError("a coefficient is 0; `0` stands alone, for an empty side")
    return coefficient, rest.lstrip().removeprefix("*").lstrip()


def _take_name(text: str) -> tuple[str, str]:
    """Split off a name with its charge.

    A `+` that touches a name is a charge if no species follows it: `Ca2+ + X`, `H++OH-`.
    """
    match = _NAME.match(text)
    if match is None:
        found = repr(text) if text else "nothing"
        raise ValueError(f"expected the name of a species, but found {found}")
    name, rest = match.group(), text[match.end() :]
    charge = re.match(r"-+|\++|", rest).group()  # type: ignore[union-attr]
    after = rest[len(charge) :].lstrip()
    if charge.startswith("+") and after and not after.startswith("+"):
        charge = charge[:-1]
    return name + charge, rest[len(charge) :].lstrip()
