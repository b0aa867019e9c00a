"""Exponentials, logarithms, powers and the hyperbolic functions of doubles, on whole vectors."""

import math
from collections.abc import Callable

import numpy as np

from mprk_jax.backends.native import pairs
from mprk_jax.backends.native.numbers import DOUBLE, INDEX, Number
from mprk_jax.backends.native.pairs import ROUNDER, Pair, ordered_sum, polynomial, product

_LN2 = float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33")
"""log 2 in two parts. The first is short, so that its product with an exponent is exact."""
_TWO_THIRDS = 2 / 3, 2.0**-53 / 3
_FULL_LN2 = math.log(2), 2.3190468138462996e-17
_INVERSE_LN2 = 1.4426950408889634, 2.0355273740931033e-17
_MANTISSA, _BIAS = 52, 1023
_EXP_RANGE = 750.0
"""Beyond this, exp has overflowed or vanished."""
_ONE_IS_LOST = 40.0
"""Beyond this, 1 is lost in the rounding of exp."""


def _bits(x: float) -> int:
    return int(np.float64(x).view(np.int64))


def _power_of_two(exponent: Number) -> Number:
    return ((exponent + _BIAS) << _MANTISSA).cast("bitcast", DOUBLE)


def _reduced(x: Number, correction: Number | None) -> tuple[Number, Number, Number, Number]:
    """`(k, a, b, s)` with `exp(x) = 2 ** k * (1 + r + r * r * s)`, where `r = a + b`."""
    rounded = x.times_plus(1 / math.log(2), ROUNDER)
    k = rounded - ROUNDER
    high = k.times_plus(-_LN2[0], x)
    low = k * -_LN2[1] if correction is None else k.times_plus(-_LN2[1], correction)
    series = polynomial(high + low, [1 / math.factorial(n) for n in range(2, 14)])
    return rounded.cast("bitcast", INDEX) - _bits(ROUNDER), high, low, series


def exp(x: Number, correction: Number | None = None, halved: bool = False) -> Number:
    k, high, low, series = _reduced(x.max(-_EXP_RANGE).min(_EXP_RANGE), correction)
    r, k = high + low, k - 1 if halved else k
    half = k >> 1  # In two factors, as 2 ** k may itself be out of range.
    return ((r * r).times_plus(series, r) + 1) * _power_of_two(half) * _power_of_two(k - half)


def _exp_of(exponent: Number, correction: Number) -> Number:
    return exp(exponent, (abs(exponent) < _EXP_RANGE).where(correction, 0))


def exp2(x: Number) -> Number:
    exponent, error = product(x, _FULL_LN2[0])
    return _exp_of(exponent, x.times_plus(_FULL_LN2[1], error))


def _long_expm1(x: Number) -> Pair:
    """For `x` up to `_ONE_IS_LOST`."""
    k, high, low, series = _reduced(x, None)
    (r, error), scale = ordered_sum(high, low), _power_of_two(k)
    total, total_error = ordered_sum(scale - 1, scale * r)
    return ordered_sum(total, (r * r).times_plus(series, error).times_plus(scale, total_error))


def expm1(x: Number) -> Number:
    near = _long_expm1(x.max(-_ONE_IS_LOST).min(_ONE_IS_LOST))[0]
    return x.equals(0).where(x, (x > _ONE_IS_LOST).where(exp(x), near))


def sinh(x: Number) -> Number:
    e = _long_expm1(abs(x).min(_ONE_IS_LOST))
    twice = pairs.plus(e, pairs.quotient(e, pairs.plus(e, pairs.exact(x.like(1)))))[0]
    return pairs.odd(x, (abs(x) > _ONE_IS_LOST).where(exp(abs(x), halved=True), 0.5 * twice))


def cosh(x: Number) -> Number:
    half = exp(abs(x), halved=True)
    return half + 0.25 / half


def tanh(x: Number) -> Number:
    e = _long_expm1((2 * abs(x)).min(_ONE_IS_LOST))
    bottom, error = pairs.any_sum(e[0], x.like(2))
    high, low = pairs.quotient(e, (bottom, error + e[1]))
    return (high + low).intrinsic("copysign", x)


def _split(x: Number) -> tuple[Number, Number]:
    """`(e, f)` with `x = 2 ** e * (1 + f)`, and `1 + f` within a factor of `sqrt(2)` of one."""
    subnormal, lowest = x < np.finfo(float).tiny, _bits(math.sqrt(0.5))
    bits = subnormal.where(x * 2.0**_MANTISSA, x).cast("bitcast", INDEX) + (_bits(1) - lowest)
    biased = ((bits.to(np.uint64) >> _MANTISSA) + _bits(ROUNDER)).cast("bitcast", DOUBLE)
    e = biased - subnormal.where(x.like(ROUNDER + _BIAS + _MANTISSA), ROUNDER + _BIAS)
    return e, ((bits & (2**_MANTISSA - 1)) + lowest).cast("bitcast", DOUBLE) - 1


