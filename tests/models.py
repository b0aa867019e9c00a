"""Small systems with closed forms, and the list of schemes that shared tests run over."""

import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mprk_jax as mj

ROOT = Path(__file__).parent.parent

SCHEMES = {
    "MPE": mj.MPE(),
    "MPRK22": mj.MPRK22(),
    "MPRK22(0.5)": mj.MPRK22(0.5),
    "MPRK43I": mj.MPRK43I(),
    "MPRK43II": mj.MPRK43II(),
    "MPRK4": mj.MPRK4(),
    "MPDeC(5)": mj.MPDeC(5),
    "SSPMPRK22": mj.SSPMPRK22(),
    "SSPMPRK43": mj.SSPMPRK43(),
    "MPRosenbrock": mj.MPRosenbrock(),
    "MPExplicit": mj.MPExplicit(),
    "Auto": mj.Auto(),
}


def each(**named):
    """Parametrize one argument over a mapping from test ids to values."""
    ((name, values),) = named.items()
    return pytest.mark.parametrize(name, list(values.values()), ids=list(values))


every_scheme = each(scheme=SCHEMES)

DECAY = mj.SparsePDS(lambda t, y, k: k * y[:1], [0], [1], species=["A", "B"])
SWAP = mj.SparsePDS(lambda t, y, k: k * y, [0, 1], [1, 0])
CHAIN = mj.SparsePDS(lambda t, y, k: k * y[:2], [0, 1], [1, 2])
TANK = mj.SparsePDS(lambda t, y, k: y[:0], [], [], sink=lambda t, y, k: k * y)


def chain_matrix(k):
    return jnp.array([[-k[0], 0, 0], [k[0], -k[1], 0], [0, k[1], 0]])


def chain_exact(y0, k, t=1.0):
    return jax.scipy.linalg.expm(t * chain_matrix(k)) @ y0


def as_dense(system, size, **options):
    """A `SparsePDS` as a `PDS`."""

    def production(t, y, args):
        matrix = jnp.zeros((size, size), y.dtype)
        return matrix.at[system.receivers, system.donors].add(system.fluxes(t, y, args))

    return mj.PDS(production, source=system.source, sink=system.sink, **options)


def reference_data(name):
    """A file of reference values that is not distributed with the project."""
    path = Path(os.environ.get("MPRK_DATA", "")) / name
    if not path.exists():
        pytest.skip(f"{name} is not distributed with the project: set MPRK_DATA to its folder")
    return json.loads(path.read_text())


def assert_close(actual, expected, rtol=0.0, atol=0.0):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def equations(jaxpr):
    """Every equation of a program, those of inner programs too."""
    yield from jaxpr.eqns
    for inner in jax.extend.core.subjaxprs(jaxpr):
        yield from equations(inner)


def primitives(function, *arguments):
    return [eqn.primitive.name for eqn in equations(jax.make_jaxpr(function)(*arguments).jaxpr)]


both_kinds = each(scheme={name: SCHEMES[name] for name in ("MPRosenbrock", "MPRK43I")})


def decay_at(rate):
    """A -> B, at `rate(t, args)` for each unit of A."""
    return mj.SparsePDS(lambda t, y, args: rate(t, args) * y[:1], [0], [1])
