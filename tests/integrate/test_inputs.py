"""No input is lost, however it is spelt and however short it is beside the span."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mprk_jax as mj

AT, SPAN = 617.3, 5000.0
KNOTS = np.linspace(0, SPAN, 30_001)
SHOWERS = np.random.default_rng(1).random(len(KNOTS)) * (np.arange(len(KNOTS)) % 701 == 5)


def _box(t, at=AT):
    return jnp.where(abs(t - at) < 0.05, 10.0, 0.0)


PULSES = {
    "a loop": (lambda t: jax.lax.fori_loop(0, 3, lambda i, x: x + _box(t, AT + 99 * i), 0.0), 3),
    "a bell": (lambda t: jnp.exp(-(((t - AT) / 1e-3) ** 2)), 1e-3 * np.sqrt(np.pi)),
    "a branch": (lambda t: jax.lax.cond(t > 9, _box, jnp.zeros_like, t), 1),
    "relu": (lambda t: jax.nn.relu(0.1 - abs(t - AT)), 0.01),
    "clip": (lambda t: jnp.clip(2 - 10 * abs(t - AT), 0, 1), 0.3),
    "sigmoids": (lambda t: jax.nn.sigmoid(500 * (t - AT)) - jax.nn.sigmoid(500 * (t - AT - 1)), 1),
    "a quotient": (lambda t: 1 / (1 + ((t - AT) / 1e-2) ** 2) ** 2, 1e-2 * np.pi / 2),
    "a table": (lambda t: jnp.interp(t, KNOTS, SHOWERS), np.trapezoid(SHOWERS, KNOTS)),
    "a late ramp": (lambda t: jnp.maximum(t - (SPAN - 2), 0), 2),
}


@pytest.mark.sample(every=3)
@pytest.mark.parametrize("name", PULSES)
def test_all_of_it_arrives_in_a_tank_that_is_empty_or_not(name):
    inflow, total = PULSES[name]
    tank = mj.ODE(lambda t, y: jnp.array([inflow(t) - y[0] / 7, y[0] / 7]))
    for start in (0.0, 1.0):
        run = mj.solve(tank, mj.Auto(), [start, 0], [0, SPAN])
        assert_allclose(run.ys[-1].sum() - start, total, rtol=1e-3)


@pytest.mark.sample(every=2)
@pytest.mark.parametrize("copies", [50, 1])
def test_every_switch_moves_the_gradient(copies):
    """Each falls at the speed 1 to the level, and then decays."""
    system, starts = mj.ODE(lambda t, y, p: jnp.where(y > p, -1, -y)), 3 + np.arange(copies) / 50
    slope = jax.grad(lambda p: mj.solve(system, mj.Auto(), starts, [0, 3], p).ys[-1].sum())(2.0)
    assert_allclose(slope, -np.exp(starts - 5).sum(), rtol=1e-4)


def test_a_pulse_of_a_few_last_places_of_time_is_right_or_refused():
    def pulse(t, y, width):
        return (jnp.tanh((t - 0.6) / width) - jnp.tanh((t - 0.6) / width - 4)) / (8 * width) + 0 * y

    def run(width):
        return mj.solve(mj.ODE(pulse), mj.Auto(), [1.0], [0, 1], width, throw=False)

    with jax.enable_x64(False):
        batch = jax.vmap(run)(np.geomspace(1e-7, 1e-3, 12, dtype="f4"))
    assert batch.success[-1]
    assert_allclose(np.asarray(batch.ys)[np.asarray(batch.success), -1], 2, rtol=1e-2)
