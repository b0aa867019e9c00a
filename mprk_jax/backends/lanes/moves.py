"""Operations that `vmap` would transpose for, with the batch kept as the last axis."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from mprk_jax.backends.jaxprs import bind, shape_of
from mprk_jax.backends.lanes.flags import Flags
from mprk_jax.backends.parameters import INDEXING_HINTS, Shortcuts

Axes = Sequence[int]
Results = list[Array] | None

_move = Shortcuts()
"""`function(batch, *operands)` gives the results, or leaves them to `vmap`."""


def widened(size: int, value: Array, flag: bool) -> Array:
    """`value` with the batch axis, which it has already if `flag` is set."""
    shape = jnp.shape(value)
    return value if flag else lax.broadcast_in_dim(value, (*shape, size), tuple(range(len(shape))))


def expanded(value: Array, flag: bool, shape: tuple[int, ...], name: str) -> Array:
    """An operand of an elementwise primitive, in the `shape` of the result."""
    own = jnp.shape(value)
    if own == shape or (not own and name in ("add", "sub", "mul", "div", "max", "min")):
        return value
    axes = (*range(len(own) - 1), len(shape) - 1) if flag else tuple(range(len(own)))
    return lax.broadcast_in_dim(value, shape, axes)


def moved(size: int, eqn: JaxprEqn, inputs: list[Array], given: Flags) -> Results:
    """The results, if there is a shortcut. Some of the `inputs` have the batch axis."""
    return _move.apply(eqn.primitive.name, eqn.params, _Batch(size, eqn, given), *inputs)


@dataclasses.dataclass
class _Batch:
    size: int
    eqn: JaxprEqn
    given: Flags

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the first result, with the batch axis."""
        return *shape_of(self.eqn.outvars[0]), self.size

    @property
    def axis(self) -> int:
        return len(self.shape) - 1

    def widened(self, *operands: Array) -> list[Array]:
        return [widened(self.size, x, flag) for x, flag in zip(operands, self.given, strict=False)]


@_move("argmax argmin", "axes index_dtype")
@_move("reduce_and reduce_max reduce_min reduce_or reduce_xor", "axes out_sharding")
@_move("reduce_prod reduce_sum", "axes out_sharding")
@_move("rev squeeze", "dimensions")
@_move("concatenate", "dimension")
@_move("stack unstack", "axis")
@_move("split", "axis sizes")
def _along_other_axes(batch: _Batch, *operands: Array) -> Results:
    return bind(batch.eqn.primitive, batch.eqn.params, batch.widened(*operands))


@_move("reshape", "new_sizes sharding")
def _reshape(batch: _Batch, x: Array, *, dimensions: Axes | None) -> Results:
    return [lax.reshape(x, batch.shape)] if dimensions is None else None


@_move("broadcast_in_dim", "shape sharding")
def _broadcast(batch: _Batch, x: Array, *, broadcast_dimensions: Axes) -> Results:
    return [lax.broadcast_in_dim(x, batch.shape, (*broadcast_dimensions, batch.axis))]


@_move("transpose")
def _transpose(batch: _Batch, x: Array, *, permutation: Axes) -> Results:
    return [lax.transpose(x, (*permutation, batch.axis))]


@_move("slice")
def _slice(
    batch: _Batch, x: Array, *, start_indices: Axes, limit_indices: Axes, strides: Axes | None
) -> Results:
    steps = (*strides, 1) if strides else None
    return [lax.slice(x, (*start_indices, 0), (*limit_indices, batch.size), steps)]


@_move("pad")
def _pad(batch: _Batch, x: Array, value: Array, *, padding_config: Sequence[Any]) -> Results:
    return None if batch.given[1] else [lax.pad(x, value, (*padding_config, (0, 0, 0)))]


def _clamped(start: Array, last: int) -> Array:
    """In a type that counts the members too, which that of `start` may not."""
    return jnp.clip(start, 0, min(last, jnp.iinfo(start.dtype).max)).astype(np.int32)


