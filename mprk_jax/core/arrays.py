"""Small operations on arrays and pytrees."""

import functools
import operator
from collections.abc import Callable, Iterable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, Shaped

from mprk_jax.core.types import Flag, Integer, PyTree, Scalar, Tree


def select(flag: Flag, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jax.lax.select(flag, a, b), if_true, if_false)


def if_needed(flag: Flag, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if `flag` holds, or else `otherwise` at no cost."""
    return jax.lax.cond(flag, compute, lambda: otherwise)


def zeros_like(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jax.lax.full(x.shape, 0, x.dtype), tree)


def weighted_sum(weights: Iterable[float | Scalar], arrays: Iterable[Array]) -> Array:
    """`sum_j weights[j] * arrays[j]`. A weight that is the number 0 or 1 costs nothing."""

    def is_exactly(weight: float | Scalar, number: int) -> bool:
        return isinstance(weight, int | float) and weight == number

    pairs = list(zip(weights, arrays, strict=True))
    kept = [(w, x) for w, x in pairs if not is_exactly(w, 0)] or pairs[:1]
    return functools.reduce(operator.add, (x if is_exactly(w, 1) else w * x for w, x in kept))


def pick(rows: Shaped[Array, "rows ..."], index: Integer) -> Shaped[Array, "..."]:
    """One row. An index out of range reads the nearest."""
    return jax.lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def with_row(rows: Tree, index: Integer, row: Tree) -> Tree:
    """Each leaf of `rows`, with that of `row` at `index`."""
    update = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda old, new: update(old, new, index, 0), rows, row)


def take(rows: Shaped[Array, "rows ..."], indices: Int[np.ndarray, " count"]) -> Array:
    """The rows at constant `indices`, which are in range."""
    if len(indices) == 0 or np.all(np.diff(indices) == 1):
        start = int(indices[0]) if len(indices) else 0
        return jax.lax.slice_in_dim(rows, start, start + len(indices))
    axes = jax.lax.GatherDimensionNumbers(tuple(range(1, rows.ndim)), (0,), (0,))
    starts, sizes = indices.astype(np.int32)[:, None], (1, *rows.shape[1:])
    return jax.lax.gather(rows, starts, axes, sizes, mode="promise_in_bounds")


def first_of(flags: Bool[Array, " count"]) -> Integer:
    """The place of the first flag that is set, or 0 if none is."""
    return jax.lax.argmax(flags, 0, np.int32)


def resolution(t: Array) -> Array:
    """A change that a number of this size is sure to show."""
    info = jnp.finfo(t.dtype)
    return jnp.maximum(2 * info.eps * abs(t), 4 * info.tiny)


def by_precision(like: Array, double: Tree, single: Tree) -> Tree:
    """The constant that suits the type of `like`."""
    return double if like.dtype == jnp.float64 else single


@jax.custom_jvp
def divide(top: Array, bottom: Array) -> Array:
    """`top / bottom`, for a `bottom` that may be too small to square."""
    return top / bottom


@jax.custom_jvp
def snap(mask: Array, cleaned: Array, value: Array) -> Array:
    """`value`, or where `mask` is set `cleaned`, which differs from it by next to nothing."""
    return jnp.where(mask, cleaned, value)


def own_copy(value: ArrayLike) -> Array:
    """`value` as a JAX array, which no later change to a NumPy array reaches. It compiles nothing.

    JAX may share the memory of a NumPy array, and knows one that it has converted by identity.
    """
    if isinstance(value, jax.Array):
        return value
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(value))


def memory_of(device: jax.Device) -> int:
    """The bytes that JAX may take on it, or a cautious guess."""
    return (device.memory_stats() or {}).get("bytes_limit", 2**32)


def numpy_for(tree: PyTree) -> ModuleType:
    """NumPy if the values in `tree` are known, as `jax.numpy` compiles each operation on them."""
    return np if is_concrete(tree) else jnp


def is_concrete(tree: PyTree) -> bool:
    """Whether the values in `tree` are known now, and not only at run time."""
    return not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))
