"""How far the smooth operations of a function may move in one step and hide nothing.

A smooth pulse is narrow because some operation is far from linear only near one value of its
argument: `exp`, `tanh` and their like near zero, a quotient near a zero of its divisor. That
argument varies slowly, however narrow the pulse is. Its *pace* is a function of it that changes by
one each time the argument covers most of its distance from that value, or one unit of the
operation's own scale. While no pace changes by more than one, samples show all that happens.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.backends.jaxprs import ELEMENTWISE
from mprk_jax.backends.rearranging import MOVES
from mprk_jax.tracing.program import Op

UNIT = 1.4
"""A quarter of a period, nearly, or a factor of four. Three samples of a parabola differ by a
factor of nine or more if it touches zero between them."""

SPENT = 750.0
"""No exponential of a larger number is finite and not zero."""

MAX_DEGREE = 4
"""A whole power up to this is a polynomial that a step integrates exactly."""

EXPONENTIALS = frozenset(("exp", "exp2", "expm1", "exp2m1", "sinh", "cosh"))
_SIGMOIDS = ("tanh", "logistic", "erf", "erfc", "atan", "asinh", "bessel_i0e", "bessel_i1e")
_LOGARITHMS, _OTHERS = ("log", "log2", "log1p"), ("pow", "rsqrt", "igamma", "igammac")
_PERIODS = {"sin": 1, "cos": 1, "tan": 1, "sinpi": math.pi, "cospi": math.pi, "tanpi": math.pi}

_PLAIN = """dot_general conv_general_dilated table polynomial cumsum cumprod reduce_sum reduce_prod
scatter scatter-add scatter_add custom_linear_solve triangular_solve lu cholesky"""
UNDERSTOOD = frozenset((*ELEMENTWISE, *" ".join(MOVES).split(), *_PLAIN.split()))
"""Any other operation on time, such as a callback, may hide anything."""


def has_pace(op: Op, moves: list[bool]) -> bool:
    """Whether it has one, if its operands that are flagged move with time."""
    if op.name == "integer_pow":
        return not 0 <= op.params["y"] <= MAX_DEGREE
    if op.name == "div":
        return moves[1]
    return op.name in (*EXPONENTIALS, *_SIGMOIDS, *_PERIODS, *_LOGARITHMS, *_OTHERS)


def paces_of(op: Op, operands: list[Array], exponential: list[bool]) -> Array:
    """An operand that is `exponential` in time is paced already, over its many decades."""
    x, is_paced = operands[-1], exponential[-1]
    if op.name in _PERIODS:
        return x * (_PERIODS[op.name] / UNIT)
    if op.name in _LOGARITHMS:
        return op([x])[0] * ((not is_paced) / (2 * UNIT))
    if op.name in ("div", "rsqrt"):
        return jnp.log(abs(x)) * ((not is_paced) / UNIT)
    if op.name in ("pow", "integer_pow"):
        logarithm, power = jnp.log(abs(operands[0])), x if op.name == "pow" else op.params["y"]
        pole = jnp.where((power < 0) & (not exponential[0]), logarithm, 0)
        peak = jnp.arcsinh(power * jnp.clip(logarithm, -SPENT, SPENT))
        return jnp.stack(jnp.broadcast_arrays(pole, peak), -1) / UNIT
    x = jnp.clip(x, -SPENT, SPENT) if is_paced else x
    return jnp.sign(x) * jnp.log1p(abs(x)) / UNIT
