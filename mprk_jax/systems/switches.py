"""The jumps in a traced function: comparisons, `floor`, `%` and their like.

The result of each is its *mode*. With the modes held, the function is smooth, and it stays the
user's function while every *margin* is positive.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.systems.program import Op, Program

MAX_STATE_SWITCHES = 32
"""A larger array of switches on the state, such as a grid's, is left to the error control."""

MAX_KNOTS = 20_000
"""So is a longer table."""

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_AROUND = {"floor": (0, 1), "ceil": (-1, 0), "round": (-0.5, 0.5)}


def _is_float(kind: Any) -> bool:
    return jnp.issubdtype(kind.dtype, jnp.floating)


def _jumps(op: Op, kinds: list[Any]) -> bool:
    if not op.inputs or not all(_is_float(kinds[slot]) for slot in op.inputs):
        return False
    if op.name == "convert_element_type":
        return jnp.issubdtype(kinds[op.outputs[0]].dtype, jnp.integer)
    if op.name == "searchsorted":
        return len(op.inputs) == 2 and kinds[op.inputs[0]].size <= MAX_KNOTS
    return op.name in (*_COMPARISONS, *_AROUND, "sign", "rem")


@functools.lru_cache(maxsize=64)
def find_switches(program: Program) -> tuple[tuple[int, ...], frozenset[int]]:
    """The places of the switches, and the slots that still change while the modes are held."""
    of_state, changing, places = program.depending_on([1]), {0, 1}, []
    for place, op in enumerate(program.ops):
        if changing.isdisjoint(op.inputs):
            continue
        if _jumps(op, program.kinds):
            size = program.kinds[op.outputs[0]].size
            if size and (op.outputs[0] not in of_state or size <= MAX_STATE_SWITCHES):
                places.append(place)
                if op.name != "rem":
                    continue
        changing.update(op.outputs)
    return tuple(places), frozenset(changing)


def mode_of(op: Op, operands: list[Array]) -> Array:
    (result,) = op(operands)
    return jnp.round((operands[0] - result) / operands[1]) if op.name == "rem" else result


def in_mode(op: Op, operands: list[Array], mode: Array) -> Array:
    return operands[0] - mode * operands[1] if op.name == "rem" else mode


def margins_of(op: Op, operands: list[Array], mode: Array) -> list[Array]:
    """Values that stay positive until the operands are clearly past the edge of `mode`."""
    x, info = operands[0], jnp.finfo(operands[0].dtype)

    def above(a: Any, b: Any) -> Array:
        margin = a - b + 4 * info.eps * (abs(a) + abs(b)) + 4 * info.tiny
        return jnp.broadcast_to(jnp.where(abs(margin) < jnp.inf, margin, 1), mode.shape).ravel()

    if op.name in _COMPARISONS:
        a, b = operands[:: _COMPARISONS[op.name]]
        return [above(jnp.where(mode, a, b), jnp.where(mode, b, a))]
    if op.name == "searchsorted":
        edges = jnp.pad(x, 1, constant_values=(-jnp.inf, jnp.inf))
        return [above(operands[1], edges[mode]), above(edges[mode + 1], operands[1])]
    m = mode.astype(x.dtype)
    if op.name == "sign":
        low, high = jnp.where(m < 0, -jnp.inf, 0 * m), jnp.where(m > 0, jnp.inf, 0 * m)
    elif op.name in _AROUND:
        low, high = (m + offset for offset in _AROUND[op.name])
    else:  # These round towards zero.
        x = x / operands[1] if op.name == "rem" else x
        low, high = jnp.where(m > 0, m, m - 1), jnp.where(m < 0, m, m + 1)
    return [above(x, low), above(high, x)]
