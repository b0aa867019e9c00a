"""What holds for every scheme. A new scheme gets these tests by being listed in `SCHEMES`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import mprk_jax as mj
from tests.models import (
    CHAIN,
    SCHEMES,
    SWAP,
    as_dense,
    assert_close,
    chain_exact,
    each,
    every_scheme,
)

THETA = np.array([0, 1e-12, 0.2, 0.5, 0.75, 0.9, 1 - 1e-12, 1])


def _fluxes(t, y, k):
    return k * jnp.array([y[0], y[1], y[1] * y[2], y[2]])


SPARSE = mj.SparsePDS(_fluxes, [0, 1, 1, 2], [1, 0, 2, 0])
PATHS = {
    "sparse": (SPARSE, np.float64),
    "sparse-float32": (SPARSE, np.float32),
    "dense": (as_dense(SPARSE, 3), np.float64),
    "dense-float32": (as_dense(SPARSE, 3), np.float32),
    "network": (mj.ReactionNetwork(["A <=> B", "B + C -> 2 C", "C -> A"]), np.float64),
}


@functools.cache
def stepper(scheme, path):
    system, dtype = PATHS[path]

    @jax.jit
    def run(y, k):
        step = scheme.step(system, 0.0, y, 1.0, k)
        return step.y, jax.vmap(step.dense)(THETA.astype(dtype))

    return lambda y, k: run(np.array(y, dtype), np.array(k, dtype))


def powers(low, high):
    return st.one_of(st.just(0.0), st.floats(low, high).map(lambda x: 10**x))


@every_scheme
@pytest.mark.parametrize("path", PATHS)
@given(y=st.tuples(*[powers(-12, 0)] * 3), k=st.tuples(*[powers(-3, 20)] * 4))
@example(y=(0.9, 0.1, 0), k=(1e4, 1e4 / 3, 0, 0))
@example(y=(0.9, 0.1, 0), k=(1e12, 1e12 / 3, 0, 0))
@example(y=(0.9, 0.1, 0), k=(1e20, 1e20 / 3, 0, 0))
@example(y=(1, 0, 0), k=(1, 1, 1, 1))
@example(y=(0, 0, 0), k=(1, 1, 1, 1))
@pytest.mark.sample(every=7)
def test_positive_and_conservative_at_any_step(scheme, path, y, k):
    dtype = PATHS[path][1]
    end, curve = stepper(scheme, path)(y, k)
    assert curve.dtype == dtype
    assert np.all(curve >= 0)
    assert_close(np.sum(np.array(curve, float), axis=1), sum(y), rtol=24 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(curve[0], np.array(y, dtype))
    np.testing.assert_array_equal(curve[-1], end)


@every_scheme
@given(y=st.tuples(*[st.floats(0.01, 1)] * 3), k=st.tuples(*[powers(-3, 1)] * 4))
def test_the_curve_tends_to_the_ends_of_the_step(scheme, y, k):
    """`dense` returns the ends themselves at 0 and 1, so this looks just inside."""
    end, curve = stepper(scheme, "sparse")(y, k)
    assert_close(curve[1], y, atol=1e-7)
    assert_close(curve[-2], end, atol=1e-7)


@every_scheme
def test_kinds_of_system_agree(scheme):
    y, k = (0.6, 0.3, 0.1), (2, 0.5, 3, 1)
    expected = stepper(scheme, "sparse")(y, k)[1]
    assert_close(stepper(scheme, "dense")(y, k)[1], expected, atol=1e-13)
    assert_close(stepper(scheme, "network")(y, k)[1], expected, atol=1e-13)
    assert_close(stepper(scheme, "sparse-float32")(y, k)[1], expected, atol=2e-5)
    assert_close(expected[1], y, atol=1e-8)


@every_scheme
def test_an_absent_catalyst_is_not_seeded(scheme):
    _, curve = stepper(scheme, "sparse")((0.5, 0.5, 0), (1, 1, 30, 1))
    assert np.all(curve[:, 2] == 0)


@every_scheme
@pytest.mark.sample(every=9)
def test_derivatives_from_zeros_match_the_exponential(scheme):
    steps = {1: 20_000, 2: 400}.get(scheme.order, 128)

    def end(inputs):
        return mj.solve(CHAIN, scheme, inputs[:3], [0, 1], inputs[3:], dt=1 / steps).ys[-1]

    jacobian = jax.jit(jax.jacrev(end))
    exact = jax.jit(jax.jacfwd(lambda inputs: chain_exact(inputs[:3], inputs[3:])))
    for y0 in ((1, 0, 0), (1, 1e-30, 1e-300), (1, 1e-9, 0), (0, 0, 0), (0.3, 0.3, 0.4)):
        inputs = np.array([*y0, 1, 2.0])
        assert_close(jacobian(inputs), exact(inputs), atol=2e-4)


@each(scheme={name: SCHEMES[name] for name in ("MPRK43I", "MPRK4", "MPDeC(5)", "MPRosenbrock")})
@pytest.mark.sample(every=4)
def test_dense_derivative_in_theta(scheme):
    step = scheme.step(SWAP, 0.0, [0.9, 0.1], 0.2, np.array([2.0, 1.0]))
    theta, h = np.array([0, 0.4, 0.75, 1]), 1e-6
    slopes = jax.jit(jax.vmap(jax.jacrev(step.dense)))(theta)
    side = np.where(theta < 1, h, -h)
    assert_close(slopes, (step.dense(theta + side) - step.dense(theta)) / side[:, None], atol=1e-5)
