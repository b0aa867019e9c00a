import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import mprk_jax as mj
from tests.fitting.curves import DATA, TS, curve
from tests.models import DECAY, assert_close


def fit_measurements(data, start):
    def model(k):
        p = data.problem
        return mj.solve(p.system, mj.MPRK43I(), p.y0, data.ts, k, rtol=1e-8).ys

    return mj.fit(model, start, data.observed)


@pytest.mark.sweep
def test_alpha_pinene():
    result = fit_measurements(mj.problems.alpha_pinene(), np.full(5, 1e-4))
    assert result.converged
    assert result.sse == pytest.approx(19.872167, abs=1e-4)
    assert_close(result.params, [5.92585e-5, 2.9634e-5, 2.04728e-5, 27.4468e-5, 3.99795e-5], 1e-4)


@pytest.mark.sweep
def test_influenza():
    result = fit_measurements(mj.problems.influenza_1978(), np.array([1.0, 0.3]))
    assert result.converged
    assert_close(result.params, [1.669226, 0.443450], rtol=1e-5)


@pytest.mark.parametrize("sigma", [None, np.linspace(0.01, 0.05, 12)], ids=["plain", "weighted"])
def test_estimates_and_errors_match_scipy_with_a_missing_value(sigma):
    observed, kept = np.where(np.arange(12) == 4, np.nan, DATA), np.arange(12) != 4
    result = mj.fit(curve, {"size": 1, "rate": 1}, observed, sigma=sigma)
    best, covariance = scipy.optimize.curve_fit(
        lambda t, rate, size: size * np.exp(-rate * t), TS[kept], DATA[kept],
        sigma=None if sigma is None else sigma[kept], absolute_sigma=sigma is not None,
    )  # fmt: skip
    assert result.converged
    assert_close(jax.tree.leaves(result.params), best, rtol=1e-5)
    assert_close(jax.tree.leaves(result.stderr), np.sqrt(np.diag(covariance)), rtol=1e-3)
    assert len(result.history) == result.steps + 1
    assert np.all(np.diff(result.history) < 0)


def test_undetermined_parameters_have_no_small_errors():
    def model(p):
        return curve({"size": p["a"] * p["b"], "rate": p["rate"]})

    result = mj.fit(model, {"a": 1.0, "b": 1.0, "rate": 1.0, "unused": 1.0}, DATA)
    assert result.determined == {"a": False, "b": False, "rate": True, "unused": False}
    assert abs(result.params["rate"] - 0.7) < 3 * result.stderr["rate"]


def test_converged_is_false_when_cut_short_or_on_a_plateau():
    assert not mj.fit(curve, {"size": 50.0, "rate": 5.0}, DATA, max_steps=1).converged
    assert not mj.fit(lambda k: jnp.exp(-k * (1 + TS)), 1e4, DATA).converged


@pytest.mark.sweep
def test_a_failed_solve_is_backed_away_from():
    def model(k):  # The first step of this optimiser lands far above 0.8.
        poisoned = jnp.where(k > 0.8, jnp.nan, k)
        return mj.solve(DECAY, mj.MPRK22(), [1, 0], TS, poisoned, dt=0.002)["A"]

    for optimizer in (None, optax.sgd(0.5)):
        result = mj.fit(model, 0.3, np.exp(-0.79 * TS), optimizer=optimizer)
        assert result.params == pytest.approx(0.79, rel=1e-4)


def test_vmap_over_starts_and_data_with_a_signed_parameter():
    def one(start, observed):
        return mj.fit(curve, start, observed, positive={"size": False, "rate": True}).params

    starts = {"size": np.array([1.0, 3.0]), "rate": np.array([0.1, 2.0])}
    found = jax.vmap(one)(starts, np.outer([2, -1], np.exp(-0.7 * TS)))
    assert_close(found["size"], [2, -1], rtol=1e-5)
    assert_close(found["rate"], 0.7, rtol=1e-5)


def test_progress(capsys):
    result = mj.fit(curve, {"size": 1, "rate": 1}, DATA, optimizer=optax.lbfgs(), progress=True)
    assert result.converged
    assert "loss=" in capsys.readouterr().err


class NeuralFlux(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, t, y, args):
        return jax.nn.softplus(self.network(y)) * y[:1]


