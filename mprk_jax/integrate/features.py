"""The times at which something happens in what depends on time alone.

A state at rest says nothing of a forcing that has not begun. So the forcing is sampled once,
and a step ends at each of its peaks, troughs and bends.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mprk_jax.core.arrays import if_needed, pick
from mprk_jax.core.types import Scalar
from mprk_jax.integrate.ivp import IVP
from mprk_jax.systems.laws import TracedLaw
from mprk_jax.tracing.program import Program, Traced
from mprk_jax.tracing.switches import find_switches

CELLS = 2048
MAX_VALUES = 2**16
"""The samples are taken in chunks of about this many values."""


@functools.lru_cache(maxsize=64)
def _forcings(program: Program, held: bool) -> tuple[int, ...]:
    """The last values that depend on time and not on the state. Switches may be `held`."""
    places, changing = find_switches(program) if held else ((), program.depending_on([0]))
    of_state = program.depending_on([1])
    alone, used = (program.depending_on([0]) & changing) - of_state - {0}, set(program.outputs)
    for place, op in enumerate(program.ops):
        if place in places or not of_state.isdisjoint(op.inputs):
            used.update(op.inputs)
    return tuple(sorted(alone & used))


def find_features(ivp: IVP) -> Float[Array, " cells"] | None:
    """For each cell of the span, the time of the first feature from it on, or infinity."""
    if ivp.rest is not None:  # Its span has no scale.
        return None
    law = ivp.equations.law
    functions: list[tuple[Traced, tuple[int, ...]]] = []
    if isinstance(law, TracedLaw):
        functions.append((law.function, _forcings(law.structure, True)))
    if ivp.events is not None:
        functions.append((ivp.events.condition, _forcings(ivp.events.condition.program, False)))
    size = sum(f.program.kinds[slot].size for f, slots in functions for slot in slots)
    if not size:
        return None
    width, dtype = ivp.stops[-1] / CELLS, ivp.origin.dtype
    reach = (abs(ivp.origin) + ivp.stops[-1]) / width
    chunk = min(CELLS, 2 ** max((MAX_VALUES // size).bit_length() - 1, 4))

    def sample(cell: Array) -> Float[Array, " values"]:
        t = ivp.origin + jnp.clip(cell.astype(dtype), 0, CELLS) * width
        values = [x for function, slots in functions for x in function(t, None, slots=slots)]
        return jnp.concatenate([x.astype(dtype).ravel() for x in values])

    def marks(first: Array) -> Bool[Array, " chunk"]:
        cells = first + np.arange(-2, chunk + 2, dtype=np.int32)
        inner = (cells[2:-2] >= 2) & (cells[2:-2] < CELLS - 1)
        return _turns(jax.vmap(sample, out_axes=1)(cells), inner, reach)

    marked = jax.lax.map(marks, np.arange(0, CELLS, chunk, dtype=np.int32)).ravel()
    times = jnp.where(marked, np.arange(CELLS, dtype=dtype) * width, jnp.inf)
    return jax.lax.cummin(times, reverse=True)


def _turns(x: Float[Array, "values samples"], inner: Array, reach: Scalar) -> Bool[Array, " chunk"]:
    """Where a first difference changes its sign, or a third, which shows a bump on a slope."""
    eps = jnp.finfo(x.dtype).eps
    a, b, c, d, e = (x[:, i : x.shape[1] - 4 + i] for i in range(5))

    def sign(difference: Array, noise: Array) -> Array:
        return jnp.where(abs(difference) > noise, jnp.sign(difference), 0)

    turns = sign(c - b, 8 * eps * (abs(b) + abs(c))) != sign(d - c, 8 * eps * (abs(c) + abs(d)))
    noise = 64 * eps * (abs(b) + abs(d) + reach * (abs(c - b) + abs(d - c)))
    bends = sign(d - a - 3 * (c - b), noise) * sign(e - b - 3 * (d - c), noise) < 0
    return (turns | bends).any(axis=0) & inner


def next_feature(features: Float[Array, " cells"], t: Scalar, known: Scalar) -> Scalar:
    """The first feature after `t`. It is looked for only once the `known` one is passed."""
    return if_needed(
        known <= t, lambda: pick(features, jnp.searchsorted(features, t, side="right")), known
    )
