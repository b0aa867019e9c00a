"""A mechanism as either reader gives it."""

import difflib
from collections.abc import Callable, Iterable
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from jaxtyping import ArrayLike

from mprk_jax.core.types import Scalar
from mprk_jax.files import access, documents
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae import infix
from mprk_jax.formulae.expression import ONE, Expression, symbol
from mprk_jax.systems.parser import Side

Input = ArrayLike | Callable[[Scalar], ArrayLike]
"""A number, or a function of time."""

MAX_BYTES = 64 * 2**20
MAX_SPECIES, MAX_REACTIONS = 20_000, 100_000
MAX_ORDER, MAX_COEFFICIENT = 8, 1e9


class Place(NamedTuple):
    file: str
    line: int

    def mistake(self, cause: str) -> ValueError:
        return ValueError(f"{self.file}, line {self.line}: {cause}")


class Branch(NamedTuple):
    products: Side
    share: Expression = ONE


class Reaction(NamedTuple):
    """Its rate is its `constant` times its reactants, of which each branch takes a share."""

    place: Place
    label: str
    reactants: Side
    branches: tuple[Branch, ...]
    constant: Expression
    """In the time, the inputs, and the `amount` of any species."""


class Description(NamedTuple):
    species: tuple[str, ...]
    fixed: dict[str, Expression | None]
    """With each one's formula in the inputs, unless its amount is in `start`."""
    start: dict[str, float]
    reactions: list[Reaction]
    defaults: dict[str, Input | None]
    """The inputs that have a default, or that may be given although no rate reads them."""
    hints: dict[str, str]
    """Why the files give no value for an input or for the `amount` of a species."""
    ignores_case: bool


def amount(name: str) -> Expression:
    """No input's name begins as this does."""
    return symbol(f"[{name}]")


def law(formula: str, **values: Expression) -> Expression:
    return ex.replace([infix.parse(formula)], {symbol(k): x for k, x in values.items()})[0]


def falloff(low: Expression, high: Expression, centre: Expression, width: Expression) -> Expression:
    """Troe's passage between the limits at low and at high pressure."""
    if ex.ZERO in (low, high):
        return ex.ZERO
    formula = "low / (1 + ratio) * centre ^ (1 / (1 + log10(ratio) ^ 2 / width))"
    return law(formula, low=low, ratio=low / high, centre=centre, width=width)


def arrhenius(a: Expression, c: Expression, ratio: Expression, b: Expression) -> Expression:
    """`a exp(c) ratio^b`, without the factors that are 1."""
    if a is ex.ZERO:
        return a
    return a * ex.apply("exp", c) * (ONE if b.value == 0 else ex.apply("power", ratio, b))


def as_coefficient(value: float, place: Place) -> Fraction:
    if not abs(value) <= MAX_COEFFICIENT:
        raise place.mistake(f"the coefficient {value:g} is past the limit of {MAX_COEFFICIENT:g}.")
    return Fraction(repr(value))


def read_text(path: Path) -> str:
    data = access.read(path, MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path.name} is larger than {MAX_BYTES >> 20} MiB, which is the limit.")
    return documents.decode(data, path.name)


def suggest(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name[:200], list(known), 1)
    return f" Did you mean {close[0]!r}?" if close else ""
