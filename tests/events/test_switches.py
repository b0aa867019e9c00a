"""Switches and events that fall where a solver is least likely to see them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mprk_jax as mj
from tests.models import decay_at, each

AUTO = mj.Auto()
TANK = mj.ODE(lambda t, y, k: -k * y)
STILL = mj.ODE(lambda t, y, _: 0 * y)
BALL = mj.ODE(lambda t, y, _: jnp.array([y[1], -9.81]), free=[0, 1])


def fed(days, dtype):
    system = mj.ODE(lambda t, y, _: jnp.where(t % 24 < 0.5, 200, 0) - 0.05 * y)
    solution = mj.solve(system, AUTO, np.zeros(1, dtype), [0, 24 * days], throw=False)
    exact = 4000 * np.expm1(0.025) * np.exp(-1.2) * np.expm1(-1.2 * days) / np.expm1(-1.2)
    return solution, exact


@pytest.mark.parametrize("days", [3, 365, 4000])
def test_daily_feeds_in_float32_are_right_or_blame_the_precision(days):
    solution, exact = fed(days, np.float32)
    if solution.success or days < 10:
        assert_allclose(solution.ys[-1], exact, rtol=1e-3)
    else:
        assert "float32" in solution.message


def test_a_year_of_daily_feeds():
    solution, exact = fed(365, float)
    assert_allclose([solution.ys[-1, 0], exact], 43.6446, rtol=1e-5)


@each(
    condition={
        "modulo": lambda t, y, _: t % 24,
        "negated": lambda t, y, _: -(t % 24),
        "floor": lambda t, y, _: t / 24 - jnp.floor(t / 24),
        "from below": lambda t, y, _: t % 24 - 24,
        "absolute": lambda t, y, _: abs((t + 12) % 24 - 12),
        "step": lambda t, y, _: jnp.where(t % 48 < 24, 1.0, -1.0),
        "for an instant": lambda t, y, _: jnp.where(t % 24 == 0, 0.0, 1.0),
        "larger": lambda t, y, _: jnp.maximum((t + 12) % 24 - 12, 12 - (t + 12) % 24),
        "sine": lambda t, y, _: jnp.sin(np.pi * t / 24),
        "rectified": lambda t, y, _: abs(jnp.sin(np.pi * t / 24)),
        "square": lambda t, y, _: ((t + 12) % 24 - 12) ** 2,
    }
)
def test_a_condition_that_touches_zero_or_jumps_across_it(condition):
    event = mj.Event(condition, lambda t, y, _: y + 100)
    for start in (0, -48, -240, 24e3):
        solution = mj.solve(TANK, AUTO, [0.0], [start, start + 80], 0.1, events=[event])
        assert_allclose(solution.events.times[0, :4] - start, [24, 48, 72, np.nan])
        assert_allclose(solution.ys[-1], 49.3789, rtol=1e-5)


@each(mode={"forward": jax.jacfwd, "reverse": jax.jacrev})
def test_a_root_that_lies_on_a_jump(mode):
    def slope(t, y, end):
        return jnp.where(t < end, 100 / end, 0) - 0.1 * y

    def peak(end):
        event = mj.Event(lambda t, y, end: slope(t, y, end)[0], direction=-1)
        solution = mj.solve(mj.ODE(slope), AUTO, [0.0], [0, 10], end, events=[event])
        return jnp.array([solution.t_reached, solution.y_reached[0]])

    assert_allclose(mode(peak)(2.0), [1, -4.38077], rtol=1e-4)


def test_a_failure_after_an_output_leaves_its_gradient():
    def rates(t, y, p):
        return p.mean() * jnp.where(t < 1.5, 1, jnp.nan) * y[:1]

    def first(p):
        system, options = mj.SparsePDS(rates, [0], [1]), {"throw": False, "max_steps": 4000}
        return mj.solve(system, mj.MPRK43I(), [1.0, 0], [0, 1, 2], p, **options).ys[1, 0]

    assert_allclose(jax.grad(first)(jnp.ones(33)).sum(), -np.exp(-1), rtol=1e-3)


@each(mode={"forward": jax.jacfwd, "reverse": jax.jacrev})
def test_a_switch_on_the_end_of_a_fixed_step_has_its_derivative(mode):
    system = decay_at(lambda t, end: jnp.where(t < end, 0.2, 0.05))

    def last(end):
        return mj.solve(system, mj.MPRK43I(), [1.0, 0], [0, 10], end, dt=0.5).ys[-1, 0]

    assert_allclose(jax.vmap(mode(last))(np.array([4, 4.001, 3.999])), -0.04993, rtol=1e-2)


def test_an_event_on_a_saved_time_shows_there_wherever_time_starts():
    rng, event = np.random.default_rng(0), mj.Event(lambda t, y, a: t - a, lambda t, y, a: y + 1)
    drawn = np.sort(rng.uniform(-1, 1, (200, 3)), axis=1) * 10.0 ** rng.integers(-2, 6, (200, 1))
    grids = np.r_[[[0.2, 0.9, 0.9], [0.5, 0.6, 1.6]], drawn]
    ys = jax.vmap(lambda ts: mj.solve(STILL, AUTO, [1.0], ts, ts[1], events=[event]).ys)(grids)
    assert (ys[..., 0] == np.array([1, 2, 2])).all()


def test_a_shift_of_time_or_of_a_free_state_changes_no_outcome():
    def drop(share, span, start, floor):
        bounce = mj.Event(lambda t, y, _: y[0] - floor, lambda t, y, _: y.at[1].multiply(-share))
        ts = start + jnp.array([0, span])
        return mj.solve(BALL, AUTO, jnp.array([floor + 1, 0]), ts, events=[bounce], throw=False)

    shifts = np.array([[0, 0, 0, 1e3, -7.3, 1e6, 1e3], [0, 1, -1e3, 0, 30, 0, 1e4]])
    run = jax.jit(jax.vmap(drop, (None, None, 0, 0)))
    for share in (0.01, 0.15, 0.5, 0.9):
        assert (run(share, 10.0, *shifts).status == mj.Status.TOO_MANY_EVENTS).all()
    early = run(0.9, 2.0, *shifts)
    assert early.success.all() and (early.events.counts == 3).all()
    assert_allclose(early.ys[:, -1, 0] - shifts[1], early.ys[0, -1, 0], rtol=1e-6)


def test_a_thermostat_without_a_gap_holds_its_level_or_fails():
    def heat(level, start):
        def switch(direction, power):
            return mj.Event(
                lambda t, y, _: y[0] - level,
                lambda t, y, _: y.at[1].set(power),
                direction=direction,
            )

        system = mj.ODE(lambda t, y, _: jnp.array([2 * y[1] - (y[0] - level + 1), 0]), free=[0])
        y0, ts = jnp.array([level - 0.5, 1]), start + jnp.array([0, 10])
        return mj.solve(system, AUTO, y0, ts, events=[switch(1, 0.0), switch(-1, 1.0)], throw=False)

    levels, starts = np.array([[1, 0, 300, 1, -40], [0, 0, 0, 1e4, -3]], float)
    batch = jax.vmap(heat)(levels, starts)
    holds = abs(batch.ys[:, -1, 0] - levels) < 1e-3
    assert (holds | (batch.status == mj.Status.TOO_MANY_EVENTS)).all()


@jax.jit
def _periodic(k, period, phase, end):
    event = mj.Event(lambda t, y, _: (t - phase) % period, lambda t, y, _: y + 1)
    return mj.solve(TANK, AUTO, [0.0], jnp.array([0, end]), k, events=[event]).ys[-1, 0]


@settings(max_examples=40)
@given(st.floats(0.01, 3), st.floats(0.1, 30), st.floats(0.05, 0.95), st.integers(1, 60))
def test_periodic_events_against_their_closed_form(k, period, phase, count):
    end = (count + phase - 0.5) * period
    exact = np.exp(-k * period * (0.5 + np.arange(count))).sum()
    assert _periodic(k, period, phase * period, end) == pytest.approx(exact, rel=1e-3, abs=1e-9)
