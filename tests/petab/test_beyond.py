"""Censored rows, changed parameters and new times, on a straight line."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.models import each
from tests.petab.problems import LEVELS, LINE, TS, load, tsv

ROWS = tsv("""
    observableId simulationConditionId time measurement observableParameters noiseParameters TYPE
    seen plain 1 1.2 one;offset sd . .
    seen plain 2 0 one;offset sd left-censored 2
    seen plain 3 . one;offset sd right-censored 19
    seen plain 4 0 one;offset sd interval-censored 4;6
""").replace("TYPE", "measurementType\tcensoringBounds")


@each(case={"normal": stats.norm, "laplace": stats.laplace})
def test_censored_rows(tmp_path, case):
    observables = LINE["observables"].replace(
        "normal", "normal" if case is stats.norm else "laplace"
    )
    a, b, c, d = (case(t + 0.5, 0.5) for t in range(1, 5))
    want = a.logpdf(1.2) + b.logcdf(2) + c.logsf(19) + np.log(d.cdf(6) - d.cdf(4))
    problem = load(tmp_path, LINE, measurements=ROWS, observables=observables)
    assert_allclose(problem.log_likelihood(), want)


@each(
    case={
        "ordinal": ("left-censored", "ordinal", "row 3, column measurementType"),
        "one bound": ("4;6", "4", "row 5, column censoringBounds"),
        "no type": ("left-censored", "", "row 3, column censoringBounds"),
    }
)
def test_what_is_refused(tmp_path, case):
    with pytest.raises(ValueError, match=case[2]):
        load(tmp_path, LINE, measurements=ROWS.replace(*case[:2]))


def test_held_and_changed_parameters_and_new_times(tmp_path):
    problem, fixed = load(tmp_path, LINE), {"offset": 0, "one": 2}
    result = problem.fit(fixed=fixed)
    slope = (TS @ LEVELS) / (TS @ TS)
    assert_allclose([result.params["slope"], result.params["offset"]], [slope / 2, 0], 1e-6)
    curves = problem.simulate(result.params, times=[30, 0.5], fixed=fixed)
    assert_allclose(curves["seen"]["plain"], [30 * slope, slope / 2], 1e-6)
    with pytest.raises(ValueError, match="Did you mean 'offset'"):
        problem.fit(fixed={"ofset": 1})
