"""Long regimens, batches of patients, periodic rests, and states that are trees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mprk_jax as mj
from tests.models import each

AUTO = mj.Auto()
TANK = mj.ODE(lambda t, y, k: -k * y)
BODY = mj.ReactionNetwork(["Gut -> Blood", "Blood ->"])


def bateman(t, times, amounts, ka, ke):
    ages = np.where(times <= t, t - times, np.inf)
    return np.sum(amounts * ka / (ka - ke) * (np.exp(-ke * ages) - np.exp(-ka * ages)))


@each(regimen={"five years daily": (1826, 24), "ten years twice a day": (7305, 12)})
def test_a_long_regimen_needs_no_option(regimen):
    count, gap = regimen
    times, amounts = gap * np.arange(count), np.full(count, 100.0)
    solution = mj.solve(
        BODY, AUTO, {}, [0, count * gap], [1.2, 0.012], doses=(times, {"Gut": amounts})
    )
    assert_allclose(solution["Blood"][-1], bateman(count * gap, times, amounts, 1.2, 0.012), 1e-5)


def test_ten_years_of_infusions_need_no_option():
    def slope(t, y, _):
        return jnp.array([jnp.where(t % 12 < 0.5, 200, 0) - 1.2 * y[0], 1.2 * y[0] - 0.012 * y[1]])

    def trough(k):
        return 200 * np.expm1(0.5 * k) / k / np.expm1(12 * k)

    end = mj.solve(mj.ODE(slope), AUTO, [0.0, 0], [0, 87_600]).ys[-1, 1]
    assert_allclose(end, (trough(0.012) - trough(1.2)) * 1.2 / 1.188, rtol=1e-5)


def test_a_stuck_run_with_a_switch_ends_soon():
    spinning = mj.ODE(lambda t, y, _: 1e6 * (t > 1) * jnp.array([y[1], -y[0]]), free=[0, 1])
    solution = mj.solve(spinning, AUTO, [1.0, 0], [0, 100], atol=1e-9, throw=False)
    assert solution.status == mj.Status.MAX_STEPS and sum(solution.stats) < 200_000


def test_a_stuck_run_ends_soon_however_many_doses_are_to_come():
    spinning = mj.ODE(lambda t, y, _: 1e6 * jnp.array([y[1], -y[0]]), free=[0, 1])
    doses = np.arange(1.0, 20_000), np.zeros((19_999, 2))
    solution = mj.solve(spinning, AUTO, [1.0, 0], [0, 2e4], doses=doses, atol=1e-9, throw=False)
    assert solution.status == mj.Status.MAX_STEPS and sum(solution.stats) < 200_000


@jax.jit
def _blood(times, amounts, rates):
    return mj.solve(BODY, AUTO, {}, [0, 100], rates, doses=(times, {"Gut": amounts}))["Blood"][-1]


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.floats(0, 99), st.floats(0.1, 1e3)), min_size=1, max_size=12),
    st.floats(0.5, 1e4),
    st.floats(1e-3, 0.1),
)
def test_random_regimens_against_the_closed_form(doses, ka, ke):
    times, amounts = np.array(doses + [(np.nan, np.nan)] * (12 - len(doses))).T
    exact = bateman(100, *np.array(doses).T, ka, ke)
    assert _blood(times, amounts, np.array([ka, ke])) == pytest.approx(exact, rel=1e-4)


def test_patients_with_different_regimens_form_one_batch():
    def end(k, times, amounts):
        return mj.solve(TANK, AUTO, [0.0], [0, 24], k, doses=(times, amounts[:, None])).ys[-1, 0]

    times, amounts = np.array([[0, 12], [0, np.nan]]), np.array([[100, 100], [100, 0.0]])
    values, slopes = jax.vmap(jax.value_and_grad(end, (0, 1)), (None, 0, 0))(0.1, times, amounts)
    assert_allclose(values, [39.191217, 9.071795], rtol=1e-5)
    assert_allclose(slopes[0][1], -24 * 9.071795, rtol=1e-4)
    assert slopes[1][1, 1] == 0
    with pytest.raises(ValueError, match="NaN"):
        end(0.1, times[1], amounts[0])


@pytest.mark.parametrize("k", [0.03, 1e-6])
def test_the_trough_at_rest_and_its_derivative(k):
    def trough(k):
        return mj.steady_state(TANK, [0.0], k, period=24, doses=([0], [[100]])).y[0]

    exact = 100 / np.expm1(24 * k), -2400 * np.exp(24 * k) / np.expm1(24 * k) ** 2
    assert_allclose(jax.value_and_grad(trough)(k), exact, rtol=1e-4)


def test_saturable_elimination_has_a_periodic_rest_only_below_its_capacity():
    def rest(dose):
        system = mj.ODE(lambda t, y, _: -5 * y / (20 + y))
        return mj.steady_state(system, [0.0], period=24, doses=([0], dose[None, None]), throw=False)

    doses = np.array([10, 100, 119, 121, 500.0])
    batch = jax.vmap(rest)(doses)
    assert_allclose(batch.y[:3, 0], (doses / np.expm1((120 - doses) / 20))[:3], rtol=1e-4)
    assert (batch.status[3:] == mj.Status.NO_PERIODIC_STATE).all() and np.isnan(batch.y[3:]).all()


def test_periodic_forcing_keeps_the_conserved_total():
    def rates(t, y, k):
        return jnp.array([k * (1 + 0.9 * jnp.sin(2 * np.pi * t)) * y[0], y[1]])

    def slope(t, a):
        return 3 - a - 2 * (1 + 0.9 * np.sin(2 * np.pi * t)) * a

    def rest(total):
        return mj.steady_state(
            mj.SparsePDS(rates, [0, 1], [1, 0]), total * np.eye(2)[0], 2.0, period=1
        ).y

    exact = scipy.integrate.solve_ivp(slope, (0, 12), [3.0], rtol=1e-10, atol=1e-12).y[0, -1]
    y, slopes = jax.jvp(rest, (3.0,), (1.0,))
    assert_allclose([y, 3 * slopes], [[exact, 3 - exact]] * 2, rtol=1e-6)


def test_a_periodic_rest_with_an_event():
    halve = mj.Event(lambda t, y, _: t - 0.5, lambda t, y, _: y / 2)
    rest = mj.steady_state(TANK, [0.0], 1.0, period=1, doses=([0], [[1]]), events=[halve])
    assert_allclose(rest.y, 1 / (2 * np.e - 1), rtol=1e-6)
    lagged = mj.steady_state(TANK, [0.0], 1.0, period=1, doses=([2], [[1]]), events=[halve])
    assert_allclose(lagged.y, rest.y, rtol=1e-9)


def test_a_state_may_be_any_tree():
    def slope(t, y, k):
        return {"prey": -k * y["prey"], "cells": (0 * y["cells"][0], k * y["prey"])}

    def run(k, **options):
        start = {"prey": 2.0, "cells": (jnp.ones((2, 2)), 0.0)}
        return mj.solve(mj.ODE(slope), AUTO, start, [0, 1], k, **options)

    eaten = jax.value_and_grad(lambda k: run(k).ys["cells"][1][-1])(1.0)
    assert_allclose(eaten, [1.264241, 0.735759], rtol=1e-5)
    doses = [0.0], {"prey": np.array([2.0]), "cells": (np.ones((1, 2, 2)), np.zeros(1))}
    dosed = run(1.0, doses=doses, atol={"prey": 1e-9, "cells": 1e-8})
    assert_allclose(dosed.y_reached["prey"], 4 / np.e, rtol=1e-5)
    assert_allclose(dosed.ys["cells"][0], np.full((2, 2, 2), 2))
