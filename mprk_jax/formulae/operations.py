"""The operations of a formula. All but `factorial` are named as in NumPy."""

import functools
import itertools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import ArrayLike

from mprk_jax.core.types import Known

INEQUALITIES = frozenset({"less", "less_equal", "greater", "greater_equal"})
COMPARISONS = INEQUALITIES | {"equal", "not_equal"}
LOGIC = frozenset({"logical_and", "logical_or", "logical_xor", "logical_not"})
STEPS = COMPARISONS | LOGIC | {"floor", "ceil", "trunc"}
"""The operations whose value only jumps."""

_CHAINS = {"add", "multiply", "minimum", "maximum", "logical_and", "logical_or", "logical_xor"}


class Supplied(str):
    """The operation that calls a user's function of numbers. No two have the same name."""

    _serial = itertools.count()
    function: Callable[..., ArrayLike]

    def __new__(cls, name: str, function: Callable[..., ArrayLike]) -> "Supplied":
        made = super().__new__(cls, f"{name} ({next(cls._serial)})")
        made.function = function
        return made

    def on_known(self, *numbers: float) -> float:
        with jax.core.eval_context():
            return float(np.asarray(self.function(*numbers)))


def compute(xp: ModuleType, operation: str, operands: Sequence[Any]) -> Any:
    """Carry out `operation` with the module `xp`, which is `numpy` or `jax.numpy`."""
    if isinstance(operation, Supplied):
        if xp is np:
            return np.vectorize(operation.on_known, [float])(*operands)[...]
        return jnp.vectorize(lambda *x: jnp.asarray(operation.function(*x), float))(*operands)
    if operation in _CHAINS:
        return functools.reduce(getattr(xp, operation), operands)
    if operation == "factorial":
        (x,) = operands
        value = (scipy.special if xp is np else jax.scipy.special).gamma(x + 1)
        return xp.where(x == xp.floor(x), xp.round(value), value)
    if operation == "power" and xp is not np:
        return _power(*operands)
    if operation == "sqrt" and xp is not np:
        (x,) = operands
        return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))
    return getattr(xp, operation)(*operands)


def _power(base: Known, exponent: Known) -> Known:
    """A power whose derivatives are finite at 0, as for a dose of 0 in a Hill function.

    An infinite slope there would turn the derivatives in everything else to NaN.
    """
    steep = (base == 0) & (exponent < 2)
    at_zero = jnp.where(exponent > 0, 0, jnp.where(exponent == 0, 1, jnp.inf))
    at_zero = jnp.where(exponent == 1, base, at_zero)
    return jnp.where(steep, at_zero, jnp.where(steep, 1, base) ** exponent)
