"""The state at every step. A step is taken again when its dense output is wanted.

Keeping the stages too would take several times the memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mprk_jax.backends.lanes import map_columns
from mprk_jax.core.status import Status
from mprk_jax.core.types import PyTree, Scalar, Species, Times
from mprk_jax.integrate.ivp import IVP, Point, Regime
from mprk_jax.integrate.stepper import advance

CHUNK = 2**12
"""About this many values are read together."""


class History(NamedTuple):
    """The points between the steps. Rows that were not reached have an infinite `t`."""

    t: Float[Array, " rows"]
    y: Float[Array, "rows n"]
    regime: Regime
    memory: PyTree

    @staticmethod
    def of(ivp: IVP, point: Point) -> "History":
        return History(point.t, ivp.species(point.y), ivp.regime(point).lean, point.memory)

    @staticmethod
    def start(ivp: IVP, point: Point) -> "History":
        first = History.of(ivp, point)
        rows = jax.tree.map(lambda x: jnp.broadcast_to(x[None], (ivp.capacity, *x.shape)), first)
        return rows._replace(t=jnp.where(jnp.arange(ivp.capacity) > 0, jnp.inf, rows.t))


def read_history(ivp: IVP, history: History, times: Times) -> Float[Array, "times n"]:
    """The solution at `times`, or NaN at those that were not reached."""

    def at(_: None, row: tuple[Scalar, History, Scalar]) -> tuple[None, Species]:
        t, start, end = row
        inside = (start.t < t) & (end < jnp.inf)
        end = jnp.where(inside, end, start.t)
        flow, dt = ivp.flow_in(start.regime, start.y, start.t), end - start.t
        curve = advance(ivp.scheme, start.memory, flow, start.t, start.y, dt)[0].curve
        value = curve(jnp.where(inside, t - start.t, 0) / jnp.where(inside, dt, 1))
        known = (inside | (t == start.t)) & (ivp.status == Status.SUCCESS)
        return None, jnp.where(known, jnp.where(inside, value, start.y), jnp.nan)

    def read(times: Times) -> Float[Array, "times n"]:
        rows = jnp.maximum(jnp.searchsorted(history.t, times, side="right") - 1, 0)
        ends = history.t.at[rows + 1].get(mode="fill", fill_value=jnp.inf)
        starts = jax.tree.map(lambda x: jnp.moveaxis(x[rows], 0, -1), history)
        return map_columns(at, None, (times, starts, ends))[1].T

    chunk = max(1, min(len(times), CHUNK // len(ivp.y0)))
    padded = jnp.pad(times, (0, -len(times) % chunk), mode="edge")
    return jax.lax.map(read, padded.reshape(-1, chunk)).reshape(len(padded), -1)[: len(times)]
