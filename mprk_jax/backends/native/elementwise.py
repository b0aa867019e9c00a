"""Rules for operations that make each entry of their result from that entry of their operands."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from mprk_jax.backends.native import circular, exponential, reducing
from mprk_jax.backends.native.addresses import Index
from mprk_jax.backends.native.arrays import Array, Kind
from mprk_jax.backends.native.builder import Builder
from mprk_jax.backends.native.libraries import from_c, from_scipy
from mprk_jax.backends.native.numbers import DOUBLE, Number
from mprk_jax.backends.native.rules import ANY, BITS, FLOATS, NUMBERS, WHOLE, UnsupportedError, rule

Formula = Callable[..., Number]

MAX_PRODUCT = 4
"""A constant whole exponent up to this is multiplied out, which errs by less than two ulps."""


def _enter(names: str, kinds: str, formula: Formula, ignored: str = "") -> None:
    @functools.wraps(formula)
    def write(builder: Builder, kind: Kind, *operands: Array, **params: Any) -> Array:
        def entry(x: Array, index: Index) -> Number:
            if x.shape != kind.shape:
                index = tuple(0 if size == 1 else index[i] for i, size in enumerate(x.shape))
            return x.at(index)

        def compute(index: Index) -> Number:
            return formula(*(entry(x, index) for x in operands), **params)

        return builder.make(kind, compute, *operands, elementwise=True)

    rule(names, kinds, ignored, "elementwise")(write)


def _multiply(a: Number, b: Number, *, out_dtype: np.dtype | None = None) -> Number:
    return a * b if out_dtype is None else a.to(out_dtype) * b.to(out_dtype)


def _safe_divisor(a: Number, b: Number) -> Number:
    """`b`, or 1 where an integer division would trap."""
    traps = b.equals(0)
    if a.dtype.kind == "i":
        traps |= b.equals(-1) & a.equals(np.iinfo(a.dtype).min)
    return traps.where(1, b)


def _divide(a: Number, b: Number) -> Number:
    return a / b if a.dtype.kind == "f" else b.equals(0).where(~a.like(0), a / _safe_divisor(a, b))


def _remainder(a: Number, b: Number) -> Number:
    if a.dtype.kind == "f":
        return _written_once(reducing.remainder, a.to(DOUBLE), b.to(DOUBLE)).to(a.dtype)
    return b.equals(0).where(a, a % _safe_divisor(a, b))


def _sign(x: Number) -> Number:
    return (x > 0).where(1, x if x.dtype.kind == "u" else (x < 0).where(-1, x))


def _shift(shift: Formula, kind: str, a: Number, b: Number) -> Number:
    """A shift by the whole width or more leaves only the sign, and that if `kind` is signed."""
    size = a.dtype.itemsize
    far = b.to(f"u{size}") >= 8 * size
    shifted = shift(a.to(f"{kind}{size}"), far.where(8 * size - 1, b).to(f"{kind}{size}"))
    return (shifted if kind == "i" else far.where(0, shifted)).to(a.dtype)


def _in_total_order(compare: Formula, a: Number, b: Number) -> Number:
    def key(x: Number) -> Number:
        bits = x.cast("bitcast", np.dtype(f"i{x.dtype.itemsize}"))
        return (bits < 0).where(bits ^ np.iinfo(bits.dtype).max, bits)

    return compare(key(a), key(b)) if a.dtype.kind == "f" else compare(a, b)


def _select(which: Number, first: Number, *others: Number) -> Number:
    for place, case in enumerate(others, 1):
        first = (which if which.dtype.kind == "b" else which >= place).where(case, first)
    return first


def _reinterpret(x: Number, *, new_dtype: np.dtype) -> Number:
    if new_dtype.itemsize != x.dtype.itemsize:
        raise UnsupportedError("`bitcast_convert_type` between types of different sizes")
    return x.cast("bitcast", new_dtype)


def _reduce_precision(x: Number, *, exponent_bits: int, mantissa_bits: int) -> Number:
    if exponent_bits < np.finfo(x.dtype).nexp or mantissa_bits < np.finfo(x.dtype).nmant:
        raise UnsupportedError("`reduce_precision`")
    return x


def _round(x: Number, *, rounding_method: lax.RoundingMethod) -> Number:
    return x.intrinsic({"AWAY_FROM_ZERO": "round", "TO_NEAREST_EVEN": "rint"}[rounding_method.name])


def _integer_power(x: Number, *, y: int) -> Number:
    if y < 2:
        return x if y == 1 else x.like(1) if y == 0 else 1 / _integer_power(x, y=-y)
    square = _integer_power(x * x, y=y // 2)
    return square * x if y % 2 else square


def _power(x: Number, y: Number) -> Number:
    if y.known in range(-1, MAX_PRODUCT + 1):
        return _integer_power(x, y=int(y.known))
    return x.code.apply("power", exponential.power, x.to(DOUBLE), y.to(DOUBLE)).to(x.dtype)


def _next_after(a: Number, b: Number) -> Number:
    bits = a.cast("bitcast", np.dtype(f"i{a.dtype.itemsize}"))
    moved = (bits + ((b > a) ^ (a > 0)).where(bits.like(-1), 1)).cast("bitcast", a.dtype)
    least = bits.like(1).cast("bitcast", a.dtype).intrinsic("copysign", b)
    return ((a < b) | (a > b)).where(a.equals(0).where(least, moved), a.equals(b).where(b, a + b))


@functools.cache
def _digamma_of_zeros() -> list[float]:
    """At 0 and at -0. It is NaN in some versions of JAX, and the limit in others."""
    with jax.core.eval_context():
        return lax.digamma(np.array([0.0, -0.0], np.float32)).tolist()


def _digamma(x: Number) -> Number:
    above, below = map(x.like, _digamma_of_zeros())
    at_zero = (1 / x > 0).where(above, below)
    at_pole = (x < 0) & x.intrinsic("floor").equals(x)
    return x.equals(0).where(at_zero, at_pole.where(math.nan, from_scipy("psi", x)))


def _odd_from_scipy(name: str, x: Number) -> Number:
    return from_scipy(name, x).intrinsic("copysign", x)


def _in_doubles(name: str, formula: Formula) -> None:
    _enter(
        name, FLOATS, lambda *xs: formula(*(x.to(DOUBLE) for x in xs)).to(xs[0].dtype), "accuracy"
    )


def _written_once(formula: Formula, *operands: Number) -> Number:
    return operands[0].code.apply(f"own.{formula.__name__}", formula, *operands)


_enter("add add_any", NUMBERS, operator.add)
_enter("sub", NUMBERS, operator.sub)
_enter("mul", NUMBERS, _multiply)
_enter("div", NUMBERS, _divide)
_enter("rem", NUMBERS, _remainder)
_enter("neg", NUMBERS, operator.neg)
_enter("abs", NUMBERS, operator.abs)
_enter("sign", NUMBERS, _sign)
_enter("max", ANY, Number.max)
_enter("min", ANY, Number.min)
_enter("clamp", ANY, lambda low, x, high: x.max(low).min(high))
_enter("and", BITS, operator.and_)
_enter("or", BITS, operator.or_)
_enter("xor", BITS, operator.xor)
_enter("not", BITS, operator.invert)
_enter("shift_left", WHOLE, functools.partial(_shift, operator.lshift, "u"))
_enter("shift_right_logical", WHOLE, functools.partial(_shift, operator.rshift, "u"))
_enter("shift_right_arithmetic", WHOLE, functools.partial(_shift, operator.rshift, "i"))
_enter("eq", ANY, Number.equals)
_enter("ne", ANY, Number.differs)
_enter("lt", ANY, operator.lt)
_enter("le", ANY, operator.le)
_enter("gt", ANY, operator.gt)
_enter("ge", ANY, operator.ge)
_enter("eq_to", ANY, functools.partial(_in_total_order, Number.equals))
_enter("lt_to", ANY, functools.partial(_in_total_order, operator.lt))
_enter("le_to", ANY, functools.partial(_in_total_order, operator.le))
_enter("select_n", BITS, _select)
_enter("convert_element_type", ANY, lambda x, *, new_dtype: x.to(new_dtype), "weak_type sharding")
_enter("bitcast_convert_type", NUMBERS, _reinterpret)
_enter("reduce_precision", FLOATS, _reduce_precision)
_enter("is_finite", FLOATS, lambda x: abs(x) < math.inf)
_enter("floor", FLOATS, lambda x: x.intrinsic("floor"))
_enter("ceil", FLOATS, lambda x: x.intrinsic("ceil"))
_enter("round", FLOATS, _round)
_enter("nextafter", FLOATS, _next_after)
_enter("sqrt", FLOATS, lambda x: x.intrinsic("sqrt"), "accuracy")
_enter("rsqrt", FLOATS, lambda x: 1 / x.intrinsic("sqrt"), "accuracy")
_enter("square", NUMBERS, lambda x: x * x)
_enter("one_minus_square", FLOATS, lambda x: (1 + x) * (1 - x))
_enter("integer_pow", NUMBERS, _integer_power)
_enter("pow", FLOATS, _power)

_in_doubles("digamma", _digamma)
_in_doubles("lgamma", lambda x: x.equals(-math.inf).where(math.inf, from_scipy("gammaln", x)))
_in_doubles("erf_inv", functools.partial(_odd_from_scipy, "erfinv"))
_in_doubles("bessel_i1e", functools.partial(_odd_from_scipy, "i1e"))
for _formula in (*exponential.FUNCTIONS, *circular.FUNCTIONS):
    _in_doubles(_formula.__name__, functools.partial(_written_once, _formula))
for _name in ("erf", "erfc"):
    _in_doubles(_name, functools.partial(from_c, _name))
for _name, _theirs in {
    "igamma": "gammainc",
    "igammac": "gammaincc",
    "bessel_i0e": "i0e",
    "regularized_incomplete_beta": "betainc",
}.items():
    _in_doubles(_name, functools.partial(from_scipy, _theirs))
