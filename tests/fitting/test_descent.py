"""Bounds, saddles, plateaus and several starts."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import mprk_jax as mj
from tests.fitting.curves import DATA, TS, WAVE, curve, wave
from tests.models import assert_close, each

MATRIX = np.random.default_rng(0).normal(size=(12, 6))


def linear(x):
    return MATRIX @ x


def test_bounded_linear_fits_match_scipy():
    for seed in range(5):
        data = 3 * np.random.default_rng(seed).normal(size=12)
        result = mj.fit(linear, np.zeros(6), data, bounds=(-0.5, 0.7))
        exact = scipy.optimize.lsq_linear(MATRIX, data, (-0.5, 0.7), method="bvls")
        assert exact.active_mask.any()
        assert result.converged
        assert_close(result.params, exact.x, atol=1e-7)


@each(optimizer={"default": None, "adam": optax.adam(0.02)})
@pytest.mark.sample(every=2)
def test_a_bound_by_name_is_met_exactly(optimizer):
    start, bounds = {"size": 1, "rate": 0.1}, {"rate": (None, 0.3)}
    result = mj.fit(curve, start, DATA, bounds=bounds, optimizer=optimizer)
    shape = np.exp(-0.3 * TS)
    assert result.converged
    assert result.params["rate"] == 0.3
    assert result.params["size"] == pytest.approx(shape @ DATA / (shape @ shape), rel=1e-4)


def two_rates(k):
    return jnp.exp(-k[0] * TS) + jnp.exp(-k[1] * TS)


def test_a_saddle_is_left_or_else_is_not_converged():
    data = two_rates(np.array([0.3, 4]))
    result = mj.fit(two_rates, np.ones(2), data)
    assert result.converged
    assert_close(np.sort(result.params), [0.3, 4], rtol=1e-6)

    both = scipy.optimize.minimize_scalar(lambda k: np.sum((two_rates([k, k]) - data) ** 2), (1, 2))
    assert not mj.fit(two_rates, np.full(2, both.x), data, max_steps=0).converged


def test_a_minimum_with_a_singular_jacobian_is_converged():
    data = 2 * np.exp(-TS - 0.05 * TS**2)  # No two different rates fit this better than one.
    result = mj.fit(two_rates, np.array([0.5, 2]), data)
    assert result.converged
    assert_close(result.params[0], result.params[1], rtol=1e-2)


def test_a_saddle_among_hundreds_of_parameters():
    def model(x):
        return jnp.concatenate([two_rates(x[:2]), x[2:]])

    exact = np.r_[0.3, 4, np.linspace(1, 2, 298)]
    result = mj.fit(model, np.ones(300), model(exact))
    assert_close(np.sort(result.params), np.sort(exact), rtol=1e-4)


@each(rate={"near": 1e3, "far": 1e12})
def test_a_plateau_in_one_parameter_is_crossed(rate):
    result = mj.fit(curve, {"size": 1, "rate": rate}, DATA)
    assert result.converged
    assert result.params["rate"] == pytest.approx(0.7, rel=0.03)


@pytest.mark.sweep
def test_float32():
    start = {"size": np.float32(1), "rate": np.float32(5)}
    ts = TS.astype(np.float32)
    with jax.enable_x64(False):
        result = mj.fit(lambda p: p["size"] * jnp.exp(-p["rate"] * ts), start, DATA, starts=3)
    assert result.starts.converged.all()
    assert result.params["rate"].dtype == np.float32
    assert result.params["rate"] == pytest.approx(0.7, rel=0.03)


def fit_wave(data=WAVE, **options):
    return mj.fit(wave, {"size": 1, "speed": 1}, data, bounds=(0.5, 10), **options)


def test_several_starts_find_what_one_does_not():
    counts = []
    result = fit_wave(starts=20, key=1, callback=lambda so_far: counts.append(len(so_far.starts)))
    assert fit_wave().sse > 1 > 0.01 > result.sse == result.starts.sse[0]
    assert result.params["speed"] == pytest.approx(7, rel=0.01)
    assert counts == list(range(1, 21))
    assert np.all(np.diff(result.starts.loss) >= 0)
    table = result.starts.to_dataframe()
    assert len(set(result.starts.initial["speed"].tolist())) == len(table) == 20
    assert table["speed"].between(0.5, 10).all()
    squares = [np.sum((wave(end.params) - WAVE) ** 2) for end in result.starts]
    assert_close(table["sse"], squares, rtol=1e-10)


def test_several_starts_under_jit():
    starts = {"size": [1, 1, 1], "speed": [1, 6.8, 3]}
    result = jax.jit(lambda data: fit_wave(data, starts=starts))(WAVE)
    assert result.starts.initial["speed"][0] == pytest.approx(6.8)
    assert result.params["speed"] == pytest.approx(7, rel=0.01)
    with pytest.raises(ValueError, match="lost its model"):
        result.intervals()


def test_a_start_that_fails_costs_only_itself():
    def model(p):
        return jnp.where(p["rate"] > 5, jnp.nan, curve(p))

    result = mj.fit(model, {"size": 1, "rate": 1}, DATA, starts={"size": [1, 1], "rate": [9, 2]})
    assert result.starts.converged.tolist() == [True, False]
    assert np.isnan(result.starts.sse[1])
    assert "1 failed" in result.starts.plot().get_title()
    assert pickle.loads(pickle.dumps(result)).sse == result.sse
