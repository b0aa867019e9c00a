"""The operations that jump or kink: comparisons, `floor`, `%`, tables, `abs` and their like.

The discrete choice that one makes is its *mode*. With the mode held the operation is smooth, and
it stays the true one while its *margins* are positive.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.arrays import snap
from mprk_jax.tracing.program import Op

_ORDERS = {"gt": 1, "ge": 1, "lt": -1, "le": -1, "max": 1, "min": -1}
"""The mode of these is true where the first operand is the larger (1) or the smaller (-1)."""
_BEST = {"argmax": 1, "reduce_max": 1, "argmin": -1, "reduce_min": -1}
_AROUND = {"floor": (0, 1), "ceil": (-1, 0), "round": (-0.5, 0.5)}

KINKS = frozenset(("abs", "max", "min", "clamp", "reduce_max", "reduce_min"))
EQUALITIES = frozenset(("eq", "ne"))
_ALL = {*_ORDERS, *_BEST, *_AROUND, *KINKS, *EQUALITIES, "sign", "rem"}


class Margins(NamedTuple):
    """Values that are positive just while a mode is the true one, and their rounding."""

    values: Array
    rounding: Array

    @staticmethod
    def joined(parts: Sequence["Margins"], like: Array) -> "Margins":
        """As two vectors, of the type of the number `like`."""
        flat = ([part[i].ravel().astype(like.dtype) for part in parts] for i in (0, 1))
        return Margins(*(jnp.concatenate(xs) if xs else like[None][:0] for xs in flat))


def is_switch(op: Op, kinds: Sequence[jax.ShapeDtypeStruct]) -> bool:
    """Whether it is one of these operations, on floats."""
    given = [kinds[slot] for slot in op.inputs]
    if not given or not all(jnp.issubdtype(x.dtype, jnp.floating) and x.size for x in given):
        return False
    if op.name == "convert_element_type":
        return jnp.issubdtype(kinds[op.outputs[0]].dtype, jnp.integer)
    if op.name == "searchsorted":
        tables, found = given[0].shape[:-1], kinds[op.outputs[0]].shape
        return given[1].shape in (found, ()) and tables in ((), found)
    if op.name in _BEST:
        return len(op.params["axes"]) == 1
    return op.name in _ALL and not (op.name in EQUALITIES and len({*op.inputs}) == 1)


def sides_of(op: Op) -> int:
    """The margins of each entry of its mode."""
    return 1 if op.name in (*_ORDERS, *_BEST, "abs") else 2


def mode_of(op: Op, operands: list[Array]) -> Array:
    x = operands[0]
    if op.name == "abs":
        return x < 0
    if op.name in ("max", "min"):
        return (x > operands[1] if op.name == "max" else x < operands[1]) | jnp.isnan(x)
    if op.name == "clamp":
        return jnp.int32(operands[1] > operands[2]) - jnp.int32(operands[1] < x)
    if op.name in EQUALITIES:
        return jnp.where(x < operands[1], jnp.int32(-1), jnp.int32(x != operands[1]))
    if op.name in _BEST:
        return jax.lax.argmax(_BEST[op.name] * x, op.params["axes"][0], jnp.int32)
    (result,) = op(operands)
    return jnp.round((x - result) / operands[1]) if op.name == "rem" else result


def in_mode(op: Op, operands: list[Array], mode: Array) -> Array:
    """The result, if the mode is held."""
    x = operands[0]
    if op.name == "abs":
        return jnp.where(mode, -x, x)
    if op.name in ("max", "min"):
        return jnp.where(mode, x, operands[1])
    if op.name == "clamp":
        return jnp.where(mode == 0, operands[1], jnp.where(mode < 0, x, operands[2]))
    if op.name in EQUALITIES:
        return (mode == 0) == (op.name == "eq")
    if op.name in ("reduce_max", "reduce_min"):
        return jnp.where(_is_best(op, x, mode), x, 0).sum(op.params["axes"])
    if op.name == "rem":  # To the bit, for as long as the mode is true.
        return snap(mode_of(op, operands) == mode, op(operands)[0], x - mode * operands[1])
    return mode.astype(op.params.get("index_dtype", mode.dtype))


def _is_best(op: Op, x: Array, mode: Array) -> Array:
    (axis,) = op.params["axes"]
    return jax.lax.broadcasted_iota(jnp.int32, x.shape, axis) == jnp.expand_dims(mode, axis)


def margins_of(op: Op, operands: list[Array], mode: Array) -> Margins:
    """They have the shape of the mode, and then an axis for its sides."""
    x, true_mode = operands[0], mode_of(op, operands)
    above = functools.partial(_above, mode.shape)
    if op.name in _BEST:
        x, chosen, axes = _BEST[op.name] * x, _is_best(op, x, mode), op.params["axes"]
        best, next_best = jnp.where(chosen, x, 0).sum(axes), jnp.where(chosen, -jnp.inf, x)
        return above(best, next_best.max(axes), true_mode != mode)
    if sides_of(op) == 1:
        a, b = (0 * x, x) if op.name == "abs" else operands[:: _ORDERS[op.name]]
        broken = (true_mode != mode) & ~jnp.isnan(a - b)
        return above(jnp.where(mode, a, b), jnp.where(mode, b, a), broken)
    x, low, high = _bounds(op, operands, mode)
    pair = above(x, low, true_mode < mode), above(high, x, true_mode > mode)
    return Margins(*(jnp.concatenate(column, -1) for column in zip(*pair, strict=True)))


def _bounds(op: Op, operands: list[Array], mode: Array) -> tuple[Array, Array, Array]:
    """What decides the mode, and the values of it between which the mode is true."""
    x = operands[0]
    if op.name == "searchsorted":
        return operands[1], _knot(x, mode - 1), _knot(x, mode)
    m = mode.astype(x.dtype)
    if op.name in ("clamp", "sign", *EQUALITIES):
        low = high = operands[-1] if op.name in EQUALITIES else jnp.zeros_like(x)
        low, x, high = operands if op.name == "clamp" else (low, x, high)
        lower = jnp.where(m < 0, -jnp.inf, jnp.where(m > 0, high, low))
        return x, lower, jnp.where(m > 0, jnp.inf, jnp.where(m < 0, low, high))
    if op.name in _AROUND:
        return x, m + _AROUND[op.name][0], m + _AROUND[op.name][1]
    x = x / operands[1] if op.name == "rem" else x  # These round towards zero.
    return x, jnp.where(m > 0, m, m - 1), jnp.where(m < 0, m, m + 1)


def _knot(table: Array, place: Array) -> Array:
    """The entries of a sorted table, which is infinite beyond its ends."""
    count = table.shape[-1]
    inside = jnp.clip(place, 0, count - 1)
    if table.ndim == 1:
        knot = table.at[inside].get(mode="promise_in_bounds")
    else:
        knot = jnp.take_along_axis(table, inside[..., None], -1, mode="clip")[..., 0]
    return jnp.where(place < 0, -jnp.inf, jnp.where(place < count, knot, jnp.inf))


def _above(shape: tuple[int, ...], a: Array, b: Array, broken: Array) -> Margins:
    """`a - b`, which is never zero, and is negative just where the mode is `broken`."""
    info = jnp.finfo(a.dtype)
    least, gap = 4 * info.tiny, jnp.where(abs(a - b) < jnp.inf, a - b, jnp.where(broken, -1, 1))
    signed = jnp.where(broken, jnp.minimum(gap, -least), jnp.maximum(gap, least))
    rounding = 4 * info.eps * (abs(a) + abs(b)) + least
    parts = snap(signed != gap, signed, gap), jnp.where(rounding < jnp.inf, rounding, 0)
    return Margins(*(jnp.broadcast_to(part, shape)[..., None] for part in parts))
