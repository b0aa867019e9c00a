"""Which species a model's own equations could take below zero, as the signs of its formulae show.

A species stays non-negative if, with it at zero, no flux takes from it and no event makes it
negative, whatever the others are. What the signs do not prove counts as possible.
"""

import collections
import functools
import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import Expression
from mprk_jax.models.events import variables_in

Sign = int
NOTHING, POSITIVE, NEGATIVE, ANY, INFINITE = 0, 1, 2, 3, 5
"""A bit for each side of zero that a value may be on. The last is a positive number over zero."""

_ODD = {"sqrt", "sinh", "tanh", "arcsin", "arctan", "arcsinh", "arctanh", "floor", "ceil", "trunc"}
_NEVER_NEGATIVE = {"exp", "cosh", "arccos", "arccosh"}


class Term(NamedTuple):
    """A `factor` times some variables, which is added to others with these signs."""

    factor: Expression
    variables: Sequence[int]
    signs: Mapping[int, Sign]


def sign_of(value: float) -> Sign:
    return ANY if math.isnan(value) else POSITIVE * bool(value > 0) + NEGATIVE * bool(value < 0)


def _product(signs: Sequence[Sign]) -> Sign:
    if NOTHING in signs:
        return ANY if INFINITE in signs else NOTHING
    if ANY in signs:
        return ANY
    if signs.count(NEGATIVE) % 2:
        return NEGATIVE
    return INFINITE if INFINITE in signs else POSITIVE


def _sum(signs: Iterable[Sign]) -> Sign:
    both = functools.reduce(operator.or_, signs, NOTHING)
    return ANY if both & ANY == ANY else both


def _power(base: Sign, exponent: Sign) -> Sign:
    if exponent == NOTHING or base == POSITIVE:
        return POSITIVE
    if base not in (NOTHING, INFINITE):
        return ANY
    return {POSITIVE: base, NEGATIVE: INFINITE - base}.get(exponent, POSITIVE)


def _combined(x: Expression, below: list[Sign]) -> Sign:
    if x.is_truth or x.operation in _NEVER_NEGATIVE:
        return POSITIVE
    match x.operation:
        case "add":
            return _sum(below)
        case "subtract":
            return _sum([below[0], _product([NEGATIVE, below[1]])])
        case "negative":
            return _product([NEGATIVE, *below])
        case "multiply":
            counts = collections.Counter(zip(x.operands, below, strict=True))
            return _product([s if n % 2 or not s else POSITIVE for (_, s), n in counts.items()])
        case "divide":
            return _product(
                [below[0], {NOTHING: INFINITE, INFINITE: NOTHING}.get(below[1], below[1])]
            )
        case "power":
            return _power(*below)
        case "where":
            return _sum(below[1:]) & ANY
        case "maximum" | "minimum":
            away = NEGATIVE if x.operation == "maximum" else POSITIVE
            return _sum(below) & (ANY if all(s & away for s in below) else ANY - away)
        case "abs":
            return POSITIVE if below[0] else NOTHING
        case "fmod":
            return below[0] & ANY
    if x.operation in _ODD:
        return below[0] & ANY
    return ANY


def signs_of(roots: Iterable[Expression], inputs: Mapping[str, Sequence[Sign]]) -> list[Sign]:
    """Time counts as positive."""

    def combine(x: Expression, below: list[Sign]) -> Sign:
        if x.operation == "input":
            return POSITIVE if x is ex.TIME else inputs[x.value[0]][x.value[1]]
        return sign_of(x.value) if x.operation == "number" else _combined(x, below)

    return ex.fold(roots, ex.operands_of, combine)


def unproven(
    terms: Sequence[Term],
    settings: Sequence[tuple[int, Expression]],
    inputs: Mapping[str, Sequence[Sign]],
) -> set[int]:
    """The variables that may turn negative, with those that the input `y` says may be already.

    The `terms` move the variables, and each of the `settings` is a value that an event gives one.
    """
    y = list(inputs["y"])
    inputs = {**inputs, "y": y}
    moving, set_to, readers = (collections.defaultdict[int, list](list) for _ in range(3))
    for term in terms:
        for i in term.signs:
            moving[i].append(term)
        for i in variables_in([term.factor]).union(term.variables):
            readers[i] += term.signs
    for place, value in settings:
        set_to[place].append(value)
        for i in variables_in([value]):
            readers[i].append(place)

    def may_sink(i: int) -> bool:
        jumps, y[i] = signs_of(set_to[i], inputs), NOTHING
        factors = signs_of((x.factor for x in moving[i]), inputs)
        pairs = zip(factors, moving[i], strict=True)
        rates = [_product([s, x.signs[i], *(y[j] for j in x.variables)]) for s, x in pairs]
        return bool(_sum(jumps + rates) & NEGATIVE)

    waiting = dict.fromkeys(range(len(y)))
    while waiting:
        if y[i := waiting.popitem()[0]] != ANY:
            y[i] = ANY if may_sink(i) else POSITIVE
            waiting |= dict.fromkeys(readers[i] if y[i] == ANY else ())
    return {i for i, sign in enumerate(y) if sign == ANY}
