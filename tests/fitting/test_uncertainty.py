"""Covariances, counts and limits, against NumPy's and SciPy's."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import stats

import mprk_jax as mj
from tests.models import each

X = np.linspace(0, 3, 40)


def line(p):
    return p["a"] + p["b"] * X


def test_the_covariance_the_draws_and_the_band_of_a_line():
    y, design = 20 + 3 * X + 0.1 * (-1) ** np.arange(40), np.c_[X**0, X]
    result = mj.fit(line, {"a": 1, "b": 1}, y, sigma=0.1)
    want = 0.01 * np.linalg.inv(design.T @ design)
    assert_allclose(result.covariance, want, 1e-9)
    assert_allclose(np.cov(*result.sample(20_000, 0).values()), want, 0.05)
    band = result._curves(1000)[0].band
    assert_allclose(band[1] - band[0], 2 * 1.96 * np.diag(design @ want @ design.T) ** 0.5, 0.1)
    assert len(result.plot(draws=5)[0].collections) == 2
    plt.close("all")

    near = mj.fit(line, {"a": 1, "b": 1}, y, sigma=0.1, bounds={"b": (0, 3.01)})
    assert near.determined == {"a": True, "b": False}
    assert 3 < near.sample(1000, 0)["b"].max() <= 3.01


@pytest.mark.sweep
def test_a_parameter_that_is_not_determined_cannot_be_drawn():
    result = mj.fit(lambda p: p["a"] * X, {"a": 1, "idle": 1}, 2 * X, sigma=1.0)
    assert_allclose(result.covariance, [[1 / (X @ X), np.nan], [np.nan, np.inf]])
    with pytest.raises(ValueError, match="leave idle too free"):
        result.sample(3)


def counts(mean, size):
    return stats.nbinom(size, size / (size + mean))


@pytest.mark.sample(every=3)
@each(
    case={
        "sigma and a limit": ("normal", 6, "sigma", stats.norm),
        "size": ("negative_binomial", None, "size", counts),
        "size and a limit": ("negative_binomial", 3, "size", counts),
        "lognormal": ("lognormal", 4, "sigma", lambda m, s: stats.lognorm(s / 2, scale=m)),
        "poisson": ("poisson", 3, None, lambda m, _: stats.poisson(m)),
    }
)
def test_a_likelihood_against_scipy(case):
    noise, limit, name, distribution = case
    y = distribution(20 * np.exp(-X), 2).rvs(random_state=1)

    def loss(x):
        found = distribution(np.exp(x[0] - np.exp(x[1]) * X), np.exp(x[2]))
        seen = found.logpdf(y) if name == "sigma" else found.logpmf(y)
        return -(seen if limit is None else np.where(y <= limit, found.logcdf(limit), seen)).sum()

    best = scipy.optimize.minimize(loss, [3, 0, 0.5], jac="3-point", tol=1e-9)
    result = mj.fit(
        lambda p: p[0] * jnp.exp(-p[1] * X), jnp.array([5.0, 2]), y, noise=noise, limit=limit
    )
    assert result.converged
    assert_allclose([*result.params, result.log_likelihood], [*np.exp(best.x[:2]), -best.fun], 1e-4)
    scatter = np.exp(best.x[2]) / (2 if noise == "lognormal" else 1)
    assert_allclose(jax.tree.leaves(result.noise), [scatter] * bool(name), 1e-4)
    shifts = 1e-3 * np.eye(3)[: 2 + bool(name)]
    bends = [
        [
            sum(i * j * loss(best.x + i * a + j * b) for i in (-1, 1) for j in (-1, 1))
            for a in shifts
        ]
        for b in shifts
    ]
    errors = np.diag(np.linalg.inv(np.array(bends) / 4e-6))[:2] ** 0.5
    assert_allclose(result.stderr / result.params, errors, 0.15)
