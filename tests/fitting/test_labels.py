import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import mprk_jax as mj
from tests.fitting.curves import DATA, TS, curve
from tests.models import DECAY, assert_close, each

TIMES = np.arange(5.0)
TABLE = pd.DataFrame({"B": 1 - np.exp(-0.6 * TIMES), "A": np.exp(-0.6 * TIMES)}, index=TIMES)


def decay(k):
    return mj.solve(DECAY, mj.MPRK22(), [1, 0], TIMES, k, dt=0.005)


TABLES = {
    "index": TABLE.iloc[[3, 1, 1]],
    "column": TABLE.iloc[[4, 2, 0]].reset_index(names="time"),
    "whole numbers": TABLE.set_axis(range(5)).iloc[::-1],
    "row numbers": TABLE.set_axis(range(10, 15)),
    "mapping": {"B": list(TABLE["B"])},
    "series": TABLE["A"].iloc[2:],
}


@each(observed=TABLES)
def test_a_solution_is_read_by_name_and_time(observed):
    space = mj.fitting.space.Space.of(1.0, True, None)
    objective = mj.fitting.noise.LeastSquares(decay, space, observed, None)
    assert (
        abs(objective.terms(np.array(0.6))).max()
        < 1e-5
        < 0.1
        < abs(objective.terms(np.array(1.0))).max()
    )


def test_a_fit_to_a_table_and_its_picture():
    observed = TABLE.iloc[[3, 1]].astype("Float64")
    observed.loc[3, "A"] = pd.NA
    result = mj.fit(decay, 1.0, observed, sigma=pd.Series({"A": 0.1, "B": 0.2}))
    slopes = np.array([3, 1, 1]) * np.exp(-0.6 * np.array([3, 1, 1])) / [0.2, 0.2, 0.1]
    assert result.params == pytest.approx(0.6, rel=1e-4)
    assert result.stderr == pytest.approx(1 / np.linalg.norm(slopes), rel=1e-3)
    axes = {ax.get_title(): ax for ax in result.plot()}
    assert_close(axes["B"].lines[0].get_xdata().astype(float), [3, 1])
    assert_close(axes["B"].lines[-1].get_ydata(), TABLE["B"], atol=1e-4)
    plt.close("all")


@pytest.mark.sweep
def test_a_mapping_may_hold_more_and_an_array_is_read_by_place():
    start = pd.Series({"size": 1.0, "rate": 1.0})
    observed = pd.DataFrame({"y": DATA, "twice": 2 * DATA}, index=TS)
    models = (
        lambda p: {"other": p["size"], "twice": 2 * curve(p), "y": curve(p)},
        lambda p: curve(p)[:, None] * np.array([1, 2]),
    )
    for model in models:
        table = mj.fit(model, start, observed).to_dataframe()
        assert_close(table.loc[["size", "rate"], "estimate"], [2, 0.7], rtol=0.03)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observed": TABLE.rename(columns={"A": "a"})}, "`observed` has 'a'"),
        ({"observed": TABLE.set_axis(TIMES + 0.5)}, "at time 0.5, which is not one of"),
        ({"observed": TABLE.assign(A="high")}, "column 'A' must be made of numbers"),
        ({"observed": TABLE.set_axis(["A", "A"], axis=1)}, "'A' appears twice"),
        ({"sigma": {"A": 1}}, "nothing for 'B'"),
    ],
)
def test_bad_labels(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mj.fit(**{"model": decay, "params": 1.0, "observed": TABLE} | changes)
