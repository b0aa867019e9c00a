import dataclasses

import numpy as np
import pytest

import mprk_jax as mj
from mprk_jax import problems
from mprk_jax.analysis import reference_solution
from tests.models import assert_close, each, reference_data

GRIDS = {
    "advection": problems.advection(24),
    "diffusion": problems.diffusion(24),
    "diffusion in 2D": problems.diffusion(5, 2),
    "water_column": problems.water_column(5),
}
NAMES = "paper_example linear_exchange algal_bloom npzd sir bertolazzi robertson hires pollu"
PROBLEMS = GRIDS | {
    name: getattr(problems, name)() for name in f"{NAMES} brusselator mapk stratospheric".split()
}


@each(p=PROBLEMS)
@pytest.mark.sample(every=4)
def test_invariants_and_solutions_against_scipy(p):
    ts = np.linspace(*p.t_span, 200)
    ys = reference_solution(dataclasses.replace(p, exact=None), ts)
    sizes = np.abs(ys).max(axis=0) @ np.abs(p.invariants.T)
    assert np.all(np.abs((ys - p.y0) @ p.invariants.T) <= 1e-9 * sizes)
    assert np.ptp(ys, axis=0).max() > 0
    if p.exact is not None:
        assert_close(ys, p.exact(ts), atol=1e-9)
    if p.reference is not None:
        assert_close(ys[-1], p.reference, rtol=1e-6, atol=1e-20)


@pytest.mark.parametrize(
    "name", ["bertolazzi", "brusselator", "mapk", "stratospheric", "water_column"]
)
@pytest.mark.sweep
def test_mprosenbrock_against_scipy(name):
    p = PROBLEMS[name]
    ts = np.linspace(*p.t_span, 200)[::33]
    exact = reference_solution(p, np.linspace(*p.t_span, 200))[::33]
    scale = np.abs(exact).max(axis=0)
    ys = mj.solve(p.system, mj.MPRosenbrock(), p.y0, ts, p.args, rtol=1e-8, breaks=p.breaks).ys
    assert ys.min() >= 0
    assert_close(ys / scale, exact / scale, atol=1e-4)


@pytest.mark.parametrize(("name", "file"), [("robertson", "rober"), ("hires",) * 2, ("pollu",) * 2])
def test_mechanisms_match_their_source(name, file):
    data, p = reference_data(f"{file}.json"), PROBLEMS[name]
    assert_close(p.args, [reaction["k"] for reaction in data["reactions"]], rtol=1e-15)
    assert_close(p.reference, data["reference"]["y"], rtol=1e-15)


def test_published_parameters_give_the_published_misfit():
    for data, sse in ((problems.alpha_pinene(), 19.8804), (problems.influenza_1978(), 4459.05)):
        misfit = reference_solution(data.problem, data.ts) - data.observed
        assert np.nansum(misfit**2) == pytest.approx(sse, rel=1e-5)


def test_bad_cells():
    with pytest.raises(ValueError, match="`cells`"):
        problems.diffusion(1)
