"""Events, and switches in the rates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mprk_jax as mj
from tests.models import DECAY, TANK, assert_close, both_kinds, decay_at, each

SCHEME = mj.MPRosenbrock()
BALL = mj.ODE(lambda t, y, _: jnp.array([y[1], -10]), free=[0, 1])


def level(value):
    return lambda t, y, _: y[0] - value


@both_kinds
@pytest.mark.sample(every=2)
def test_the_earliest_ending_event_wins(scheme):
    def end(k):
        events = [mj.Event(level(0.5)), mj.Event(level(0.6))]
        solution = mj.solve(DECAY, scheme, [1, 0], [0, 0.5, 5], k, events=events)
        return solution.t_reached, solution

    (time, solution), slope = jax.value_and_grad(end, has_aux=True)(1.0)
    assert_close([time, slope], [0.510826, -0.510826], rtol=2e-5)
    assert solution.success
    assert_close(solution.y_reached, [0.6, 0.4], rtol=1e-12)
    assert np.isnan(solution.ys[:, 0]).tolist() == [False, False, True]
    assert solution.events.counts.tolist() == [0, 1]


def _refilled(k, threshold, end=10):
    """With 1 added at each fall to the threshold: the level at `end`, and the third time."""
    first, gap = -jnp.log(threshold) / k, jnp.log(1 + 1 / threshold) / k
    return jnp.stack([(1 + threshold) * jnp.exp(-k * ((end - first) % gap)), first + 2 * gap])


@pytest.mark.parametrize("inputs", [2, 40])
@pytest.mark.sample(every=2)
def test_threshold_dosing_and_its_derivatives_in_a_batch(inputs):
    system = mj.SparsePDS(TANK.fluxes, [], [], sink=lambda t, y, p: p[1:].mean() * y)
    refill = mj.Event(lambda t, y, p: y[0] - p[0], lambda t, y, p: y + 1, direction=-1)

    def solved(p):
        solution = mj.solve(system, SCHEME, [1], [0, 10], p, events=[refill], rtol=1e-8)
        return solution.ys[-1, 0] + solution.events.times[0, 2]

    def exact(p):
        return _refilled(p[1:].mean(), p[0]).sum()

    p = np.c_[[0.7, 0.3, 0.5], np.outer([1, 2, 0.9], np.ones(inputs - 1))]
    found, expected = (jax.jit(jax.vmap(jax.value_and_grad(f)))(p) for f in (solved, exact))
    for a, b in zip(found, expected, strict=True):
        assert_close(a, b, rtol=1e-5)


@pytest.mark.sweep
def test_second_derivative_of_an_events_time():
    def time(k):
        return mj.solve(DECAY, SCHEME, [1, 0], [0, 5], k, events=mj.Event(level(0.5))).t_reached

    assert jax.hessian(time)(1.0) == pytest.approx(2 * np.log(2), rel=1e-3)


def test_a_condition_that_crosses_and_returns_within_a_step():
    def apex(height):
        event = mj.Event(level(height), lambda t, y, _: y)
        return mj.solve(BALL, SCHEME, [0, 10], [0, 1.9], dt=1.9, events=[event]).events

    fired = jax.vmap(apex)(np.array([4.0, 5 - 5e-8, 5.001]))
    assert fired.counts[:, 0].tolist() == [2, 2, 0]
    assert_close(fired.times[1, 0, :2], [1 - 1e-4, 1 + 1e-4], atol=1e-9)


def test_a_quick_condition_on_a_state_at_rest():
    event = mj.Event(
        lambda t, y, _: jnp.sin(2 * jnp.pi * t) - 0.99 * y[0], lambda t, y, _: y, direction=1
    )
    assert mj.solve(TANK, SCHEME, [1], [0, 100], 0.0, events=[event]).events.counts == 100


def test_a_ball_bounces_once_on_each_root_until_the_bounces_pile_up():
    def drop(share, end, floor):
        bounce = mj.Event(lambda t, y, _: y[0] - floor, lambda t, y, _: y.at[1].multiply(-share))
        start = jnp.array([5 + floor, 0])
        return mj.solve(BALL, SCHEME, start, [0, end], events=[bounce], throw=False)

    # The last bounces sink into rounding soonest where they shrink fast, or the floor is raised.
    shares, floors = np.array([[0.8, 0.8, 0.5, 0.1, 0.001, 0.5, 0.03], [0, 0, 0, 0, 0, 1, 30]])
    batch = jax.vmap(drop)(shares, np.array([4.0, *[20] * 6]), floors)
    assert batch.status.tolist() == [0, *[mj.Status.TOO_MANY_EVENTS] * 6]
    assert batch.events.counts[0] == 3
    assert_close(batch.events.times[0, 0, :3], [1, 2.6, 3.88], rtol=1e-9)
    assert_close(batch.t_reached[1:], ((1 + shares) / (1 - shares))[1:], rtol=1e-4)


@pytest.mark.sweep
def test_events_with_doses_dense_output_and_totals():
    events = [
        mj.Event(lambda t, y, _: t - 2, lambda t, y, _: 2 * y),
        mj.Event(level(3), lambda t, y, _: y - 3, direction=1),  # The dose carries it across.
    ]
    solution = mj.solve(
        TANK,
        SCHEME,
        [1],
        [0, 1, 2, 3],
        1.0,
        events=events,
        doses=([1], [[4]]),
        dense=True,
        fluxes=True,
    )
    one = 1 + np.exp(-1)
    assert_close(solution.ys[:, 0], [1, one, 2 * one / np.e, 2 * one / np.e**2], rtol=1e-5)
    assert_close(solution.events.times[:, 0], [2, 1])
    assert_close(
        solution.evaluate([1.5, 2.5])[:, 0], one * np.exp([-0.5, -1.5]) * [1, 2], rtol=1e-5
    )
    assert solution.moved.sink[-1, 0] == pytest.approx(2 + one / np.e - 2 * one / np.e**2, rel=1e-5)


def test_an_update_that_leaves_a_negative_amount():
    event = mj.Event(level(0.5), lambda t, y, _: y - 1)
    with pytest.raises(mj.SolveError, match=r"t = 0.693.* left species 0 negative"):
        mj.solve(TANK, SCHEME, [1], [0, 1], 1.0, events=[event])


@each(
    case={
        "comparison": (mj.Event(lambda t, y, _: y[0] < 0.5), "crosses zero"),
        "vector": (mj.Event(lambda t, y, _: y), r"`condition` must return .*\(\)"),
        "update": (mj.Event(level(0.5), lambda t, y, _: y[:1]), "has 1 entries"),
        "function": (level(0.5), "list of `Event`"),
    }
)
def test_bad_events(case):
    with pytest.raises((TypeError, ValueError), match=case[1]):
        mj.solve(DECAY, SCHEME, [1, 0], [0, 1], 1.0, events=[case[0]])


@both_kinds
@pytest.mark.sweep
def test_the_gradient_follows_a_switch_on_the_state(scheme):
    system = mj.SparsePDS(lambda t, y, p: jnp.where(y[0] > p[2], p[0], p[1]) * y[:1], [0], [1])
    gradient = jax.grad(lambda p: mj.solve(system, scheme, [1, 0], [0, 2], p).ys[-1, 0])
    assert_close(gradient(np.array([1, 0.2, 0.5])), [-0.053372, -0.503135, 0.615996], rtol=1e-4)


@pytest.mark.parametrize("breaks", [None, [0.7]])
@pytest.mark.sample(every=2)
def test_the_gradient_follows_a_switch_in_time(breaks):
    system = decay_at(lambda t, end: jnp.where(t < end, 1, 0.2))
    slope = jax.grad(
        lambda end: mj.solve(system, SCHEME, [1, 0], [0, 2], end, breaks=breaks).ys[-1, 0]
    )
    assert slope(0.7) == pytest.approx(-0.306314, rel=1e-5)


@each(
    rate={
        "window": lambda t, _: 100.0 * ((t > 700) & (t < 700.01)),
        "remainder": lambda t, _: jnp.where(t % 100 < 1e-4, 1e3, 0),
        "floor": lambda t, _: jnp.floor(t / 400) / 800,
        "index": lambda t, _: jnp.array([0, 0.004, 0, 0])[(t / 250).astype(int)],
    }
)
@pytest.mark.sample(every=4)
def test_a_pulse_of_any_length_is_found(rate):
    assert mj.solve(decay_at(rate), SCHEME, [1, 0], [0, 1000]).ys[-1, 0] == pytest.approx(
        np.exp(-1), rel=1e-5
    )


def test_a_branch_that_is_nan_past_its_switch():
    system = mj.ODE(lambda t, y, _: jnp.where(t < 1, -1.5 * jnp.sqrt(1 - t), 0) * y)
    assert mj.solve(system, SCHEME, [1], [0, 2]).ys[-1, 0] == pytest.approx(np.exp(-1), rel=1e-4)


@pytest.mark.sweep
def test_sliding_is_named():
    system = mj.ODE(lambda t, y, _: jnp.where(y > 0.5, -1.0, 1.0))
    solution = mj.solve(system, SCHEME, [1], [0, 2], throw=False)
    assert solution.status == mj.Status.SLIDING
    assert solution.t_reached == pytest.approx(0.5)
    assert mj.solve(system, SCHEME, [1], [0, 2], dt=1e-3).ys[-1, 0] == pytest.approx(0.5, abs=5e-3)


def test_an_upwind_grid_does_not_stop_at_each_cell():
    def burgers(t, u, _):
        speed = (u + jnp.roll(u, -1)) / 2 - 1
        flux = speed * jnp.where(speed > 0, u, jnp.roll(u, -1))
        return len(u) * (jnp.roll(flux, 1) - flux) + 0.02 * len(u) ** 2 * (
            jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)
        )

    u0 = 1.2 + 0.5 * np.sin(2 * np.pi * np.arange(400) / 400)
    solution = mj.solve(mj.ODE(burgers), SCHEME, u0, [0, 0.5], rtol=1e-4)
    assert solution.stats.accepted < 100
    assert solution.ys[-1].sum() == pytest.approx(u0.sum(), rel=1e-12)