def _log_or_limit(x: Number, value: Number) -> Number:
    outside = x.equals(0).where(-math.inf, (x < 0).where(math.nan, x))
    return ((x > 0) & (x < math.inf)).where(value, outside)


def log(x: Number, correction: Number | None = None) -> Number:
    """With `s = f / (2 + f)`, `log(1 + f) = 2 atanh(s)`, and `2 s = f - s f`."""
    e, f = _split(x)
    s, half_square = f / (2 + f), 0.5 * f * f
    rest = (s * s).times_plus(polynomial(s * s, [2 / n for n in range(3, 23, 2)]), half_square)
    low = e * _LN2[1] if correction is None else e.times_plus(_LN2[1], correction)
    return _log_or_limit(x, e.times_plus(_LN2[0], f - (half_square - s.times_plus(rest, low))))


def _log_of(x: Pair) -> Number:
    return log(x[0], x[1] / x[0])


def log1p(x: Number) -> Number:
    return x.equals(0).where(x, _log_of(pairs.any_sum(x, x.like(1))))


def _inverse_hyperbolic(x: Number, offset: int) -> Number:
    """`log(x + sqrt(x * x + offset))`."""
    other = pairs.root(pairs.plus(product(x, x), pairs.exact(x.like(offset))))
    high, low = pairs.plus(pairs.exact(x), other)
    far = x > 1 / pairs.SLIGHT
    return log(far.where(x, high), far.where(_FULL_LN2[0], low / high))


def asinh(x: Number) -> Number:
    return pairs.odd(x, _inverse_hyperbolic(abs(x), 1))


def acosh(x: Number) -> Number:
    return (x < 1).where(math.nan, _inverse_hyperbolic(x, -1))


def atanh(x: Number) -> Number:
    top, bottom = (ordered_sum(x.like(1), y) for y in (abs(x), -abs(x)))
    size = 0.5 * _log_of(pairs.quotient(top, bottom))
    return pairs.odd(x, (abs(x) > 1).where(math.nan, size))


def _long_log(x: Number) -> Pair:
    """The same series to 64 bits, which a power needs: exp magnifies the error 700 times."""
    e, f = _split(x)
    bottom, bottom_error = ordered_sum(f.like(2), f)
    inverse = 1 / bottom
    s = f * inverse
    s_error = ((-s).intrinsic("fma", bottom, f) - s * bottom_error) * inverse
    square, square_error = product(s, s)
    cube, cube_error = product(square, s)
    cubic, cubic_error = product(cube, _TWO_THIRDS[0])
    cubic_error += cube * _TWO_THIRDS[1] + square_error.times_plus(s, cube_error) * _TWO_THIRDS[0]
    rest = cube * square * polynomial(square, [2 / n for n in range(5, 27, 2)])
    first, first_error = ordered_sum(e * _LN2[0], s + s)
    second, second_error = ordered_sum(first, cubic)
    small = s_error.times_plus(polynomial(square, [2, 2, 2]), cubic_error)
    high, low = ordered_sum(
        second, e.times_plus(_LN2[1], first_error + second_error + small) + rest
    )
    return _log_or_limit(x, high), low


def _log_times(x: Number, factor: tuple[Number | float, float]) -> Pair:
    high, low = _long_log(x)
    result, error = product(high, factor[0])
    error = low.times_plus(factor[0], error)
    return result, high.times_plus(factor[1], error) if factor[1] else error


def log2(x: Number) -> Number:
    high, low = _log_times(x, _INVERSE_LN2)
    return _log_or_limit(x, high + low)


def cbrt(x: Number) -> Number:
    third = _TWO_THIRDS[0] / 2, _TWO_THIRDS[1] / 2
    return _exp_of(*_log_times(abs(x), third)).intrinsic("copysign", x)


def power(x: Number, y: Number) -> Number:
    size = _exp_of(*_log_times(abs(x), (y, 0)))
    size = (x.equals(1) | y.equals(0) | (x.equals(-1) & y.equals(y))).where(1, size)
    whole = y.intrinsic("floor").equals(y)
    odd = whole & (0.5 * y).intrinsic("floor").differs(0.5 * y)
    signed = odd.where(size.intrinsic("copysign", x), size)
    return ((x < 0) & (x > -math.inf) & ~whole).where(math.nan, signed)


FUNCTIONS: tuple[Callable[..., Number], ...] = (
    *(exp, exp2, expm1, log, log2, log1p, cbrt),
    *(sinh, cosh, tanh, asinh, acosh, atanh),
)
