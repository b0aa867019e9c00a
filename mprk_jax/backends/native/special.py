"""Functions of numbers, written in JAX in terms of those that have a rule."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mprk_jax.backends.native.rules import FLOATS, REWRITES, rule

_rewrite = functools.partial(rule, table=REWRITES)

_BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510
_ZETA_TERMS = 12


@_rewrite("logistic", FLOATS, "accuracy")
def _logistic(x: Array) -> Array:
    return 1 / (1 + jnp.exp(-x))


@_rewrite("polynomial", FLOATS, "unroll")
def _polynomial(x: Array, *coefficients: Array) -> Array:
    total = functools.reduce(lambda total, c: total * x + c, coefficients[::-1])
    return jnp.broadcast_to(total, jnp.broadcast_shapes(x.shape, total.shape))


@_rewrite("zeta", FLOATS)
def _zeta(s: Array, q: Array) -> Array:
    """Hurwitz's, by the Euler-Maclaurin formula."""
    far = q + _ZETA_TERMS
    tail, factor = jnp.full_like(far, 0.5), s / far
    for n, number in enumerate(_BERNOULLI, 1):
        tail += number / math.factorial(2 * n) * factor
        factor *= (s + 2 * n - 1) * (s + 2 * n) / far**2
    # From the first term on, as those of a negative `q` may cancel.
    first = sum((q + k) ** -s for k in range(_ZETA_TERMS))
    total = first + (tail * far**-s + far ** (1 - s) / (s - 1))
    at_pole = (q <= 0) & (q == jnp.floor(q))
    total = jnp.where(s > 1, total, jnp.nan)
    total = jnp.where(at_pole, jnp.where(s % 2 == 0, jnp.inf, jnp.nan), total)
    return jnp.where(s == 1, jnp.inf, total)


@_rewrite("polygamma", FLOATS)
def _polygamma(n: Array, x: Array) -> Array:
    higher = (2 * (n % 2) - 1) * jnp.exp(lax.lgamma(n + 1)) * _zeta(n + 1, x)
    is_order = (n > 0) & (n == jnp.floor(n))
    return jnp.where(n == 0, lax.digamma(x), jnp.where(is_order, higher, jnp.nan))


def _sine_of_turns(x: Array) -> Array:
    """`sin(pi x)`. The argument is reduced exactly, so the zeros are exact."""
    whole = jnp.round(x)
    sine = jnp.where(whole % 2 == 0, 1, -1) * jnp.sin(math.pi * (x - whole))
    return jnp.where(x == whole, 0 * x, sine)


def _cosine_of_turns(x: Array) -> Array:
    whole = jnp.round(x)
    cosine = jnp.where(whole % 2 == 0, 1, -1) * jnp.sin(math.pi * (0.5 - abs(x - whole)))
    return jnp.where(cosine == 0, 0, cosine)


_FORMULAE: dict[str, Callable[..., Array]] = {
    "sinpi": _sine_of_turns,
    "cospi": _cosine_of_turns,
    "tanpi": lambda x: _sine_of_turns(x) / _cosine_of_turns(x),
    "asinpi": lambda x: jnp.arcsin(x) / math.pi,
    "acospi": lambda x: jnp.arccos(x) / math.pi,
    "atanpi": lambda x: jnp.arctan(x) / math.pi,
    "atan2pi": lambda y, x: jnp.arctan2(y, x) / math.pi,
    "exp2m1": lambda x: jnp.where(abs(x) < 1, jnp.expm1(math.log(2) * x), lax.exp2(x) - 1),
    "log2p1": lambda x: jnp.log1p(x) / math.log(2),
    "fmuladd": lambda a, b, c: a * b + c,
}
for _name, _formula in _FORMULAE.items():
    _rewrite(_name, FLOATS, "accuracy")(_formula)
