"""Conversion of what users pass to arrays, with errors that name the argument."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike

from mprk_jax.core.arrays import is_concrete, own_copy
from mprk_jax.core.types import Either, Known

ENABLE_X64 = (
    'Turn on float64 with `jax.config.update("jax_enable_x64", True)` at the start of '
    "the program, and pass a float64 `y0`."
)


def check_precision(dtype: DTypeLike) -> None:
    if dtype == np.float64 and jnp.result_type(float) != np.float64:
        raise ValueError(f"This is in float64, which has been turned off. {ENABLE_X64}")


def as_floats(
    name: str, value: object, dtype: DTypeLike | None = None, ndim: int | None = None
) -> Array:
    """`value` as a float32 or float64 array. Concrete input stays concrete under `jit`."""
    given = value
    check_precision(np.float32 if dtype is None else dtype)
    try:
        with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
            if is_concrete(value) and not isinstance(value, jax.Array):
                if isinstance(value, np.ma.MaskedArray):
                    value = np.ma.filled(value * 1.0, np.nan)
                value = np.asarray(value)
                if value.dtype.kind in "iub" or (value.dtype.kind == "f" and dtype is not None):
                    value = value.astype(float if dtype is None else dtype)
                value = own_copy(value)
            array = value if isinstance(value, jax.Array) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be made of numbers, but is {given!r}.") from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"`{name}` must be real, but is complex.")
    if dtype is None:
        dtype = array.dtype if eqx.is_inexact_array(array) else jnp.result_type(float)
    if dtype not in (jnp.float32, jnp.float64):
        raise TypeError(f"`{name}` must be float32 or float64, but is {dtype}.")
    if ndim is not None and array.ndim != ndim:
        wanted = ("a single number", "one-dimensional", "two-dimensional")[ndim]
        raise ValueError(f"`{name}` must be {wanted}, but has shape {array.shape}.")
    if array.dtype == dtype and not jax.typeof(array).weak_type:
        return array
    with jax.ensure_compile_time_eval():
        return array.astype(dtype)


def require(name: str, value: Array, holds: Callable[..., Known], what: str) -> None:
    """Raise if `value` is known now and has an entry for which `holds` is false."""
    if not is_concrete(value):
        return
    known = np.asarray(value)
    bad = np.argwhere(~holds(known))
    if len(bad):
        index = tuple(bad[0].tolist())
        entry = f"{name}[{', '.join(map(str, index))}]" if index else name
        raise ValueError(f"`{name}` must be {what}, but {entry} is {known[index]}.")


def is_amount(x: Either) -> Either:
    """Whether each entry is finite and non-negative."""
    return (x >= 0) & (x < np.inf)


def is_state(y: Either, free: tuple[int, ...], leading: int = 0) -> Either:
    """As `is_amount`, but the `free` entries may be negative. States follow `leading` axes."""
    places = np.arange(math.prod(y.shape[leading:])).reshape((1,) * leading + y.shape[leading:])
    return is_amount(y) | (np.isin(places, free) & is_amount(-y))
