"""`breaks`, `doses` and `fluxes=True`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mprk_jax as mj
from tests.models import TANK, as_dense, assert_close, each, every_scheme


def _pulse(t, y, window):
    return jnp.where((t >= window[0]) & (t <= window[1]), 30.0, 0.0)[None]


INFUSION = mj.SparsePDS(lambda t, y, _: y[:0], [], [], source=_pulse, sink=lambda t, y, _: 0.1 * y)
WINDOW = np.array([100, 100.1])
BOTH = {"MPRK43I": mj.MPRK43I(), "MPRosenbrock": mj.MPRosenbrock()}


@every_scheme
@pytest.mark.sample(every=9)
def test_breaks_doses_and_totals_balance(scheme):
    ts = np.array([99, 100.05, 104, 107.777, 110])
    steps = {"rtol": 1e-7} if scheme.has_error_estimate else {"dt": 7e-4}
    solution = mj.solve(
        INFUSION, scheme, [0], ts, WINDOW, breaks=WINDOW, doses=([104], [[2]]), fluxes=True, **steps
    )
    source, sink = solution.moved.source[:, 0], solution.moved.sink[:, 0]
    assert_close(source, [0, 1.5, 3, 3, 3], rtol=1e-10)
    assert_close(solution.ys[:, 0], source - sink + 2 * (ts >= 104), atol=1e-11)
    assert solution.ys[-1, 0] == pytest.approx(1.109175 + 2 * np.exp(-0.6), rel=1e-4)


@pytest.mark.sweep
def test_repeated_and_outer_breaks_change_nothing():
    def end(breaks):
        return mj.solve(INFUSION, mj.MPRK43I(), [0], [0, 110], WINDOW, breaks=breaks).ys[-1, 0]

    assert end(WINDOW) == pytest.approx(1.109175, rel=1e-5)
    assert_close(end([110, 100.1, 100, 100, 0, -5, 200]), end(WINDOW), rtol=1e-12)


@pytest.mark.sweep
def test_derivative_in_the_times_of_breaks():
    def end(window):
        return mj.solve(INFUSION, mj.MPRK43I(), [0], [0, 110], window, breaks=window).ys[-1, 0]

    assert_close(jax.grad(end)(WINDOW), [-30, 30] * np.exp(-0.1 * (110 - WINDOW)), rtol=1e-4)


@each(scheme=BOTH)
@pytest.mark.sample(every=2)
def test_doses_and_their_derivatives(scheme):
    def levels(times, amounts):
        ys = mj.solve(TANK, scheme, [0], [0, 12, 24], 0.1, doses=(times, amounts), rtol=1e-8).ys
        return ys[-1, 0], ys[:, 0]

    run = jax.value_and_grad(levels, (0, 1), has_aux=True)
    (_, ys), (in_times, in_amounts) = run(np.array([0.0, 12]), np.full((2, 1), 100.0))
    assert_close(ys, [100, 100 + 100 * np.exp(-1.2), 39.191217], rtol=1e-6)
    assert_close(in_times, [10 * np.exp(-2.4), 3.011942], rtol=1e-5)
    assert_close(in_amounts[:, 0], np.exp([-2.4, -1.2]), rtol=1e-5)


def test_doses_by_name_in_any_order():
    system = mj.ReactionNetwork("gut -> blood")
    doses = [2, 1, 1, 9], {"gut": [1, 2, 3, 4]}
    with pytest.warns(mj.DoseWarning, match="outside the span"):
        solution = mj.solve(system, mj.MPRK43I(), {}, [0, 2], 1.0, doses=doses, dense=True)
    assert solution["gut"][-1] == pytest.approx(5 / np.e + 1, rel=1e-5)
    assert_close(solution.evaluate([0.999, 1, 1.5])[:, 0], [0, 5, 5 * np.exp(-0.5)], rtol=1e-5)


@pytest.mark.parametrize("name", BOTH)
@pytest.mark.sweep
def test_infections_total_the_fall_in_susceptibles(name):
    system, dense = mj.problems.sir().system, name == "MPRK43I"
    solution = mj.solve(
        as_dense(system, 3) if dense else system, BOTH[name], [0.999, 0.001, 0], [0, 20, 1000],
        np.array([0.5, 0.1]), rtol=1e-8, fluxes=True,
    )  # fmt: skip
    infections = solution.moved.fluxes[:, 1, 0] if dense else solution.moved.fluxes[:, 0]
    assert solution.ys[-1, 0] == pytest.approx(0.00696992, abs=1e-8)
    assert infections[-1] == pytest.approx(0.992030, abs=1e-6)
    assert_close(infections, 0.999 - solution.ys[:, 0], atol=1e-13)
