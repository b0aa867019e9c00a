"""Operations that only move entries, with the batch kept as the last axis."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from mprk_jax.backends.jaxprs import bind, shape_of
from mprk_jax.backends.lanes.flags import Flags


def widened(size: int, value: Array, flag: bool) -> Array:
    """`value` with the batch axis, which it has already if `flag` is set."""
    shape = jnp.shape(value)
    return value if flag else lax.broadcast_in_dim(value, (*shape, size), tuple(range(len(shape))))


def moved(size: int, eqn: JaxprEqn, inputs: list[Array], given: Flags) -> Array | None:
    """The result, if this is an operation for which `vmap` would transpose."""
    name, params, x = eqn.primitive.name, eqn.params, inputs[0]
    shape = shape_of(eqn.outvars[0]) if eqn.outvars else ()
    wide, rank = (*shape, size), len(shape)
    if name == "reshape" and params["dimensions"] is None:
        return lax.reshape(x, wide)
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(x, wide, (*params["broadcast_dimensions"], rank))
    if name == "slice":
        steps = params["strides"] and (*params["strides"], 1)
        return lax.slice(x, (*params["start_indices"], 0), (*params["limit_indices"], size), steps)
    if name == "pad" and not given[1]:
        return lax.pad(x, inputs[1], (*params["padding_config"], (0, 0, 0)))
    if name == "transpose":
        return lax.transpose(x, (*params["permutation"], rank))
    if name in ("concatenate", "stack"):
        return bind(
            eqn.primitive, params, list(map(functools.partial(widened, size), inputs, given))
        )[0]
    if name == "dynamic_slice" and not any(given[1:]) and rank:
        starts = [*inputs[1:], jnp.zeros_like(inputs[1])]
        return lax.dynamic_slice(x, starts, wide, allow_negative_indices=False)
    if name == "dynamic_update_slice" and not any(given[2:]) and rank:
        whole, part = map(functools.partial(widened, size), inputs[:2], given)
        starts = [*inputs[2:], jnp.zeros_like(inputs[2])]
        return lax.dynamic_update_slice(whole, part, starts, allow_negative_indices=False)
    if name == "dynamic_slice" and given[0] and _whole_rows(eqn, shape, given[2:]):
        count = math.prod(wide)
        first = jnp.clip(inputs[1], 0, len(x) - shape[0]).astype(jnp.int32) * (count // shape[0])
        places = np.arange(count, dtype=np.int32).reshape(wide) + jnp.broadcast_to(first, wide)
        return x.ravel().at[places].get(mode="promise_in_bounds")
    if name == "dynamic_update_slice" and rank:  # A scatter would transpose the whole array.
        whole, part, *starts = map(functools.partial(widened, size), inputs, given)

        def write(whole: Array, lane: Array) -> tuple[Array, None]:
            row = lax.dynamic_slice_in_dim(part, lane, 1, rank)
            place = [*(i[lane] for i in starts), lane.astype(starts[0].dtype)]
            return lax.dynamic_update_slice(whole, row, place), None

        return lax.scan(write, whole, jnp.arange(size, dtype=np.int32))[0]
    if name == "gather" and not given[1]:
        numbers = params["dimension_numbers"]
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, rank))
        sizes = (*params["slice_sizes"], size)
        options = {key: params[key] for key in ("mode", "fill_value")}
        return lax.gather(x, inputs[1], numbers, sizes, **options)
    if name in ("scatter-add", "scatter_add") and not given[1]:
        numbers, rank = params["dimension_numbers"], len(shape_of(eqn.invars[2]))
        numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, rank))
        whole, updates = (widened(size, inputs[i], given[i]) for i in (0, 2))
        return lax.scatter_add(whole, inputs[1], updates, numbers, mode=params["mode"])
    return None


def _whole_rows(eqn: JaxprEqn, shape: tuple[int, ...], later: Flags) -> bool:
    return math.prod(shape) > 0 and shape_of(eqn.invars[0])[1:] == shape[1:] and not any(later)


def expanded(value: Array, flag: bool, shape: tuple[int, ...], name: str) -> Array:
    """An operand of an elementwise primitive, in the `shape` of the result."""
    own = jnp.shape(value)
    if own == shape or (not own and name in ("add", "sub", "mul", "div", "max", "min")):
        return value
    axes = (*range(len(own) - 1), len(shape) - 1) if flag else tuple(range(len(own)))
    return lax.broadcast_in_dim(value, shape, axes)
