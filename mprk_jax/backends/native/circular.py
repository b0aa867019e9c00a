"""The circular functions of doubles and their inverses, on whole vectors."""

import math
from collections.abc import Callable

from mprk_jax.backends.native import pairs
from mprk_jax.backends.native.numbers import DOUBLE, INDEX, Number
from mprk_jax.backends.native.pairs import Pair, polynomial
from mprk_jax.backends.native.reducing import HALF_PI, less_quarter_turns

_RESCALED = 2.0**500
"""Sides of an angle that are further from 1 than this are brought nearer."""


def _sine_and_cosine(x: Number, quarters: int) -> tuple[Pair, Pair, Number]:
    """Those of `x` and so many quarter turns, up to the sign; and the quadrant."""
    (r, error), quadrant = less_quarter_turns(x)
    quadrant += quarters
    square, square_error = pairs.product(r, r)
    sines, cosines = (
        polynomial(square, [(-1) ** (n // 2) / math.factorial(n) for n in range(first, 20, 2)])
        for first in (3, 4)
    )
    head, tail = pairs.ordered_sum(x.like(1), -0.5 * square)
    sine = pairs.ordered_sum(r, (r * square).times_plus(sines, error * head))
    tail = (square * square).times_plus(cosines, tail - r.times_plus(error, 0.5 * square_error))
    cosine, swapped = pairs.ordered_sum(head, tail), (quadrant & 1).differs(0)
    return pairs.choose(swapped, cosine, sine), pairs.choose(swapped, sine, cosine), quadrant


def _shifted_sine(x: Number, quarters: int) -> Number:
    (size, _), _, quadrant = _sine_and_cosine(x, quarters)
    return (quadrant & 2).differs(0).where(-size, size)


def sin(x: Number) -> Number:
    return x.equals(0).where(x, _shifted_sine(x, 0))


def cos(x: Number) -> Number:
    return _shifted_sine(x, 1)


def tan(x: Number) -> Number:
    sine, cosine, quadrant = _sine_and_cosine(x, 0)
    high, low = pairs.quotient(sine, cosine)
    signed = (quadrant & 1).differs(0).where(-(high + low), high + low)
    return (abs(x) < pairs.SLIGHT).where(x, signed)


def _angle(rise: Pair, run: Pair, backwards: Number | None = None) -> Number:
    """That of a point in the first quadrant, or `backwards` of its mirror image in the second."""
    steep = rise[0] > run[0]
    short, long = pairs.choose(steep, run, rise), pairs.choose(steep, rise, run)
    diagonal = short[0] > math.tan(math.pi / 8) * long[0]
    z, error = pairs.quotient(
        pairs.choose(diagonal, pairs.plus(short, pairs.negated(long)), short),
        pairs.choose(diagonal, pairs.plus(short, long), long),
    )
    series = polynomial(z * z, [(-1) ** (n // 2) / n for n in range(3, 45, 2)])
    rest = pairs.ordered_sum(z, (z * z).times_plus(z.times_plus(series, -error), error))
    eighths, falls = diagonal.where(1, steep.where(z.like(2), 0)), steep
    if backwards is not None:
        eighths, falls = backwards.where(4 - eighths, eighths), steep ^ backwards
    base = eighths * (HALF_PI[0] / 2), eighths * (HALF_PI[1] / 2)
    return pairs.plus(base, pairs.choose(falls, pairs.negated(rest), rest))[0]


def _other_side(x: Number) -> Pair:
    return pairs.root(pairs.plus(pairs.exact(x.like(1)), pairs.product(x, -x)))


def asin(x: Number) -> Number:
    return pairs.odd(x, _angle(pairs.exact(abs(x)), _other_side(x)))


def acos(x: Number) -> Number:
    return _angle(_other_side(x), pairs.exact(abs(x)), x < 0)


def atan(x: Number) -> Number:
    return pairs.odd(x, _angle(pairs.exact(abs(x).min(_RESCALED)), pairs.exact(x.like(1))))


def atan2(y: Number, x: Number) -> Number:
    larger = abs(y).max(abs(x))
    scale = (larger > _RESCALED).where(1 / _RESCALED, (larger < 1).where(x.like(_RESCALED), 1))
    rise, run = (
        larger.equals(math.inf).where(side.equals(math.inf).to(DOUBLE), side * scale)
        for side in (abs(y), abs(x))
    )
    backwards = x.cast("bitcast", INDEX) < 0
    size = _angle(pairs.exact(rise), pairs.exact(larger.equals(0).where(1, run)), backwards)
    return size.intrinsic("copysign", y)


FUNCTIONS: tuple[Callable[..., Number], ...] = sin, cos, tan, asin, acos, atan, atan2
