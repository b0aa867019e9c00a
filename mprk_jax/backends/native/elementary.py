"""The elementary functions of doubles, in arithmetic that works on whole vectors.

Each reduces its argument to a short range and sums a Taylor series there. None has a branch or
a table, so a lane's result does not depend on the others.
"""

import math
from collections.abc import Sequence

import numpy as np

from mprk_jax.backends.native.code import DOUBLE, INDEX, Number

Pair = tuple[Number, Number]
"""A number and the error of its rounding, which together have twice the digits."""

_LN2 = float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33")
"""log 2 in two parts. The first is short, so that its product with an exponent is exact."""
_TWO_THIRDS = 2 / 3, 2.0**-53 / 3
_ROUNDER = 1.5 * 2.0**52
"""Adding this rounds to a whole number, and leaves that in the low bits."""
_MANTISSA, _BIAS = 52, 1023
_EXP_RANGE = 750.0
"""Beyond this, exp has overflowed or vanished."""


def _bits(x: float) -> int:
    return int(np.float64(x).view(np.int64))


def _polynomial(x: Number, coefficients: Sequence[float]) -> Number:
    """By Estrin's scheme, whose products do not wait for each other. The constant is first."""
    terms = [x.like(c) for c in coefficients]
    while len(terms) > 1:
        pairs = [x.times_plus(b, a) for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x if len(terms) > 1 else x
    return terms[0]


def _sum(large: Number, small: Number) -> Pair:
    total = large + small
    return total, (large - total) + small


def _product(a: Number, b: Number | float) -> Pair:
    product = a * b
    return product, a.intrinsic("fma", b, -product)


def _power_of_two(exponent: Number) -> Number:
    return ((exponent + _BIAS) << _MANTISSA).cast("bitcast", DOUBLE)


def exp(x: Number, correction: Number | None = None) -> Number:
    x = x.max(-_EXP_RANGE).min(_EXP_RANGE)
    rounded = x.times_plus(1 / math.log(2), _ROUNDER)
    k = rounded - _ROUNDER
    low = k * -_LN2[1] if correction is None else k.times_plus(-_LN2[1], correction)
    r = k.times_plus(-_LN2[0], x) + low
    series = _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
    exponent = rounded.cast("bitcast", INDEX) - _bits(_ROUNDER)
    half = exponent >> 1  # In two factors, as 2 ** exponent may itself be out of range.
    return (
        ((r * r).times_plus(series, r) + 1) * _power_of_two(half) * _power_of_two(exponent - half)
    )


def _split(x: Number) -> tuple[Number, Number]:
    """`(e, f)` with `x = 2 ** e * (1 + f)`, and `1 + f` within a factor of `sqrt(2)` of one."""
    subnormal, lowest = x < np.finfo(float).tiny, _bits(math.sqrt(0.5))
    bits = subnormal.where(x * 2.0**_MANTISSA, x).cast("bitcast", INDEX) + (_bits(1) - lowest)
    biased = ((bits.to(np.uint64) >> _MANTISSA) + _bits(_ROUNDER)).cast("bitcast", DOUBLE)
    e = biased - subnormal.where(x.like(_ROUNDER + _BIAS + _MANTISSA), _ROUNDER + _BIAS)
    return e, ((bits & (2**_MANTISSA - 1)) + lowest).cast("bitcast", DOUBLE) - 1


def _log_or_limit(x: Number, value: Number) -> Number:
    outside = x.equals(0).where(-math.inf, (x < 0).where(math.nan, x))
    return ((x > 0) & (x < math.inf)).where(value, outside)


def log(x: Number) -> Number:
    """With `s = f / (2 + f)`, `log(1 + f) = 2 atanh(s)`, and `2 s = f - s f`."""
    e, f = _split(x)
    s, half_square = f / (2 + f), 0.5 * f * f
    rest = (s * s).times_plus(_polynomial(s * s, [2 / n for n in range(3, 23, 2)]), half_square)
    return _log_or_limit(
        x, e.times_plus(_LN2[0], f - (half_square - s.times_plus(rest, e * _LN2[1])))
    )


def _long_log(x: Number) -> Pair:
    """The same series to 64 bits, which a power needs: exp magnifies the error 700 times."""
    e, f = _split(x)
    bottom, bottom_error = _sum(f.like(2), f)
    inverse = 1 / bottom
    s = f * inverse
    s_error = ((-s).intrinsic("fma", bottom, f) - s * bottom_error) * inverse
    square, square_error = _product(s, s)
    cube, cube_error = _product(square, s)
    cubic, cubic_error = _product(cube, _TWO_THIRDS[0])
    cubic_error += cube * _TWO_THIRDS[1] + square_error.times_plus(s, cube_error) * _TWO_THIRDS[0]
    rest = cube * square * _polynomial(square, [2 / n for n in range(5, 27, 2)])
    first, first_error = _sum(e * _LN2[0], s + s)
    second, second_error = _sum(first, cubic)
    small = s_error.times_plus(_polynomial(square, [2, 2, 2]), cubic_error)
    high, low = _sum(second, e.times_plus(_LN2[1], first_error + second_error + small) + rest)
    return _log_or_limit(x, high), low


def power(x: Number, y: Number) -> Number:
    high, low = _long_log(abs(x))
    exponent, error = _product(y, high)
    size = exp(exponent, (abs(exponent) < _EXP_RANGE).where(y.times_plus(low, error), 0))
    size = (x.equals(1) | y.equals(0) | (x.equals(-1) & y.equals(y))).where(1, size)
    whole = y.intrinsic("floor").equals(y)
    odd = whole & (0.5 * y).intrinsic("floor").differs(0.5 * y)
    signed = odd.where(size.intrinsic("copysign", x), size)
    return ((x < 0) & (x > -math.inf) & ~whole).where(math.nan, signed)