@pytest.mark.sweep
def test_a_neural_flux_is_learned_and_stays_positive_and_conservative():
    def model(flux):
        return mj.solve(
            mj.SparsePDS(flux, [0], [1]), mj.MPRK22(), [1, 0], TS, dt=0.1, max_steps=64
        ).ys

    observed = np.c_[1 / (1 + 2 * TS), 2 * TS / (1 + 2 * TS)]
    flux = NeuralFlux(eqx.nn.MLP(2, 1, 10, 1, jnp.tanh, key=jax.random.key(0)))
    result = mj.fit(
        model, flux, observed, positive=False, optimizer=optax.adam(0.05), max_steps=200
    )
    assert result.sse < 1e-3 < 0.1 < result.history[0]
    ys = model(result.params)
    assert ys.min() >= 0
    assert_close(ys.sum(axis=1), 1, atol=1e-14)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"params": {"size": -1.0, "rate": 1.0}}, r"positive=False.*params\['size'\] is -1"),
        ({"model": lambda p: mj.solve(DECAY, mj.MPE(), [1, 0], TS, 1.0, dt=1)}, "solution.ys"),
        ({"observed": DATA[:5]}, "`model` returned shape"),
        ({"observed": np.nan * DATA}, "not all missing"),
        ({"sigma": 0.0}, "`sigma` must be positive"),
        ({"sigma": np.ones(3)}, "`sigma` does not match"),
        ({"bounds": (2, 3)}, r"within the bounds, but params\['rate'\] is 1"),
        ({"bounds": (3, 0.5)}, "in that order"),
        ({"bounds": {"speed": (0, 1)}}, "`bounds` names 'speed'"),
        ({"bounds": {"rate": 2}}, r"must be \(lower, upper\)"),
        ({"starts": 0}, "`starts` must be a whole number"),
        ({"starts": {"size": [1, 2], "rate": [1]}}, "one more axis"),
        ({"starts": {"size": [1, 2], "rate": [1, -1]}}, r"starts\['rate'\] is -1"),
        ({"optimizer": optax.adam}, "`optimizer`"),
        ({"model": lambda p: jnp.nan * curve(p)}, "not finite at the starting"),
        ({"bounds": (0, np.nan)}, "or `None` for no bound"),
        ({"sigma": np.ones(5)}, r"shape \(5,\) in place of \(12,\)"),
        ({"positive": {"sise": False}}, "`positive` names 'sise'"),
    ],
)
def test_bad_input(changes, message):
    good = {"model": curve, "params": {"size": 1.0, "rate": 1.0}, "observed": DATA}
    with pytest.raises((ValueError, TypeError), match=message):
        mj.fit(**good | changes)


def test_none_is_no_bound_and_a_name_left_out_is_positive():
    listed = mj.fit(lambda p: p[0] * jnp.exp(-p[1] * TS), [1, 0.1], DATA, bounds=(0, [None, 0.6]))
    given = {"size": 1, "rate": 0.1}
    named = mj.fit(curve, given, DATA, bounds={"rate": (0, 0.6)}, positive={"size": False})
    decay = np.exp(-0.6 * TS)
    for found in (listed.params, [named.params["size"], named.params["rate"]]):
        assert_close(found, [DATA @ decay / (decay @ decay), 0.6], rtol=1e-5)


def test_a_key_among_the_parameters_is_not_fitted():
    result = mj.fit(curve, {"size": 1, "rate": 1, "key": jax.random.key(3)}, 2 * np.exp(-TS / 2))
    assert_close([result.params["size"], result.params["rate"]], [2, 0.5], rtol=1e-5)
    assert result.params["key"] == jax.random.key(3)


def test_traced_bounds_in_the_wrong_order_give_no_fit():
    result = jax.jit(lambda x: mj.fit(curve, {"size": 1, "rate": 1}, DATA, bounds=(0.9, x)))(0.5)
    assert not result.converged
    assert np.isnan(result.sse)


def test_a_masked_observation_is_missing():
    hidden, given = np.arange(12) == 4, {"size": 1, "rate": 1}
    masked = mj.fit(curve, given, np.ma.array(np.where(hidden, 99, DATA), mask=hidden))
    assert masked.sse == mj.fit(curve, given, np.where(hidden, np.nan, DATA)).sse
