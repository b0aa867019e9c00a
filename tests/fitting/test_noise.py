"""Several experiments, counts and concentrations. All data here are made up."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import mprk_jax as mj
from tests.models import each

TS = np.arange(4.0)
COUNTS = np.array([11, 3, 2, 0.0])


def decay(start):
    return start * jnp.exp(-TS)


def test_two_experiments_at_once():
    system, starts = mj.ReactionNetwork("A -> B"), {"low": 1.0, "high": 5.0}

    def model(k):
        return {name: mj.solve(system, mj.Auto(), {"A": a}, TS, k) for name, a in starts.items()}

    times = {"low": TS[1:], "high": TS[[3, 1]]}
    data = {
        k: pd.DataFrame({"time": t, "A": starts[k] * np.exp(-0.7 * t)}) for k, t in times.items()
    }
    result = mj.fit(model, 0.2, data, sigma={"A": 0.1})
    assert_allclose(result.params, 0.7, rtol=1e-5)
    information = sum(((x["time"] * x["A"] / 0.1) ** 2).sum() for x in data.values())
    assert_allclose(result.stderr, information**-0.5, rtol=1e-4)
    assert [ax.get_title() for ax in result.plot()] == ["high.A", "low.A"]
    plt.close("all")
    with pytest.raises(ValueError, match="nothing for 'high'"):
        mj.fit(model, 0.2, data, sigma={"low": 0.1})


def test_counts():
    def log_likelihood(start):
        return scipy.stats.poisson.logpmf(COUNTS, start * np.exp(-TS)).sum()

    result = mj.fit(decay, 1.0, COUNTS, noise="poisson")
    assert result.converged
    assert_allclose([result.params, result.stderr], [10.3026, 2.5757], rtol=1e-4)
    assert_allclose(result.log_likelihood, log_likelihood(result.params))
    level = log_likelihood(result.params) - scipy.stats.chi2.ppf(0.95, 1) / 2
    ends = [scipy.optimize.brentq(lambda x: log_likelihood(x) - level, 10, x) for x in (1, 99)]
    assert_allclose(result.intervals(), ends, rtol=2e-3)


def test_a_mean_of_nothing_is_allowed_where_nothing_was_counted():
    def model(rate):
        return (rate * jnp.array([0, 1, 2, 3.0])).at[0].add(-1e-17)

    result = mj.fit(model, 5.0, np.array([0, 3, np.nan, 5]), noise="poisson")
    assert_allclose([result.params, result.stderr], [2, 0.5**0.5], rtol=1e-4)
    with pytest.raises(ValueError, match="above 0 where something was counted"):
        mj.fit(model, 5.0, np.array([1, 3, 4, 5]), noise="poisson")


def test_concentrations():
    data = np.array([9, 4.5, 1.1, 0.6])
    result = mj.fit(decay, 1.0, data, sigma=0.2, noise="lognormal")
    start = np.exp(np.mean(np.log(data) + TS))
    assert_allclose([result.params, result.stderr], [start, start * 0.1], rtol=1e-5)
    densities = scipy.stats.lognorm.logpdf(data, 0.2, scale=start * np.exp(-TS))
    assert_allclose(result.log_likelihood, densities.sum(), rtol=1e-6)


@each(
    case={
        "zero": (COUNTS, {"noise": "lognormal"}, "above 0"),
        "fraction": (COUNTS + 0.5, {"noise": "poisson"}, "whole numbers"),
        "negative": (-COUNTS, {"noise": "poisson"}, "whole numbers"),
        "sigma": (COUNTS, {"noise": "poisson", "sigma": 1}, "no meaning"),
        "unknown": (COUNTS, {"noise": "gaussian"}, "must be one of"),
    }
)
def test_data_that_the_noise_cannot_give_are_refused(case):
    with pytest.raises(ValueError, match=case[2]):
        mj.fit(decay, 1.0, case[0], **case[1])
