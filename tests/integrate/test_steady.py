import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mprk_jax as mj
from tests.models import assert_close

SWAP = mj.ReactionNetwork("A <=> B", species=["A", "B", "inert"])


def test_derivatives_in_the_constants_and_the_totals():
    def rest(x):
        return mj.steady_state(SWAP, x[2:], x[:2])["A"]

    # From afar, from the rest itself, and with a member that fails.
    x = np.array([[1, 3, 1, 0, 1e5], [1, 3, 0.75, 0.25, 1e5], [1e9, 3e9, 1, 0, 0]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(rest)))(x)
    assert_close(values, 0.75, rtol=1e-12)
    assert_close(gradients[:2], [[-0.1875, 0.0625, 0.75, 0.75, 0]] * 2, atol=1e-6)
    assert_close(gradients[2, :2], [-0.1875e-9, 0.0625e-9], rtol=1e-5)


def test_the_rest_is_the_one_that_the_start_runs_into():
    bistable = mj.ODE(lambda t, y, _: -y * (y - 1) * (y - 2))
    ends = jax.vmap(lambda y0: mj.steady_state(bistable, y0).y)(np.array([0.999, 1.0, 1.001, 9]))
    assert_close(ends, [0, 1, 2, 2], atol=1e-12)


@pytest.mark.sweep
def test_a_slow_process_is_waited_for():
    system = mj.ReactionNetwork(["A <=> B", "B -> C", "2 C -> D"])
    assert_close(
        mj.steady_state(system, {"A": 1}, [1e3, 1e3, 1e-6, 1]).y, [0, 0, 0, 0.5], atol=1e-9
    )


@pytest.mark.sweep
def test_the_final_size_of_an_epidemic_depends_on_its_path():
    def spared(beta):
        return mj.steady_state(
            mj.problems.sir().system, [0.999, 0.001, 0], jnp.stack([beta, 0.1])
        ).y[0]

    s, slope = jax.value_and_grad(spared)(0.5)
    s = float(s)
    assert s == pytest.approx(0.00696992, rel=1e-4)
    assert slope == pytest.approx(-10 * s * (1 - s) / (1 - 5 * s), rel=1e-3)


def test_no_rest_is_a_status():
    def field(t, y, p):
        return jnp.array([y[0] * (1 - p[0] * y[1]) + p[1], y[1] * (y[0] - 1) * p[0]])

    def rest(p):
        return mj.steady_state(mj.ODE(field), [2, 1], p, throw=False)

    batch = jax.vmap(rest)(np.array([[1.0, 0], [0, 0], [1, 0.5]]))
    assert batch.status.tolist() == [mj.Status.NO_STEADY_STATE] * 2 + [0]
    assert np.isnan(batch.y[:2]).all()
    assert_close(batch.y[2], [1, 1.5], rtol=1e-12)
    assert "oscillate" in batch.message[0]


def test_the_clock_stands_at_t():
    system = mj.ODE(lambda t, y, _: t - y)
    assert mj.steady_state(system, [0], t=3).y[0] == pytest.approx(3)
