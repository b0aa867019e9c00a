"""What is constant in a formula is worked out once, before the solve.

It also leaves few forms: `cell * k * (A / cell) * (B / cell)` becomes `coefficient * A * B`.
"""

from collections.abc import Iterable

from mprk_jax.formulae.expression import (
    ONE,
    Expression,
    apply,
    as_number,
    as_truth,
    entry,
    fold,
    rebuild,
)
from mprk_jax.formulae.operations import STEPS

_MAX_FACTORS = 16
Part = tuple[Expression, bool]
"""An expression, and whether its rounding must be kept, as inside `floor` or a comparison."""


class Coefficients:
    """Collects the constant parts of formulae, which then read them from the input `args`."""

    def __init__(self) -> None:
        self.places: dict[Expression, int] = {}
        self._varies: dict[Expression, bool] = {}

    def extract(self, roots: Iterable[Expression], exact: bool = False) -> list[Expression]:
        """`roots` in terms of `t`, `y` and `args`. Unless `exact`, products are rearranged."""
        merged = fold([(x, exact) for x in roots], _parts, self._merge)
        return fold(merged, lambda x: x.operands if self.varies(x) else (), self._read)

    def varies(self, x: Expression) -> bool:
        if x not in self._varies:
            fold([x], lambda x: x.operands, _varies, self._varies)
        return self._varies[x]

    def _merge(self, part: Part, below: list[Expression]) -> Expression:
        x, exact = part
        if exact or not any(map(self.varies, below)):
            return rebuild(x, below)
        if x.operation == "divide" and not self.varies(below[1]):
            below = [below[0], ONE / below[1]]
        elif x.operation != "multiply":
            return rebuild(x, below)
        factors = [factor for y in below for factor in self._factors(y)]
        constant = apply("multiply", *(y for y in factors if not self.varies(y)))
        varying = sorted(filter(self.varies, factors), key=lambda y: y.form)
        return apply("multiply", constant, *varying)

    def _factors(self, x: Expression) -> tuple[Expression, ...]:
        opens = x.operation == "multiply" and len(x.operands) < _MAX_FACTORS and self.varies(x)
        return x.operands if opens else (x,)

    def _read(self, x: Expression, below: list[Expression]) -> Expression:
        if self.varies(x):
            return rebuild(x, below)
        if x.operation == "number":
            return x
        value = entry("args", self.places.setdefault(as_number(x), len(self.places)))
        return as_truth(value) if x.is_truth else value


def _parts(part: Part) -> list[Part]:
    x, exact = part
    return [(y, exact or x.operation in STEPS or x.operation == "fmod") for y in x.operands]


def _varies(x: Expression, below: list[bool]) -> bool:
    return x.value[0] != "constants" if x.operation == "input" else any(below)
