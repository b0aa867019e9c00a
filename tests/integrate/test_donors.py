"""Rates that do not vanish with their donors. Every value is a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mprk_jax as mj
from mprk_jax.api.options import UnlessOverdrawn


def _pump(t, y, k):
    return jnp.where(y[:1] > 0, k, 0.0)


PUMPS = {
    "fluxes": mj.SparsePDS(_pump, [0], [1]),
    "slopes": mj.ODE(lambda t, y, k: _pump(t, y, k) * np.array([-1, 1])),
    "reactions": mj.ReactionNetwork("A -> B", rates=_pump),
}
SCHEMES = mj.Auto(), mj.MPRK43I(), mj.MPRosenbrock(), mj.MPExplicit(), mj.MPRK22()


@pytest.mark.sample(every=7)
@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda x: type(x).__name__)
@pytest.mark.parametrize("kind", PUMPS)
def test_a_pump_runs_dry(kind, scheme):
    run = mj.solve(PUMPS[kind], scheme, [6.0, 0], [0, 1, 2.9, 3.1, 50], 2.0)
    assert_allclose(run.ys[:, 1], [0, 2, 5.8, 6, 6], rtol=1e-4)
    assert run.ys.min() >= 0 and not run.overdrawn.any()


def test_an_inflow_holds_a_donor_at_zero_until_it_covers_the_demand():
    """The inflow is t. The donor is empty from t = 1 to 3, and then gains (t - 3)^2 / 2."""
    system = mj.SparsePDS(_pump, [0], [1], source=lambda t, y, k: jnp.array([t, 0]))
    run = mj.solve(system, mj.Auto(), [2.5, 0], [0, 2, 5], 3.0)
    assert_allclose(run.ys[1:], [[0, 4.5], [2, 13]], rtol=1e-5, atol=1e-9)


def test_a_rate_that_grows_as_its_donor_runs_out():
    system = mj.SparsePDS(lambda t, y, _: jnp.where(y[:1] > 0, y[:1] ** -0.5, 0), [0], [1])
    run = mj.solve(system, mj.Auto(), [1.0, 0], [0, 0.5, 2])
    assert_allclose(run.ys[1:, 1], [1 - 0.25 ** (2 / 3), 1], rtol=1e-5)


@pytest.mark.sample(every=3)
@pytest.mark.parametrize("derivative", ["gradient", "adjoint", "hessian"])
def test_derivatives_follow_the_moment(derivative):
    """What is pumped until t = 1 / k decays, which leaves k (exp(1 / k) - 1) exp(-2)."""
    sink = {"sink": lambda t, y, k: y * np.array([0, 1])}
    system = mj.SparsePDS(lambda t, y, k: _pump(t, y, k[0]), [0], [1], **sink)

    def left(k):
        rates = jnp.full(40 if derivative == "adjoint" else 1, k)
        return mj.solve(system, mj.Auto(), [1.0, 0], [0, 2], rates).ys[-1, 1]

    by = jax.hessian if derivative == "hessian" else jax.grad
    assert_allclose(by(left)(2.0), by(lambda k: k * jnp.expm1(1 / k) / np.e**2)(2.0), rtol=1e-4)


@pytest.mark.sample(every=3)
@pytest.mark.parametrize("scheme", [mj.Auto(), mj.MPRosenbrock(), mj.MPExplicit()])
def test_an_ode_keeps_its_invariants_in_long_steps(scheme):
    binding = mj.ODE(lambda t, y: 40 * y[0] * y[1] * np.array([-1, -2, 1]))
    run = mj.solve(binding, scheme, [1.0, 5, 0], np.linspace(0, 2, 41), dt=1.0)
    assert run.ys.min() >= 0
    assert_allclose(run.ys @ np.array([[1, 0], [0, 1], [1, 2]]), [[1, 5]] * 41, rtol=1e-12)


@pytest.mark.parametrize("half", [0.0, 1e-100])
def test_a_ratio_is_a_gate(half):
    system = mj.ODE(lambda t, y, k: np.array([-1, 1]) * y[0] / (k + y[0]) + np.array([0.2, 0]))
    run = mj.solve(system, mj.Auto(), [1.0, 0], [0, 1, 5], half)
    assert_allclose(run.ys[1:], [[0.2, 1], [0, 2]], rtol=1e-6, atol=1e-9)


@pytest.mark.sweep
def test_a_ration_that_two_donors_share():
    system = mj.ODE(lambda t, y: jnp.append(-y[:2], y[:2].sum()) / (y[0] + y[1]))
    run = mj.solve(system, mj.Auto(), [1.0, 2, 0], [0, 5], throw=False)
    assert not run.success or abs(run.ys[-1, 2] - 3) < 1e-5


@pytest.mark.sweep
def test_a_cycle_of_empty_donors_loses_nothing():
    def slopes(t, y):
        there, back, out = jnp.where(y[np.array([0, 1, 1])] > 0, np.array([2.0, 2, 1]), 0)
        return [0.1 + back - there, there - back - out, out]

    run = mj.solve(mj.ODE(slopes), mj.Auto(), [0.0, 0, 0], [0, 10], throw=False)
    assert not run.success or abs(run.ys[-1, 2] - 1) < 1e-5


def test_an_inflow_that_just_covers_the_demand_at_the_start():
    system = mj.SparsePDS(lambda t, y, k: jnp.append(y[0], _pump(t, y[1:], k)), [0, 1], [1, 2])
    run = mj.solve(system, mj.Auto(), [10.0, 0, 0], [0, 2], 10.0)
    assert_allclose(run.ys[-1, 2], 10 - 10 * np.exp(-2), rtol=1e-5)


def test_a_rate_that_runs_backwards_from_an_empty_receiver():
    """It does not read that receiver, whose share must not land in another species' column."""
    lines = "A -> B + C"
    network = mj.ReactionNetwork(lines, rates=lambda t, y, _: -1e-30 * y[:1], signed=True)
    run = mj.solve(network, mj.MPRosenbrock(), [1, 0, 1], [0, 10], max_steps=200, throw=False)
    assert_allclose(run.ys[-1], [1, 0, 1], atol=1e-15)


