import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import mprk_jax as mj
from mprk_jax.analysis import observed_order
from tests.models import CHAIN, SWAP, chain_matrix, each, every_scheme


def _fluxes(t, y, _):
    return jnp.array([y[0] * y[1] / (y[0] + 1), (1 + jnp.sin(2 * t)) * y[1] / 2])


# A nonlinear flux and a time-dependent one, beside a species with a source and a sink.
MIXED = mj.problems.Problem(
    mj.SparsePDS(
        _fluxes,
        [0, 1],
        [1, 0],
        source=lambda t, y, _: jnp.array([0, 0, 1 + t]),
        sink=lambda t, y, _: jnp.array([0, 0, y[2]]),
    ),
    y0=np.array([2.0, 1.0, 1.0]),
    t_span=(0.0, 1.0),
    args=None,
    invariants=np.array([[1.0, 1, 0]]),
)


def from_zeros(system, matrix, k):
    y0 = np.eye(len(matrix))[0]

    def exact(t):
        return scipy.linalg.expm(np.multiply.outer(t, matrix)) @ y0

    return mj.problems.Problem(system, y0, (0.0, 1.0), np.array(k), np.ones((1, len(y0))), exact)


FILLING = from_zeros(CHAIN, np.array(chain_matrix([1.0, 2.0])), [1.0, 2.0])


@every_scheme
@pytest.mark.sample(every=3)
def test_order_at_and_between_the_steps(scheme):
    is_explicit = isinstance(scheme, mj.Auto | mj.MPExplicit)  # Nothing here is stiff.
    steps = (32, 64) if scheme.order > 3 else (64, 128)
    order = observed_order(MIXED, scheme, (8, 16) if is_explicit else steps)
    if is_explicit:  # More steps would reach the error of the reference.
        assert (order.at_steps, order.between_steps) == pytest.approx((5, 5), abs=0.4)
        return
    assert order.at_steps == pytest.approx(scheme.order, abs=0.3)
    assert order.between_steps == pytest.approx(scheme.order, abs=0.3)


@pytest.mark.sweep
def test_source_and_sink_match_their_closed_form():
    end = mj.solve(MIXED.system, mj.MPRK43II(), MIXED.y0, [0, 1], rtol=1e-7).ys[-1]
    assert end[2] == pytest.approx(1 + np.exp(-1), rel=1e-6)


@each(
    scheme={
        "MPDeC(3)": mj.MPDeC(3),
        "MPDeC(4, equispaced)": mj.MPDeC(4, "equispaced"),
        "MPDeC(6)": mj.MPDeC(6),
    }
)
def test_the_net_rule_keeps_the_order_from_zeros(scheme):
    order = observed_order(FILLING, scheme, (32, 64))
    assert min(order.at_steps, order.between_steps) > scheme.order - 0.5


def test_mprk4_from_zeros_has_its_order_once_they_have_filled():
    def error(steps):
        ts = np.array([0, 1 - 0.4 / steps, 1])
        ys = mj.solve(CHAIN, mj.MPRK4(), FILLING.y0, ts, FILLING.args, dt=1 / steps).ys
        return np.abs(ys - FILLING.exact(ts)).max(axis=1)[1:]

    assert np.log2(error(32) / error(64)) == pytest.approx([4, 4], abs=0.3)
    assert 3 < observed_order(FILLING, mj.MPRK4(), (64, 128)).at_steps < 4


def test_the_termwise_rule_loses_it():
    order = observed_order(FILLING, mj.MPDeC(4, negative_weights="termwise"), (32, 64))
    assert order.at_steps == pytest.approx(2, abs=0.2)
    assert order.between_steps == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("order", [8, 10])
def test_the_highest_orders(order):
    problem = dataclasses.replace(mj.problems.linear_exchange(), t_span=(0.0, 0.5))
    seen = observed_order(problem, mj.MPDeC(order), (12, 16))
    assert min(seen.at_steps, seen.between_steps) > order - 2
    assert seen.errors_between_steps[-1] < 10.0 ** (1 - order)


def test_second_order_from_an_empty_species():
    swap = from_zeros(SWAP, np.array([[-1.0, 1], [1, -1]]), [1.0, 1.0])
    assert observed_order(swap, mj.MPRK22(), (32, 512)).at_steps == pytest.approx(2, abs=0.1)
