"""The jumps in a traced function: comparisons, `floor`, `%` and their like.

The result of each is its *mode*. With the modes held, the function is smooth, and it stays the
user's function while every *margin* is positive.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from mprk_jax.core.arrays import snap
from mprk_jax.core.types import Flag, Scalar, Species
from mprk_jax.tracing.program import Op, Program, Traced

MAX_STATE_SWITCHES = 32
"""A larger array of switches on the state, such as a grid's, is left to the error control."""

MAX_KNOTS = 20_000
"""So is a longer table."""

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_AROUND = {"floor": (0, 1), "ceil": (-1, 0), "round": (-0.5, 0.5)}


def _is_float(kind: jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(kind.dtype, jnp.floating)


def _jumps(op: Op, kinds: list[jax.ShapeDtypeStruct]) -> bool:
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


class Margins(NamedTuple):
    """Values that are positive just while a mode is the true one, and their rounding."""

    values: Array
    rounding: Array

    @staticmethod
    def joined(parts: Sequence["Margins"]) -> "Margins":
        return Margins(*(jnp.concatenate(column) for column in zip(*parts, strict=True)))


def margins_of(op: Op, operands: list[Array], mode: Array) -> list[Margins]:
    x, info, true_mode = operands[0], jnp.finfo(operands[0].dtype), mode_of(op, operands)

    def above(a: Array, b: Array, broken: Array) -> Margins:
        least, gap = 4 * info.tiny, jnp.where(abs(a - b) < jnp.inf, a - b, jnp.where(broken, -1, 1))
        signed = jnp.where(broken, jnp.minimum(gap, -least), jnp.maximum(gap, least))
        rounding = 4 * info.eps * (abs(a) + abs(b)) + least
        parts = snap(signed != gap, signed, gap), jnp.where(rounding < jnp.inf, rounding, 0)
        return Margins(*(jnp.broadcast_to(part, mode.shape).ravel() for part in parts))

    if op.name in _COMPARISONS:
        a, b = operands[:: _COMPARISONS[op.name]]
        broken = (true_mode != mode) & ~jnp.isnan(a - b)
        return [above(jnp.where(mode, a, b), jnp.where(mode, b, a), broken)]
    m = mode.astype(x.dtype)
    if op.name == "searchsorted":
        edges = jnp.pad(x, 1, constant_values=(-jnp.inf, jnp.inf))
        x, low, high = operands[1], edges[mode], edges[mode + 1]
    elif op.name == "sign":
        low, high = jnp.where(m < 0, -jnp.inf, 0 * m), jnp.where(m > 0, jnp.inf, 0 * m)
    elif op.name in _AROUND:
        low, high = (m + offset for offset in _AROUND[op.name])
    else:  # These round towards zero.
        x = x / operands[1] if op.name == "rem" else x
        low, high = jnp.where(m > 0, m, m - 1), jnp.where(m < 0, m, m + 1)
    return [above(x, low, true_mode < mode), above(high, x, true_mode > mode)]


@functools.lru_cache(maxsize=64)
def margins_of_state(program: Program) -> Bool[np.ndarray, " margins"]:
    """Which margins depend on the state, and not on time alone."""
    places, of_state = set(find_switches(program)[0]), {1}
    for place, op in enumerate(program.ops):  # A held mode does not.
        if not of_state.isdisjoint(op.inputs) and (op.name == "rem" or place not in places):
            of_state.update(op.outputs)
    ops = [program.ops[place] for place in sorted(places)]
    counts = [program.kinds[op.outputs[0]].size * (2 - (op.name in _COMPARISONS)) for op in ops]
    return np.repeat(np.array([not of_state.isdisjoint(op.inputs) for op in ops], bool), counts)


class Held(eqx.Module):
    """A function whose switches keep their `modes`."""

    function: Traced
    modes: list[Array]

    @staticmethod
    def at(function: Traced, t: Scalar, y: Species) -> "Held":
        modes = []

        def note(_: int, op: Op, operands: list[Array]) -> Array:
            modes.append(mode_of(op, operands))
            return op(operands)[0]

        _run(function, t, y, note)
        return Held(function, modes)

    def __call__(self, t: Scalar, y: Species, live: Flag | None = None) -> list[Array]:
        """The function's results. If it is `live`, its switches flip as they will."""

        def hold(i: int, op: Op, operands: list[Array]) -> Array:
            held = in_mode(op, operands, self.modes[i])
            return held if live is None else jnp.where(live, op(operands)[0], held)

        return _run(self.function, t, y, hold)

    def margins(self, t: Scalar, y: Species) -> Margins:
        found = [Margins(t[None][:0], t[None][:0])]

        def note(i: int, op: Op, operands: list[Array]) -> Array:
            found.extend(margins_of(op, operands, self.modes[i]))
            return in_mode(op, operands, self.modes[i])

        _run(self.function, t, y, note)
        return Margins(*(x.astype(t.dtype) for x in Margins.joined(found)))


def _run(
    function: Traced, t: Scalar, y: Species, at_switch: Callable[[int, Op, list[Array]], Array]
) -> list[Array]:
    index = {place: i for i, place in enumerate(find_switches(function.program)[0])}

    def override(place: int, op: Op, operands: list[Array]) -> list[Array] | None:
        return [at_switch(index[place], op, operands)] if place in index else None

    return function(t, y, override)