@pytest.mark.filterwarnings("ignore::mprk_jax.OverdrawnWarning")
def test_a_solve_that_an_overdraft_makes_useless_does_not_press_on():
    system = mj.ODE(lambda t, y, drain: jnp.array([-drain, 1 + jnp.sin(3e3 * t)]))
    options = {"max_steps": UnlessOverdrawn(None, 50), "atol": 1e-9, "throw": False}
    kept, sunk = (mj.solve(system, mj.Auto(), [1, 1], [0, 4], x, **options) for x in (0.1, 1.0))
    assert (kept.status, sunk.status) == (mj.Status.SUCCESS, mj.Status.OVERDRAWN)
    assert 1 <= sunk.t_reached < 1.2


@pytest.mark.parametrize("scheme", [mj.Auto(), mj.MPRosenbrock()], ids=lambda x: type(x).__name__)
@pytest.mark.sample(every=2)
def test_a_donor_that_is_overdrawn_from_an_empty_start_fills_later(scheme):
    """Species 5 of a chain gets `t^4 / 24` and is asked for `t^3 / 60`, times `exp(-t)`."""
    donors, ts = np.r_[0:13, 5], np.array([0, 0.3, 2, 10])
    chain = mj.SparsePDS(lambda t, y, _: jnp.append(y[:13], y[3] / 10), donors, np.r_[1:14, 13])
    with pytest.warns(mj.OverdrawnWarning):
        run = mj.solve(chain, scheme, np.eye(14)[0], ts)
    gained = np.diff([t**5 / 120 - t**4 / 240 for t in (0.4 + 0 * ts, np.maximum(ts, 0.4))], axis=0)
    assert_allclose(run.ys[:, 5], np.exp(-ts) * gained[0], rtol=1e-4, atol=1e-20)
    assert run.pilot_steps < 1000


def test_a_species_whose_sink_is_a_high_root_of_it_rises_from_zero():
    system = mj.ODE(lambda t, y: jnp.array([0.07 - 0.5 * y[0] ** 0.2, -y[1]]))
    run = mj.solve(system, mj.MPRosenbrock(), [0, 10], [0, 50], max_steps=1000)
    assert_allclose(run.ys[-1, 0], 0.14**5, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"atol": 1e-12, "rtol": 1e-3}], ids=["default", "atol"])
@pytest.mark.parametrize("bend", [lambda x: x / (1 + x), jnp.expm1], ids=["saturating", "growing"])
@pytest.mark.parametrize("has_fluxes", [True, False])
@pytest.mark.sample(every=3)
def test_a_trace_that_turns_over_faster_than_time_resolves_costs_few_steps(
    has_fluxes, bend, options
):
    def loss(t, y):
        return bend(y[:1]) * y[1] ** 3

    def source(t, y):
        return jnp.array([1e4, y[1], 0])

    system = mj.ODE(lambda t, y: source(t, y) + loss(t, y) * np.array([-1, 0, 1]))
    if has_fluxes:
        system = mj.SparsePDS(
            lambda t, y, _: loss(t, y), [0], [2], source=lambda t, y, _: source(t, y)
        )
    run = mj.solve(system, mj.Auto(), [1e-2, 1e2, 0], [0, 12], max_steps=1500, **options)
    assert_allclose(run.ys[-1], [0, 1e2 * np.exp(12), 12e4], rtol=1e-3, atol=1e-11)
