import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import mprk_jax as mj
from tests.fitting.curves import DATA, TS, curve
from tests.models import assert_close, each


@each(sigma={"estimated noise": None, "known noise": 0.3})
@pytest.mark.sample(every=2)
def test_a_straight_line_has_the_textbook_intervals(sigma):
    result = mj.fit(lambda x: x[0] + x[1] * TS, np.zeros(2), DATA, sigma=sigma, positive=False)
    design = np.c_[np.ones(12), TS]
    best, (sse,), *_ = np.linalg.lstsq(design, DATA)
    noise = sigma or np.sqrt(sse / 10)
    quantile = scipy.stats.norm.ppf(0.95) if sigma else scipy.stats.t.ppf(0.95, 10)
    half = quantile * noise * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    assert_close(result.intervals(0.9), np.c_[best - half, best + half], rtol=1e-5)
    density = scipy.stats.norm.logpdf(DATA, design @ best, sigma or np.sqrt(sse / 12))
    assert result.log_likelihood == pytest.approx(density.sum())


def test_a_skewed_profile_an_open_end_and_a_bound():
    def least(rate):  # The size enters linearly, so it has a closed form.
        shape = np.exp(-rate * TS)
        return (DATA @ DATA - (shape @ DATA) ** 2 / (shape @ shape)) / 0.6**2

    start, bounds = {"size": 1, "rate": 1, "unused": 1}, {"size": (0, 2.5)}
    result = mj.fit(curve, start, DATA, sigma=0.6, bounds=bounds)
    intervals, limit = result.intervals(), result.sse + scipy.stats.chi2.ppf(0.95, 1)
    ends = [scipy.optimize.brentq(lambda k: least(k) - limit, 0.7, far) for far in (0.01, 20)]
    assert_close(intervals["rate"], ends, rtol=1e-2)
    assert intervals["size"][1] == 2.5
    assert intervals["unused"].tolist() == [0, np.inf]

    profile = result.profile("rate")
    assert_close(profile.losses[1:4], [least(k) for k in profile.values[1:4]], atol=1e-5)
    assert profile.plot().get_xlabel() == "rate"
    plt.close("all")
    with pytest.raises(ValueError, match="no parameter 'speed'"):
        result.profile("speed")


def test_a_profile_that_finds_a_better_fit_warns():
    result = mj.fit(curve, {"size": 1, "rate": 1}, DATA, sigma=0.1, max_steps=1)
    with pytest.warns(UserWarning, match="The loss is lower"):
        result.profile("rate")
