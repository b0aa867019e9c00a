"""The state at every step. A step is taken again when its dense output is wanted.

Keeping the stages too would take several times the memory.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mprk_jax.backends.lanes import map_lanes
from mprk_jax.core.vector import Scalar, Vec
from mprk_jax.integrate.ivp import Point, Span
from mprk_jax.integrate.loop import Integration
from mprk_jax.integrate.status import Status


class History(NamedTuple):
    """The points between the steps. Rows that were not reached have an infinite `t`."""

    t: Float[Array, " rows"]
    y: Float[Array, "rows n"]
    leg: Int[Array, " rows"] | None
    live: Bool[Array, " rows"] | None

    @staticmethod
    def of(point: Point) -> "History":
        return History(point.t, point.y.array, point.leg, point.live)


def read_history(
    job: Integration, history: History, times: Float[Array, " times"]
) -> Float[Array, "times n"]:
    """The solution at `times`, or NaN at those that were not reached."""
    ivp = dataclasses.replace(job.ivp, tally=False)

    def at(_: None, row: tuple[Scalar, History, Scalar]) -> tuple[None, Array]:
        t, start, end = row
        point = Point(start.t, Vec.of(start.y, ivp.equations.graph.unrolled), start.leg, start.live)
        inside = (point.t < t) & (end < jnp.inf)
        end = jnp.where(inside, end, point.t)
        value = ivp.within(Span(point.t, end, ivp.step(point, end).curve), t, inside).array
        known = (inside | (t == point.t)) & (job.status == Status.SUCCESS)
        return None, jnp.where(known, jnp.where(inside, value, start.y), jnp.nan)

    def read(times: Array) -> Array:
        rows = jnp.maximum(jnp.searchsorted(history.t, times, side="right") - 1, 0)
        ends = history.t.at[rows + 1].get(mode="fill", fill_value=jnp.inf)
        return map_lanes(at, None, (times, jax.tree.map(lambda x: x[rows].T, history), ends))[1].T

    chunk = max(1, min(len(times), 2**12 // len(ivp.y0)))
    values = jax.lax.map(
        read, jnp.pad(times, (0, -len(times) % chunk), mode="edge").reshape(-1, chunk)
    )
    return values.reshape(-1, values.shape[-1])[: len(times)]
