"""Fits of a straight line, whose optimum and intervals are known, and the command."""

import argparse
import csv

import jax
import numpy as np
import numpyro
import pytest
import scipy.optimize
import scipy.stats

from mprk_jax.commands import fit as command
from tests.models import assert_close, each
from tests.petab.problems import LEVELS, LINE, TS, load, tsv, write

REGRESSION = scipy.stats.linregress(TS, LEVELS)
SD = np.std(LEVELS - REGRESSION.slope * TS)


def read(path):
    with path.open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def arguments(folder, **options):
    given = {"starts": 4, "seed": 0, "intervals": False, "out": folder / "out.tsv", "plot": None}
    return argparse.Namespace(problem=write(folder, LINE), free=[], **given | options)


@pytest.mark.sweep
def test_the_command_gives_estimates_errors_intervals_and_a_picture(tmp_path, capsys):
    assert command.run(arguments(tmp_path, intervals=True, plot=tmp_path / "fit.png")) == 0
    rows = read(tmp_path / "out.tsv")
    assert [row.pop("parameterId") for row in rows] == ["slope", "offset", "sd"]
    slope, offset, sd = ({key: float(x) for key, x in row.items()} for row in rows)
    found = [x["estimate"] for x in (slope, offset, sd)]
    assert_close(found, [REGRESSION.slope, REGRESSION.intercept, SD], rtol=1e-4)
    error = SD / np.std(TS) / 12**0.5
    assert_close([slope["stderr"], sd["stderr"]], [error, SD / 24**0.5], rtol=1e-3)
    reach = error * np.sqrt(12 * np.expm1(scipy.stats.chi2.ppf(0.95, 1) / 12))
    assert_close([found[0] - slope["lower95"], slope["upper95"] - found[0]], [reach] * 2, rtol=5e-3)
    assert len(read(tmp_path / "out_starts.tsv")) == 4
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert "4 of 4 starts" in capsys.readouterr().err


def test_an_interrupted_command_keeps_its_finished_starts(tmp_path, monkeypatch):
    def say(text):
        if text.startswith("2 of"):
            raise KeyboardInterrupt

    monkeypatch.setattr(command, "_say", say)
    assert command.run(arguments(tmp_path, starts=50)) == 130
    assert len(read(tmp_path / "out_starts.tsv")) == 2
    assert float(read(tmp_path / "out.tsv")[0]["estimate"]) == pytest.approx(REGRESSION.slope, 1e-4)


def with_priors(use, slope, offset=". ."):
    lines = LINE["parameters"].splitlines()
    more = tsv(f"{use}PriorType {use}PriorParameters \n {slope} \n {offset} \n . . \n . .")
    return "".join(f"{a}\t{b}\n" for a, b in zip(lines, more.splitlines(), strict=True))


def test_laplace_noise_and_a_prior_against_a_simplex_search(tmp_path):
    observables = LINE["observables"].replace("normal", "laplace")
    parameters = with_priors("objective", "logNormal -0.7;0.05")
    result = load(tmp_path, LINE, observables=observables, parameters=parameters).fit()

    def log_likelihood(x):
        return scipy.stats.laplace.logpdf(LEVELS, x[0] * TS + x[1], x[2]).sum()

    def loss(x):
        return -log_likelihood(x) - scipy.stats.lognorm.logpdf(x[0], 0.05, scale=np.exp(-0.7))

    best = scipy.optimize.minimize(loss, [0.4, 1.5, 0.2], method="Nelder-Mead", tol=1e-9)
    found = [result.params[name] for name in ("slope", "offset", "sd")]
    assert result.converged
    assert result.loss == pytest.approx(best.fun, abs=2e-3)
    assert loss(found) < best.fun + 1e-3
    assert result.log_likelihood == pytest.approx(log_likelihood(found))


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        ("normal 1;2", scipy.stats.norm.logpdf(3, 1, 2)),
        ("logLaplace 1;2", scipy.stats.loglaplace.logpdf(3, 1 / 2, scale=np.e)),
        ("parameterScaleNormal 1;2", scipy.stats.norm.logpdf(np.log10(3), 1, 2)),
        ("uniform 1;5", -np.log(4)),
        ("parameterScaleUniform -1;0", -np.inf),
    ],
)
def test_priors(tmp_path, prior, expected):
    problem = load(tmp_path, LINE, parameters=with_priors("objective", prior))
    assert problem.log_prior({"slope": 3}) == pytest.approx(expected)


@each(
    case={
        "none": (". .", scipy.stats.uniform(-2, 4)),
        "cut": ("parameterScaleNormal 1;2", scipy.stats.truncnorm(-1.5, 0.5, 1, 2)),
    }
)
def test_starts_follow_the_initialization_prior(tmp_path, case):
    problem = load(tmp_path, LINE, parameters=with_priors("initialization", case[0]))
    assert scipy.stats.kstest(np.log10(problem.sample(1000)["slope"]), case[1].cdf).pvalue > 0.01


@pytest.mark.sweep
def test_inside_numpyro(tmp_path):
    problem = load(tmp_path, LINE)

    def posterior():
        offset = numpyro.sample("offset", numpyro.distributions.Normal(0, 100))
        numpyro.factor("data", problem.log_likelihood({"offset": offset}, throw=False))

    kernel = numpyro.infer.NUTS(posterior)
    sampler = numpyro.infer.MCMC(kernel, num_warmup=100, num_samples=400, progress_bar=False)
    sampler.run(jax.random.key(0))
    draws = np.asarray(sampler.get_samples()["offset"])
    assert draws.mean() == pytest.approx(np.mean(LEVELS - TS), abs=0.05)
    assert draws.std() == pytest.approx(0.5 / 12**0.5, rel=0.25)
