"""Dosing tables against closed forms. A tank loses a tenth an hour."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mprk_jax as mj
from tests.models import each
from tests.sbml import files as f

TANK = mj.ODE(lambda t, y, a: -a["k"] * y, species=["central"])


def trial(text):
    """Rows are parted by a bar."""
    return mj.population.read(pd.read_csv(io.StringIO(text.replace("|", "\n")), sep=r"\s+"))


def tank(subject=lambda p, eta, c: p, system=TANK, **options):
    return mj.population.Model(system, subject, lambda t, y, a: y[0], **options)


def left(*times):
    return np.exp(-0.1 * np.array(times))


def infused(rate, begins, lasts, t):
    return (
        10
        * rate
        * (left(np.maximum(t - begins - lasts, 0)) - left(np.maximum(t - begins, 0))).sum()
    )


def test_rows_act_in_their_order_with_repeats_and_resets():
    rows = """ID TIME EVID AMT II ADDL | 1 0 0 . . . | 1 0 1 8 0.1 30 | 1 0 0 . . . | 1 0.3 0 . . .
    b 5 1 4 . . | b 9 0 . . . | b 9 1 2 . . | b 9 0 . . . | b 1 4 3 . . | b 2 0 . . . | b 2 3 . . .
    b 3 0 . . . | c 0 1 1 . . | d 7 0 . . ."""
    want = [0, 8, 8 * left(0.1, 0.2, 0.3).sum(), 4 * np.exp(-0.4), 4 * np.exp(-0.4) + 2]
    got = tank().predict(trial(rows), {"k": 0.1})
    assert_allclose(got, [*want, 3 * np.exp(-0.1), 0, 0], 1e-5)


@pytest.mark.sweep
def test_steady_states_of_lagged_boluses_and_long_infusions():
    rows = """ID TIME AMT RATE II SS | 1 3 10 0 4 1 | 1 3.5 . . . . | 1 6 . . . . | 1 20 . . . .
    2 0 20 4 4 1 | 2 1 . . . . | 2 9 . . . . | 3 0 10 0 . . | 3 6 . . . ."""
    model = tank(lag=lambda a: {"central": a["lag"]}, fraction=lambda a: {"central": 0.5})
    earlier = 5 - 4 * np.arange(200)
    want = [5 * left(*(t - earlier[earlier < t])).sum() for t in (0.5, 3, 17)]
    want += [infused(4, earlier, 2.5, t) for t in (1, 9)] + [5 * np.exp(-0.1)]
    assert_allclose(model.predict(trial(rows), {"k": 0.1, "lag": 5}), want, 1e-5)
    with pytest.raises(mj.SolveError, match=r"row 2, subject 1.*over 3 intervals"):
        model.predict(trial(rows), {"k": 0.1, "lag": 17})
    constant = trial("ID TIME AMT RATE II SS | 1 2 0 3 0 1 | 1 4 . . . .")
    assert_allclose(model.predict(constant, {"k": 0.1, "lag": 5}), 30 * left(2), 1e-5)


def test_a_covariate_holds_back_to_the_row_before():
    rows = "ID TIME AMT RATE CRCL SEX | 1 0 6 3 9 f | 1 4 . . 1 f | 1 5 . . . f | 1 7 . . 2 f"
    model = tank(lambda p, eta, c: {"k": p["k"] * c["CRCL"]})
    assert_allclose(
        model.predict(trial(rows), {"k": 0.1}), infused(3, 0, 2, 4) * left(0, 1, 5), 1e-5
    )


@pytest.mark.sweep
def test_derivatives_in_the_lag_and_the_fraction():
    rows = trial("ID TIME AMT RATE | 1 0 6 0 | 1 4 . . | 2 0 6 3 | 2 9 . .")
    model = tank(lag=lambda a: a["lag"], fraction=lambda a: a["f"])

    def exact(p):
        wash = jnp.exp(-p["k"] * (jnp.array([4, 9]) - p["lag"]))
        return wash @ jnp.array([6 * p["f"], 3 / p["k"] * jnp.expm1(2 * p["f"] * p["k"])])

    p = {"k": 0.1, "lag": 0.5, "f": 0.8}
    got = jax.jit(jax.grad(lambda p: model.predict(rows, p).sum()))(p)
    assert_allclose(jax.tree.leaves(got), jax.tree.leaves(jax.grad(exact)(p)), 1e-4)


def test_a_loaded_model_with_two_kinds_of_observation():
    def observe(t, y, args):
        return {1: y[0], "product": y[1]}

    rows = trial("ID TIME AMT CMT DVID | 1 0 4 A . | 1 0 1 2 . | 1 2 . . product | 1 2 . . 1")
    model = mj.population.Model(mj.load(f.decay()), lambda p, eta, c: p, observe)
    assert_allclose(model.predict(rows, {"k": 1}), [11 - 10 / np.e**2, 10 / np.e**2], 1e-5)


def test_a_gap_stays_on_its_side_of_a_reset_and_effects_go_by_id():
    rows = (
        "ID TIME EVID AMT K | 2 0 4 1 1 | 2 1 0 . . | 2 0 4 1 . | 2 1 0 . 2 | 1 0 1 1 3 | 1 1 0 . ."
    )
    model = tank(lambda p, eta, c: {"k": 0.1 * (c["K"] + eta["k"])}, effects=["k"])
    got = model.predict(trial(rows), {}, pd.DataFrame({"k": [4.0, 0]}, index=[1, 2]))
    assert_allclose(got, left(1, 2, 7), 1e-5)


CLEAN = "ID,TIME,AMT,DV,WT\n1,0,10,.,70.5\n1,2.5,.,3.5,70.5\n"


@each(
    data={
        "R's row names": '"ID" "TIME" "AMT" "DV" "WT"\n"7" 1 0 10 NA 70.5\n"8" 1 2.5 0 3.5 NA\n',
        "spaces": CLEAN.replace(",", "   ").replace("\n", "\n  "),
        "a European sheet": CLEAN.replace(",", ";").replace(".5", ",5"),
        "errors of a sheet": "X,ID,TIME,AMT,DV,WT\n#N/A,1,0,10,,70.5\n#DIV/0!,1,2.5,,3.5,70.5",
        "remarks": "# A study, with ID and TIME\n#" + CLEAN + "# 1,3,.,9,70\n",
        "a column C": "C,id,Time,amt,dv,WT\n.,1,0,10,,70.5\nC,1,1,.,9,1\n.,1.0,2.5,NA,3.5,\n",
        "from R": '"","ID","TIME","AMT","DV","WT"\r\n"1",1,0,10,NA,70.5\r\n"2",1,2.5,0,3.5,70.5',
    }
)
def test_files_as_people_save_them(tmp_path, data):
    (tmp_path / "a.csv").write_text(data, "utf-8-sig")
    read = mj.population.read(tmp_path / "a.csv")
    assert (read.ids, read.observed.tolist()) == (("1",), [3.5])
    assert [*read.columns["TIME"], *read.columns["AMT"], *read.covariate("WT")] == [
        0,
        2.5,
        10,
        0,
        70.5,
        70.5,
    ]


@each(
    case={
        "time goes back": ("ID TIME | 1 2 | 1 1", "row 2, column TIME"),
        "clock": ("ID TIME | 1 8:30", "row 1, column TIME"),
        "subject twice": ("ID TIME | 1 0 | 2 0 | 1 1", "row 3, column ID"),
        "modelled rate": ("ID TIME AMT RATE | 1 0 5 -2", "row 1, column RATE"),
        "superposed": ("ID TIME AMT II SS | 1 0 5 1 2", "row 1, column SS"),
        "no interval": ("ID TIME AMT ADDL | 1 0 5 3", "row 1, column II"),
        "amount observed": ("ID TIME EVID AMT | 1 0 0 5", "row 1, column AMT"),
        "endless": ("ID TIME AMT II ADDL | 1 0 5 1 1e12", "ADDL.*limit"),
        "no amounts": ("ID TIME EVID DOSE | 1 0 1 5", "row 1, column EVID"),
        "misspelt": ("ID TIME AMT II ADL | 1 0 5 1 3", "row 1, column II"),
        "dates": ("ID DATE TIME | 1 1/2/2020 0", "column DATE"),
        "compartment": ("ID TIME AMT CMT WT | 1 0 5 2 1 | 1 1 0 1 1", "row 1, column CMT"),
        "no weight": ("ID TIME WT | 1 0 70 | 2 0 .", "row 2, column WT"),
        "two kinds": ("ID TIME DVID WT | 1 0 1 7 | 1 0 2 7", "must return a mapping"),
    }
)
def test_a_mistake_names_its_row_and_column(case):
    with pytest.raises(ValueError, match=case[1]):
        tank(lambda p, eta, c: {"k": c["WT"]}).predict(trial(case[0]), {})


@pytest.mark.sweep
def test_predictions_inside_numpyro():
    numpyro = pytest.importorskip("numpyro")
    rows = trial("ID TIME AMT | 1 0 10 | 1 5 . | 2 0 20 | 2 10 .")
    model = tank(lambda p, eta, c: {"k": p["k"] * jnp.exp(eta["k"])}, effects=["k"])

    def study():
        k = numpyro.sample("k", numpyro.distributions.LogNormal(-2, 1))
        eta = numpyro.sample("eta", numpyro.distributions.Normal(jnp.zeros(2), 1e-3))
        means = model.predict(rows, {"k": k}, {"k": eta})
        numpyro.sample("y", numpyro.distributions.Normal(means, 0.05), obs=[10, 20] * left(5, 10))

    kernel = numpyro.infer.NUTS(study, init_strategy=numpyro.infer.init_to_median)
    sampler = numpyro.infer.MCMC(kernel, num_warmup=100, num_samples=100, progress_bar=False)
    sampler.run(jax.random.key(0))
    assert_allclose(sampler.get_samples()["k"].mean(), 0.1, 0.01)
