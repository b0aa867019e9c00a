"""Derivatives of a classical step stay accurate at any stiffness."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mprk_jax as mj
from tests.models import SCHEMES, each

CLASSICAL = {name: x for name, x in SCHEMES.items() if not x.corrects_a_prediction}
STIFF = 1e15
both_modes = each(mode={"forward": jax.jacfwd, "reverse": jax.grad})


def central_difference(function, x, h=1e-5):
    return float(function(x + h) - function(x - h)) / (2 * h)


@both_modes
@each(scheme=CLASSICAL)
@pytest.mark.sample(every=5)
def test_a_fast_equilibrium(scheme, mode):
    """A step of MPE ends at the equilibrium, where A = 1 / (1 + 3 k)."""

    @jax.jit
    def end(k):
        network = mj.ReactionNetwork("A <=> B")
        return scheme.step(network, 0, [0.9, 0.1], 1, jnp.array([STIFF * k, STIFF / 3])).y[0]

    expected = -0.1875 if scheme.order == 1 else central_difference(end, 1.0)
    assert float(jax.jit(mode(end))(1.0)) == pytest.approx(expected, rel=1e-7, abs=1e-9)


@both_modes
@each(scheme={name: CLASSICAL[name] for name in ("MPE", "MPRK43I")})
@pytest.mark.sample(every=3)
def test_a_mechanism_of_forty_species(scheme, mode):
    rng, size = np.random.default_rng(0), 40
    pairs = [(i, (i + step) % size) for i in range(size) for step in (1, 7)]
    network = mj.ReactionNetwork([f"S{i} <=> S{j}" for i, j in pairs])
    y0, constants = rng.uniform(0.1, 1, size), STIFF * rng.uniform(0.1, 1, 2 * len(pairs))

    @jax.jit
    def end(k):
        return scheme.step(network, 0, y0, 1, jnp.asarray(constants).at[0].mul(k)).dense(0.7)[0]

    slope = float(jax.jit(mode(end))(1.0))
    assert slope == pytest.approx(central_difference(end, 1.0), rel=1e-7)
