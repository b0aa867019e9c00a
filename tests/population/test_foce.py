"""FOCE against its formulae in SciPy, against NONMEM, and against a known truth."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.stats import norm

import mprk_jax as mj
from benchmarks import population as studies
from tests.models import each

TIMES = np.array([1.0, 3, 8, 20])
DATA = 10 * np.exp(np.random.default_rng(0).normal(-0.15 * TIMES, 0.3, (6, 4)))
OMEGA = np.array([[0.1, 0.03], [0.03, 0.05]])


def subject(p, eta, c):
    return {"k": p["k"] * jnp.exp(eta["k"]), "v": jnp.exp(eta["v"])}


MODEL = mj.population.Model(studies.TANK, subject, lambda t, y, a: y[0] / a["v"], ["k", "v"])


def small_trial(limit):
    rows = [
        row
        for i, ys in enumerate(DATA)
        for row in [
            (i, 0, 10, 0, 0),
            *((i, t, 0, max(y, limit), y < limit) for t, y in zip(TIMES, ys, strict=True)),
        ]
    ]
    return mj.population.read(pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "DV", "CENS"]))


def by_hand(k, error, limit):
    scale, inverse, total = np.log if "lognormal" in error else np.asarray, np.linalg.inv(OMEGA), 0

    def mean(eta):
        return scale(10 * np.exp(-k * np.exp(eta[0]) * TIMES - eta[1]))

    def variance(f):
        return (
            error.get("lognormal", 0) ** 2
            + error.get("additive", 0) ** 2
            + (error.get("proportional", 0) * f) ** 2
        )

    for y in DATA:

        def terms(f, y=y):
            z = (scale(np.maximum(y, limit)) - f) / np.sqrt(variance(f))
            return np.where(y < limit, -2 * norm.logcdf(z), np.log(variance(f)) + z**2)

        best = scipy.optimize.minimize(
            lambda x: terms(mean(x)).sum() + x @ inverse @ x, [0, 0], jac="3-point", tol=1e-9
        )
        f, shifts, h = mean(best.x), 1e-5 * np.eye(2), 1e-4
        g = np.transpose([mean(best.x + x) - mean(best.x - x) for x in shifts]) / 2e-5
        r = (variance(f + h) - variance(f - h)) / (2 * h)
        bend = (terms(f + h) - 2 * terms(f) + terms(f - h)) / (2 * h**2)
        weights = np.where(
            y < limit, np.maximum(bend, 0), 1 / variance(f) + r**2 / (2 * variance(f) ** 2)
        )
        total += best.fun + np.linalg.slogdet(OMEGA @ (inverse + g.T * weights @ g))[1]
    return total


@pytest.mark.sample(every=2)
@each(error={"both": {"additive": 0.3, "proportional": 0.2}, "lognormal": {"lognormal": 0.3}})
def test_the_objective_and_its_gradient_with_censored_rows(error):
    def objective(k):
        return MODEL.objective(small_trial(0.6), {"k": k}, OMEGA, error)

    value, slope = jax.value_and_grad(objective)(0.12)
    assert_allclose(value, by_hand(0.12, error, 0.6), 1e-6)
    assert_allclose(slope, (by_hand(0.1201, error, 0.6) - by_hand(0.1199, error, 0.6)) / 2e-4, 1e-3)


@pytest.mark.sweep
def test_residuals_held_parameters_and_plots():
    trial = small_trial(0)
    result = MODEL.fit(trial, {"k": 0.15}, {"k": 0.05, "v": 0}, {"proportional": 0.3}, fixed=["k"])
    assert (result.params["k"], result.omega["v"], result.stderr["k"]) == (0.15, 0, 0)
    table, eta = result.table(), result.eta["k"][0]
    assert_allclose(table["PRED"], np.tile(10 * np.exp(-0.15 * TIMES), 6), 1e-6)
    f = 10 * np.exp(-0.15 * np.exp(eta) * TIMES)
    g = -0.15 * np.exp(eta) * TIMES * f
    spread = result.omega["k"] * np.outer(g, g) + np.diag((result.error["proportional"] * f) ** 2)
    want = np.linalg.solve(scipy.linalg.sqrtm(np.asarray(spread)), DATA[0] - f + g * eta)
    assert_allclose(table[["IPRED", "CWRES"]][:4].T, [f, want], 1e-5)
    assert list(result.to_dataframe().index) == ["error.proportional", "k", "omega.k", "omega.v"]
    assert [len(result.plot()), len(result.plot_subjects([0, 5]))] == [4, 2]
    assert len(result.plot_vpc(20)[0].collections) == 3
    plt.close("all")


@pytest.mark.sweep
def test_phenobarbital_as_nonmem_has_it():
    """NONMEM's results for Grasela and Donn's (1985) data, as Pharmpy's tests give them."""
    if not (path := Path(os.environ.get("MPRK_DATA", "")) / "pheno.dta").exists():
        pytest.skip("pheno.dta is not distributed with the project: set MPRK_DATA to its folder")
    result = studies.fit_phenobarbital(path)
    assert_allclose(result.objective, 586.276056, 1e-6)
    assert_allclose(list(result.params.values()), [0.158920, 4.69555e-3, 0.984258], 2e-3)
    assert_allclose(
        [result.stderr[x] for x in result.params], [8.37623e-2, 2.10036e-4, 2.68952e-2], 0.02
    )


@pytest.mark.sweep
def test_oral_doses_with_saturable_elimination_give_back_the_truth():
    result = studies.fit_simulated(0)
    table, truth = result.to_dataframe(), studies.flat_truth()
    assert result.converged and (table["stderr"] < 0.5 * truth).all()
    assert (abs(table["estimate"] - truth) < 3.5 * table["stderr"]).all()