def _is_countable(x: Array) -> bool:
    return isinstance(x.size, int) and x.size <= np.iinfo(np.int32).max


@_move("dynamic_slice", "slice_sizes")
def _dynamic_slice(batch: _Batch, x: Array, *starts: Array) -> Results:
    shape, count = batch.shape, math.prod(batch.shape)
    if not starts or any(batch.given[2:]):
        return None
    if not batch.given[1]:
        corner = [*starts, jnp.zeros_like(starts[0])]
        return [lax.dynamic_slice(x, corner, shape, allow_negative_indices=False)]
    if not (batch.given[0] and count and x.shape[1:] == shape[1:] and _is_countable(x)):
        return None
    first = _clamped(starts[0], len(x) - shape[0]) * (count // shape[0])  # Of some whole rows.
    places = jnp.arange(count, dtype=np.int32).reshape(shape) + jnp.broadcast_to(first, shape)
    return [x.ravel().at[places].get(mode="promise_in_bounds")]


@_move("dynamic_update_slice")
def _dynamic_update(batch: _Batch, whole: Array, part: Array, *starts: Array) -> Results:
    if not starts or not _is_countable(whole):
        return None
    if not any(batch.given[2:]):
        (whole, part), corner = batch.widened(whole, part), [*starts, jnp.zeros_like(starts[0])]
        return [lax.dynamic_update_slice(whole, part, corner, allow_negative_indices=False)]
    whole, part, *corners = batch.widened(whole, part, *starts)
    corners = [
        _clamped(i, n - m) for i, n, m in zip(corners, whole.shape, part.shape, strict=False)
    ]

    def write(whole: Array, lane: Array) -> tuple[Array, None]:
        row = lax.dynamic_slice_in_dim(part, lane, 1, batch.axis)
        place = [*(i[lane] for i in corners), lane]
        return lax.dynamic_update_slice(whole, row, place, allow_negative_indices=False), None

    def in_turn(whole: Array) -> Array:
        return lax.scan(write, whole, jnp.arange(batch.size, dtype=np.int32))[0]

    def at_once(whole: Array) -> Array:
        places = jnp.zeros(part.shape, np.int32)
        for axis, corner in enumerate([*corners, jnp.int32(0)]):
            own = lax.broadcasted_iota(np.int32, part.shape, axis)
            places = places * whole.shape[axis] + own + jnp.broadcast_to(corner, part.shape)
        flat = whole.ravel().at[places].set(part, mode="promise_in_bounds", unique_indices=True)
        return flat.reshape(whole.shape)

    # A CPU would copy the whole array for a scatter, and a GPU pays for every turn of a loop.
    return [lax.platform_dependent(whole, cpu=in_turn, default=at_once)]


@_move("gather", INDEXING_HINTS)
def _gather(
    batch: _Batch,
    x: Array,
    starts: Array,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Axes,
    mode: lax.GatherScatterMode,
    fill_value: Any,
) -> Results:
    if batch.given[1]:
        return None
    numbers = dimension_numbers._replace(offset_dims=(*dimension_numbers.offset_dims, batch.axis))
    sizes = *slice_sizes, batch.size
    return [lax.gather(x, starts, numbers, sizes, mode=mode, fill_value=fill_value)]


@_move("scatter-add scatter_add", f"{INDEXING_HINTS} update_jaxpr update_consts")
def _scatter_add(
    batch: _Batch,
    *operands: Array,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
) -> Results:
    if batch.given[1]:
        return None
    whole, updates = (widened(batch.size, operands[i], batch.given[i]) for i in (0, 2))
    axes = *dimension_numbers.update_window_dims, updates.ndim - 1
    numbers = dimension_numbers._replace(update_window_dims=axes)
    return [lax.scatter_add(whole, operands[1], updates, numbers, mode=mode)]
