"""Conditions, steady states, overrides and noise, against the closed form of A <-> B."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import laplace, norm

import mprk_jax as mj
from mprk_jax.petab.directions import Directions
from tests.models import assert_close
from tests.petab.problems import YAML, load, model, tsv

SWAP = {
    "problem": YAML,
    "model": model(
        {"k1": 9, "half": 0.3, "k2": 9, "a0": 1},
        {"A": 9, "B": 0.25},
        [("A", "B", "cell * k1 * A"), ("B", "A", "cell * k2 * B")],
        starts={"k2": "2 * half", "A": "a0"},
    ),
    "parameters": tsv("""
        parameterId parameterScale lowerBound upperBound nominalValue estimate
        k1 log10 0.01 100 0.8 1
        slow log10 0.01 100 0.1 1
        a0 lin 0 10 1.5 1
        gain log 0.1 10 2 1
        sd log10 0.01 10 0.2 1
    """),
    "conditions": tsv("""
        conditionId half A B cell shift
        plain . . . . 0
        slowed slow . 1 . 0.5
        reset 0.5 3 NaN 4 gain
    """),
    "observables": tsv("""
        observableId observableFormula noiseFormula observableTransformation noiseDistribution
        a observableParameter1_a*A+shift noiseParameter1_a+0.1*a lin normal
        b B sd log10 normal
        flow reaction0/cell 0.3 log laplace
    """),
    "measurements": tsv("""
        observableId preequilibrationConditionId simulationConditionId time measurement \
            observableParameters noiseParameters
        a . plain 2 1.4 gain sd
        b . slowed inf 1.9 . .
        a . plain 0 1.7 1 0.5
        a slowed reset 0.5 7.1 gain sd
        b slowed reset 0.5 2.2 . .
        flow . slowed 1 0.5 . .
        a . plain 2 1.6 gain sd
    """),
}


def swap(a, b, k1, k2, t):
    rest = (a + b) * k2 / (k1 + k2)
    now = rest if t == np.inf else rest + (a - rest) * jnp.exp(-(k1 + k2) * t)
    return now, a + b - now


def exact(p):
    k1, k2, a0, gain, sd = p["k1"], 2 * p["slow"], p["a0"], p["gain"], p["sd"]
    plain, rested = gain * swap(a0, 0.25, k1, 0.6, 2)[0], swap(a0, 1, k1, k2, np.inf)[1]
    a, b = swap(3, rested, k1, 1, 0.5)
    flow = k1 * swap(a0, 1, k1, k2, 1)[0]
    values = jnp.array([plain, rested, a0, gain * a + gain, b, flow, plain])
    data = np.array([1.4, 1.9, 1.7, 7.1, 2.2, 0.5, 1.6])
    lin, logs = np.array([0, 2, 3, 6]), np.array([1, 4])
    total = norm.logpdf(
        data[lin], values[lin], jnp.array([sd, 0.5, sd, sd]) + 0.1 * values[lin]
    ).sum()
    total += norm.logpdf(np.log(data[logs]), jnp.log(values[logs]), sd * np.log(10)).sum()
    total += laplace.logpdf(np.log(0.5), jnp.log(flow), 0.3) - np.log(data[[1, 4, 5]]).sum()
    return total, values


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    return load(tmp_path_factory.mktemp("swap"), SWAP)


def test_each_row_in_the_order_of_the_table(problem):
    assert problem.nominal == {"k1": 0.8, "slow": 0.1, "a0": 1.5, "gain": 2, "sd": 0.2}
    assert_close(problem.simulate(), exact(problem.nominal)[1], rtol=1e-7)
    assert_close(problem.simulate({"k1": 3}), exact(problem.nominal | {"k1": 3})[1], rtol=1e-7)


def test_a_failed_solve_names_its_condition(problem):
    with pytest.raises(mj.SolveError, match="steady state of condition 'slowed'"):
        problem.simulate({"a0": -1})
    assert np.isnan(problem.simulate({"a0": -1}, throw=False)).all()


@pytest.mark.sweep
def test_a_batch_of_gradients_in_which_one_member_fails(problem):
    batch = {name: np.array([x, 1.7 * x, x]) for name, x in problem.nominal.items()}
    batch["k1"][2] = np.nan
    both = jax.value_and_grad(lambda p: problem.log_likelihood(p, throw=False))
    values, slopes = jax.jit(jax.vmap(both))(batch)
    want, want_slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda p: exact(p)[0])))(batch)
    assert np.isnan(values[2])
    assert_close(values[:2], want[:2], rtol=1e-7)
    for name in batch:
        assert_close(slopes[name][:2], want_slopes[name][:2], rtol=1e-5)


@pytest.mark.sweep
def test_a_steady_state_comes_after_a_late_input(tmp_path):
    source = "cell * piecewise(k, time > 50, 0)"
    files = {
        "problem": YAML,
        "model": model({"k": 3}, {"A": 0}, [(None, "A", source), ("A", None, "cell * A")]),
        "parameters": tsv("parameterId parameterScale nominalValue estimate"),
        "conditions": tsv("conditionId \n only"),
        "observables": tsv("observableId observableFormula noiseFormula \n a A 1"),
        "measurements": tsv("observableId simulationConditionId time measurement \n a only inf 3"),
    }
    assert_close(load(tmp_path, files).simulate(), [3], rtol=1e-7)


def test_parameters_that_never_meet_share_a_direction():
    def states(p, options=None):
        return jnp.array([[p[0] * p[1], p[1]], [p[0] ** 2, jnp.sin(p[2] * p[0])]])

    directions = Directions(np.array([[1, 1, 0, 0], [1, 0, 1, 0]], bool))
    assert len(directions) == 2
    p = np.array([2.0, 0.0, -3.0, 5.0])
    for derivative in (jax.jacrev, jax.hessian):
        found = jax.jit(derivative(lambda p: directions.apply(states, p, {})))(p)
        assert_close(found, jax.jit(derivative(states))(p), rtol=1e-13)
