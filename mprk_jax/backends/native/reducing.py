"""Taking whole multiples from a double with no loss of digits, on whole vectors."""

import functools
import math

from mprk_jax.backends.native import pairs
from mprk_jax.backends.native.code import Variable
from mprk_jax.backends.native.numbers import DOUBLE, INDEX, Number, in_each_lane
from mprk_jax.backends.native.pairs import ROUNDER, Pair

HALF_PI = math.pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33
"""In three parts, which serve up to `_FAR`."""
_FAR = 2.0**30

_DIGIT, _PLACES = 48, 190
"""In bits. No double is within 2 ** -62 of a multiple of pi / 2, so three such digits suffice."""

_LARGEST_QUOTIENT = 2.0**50


def remainder(a: Number, b: Number) -> Number:
    """C's `fmod`, by long division."""
    code, divisor = a.code, abs(b)
    rest, step = Variable(code, DOUBLE, a.lanes), Variable(code, DOUBLE, a.lanes)
    rest.set(((abs(a) < math.inf) & (divisor > 0)).where(abs(a), math.nan))

    def is_short() -> Number:
        return step.get() * _LARGEST_QUOTIENT < rest.get()

    with code.repeat(lambda: rest.get() >= divisor):
        step.set(divisor)
        with code.repeat(is_short):
            step.set(step.get() * is_short().where(a.like(_LARGEST_QUOTIENT), 1))
        old, unit = rest.get(), step.get()
        new = (-(old / unit).intrinsic("floor")).intrinsic("fma", unit, old)
        rest.set((old >= divisor).where((new < 0).where(new + unit, new), old))
    return rest.get().intrinsic("copysign", a)


def less_quarter_turns(x: Number) -> tuple[Pair, Number]:
    """`x` less the nearest multiple of pi / 2, and which multiple that is, modulo 4."""
    code, far = x.code, (abs(x) > _FAR) & (abs(x) < math.inf)
    near = _near(x)
    results = [Variable(code, DOUBLE, x.lanes) for _ in near]
    for result, value in zip(results, near, strict=True):
        result.set(value)
    with code.when(far.any()):
        for result, value, otherwise in zip(results, _far(far.where(x, _FAR)), near, strict=True):
            result.set(far.where(value, otherwise))
    high, low, rounded = (result.get() for result in results)
    return (high, low), rounded.cast("bitcast", INDEX)


def _near(x: Number) -> tuple[Number, Number, Number]:
    """Cody and Waite's reduction. The multiple is in the low bits of the last result."""
    rounded = x.times_plus(2 / math.pi, ROUNDER)
    k = rounded - ROUNDER
    second, second_error = pairs.product(k, -HALF_PI[1])
    r, error = pairs.any_sum(k.intrinsic("fma", -HALF_PI[0], x), second)
    return r, error + k.times_plus(-HALF_PI[2], second_error), rounded


def _far(x: Number) -> tuple[Number, Number, Number]:
    """Payne and Hanek's, which takes only those bits of 2 / pi that matter at the size of `x`."""

    def digit(place: int) -> Number:
        found = in_each_lane(lambda x: x.code.apply("own.digit", _digit, x, x.like(place)), x)
        return found * 2.0**-place

    first, second, third = (digit(_DIGIT * n - 2) for n in (1, 2, 3))
    rounded = first + ROUNDER
    turns = pairs.plus(pairs.any_sum(first - (rounded - ROUNDER), second), pairs.exact(third))
    r, error = pairs.product(turns[0], HALF_PI[0])
    return r, error + (turns[0] * HALF_PI[1] + turns[1] * HALF_PI[0]), rounded


def _digit(x: Number, place: Number) -> Number:
    """The bits of `x * 2 / pi` that end so many places after the point."""
    code, bits, largest = x.code, abs(x).cast("bitcast", INDEX), 2046
    whole = bits & (2**52 - 1) | 2**52
    constant = _two_over_pi(largest - 1075 + _PLACES)
    long, short = f"i{constant.bit_length() + 1}", f"i{_PLACES + 2}"

    def do(text: str) -> str:
        return code.fresh(text, INDEX, 1).text

    unused = do(f"zext {(largest - (bits >> 52)).typed} to {long}")
    window = do(f"trunc {long} {do(f'lshr {long} {constant}, {unused}')} to {short}")
    factor = do(f"sext {(x < 0).where(-whole, whole).typed} to {short}")
    below = do(f"zext {(_PLACES - place.to(INDEX)).typed} to {short}")
    kept = do(f"lshr {short} {do(f'mul {short} {window}, {factor}')}, {below}")
    return (code.fresh(f"trunc {short} {kept} to i64", INDEX, 1) & (2**_DIGIT - 1)).to(DOUBLE)


@functools.cache
def _two_over_pi(places: int) -> int:
    """Times `2 ** places`, from Machin's formula."""
    one = 1 << places + 64

    def arctangent(n: int) -> int:
        return sum((-1) ** (k // 2) * (one // n**k // k) for k in range(1, places // 2, 2))

    return (one << places) // (8 * arctangent(5) - 2 * arctangent(239))
