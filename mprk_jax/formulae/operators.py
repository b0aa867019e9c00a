"""The operators and functions of MathML, which the other kinds of formula borrow from."""

import itertools
import math
from collections.abc import Callable, Container, Sequence

from mprk_jax.formulae.expression import (
    FALSE,
    ONE,
    TRUE,
    ZERO,
    Expression,
    apply,
    fold,
    number,
    operands_of,
    rebuild,
)

Operator = tuple[Container[int], Callable[..., Expression]]
"""The numbers of operands that it takes, and how to build it."""


def check_count(name: str, x: list[Expression], counts: Container[int], where: str) -> None:
    if len(x) not in counts:
        raise ValueError(f"`{name}` cannot take {len(x)} arguments, as it does in the {where}.")


def _piecewise(*x: Expression) -> Expression:
    """The first piece that holds, or the last operand, or else NaN."""
    pieces, left = [], TRUE
    for value, condition in zip(x[::2], x[1::2], strict=False):
        chosen = condition if left is TRUE else apply("logical_and", left, condition)
        pieces.append((condition, _guard(value, chosen)))
        missed = apply("logical_not", condition)
        left = missed if left is TRUE else apply("logical_and", left, missed)
    result = _guard(x[-1], left) if len(x) % 2 else number(math.nan)
    for condition, value in reversed(pieces):
        result = apply("where", condition, value, result)
    return result


_PARTIAL = {"divide", "power", "sqrt", "exp", "log", "log10", "arcsin", "arccos", "arccosh"}
_PARTIAL |= {"arctanh", "sinh", "cosh", "fmod", "factorial"}


def _guard(piece: Expression, chosen: Expression) -> Expression:
    """Keep a piece finite while it is not `chosen`: a NaN there would reach the gradient."""

    def combine(x: Expression, below: list[Expression]) -> Expression:
        if x.operation in _PARTIAL:
            idle = number(2 if x.operation == "arccosh" else 0.5)
            for i in [1] if x.operation in ("divide", "fmod") else [0]:
                if below[i].operation != "number":
                    below[i] = apply("where", chosen, below[i], idle)
        return rebuild(x, below)

    def children(x: Expression) -> Sequence[Expression]:
        return () if x.is_truth else operands_of(x)

    return fold([piece], children, lambda x, below: combine(x, below) if below else x)[0]


def _chain(operation: str) -> Callable[..., Expression]:
    """A comparison of any number of operands, each with the next."""

    def build(*x: Expression) -> Expression:
        return _all(*(apply(operation, a, b) for a, b in itertools.pairwise(x)))

    return build


def _logic(operation: str, empty: Expression) -> Callable[..., Expression]:
    return lambda *x: x[0] if len(x) == 1 and x[0].is_truth else apply(operation, *x or [empty])


def _plain(operation: str) -> Callable[..., Expression]:
    return lambda *x: apply(operation, *x)


def _log(*x: Expression) -> Expression:
    if len(x) == 1 or x[0].value == 10:
        return apply("log10", x[-1])
    return apply("log", x[1]) / apply("log", x[0])


def _root(*x: Expression) -> Expression:
    if len(x) == 1 or x[0].value == 2:
        return apply("sqrt", x[-1])
    degree, base = x
    is_odd = apply("equal", apply("abs", apply("fmod", degree, number(2))), ONE)
    sign = apply("where", _all(is_odd, apply("less", base, ZERO)), -ONE, ONE)
    return sign * apply("power", sign * base, ONE / degree)


_all = _logic("logical_and", TRUE)
_ANY, _SOME = range(2**31), range(1, 2**31)
OPERATORS: dict[str, Operator] = {
    "PLUS": (_ANY, _plain("add")),
    "TIMES": (_ANY, _plain("multiply")),
    "MINUS": ((1, 2), lambda *x: -x[0] if len(x) == 1 else x[0] - x[1]),
    "DIVIDE": ((2,), _plain("divide")),
    "POWER": ((2,), _plain("power")),
    "FUNCTION_POWER": ((2,), _plain("power")),
    "FUNCTION_ROOT": ((1, 2), _root),
    "FUNCTION_LOG": ((1, 2), _log),
    "FUNCTION_LN": ((1,), _plain("log")),
    "FUNCTION_CEILING": ((1,), _plain("ceil")),
    "FUNCTION_MAX": (_SOME, _plain("maximum")),
    "FUNCTION_MIN": (_SOME, _plain("minimum")),
    "FUNCTION_REM": ((2,), _plain("fmod")),
    "FUNCTION_QUOTIENT": ((2,), lambda a, b: apply("trunc", a / b)),
    "FUNCTION_PIECEWISE": (_ANY, _piecewise),
    "LOGICAL_AND": (_ANY, _all),
    "LOGICAL_OR": (_ANY, _logic("logical_or", FALSE)),
    "LOGICAL_XOR": (_ANY, _logic("logical_xor", FALSE)),
    "LOGICAL_NOT": ((1,), _plain("logical_not")),
    "LOGICAL_IMPLIES": ((2,), lambda a, b: apply("logical_or", apply("logical_not", a), b)),
    "RELATIONAL_EQ": (_SOME, _chain("equal")),
    "RELATIONAL_NEQ": ((2,), _plain("not_equal")),
    "RELATIONAL_LT": (_SOME, _chain("less")),
    "RELATIONAL_LEQ": (_SOME, _chain("less_equal")),
    "RELATIONAL_GT": (_SOME, _chain("greater")),
    "RELATIONAL_GEQ": (_SOME, _chain("greater_equal")),
}
"""By the names that libsbml gives them."""


def _add_functions() -> None:
    def add(name: str, build: Callable[..., Expression]) -> None:
        OPERATORS[f"FUNCTION_{name.upper()}"] = (1,), build

    for name in ("abs", "exp", "floor", "factorial"):
        add(name, _plain(name))
    reciprocals = {"sin": "csc", "cos": "sec", "tan": "cot"}
    for (name, other), h in itertools.product(reciprocals.items(), ("", "h")):
        direct, inverse = _plain(name + h), _plain(f"arc{name}{h}")
        add(name + h, direct)
        add(f"arc{name}{h}", inverse)
        add(other + h, lambda x, f=direct: ONE / f(x))
        add(f"arc{other}{h}", lambda x, f=inverse: f(ONE / x))


_add_functions()
