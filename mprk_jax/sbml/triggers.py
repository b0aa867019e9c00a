"""An event's trigger, which is true or false, as numbers whose roots a solver can find."""

import functools
from typing import Any, NamedTuple

from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import FALSE, ONE, TIME, TRUE, ZERO, Expression, apply, number
from mprk_jax.formulae.operations import INEQUALITIES, LOGIC, STEPS
from mprk_jax.sbml.errors import unsupported


class Instant(NamedTuple):
    """A test such as `time == 5`: the difference of its sides, and whether it flips the trigger."""

    gap: Expression
    matters: Expression


def split(
    trigger: Expression, flowing: set[Expression], event: Any
) -> tuple[Expression, list[Instant]]:
    """The trigger as it is but for single instants, and those instants.

    `flowing` are the entries of the state that change between events.
    """
    tests = [x for x in ex.nodes([trigger], _parts) if x.operation in ("equal", "not_equal")]
    usual, gaps = {}, {}
    for test in tests:
        gap = test.operands[0] - test.operands[1]
        smooth = ex.nodes([gap], lambda x: () if x.operation in STEPS else x.operands)
        if TIME not in smooth and flowing.isdisjoint(smooth):
            continue
        jumps = [x for x in smooth if x.operation in STEPS or x.operation == "fmod"]
        if TIME in ex.nodes(jumps) or not flowing.isdisjoint(ex.nodes([gap])):
            raise unsupported("a trigger with == or != on a continuously changing value", event)
        usual[test], gaps[test] = number(test.operation == "not_equal"), gap

    def given(test: Expression, value: Expression) -> Expression:
        return ex.replace([trigger], usual | {test: value})[0]

    instants = [
        Instant(gap, apply("logical_xor", given(test, TRUE), given(test, FALSE)))
        for test, gap in gaps.items()
    ]
    return ex.replace([trigger], usual)[0], instants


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
