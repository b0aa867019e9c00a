"""An event's trigger, which is true or false, as numbers whose roots a solver can find."""

import functools

from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import ONE, TIME, ZERO, Expression, apply, number
from mprk_jax.formulae.operations import INEQUALITIES, LOGIC, STEPS


def meetings(trigger: Expression, flowing: set[Expression]) -> list[Expression]:
    """Its tests such as `time == 5`, which hold for an instant as their two sides pass.

    `flowing` are the entries of the state that change between events.
    """

    def moves(test: Expression) -> bool:
        smooth = ex.nodes(test.operands, lambda x: () if x.operation in STEPS else x.operands)
        return TIME in smooth or not flowing.isdisjoint(smooth)

    tests = (x for x in ex.nodes([trigger], _parts) if x.operation in ("equal", "not_equal"))
    return list(filter(moves, tests))


def edges(trigger: Expression, flowing: set[Expression]) -> list[tuple[Expression, Expression]]:
    """A truth and a margin for each part of `trigger` that jumps as time goes on.

    The window between two such jumps may be too brief to show in the trigger's own margin.
    """
    moving, found = flowing | {TIME}, []
    for x in ex.nodes([trigger]):
        if moving.isdisjoint(x.operands):
            continue
        moving.add(x)
        if x.operation in INEQUALITIES:
            found.append((x, margin(x)))
        elif x.operation in ("floor", "ceil", "trunc"):
            found.append(_wave(x, x.operands[0] - x))
        elif x.operation == "fmod":
            whole, period = x.operands
            found.append(_wave(apply("floor", (whole - x) / period + number(0.5)), x / period))
    return [x for x in found if x[0] is not trigger] if len(found) > 1 else []


def _wave(count: Expression, fraction: Expression) -> tuple[Expression, Expression]:
    """Whether `count` is even, and a smooth wave with that sign."""
    is_even = apply("equal", apply("fmod", count, number(2)), ZERO)
    height = apply("abs", fraction) * (ONE - apply("abs", fraction))
    return is_even, apply("where", is_even, height, -height)


def margin(truth: Expression) -> Expression:
    """How far `truth` is from being false: as smooth as its comparisons, and zero at a change."""

    def either(a: Expression, b: Expression) -> Expression:
        return apply("minimum", apply("maximum", a, b), -apply("minimum", a, b))

    def combine(x: Expression, below: list[Expression]) -> Expression:
        match x.operation:
            case "number":
                return ONE if x.value else -ONE
            case "logical_not":
                return -below[0]
            case "logical_and":
                return apply("minimum", *below)
            case "logical_or":
                return apply("maximum", *below)
            case "logical_xor":
                return functools.reduce(either, below)
        gap = x.operands[0] - x.operands[1]
        if x.operation in ("equal", "not_equal"):
            gap = apply("abs", gap)
        return gap if x.operation in ("greater", "greater_equal", "not_equal") else -gap

    return ex.fold([truth], _parts, combine)[0]


def _parts(truth: Expression) -> tuple[Expression, ...]:
    return truth.operands if truth.operation in LOGIC else ()
