"""The error that a solve reports, and what it does when that is too large."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mprk_jax as mj

SPRING = mj.ODE(lambda t, y: jnp.array([y[1] - 2, 2 - y[0]]))


@jax.jit
def _swing(end):
    return mj.solve(SPRING, mj.Auto(), [3.0, 2], jnp.linspace(0, end, 9), throw=False)


@pytest.mark.parametrize("end", [10.0, 1e3, 1e4])
def test_the_reported_error_is_about_the_true_one(end):
    run = _swing(end)
    true = abs(run.ys - (2 + np.stack([np.cos(run.ts), -np.sin(run.ts)], 1))).max()
    assert run.success and true < 3e-4
    assert true / 5 < run.error.max() < 5 * true


def test_a_chosen_accuracy_is_one_pass():
    run = mj.solve(SPRING, mj.Auto(), [3.0, 2], [0, 1], atol=1e-9)
    assert run.error is None and run.pilot_steps == 0


def test_chaos_is_never_a_success():
    def lorenz(t, y):
        return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]

    with pytest.warns(mj.AccuracyWarning, match="chaotic"):
        run = mj.solve(mj.ODE(lorenz, free=True), mj.Auto(), [1.0, 1, 1], [0, 50, 100])
    assert run.status == mj.Status.INACCURATE and np.isfinite(run.ys).all()
    assert run.error[-1].max() > 0.1


def test_float32_names_float64_where_it_cannot_follow():
    with jax.enable_x64(False), pytest.raises(mj.SolveError, match="float64"):
        p = mj.problems.robertson()
        mj.solve(p.system, mj.Auto(), p.y0, p.t_span, p.args)


def test_a_constant_that_float32_takes_for_zero_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="x64"):
        mj.solve(mj.ReactionNetwork("3 A -> B"), mj.Auto(), [1e19, 0], [0, 1], [1e-39])


@pytest.mark.sample(every=2)
@pytest.mark.parametrize("inputs", [40, 2])
def test_a_sensitivity_that_swings_about_a_rest(inputs):
    spring = mj.ODE(lambda t, y, p: jnp.array([y[1] - 2, p[0] - y[0]]))
    slopes = jax.grad(lambda p: mj.solve(spring, mj.Auto(), [2.0, 2], [0, 90], p).ys[-1, 0])
    assert_allclose(slopes(jnp.full(inputs, 2.0))[0], 1 - np.cos(90), rtol=1e-4)
