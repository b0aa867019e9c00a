"""Whether a model's rates and triggers repeat with a period, as a periodic rest assumes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mprk_jax.core.arrays import by_precision, is_concrete
from mprk_jax.core.types import Flag, Scalar
from mprk_jax.formulae import expression as ex
from mprk_jax.models.inputs import Table
from mprk_jax.models.setting import Setting

PHASES = np.arange(1, 33) * 0.6180339887 % 1
"""The parts of a period at which they are compared. None is round, where a rate may jump."""

LATER = (0, 1, 2, 7, 101, 10_007), (0, 1, 2, 7, 101)
ALLOWED = 1e-5, 1e-2
"""By precision: the periods that are compared, and by what part of its peak a value may differ."""


def repeats(setting: Setting, t0: Scalar, period: Scalar, y: Array) -> Flag:
    """At the state `y`. A table that lies within the first period is meant for each."""
    dynamics, timed = setting.dynamics, setting.args.timed

    def each_period(x: Table) -> Table:
        is_one = is_concrete((x, t0, period)) and t0 <= x.times[0] <= x.times[-1] <= t0 + period
        return Table(x.times[:1], x.values[:1], False) if is_one else x

    timed = dataclasses.replace(timed, tables=tuple(map(each_period, timed.tables)))
    triggers = (ex.as_number(x.trigger) for x in dynamics.equations.description.events)
    program = dynamics.reader(*(x.factor for x in dynamics.fluxes), *triggers)
    if not program.reads("t") and not program.reads("timed"):
        return jnp.ones((), bool)
    turns = np.add.outer(LATER[y.dtype != jnp.float64], PHASES).ravel().astype(y.dtype)
    point = {"t": t0 + period * turns, "y": y[None], "constants": setting.start.constants[None]}
    point |= {"timed": timed.at(point["t"])} if program.reads("timed") else {}  # type: ignore[dict-item]
    values = program.sealed(**jax.lax.stop_gradient(point))
    values = values.reshape(-1, len(PHASES), values.shape[-1])
    allowed = by_precision(y, *ALLOWED) * abs(values[0]).max(axis=0)
    return ~jnp.any(abs(values - values[:1]) > allowed[None, None])
