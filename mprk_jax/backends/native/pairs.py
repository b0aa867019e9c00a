"""Arithmetic with twice the digits, and series: the means of the elementary functions.

Each of those reduces its argument to a short range and sums a Taylor series there. None reads a
table or another lane, so they work on whole vectors.
"""

from collections.abc import Sequence

from mprk_jax.backends.native.numbers import Number

Pair = tuple[Number, Number]
"""A number and the error of its rounding."""

ROUNDER = 1.5 * 2.0**52
"""Adding this rounds to a whole number, and leaves that in the low bits."""

SLIGHT = 2.0**-27
"""Below this, a function that starts as `x + O(x^3)` is `x`."""


def polynomial(x: Number, coefficients: Sequence[float]) -> Number:
    """By Estrin's scheme, whose products do not wait for each other. The constant is first."""
    terms = [x.like(c) for c in coefficients]
    while len(terms) > 1:
        pairs = [x.times_plus(b, a) for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x if len(terms) > 1 else x
    return terms[0]


def exact(x: Number) -> Pair:
    return x, x.like(0)


def choose(flag: Number, a: Pair, b: Pair) -> Pair:
    return flag.where(a[0], b[0]), flag.where(a[1], b[1])


def ordered_sum(large: Number, small: Number) -> Pair:
    total = large + small
    return total, (large - total) + small


def any_sum(a: Number, b: Number) -> Pair:
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def plus(a: Pair, b: Pair) -> Pair:
    total, error = any_sum(a[0], b[0])
    return ordered_sum(total, error + (a[1] + b[1]))


def negated(a: Pair) -> Pair:
    return -a[0], -a[1]


def product(a: Number, b: Number | float) -> Pair:
    result = a * b
    return result, a.intrinsic("fma", b, -result)


def quotient(top: Pair, bottom: Pair) -> Pair:
    inverse = 1 / bottom[0]
    result = top[0] * inverse
    rest = (-result).intrinsic("fma", bottom[0], top[0]) + (top[1] - result * bottom[1])
    return result, rest * inverse


def root(a: Pair) -> Pair:
    result = a[0].intrinsic("sqrt")
    rest = (-result).intrinsic("fma", result, a[0]) + a[1]
    return result, (result > 0).where(rest / (result + result), 0)


def odd(x: Number, size: Number) -> Number:
    """An odd function of `x` that starts with slope 1, from its `size`."""
    return (abs(x) < SLIGHT).where(x, size.intrinsic("copysign", x))
