"""With no option set: each species on its own scale, totals, forcing and awkward time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mprk_jax as mj
from tests.models import TANK, assert_close, both_kinds, decay_at

SCHEME = mj.MPRosenbrock()
AUTOCATALYSIS = mj.ReactionNetwork(["A -> X", "A + X -> 2 X"])


@both_kinds
def test_an_ignition_from_almost_nothing(scheme):
    for k, end in ((1e-24, 55), (1e-40, 92)):
        x = mj.solve(AUTOCATALYSIS, scheme, [1, 0], [0, end], [k, 1])["X"][-1]
        assert x == pytest.approx(1 / (1 + np.exp(-end) / k), rel=1e-3)


@both_kinds
def test_a_small_dose_beside_a_solvent(scheme):
    system = mj.ReactionNetwork("C ->", species=["C", "water"])
    solution = mj.solve(system, scheme, [0, 1e8], [0, 12, 24], 0.2, doses=([0], {"C": 1e-6}))
    assert_close(solution["C"][1:], [9.07180e-8, 8.22975e-9], rtol=1e-4)


@both_kinds
def test_a_short_lived_daughter(scheme):
    k = np.log(2) / np.array([4.468e9, 24.1 / 365.25])
    ys = mj.solve(mj.ReactionNetwork("U -> Th\nTh -> Pa"), scheme, {"U": 1}, [0, 1, 1e6], k).ys
    assert k[1] * ys[1, 1] / (k[0] * ys[1, 0]) == pytest.approx(0.999973, rel=1e-4)


SIRS = mj.ReactionNetwork(["S + I -> 2 I", "I -> R", "I -> S", "R -> S"])


@both_kinds
@pytest.mark.sample(every=2)
def test_an_epidemic_that_falls_far_and_returns(scheme):
    solution = mj.solve(SIRS, scheme, [0.999, 0.001, 0], [0, 500, 1200], [1.4, 0.14, 2e-4, 2e-4])
    assert_close([solution["I"][1], solution["S"][2]], [1.37285e-17, 0.0566824], rtol=1e-3)


@pytest.mark.sweep
def test_a_return_from_below_the_precision_is_a_status():
    inputs = SIRS, SCHEME, np.float32([0.999, 0.001, 0]), [0, 9000], [1.4, 0.14, 2e-5, 2e-5]
    with pytest.raises(mj.SolveError, match=r"Species 'I' falls too far.*float64"):
        mj.solve(*inputs)
    seeded = mj.solve(AUTOCATALYSIS, SCHEME, [1, 0], [0, 700], [1e-290, 1], throw=False)
    assert seeded.status == mj.Status.UNDERFLOW


def test_a_seed_that_is_dosed():
    ts, doses = [0, 1 + np.log(1e12)], ([1], {"X": 1e-12})
    x = mj.solve(AUTOCATALYSIS, SCHEME, [1, 0], ts, [0, 1], doses=doses)["X"][-1]
    assert x == pytest.approx(0.5, rel=1e-4)


@both_kinds
@pytest.mark.sweep
def test_totals_through_a_lake_at_rest(scheme):
    def inflow(t, y, _):
        return 20 * (1 + 0.9 * jnp.sin(2 * jnp.pi * t / 365)) * jnp.ones(1)

    lake = mj.SparsePDS(TANK.fluxes, [], [], source=inflow, sink=lambda *x: inflow(*x) * x[1] / 1e4)
    source = mj.solve(lake, scheme, [1e4], [0, 100, 365], fluxes=True).moved.source[:, 0]
    part = 2000 + 18 * 365 / (2 * np.pi) * (1 - np.cos(200 * np.pi / 365))
    assert_close(source, [0, part, 7300], rtol=1e-4)


def _night(t, _):
    c = jnp.maximum(0, -jnp.cos(2 * jnp.pi * t))
    return c**0.244 * jnp.exp(-0.267 / c)


KNOTS = np.array([0, 612, 612.5, 613, 1000])
FORCINGS = {
    "days": (lambda t, _: jnp.pi / 100 * jnp.maximum(0, -jnp.sin(2 * jnp.pi * t)), 100, np.exp(-1)),
    "pulse": (
        lambda t, _: jnp.exp(-(((t - 137) / 0.25) ** 2)) / (0.25 * np.pi**0.5),
        200,
        np.exp(-1),
    ),
    "on a slope": (
        lambda t, _: t / 5e5 + 2 * jnp.exp(-np.pi * (t - 700) ** 2 * 4),
        1000,
        np.exp(-2),
    ),
    "table": (lambda t, _: jnp.interp(t, KNOTS, np.array([0, 0, 2.0, 0, 0])), 1000, np.exp(-1)),
    "root": (lambda t, _: 0.75 * jnp.sqrt(t / 2), 2, np.exp(-1)),
    "night": (_night, 2, 0.584801),
}


@pytest.mark.parametrize("name", FORCINGS)
@pytest.mark.sample(every=6)
def test_no_forcing_is_stepped_over(name):
    rate, end, expected = FORCINGS[name]
    for scheme in (SCHEME, mj.MPRK43I())[: 1 + (name in ("days", "pulse"))]:
        left = mj.solve(decay_at(rate), scheme, [1, 0], [0, end]).ys[-1, 0]
        assert left == pytest.approx(expected, rel=1e-4)


def test_an_infinite_slope_with_fixed_steps():
    system = decay_at(lambda t, k: k * jnp.sqrt(t))
    left, slope = jax.value_and_grad(
        lambda k: mj.solve(system, SCHEME, [1, 0], [0, 1], k, dt=0.01).ys[-1, 0]
    )(1.5)
    assert_close([left, slope], np.exp(-1) * np.array([1, -2 / 3]), rtol=1e-3)


def test_a_late_start_costs_no_accuracy():
    p = mj.problems.robertson()
    solution = mj.solve(p.system, SCHEME, p.y0, [1.7e12, 1.7e12 + 40], p.args)
    assert solution.ys[-1, 0] == pytest.approx(0.715827, rel=1e-5)
    assert solution.t_reached == 1.7e12 + 40


def _enzyme(t, y, _):
    bind, free, make = 1e3 * y[0] * y[1], 50 * y[2], 0.5 * y[2]
    return jnp.stack([bind, bind, free + make, free, make])


@pytest.mark.sweep
def test_a_blind_error_estimate_is_reported():
    system = mj.SparsePDS(_enzyme, [0, 1, 2, 2, 2], [2, 2, 0, 1, 3])
    inputs = [0.01, 1, 0, 0], [0, 100]
    with pytest.warns(mj.AccuracyWarning, match="MPRosenbrock"):
        mj.solve(system, mj.MPRK43I(), *inputs, rtol=1e-4, atol=1e-9)
    refined = mj.solve(system, mj.MPRK43I(), *inputs, rtol=1e-4)
    assert refined.ys[-1, 1] == pytest.approx(0.171652, rel=1e-2)
    assert mj.solve(system, SCHEME, *inputs, rtol=1e-4).ys[-1, 1] == pytest.approx(
        0.171652, rel=1e-3
    )


DRAIN = mj.SparsePDS(TANK.fluxes, [], [], sink=lambda t, y, k: k * jnp.ones(1))


@both_kinds
def test_a_species_that_is_overdrawn_is_reported(scheme):
    with pytest.warns(mj.OverdrawnWarning, match="species 0"):
        solution = mj.solve(DRAIN, scheme, [0.5], [0, 0.25, 1], 1.0)
    assert_close(solution.ys[:, 0], [0.5, 0.25, 0], atol=1e-4)
    assert not mj.solve(DRAIN, scheme, [0.5], [0, 0.25, 0.5], 1.0).overdrawn.any()


def test_warnings_are_given_under_jit():
    def left(k, when):
        return mj.solve(DRAIN, mj.MPE(), [0.5], [0, 1], k, dt=0.1, doses=(when[None], [[0.0]])).ys

    run = jax.jit(left)
    assert run(0.1, 0.5)[-1, 0] == pytest.approx(0.4, rel=1e-2)
    with pytest.warns(mj.OverdrawnWarning):
        run(1.0, 0.5).block_until_ready()
    with pytest.warns(mj.DoseWarning):
        run(0.1, 2.0).block_until_ready()


def test_a_reference_solution_honours_breaks():
    def infusion(t, y, _):
        return jnp.where((t >= 100) & (t <= 100.1), 30.0, 0.0)[None]

    system = mj.SparsePDS(TANK.fluxes, [], [], source=infusion, sink=TANK.sink)
    p = mj.problems.Problem(
        system, np.zeros(1), (0, 110), 0.1, np.zeros((0, 1)), breaks=np.array([100, 100.1])
    )
    assert_close(
        mj.analysis.reference_solution(p, [0, 100, 110])[:, 0], [0, 0, 1.109175], atol=1e-6
    )
