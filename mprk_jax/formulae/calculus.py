"""Derivatives of expressions, and linear equations in them."""

import math
from collections.abc import Callable, Mapping, Sequence

from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import ONE, ZERO, Expression, apply, number
from mprk_jax.formulae.operations import STEPS


def _root(x: Expression) -> Expression:
    return apply("sqrt", x)


_SLOPES: dict[str, Callable[[Expression, Expression], Expression]] = {
    "negative": lambda x, f: -ONE,
    "abs": lambda x, f: apply("where", apply("less", x, ZERO), -ONE, ONE),
    "sqrt": lambda x, f: number(0.5) / f,
    "exp": lambda x, f: f,
    "log": lambda x, f: ONE / x,
    "log10": lambda x, f: number(1 / math.log(10)) / x,
    "sin": lambda x, f: apply("cos", x),
    "cos": lambda x, f: -apply("sin", x),
    "tan": lambda x, f: ONE + f * f,
    "sinh": lambda x, f: apply("cosh", x),
    "cosh": lambda x, f: apply("sinh", x),
    "tanh": lambda x, f: ONE - f * f,
    "arcsin": lambda x, f: ONE / _root(ONE - x * x),
    "arccos": lambda x, f: -ONE / _root(ONE - x * x),
    "arctan": lambda x, f: ONE / (ONE + x * x),
    "arcsinh": lambda x, f: ONE / _root(x * x + ONE),
    "arccosh": lambda x, f: ONE / _root(x * x - ONE),
    "arctanh": lambda x, f: ONE / (ONE - x * x),
    "factorial": lambda x, f: ZERO,  # It is for whole numbers.
}
"""For a function of one operand `x` whose value is `f`."""


def times(*factors: Expression) -> Expression:
    return ZERO if ZERO in factors else apply("multiply", *factors)


def minus(a: Expression, b: Expression) -> Expression:
    return a if b is ZERO else a - b


def derivatives(
    roots: Sequence[Expression], rates: Mapping[Expression, Expression]
) -> list[Expression]:
    """How `roots` change if some leaves change at these `rates`."""
    return ex.fold(roots, ex.operands_of, _derivative, dict(rates))


def _derivative(f: Expression, slopes: list[Expression]) -> Expression:
    x = f.operands
    if f.operation in STEPS or all(slope is ZERO for slope in slopes):
        return ZERO
    match f.operation:
        case "add":
            return apply("add", *slopes)
        case "subtract":
            return minus(*slopes)
        case "multiply":
            return apply("add", *(times(s, *x[:i], *x[i + 1 :]) for i, s in enumerate(slopes)))
        case "divide":
            return minus(slopes[0], times(f, slopes[1])) / x[1]
        case "power":
            of_base = times(slopes[0], x[1], apply("power", x[0], x[1] - ONE))
            return of_base + times(slopes[1], f, apply("log", x[0]))
        case "where":
            return apply("where", x[0], *slopes[1:])
        case "fmod":
            return minus(slopes[0], times(slopes[1], apply("trunc", x[0] / x[1])))
        case "minimum" | "maximum":
            chosen = slopes[0]
            for operand, slope in zip(x[1:], slopes[1:], strict=True):
                chosen = apply("where", apply("equal", operand, f), slope, chosen)
            return chosen
    return times(slopes[0], _SLOPES[f.operation](x[0], f))


def solve_linear(
    columns: Sequence[Sequence[Expression]], right: Sequence[Expression]
) -> list[Expression]:
    """By Gauss and Jordan's elimination, with the largest entry as each pivot."""
    rows = [list(row) for row in zip(*columns, right, strict=True)]
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            swap = apply("greater", apply("abs", rows[i][k]), apply("abs", rows[k][k]))
            pairs = list(zip(rows[k], rows[i], strict=True))
            rows[k] = [apply("where", swap, b, a) for a, b in pairs]
            rows[i] = [apply("where", swap, a, b) for a, b in pairs]
        pivot = [x / rows[k][k] for x in rows[k]]
        rows = [
            [minus(x, times(row[k], p)) for x, p in zip(row, pivot, strict=True)] for row in rows
        ]
        rows[k] = pivot
    return [row[-1] for row in rows]
