"""Populations: a published fit, simulated studies, and many subjects beside rxode2."""

import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import mprk_jax as mj
from benchmarks.harness import duration, table, timed, working_megabytes

TANK = mj.ODE(lambda t, y, a: -a["k"] * y, species=["central"])
TRUTH = (
    {"ka": 1.0, "v": 30.0, "vmax": 20.0, "km": 4.0},
    {"v": 0.05, "vmax": 0.09},
    {"additive": 0.1, "proportional": 0.1},
)


def _slopes(t, y, a):
    absorbed, level = a["ka"] * y[0], y[1] / a["v"]
    return jnp.stack([-absorbed, absorbed - a["vmax"] * level / (a["km"] + level)])


ORAL = mj.population.Model(
    mj.ODE(_slopes, species=["gut", "central"]),
    lambda p, eta, c: p | {name: p[name] * jnp.exp(x) for name, x in eta.items()},
    lambda t, y, a: y[1] / a["v"],
    effects=["v", "vmax"],
)

_RXODE2 = """
suppressMessages(library(rxode2)); setRxThreads(1)
model <- rxode2("level = central / v; d/dt(gut) = -ka * gut
  d/dt(central) = ka * gut - vmax * level / (km + level)")
p <- read.csv("p.csv"); events <- read.csv("events.csv"); exact <- scan("exact.txt", quiet = TRUE)
best <- Inf
for (method in c("liblsoda", "dop853")) for (tol in 10^seq(-2, -9, by = -0.5)) {
  run <- function()
    rxSolve(model, p, events, method = method, rtol = tol, atol = tol, returnType = "matrix")
  if (max(abs(run()[, "level"] - exact) / (exact + 1e-2)) > 1e-4) next
  best <- min(best, replicate(10, { began <- Sys.time(); run(); as.numeric(Sys.time() - began) }))
  break
}
cat(best)
"""


def fit_phenobarbital(path):
    def infant(p, eta, c):
        volume = p["v"] * c["WGT"] * (1 + p["apgar"] * (c["APGR"] < 5)) * jnp.exp(eta["v"])
        return {"k": p["cl"] * c["WGT"] * jnp.exp(eta["cl"]) / volume, "v": volume}

    model = mj.population.Model(TANK, infant, lambda t, y, a: y[0] / a["v"], effects=["cl", "v"])
    start = {"cl": 0.01, "v": 1.5, "apgar": 0.1}, {"cl": 0.1, "v": 0.1}, {"proportional": 0.3}
    return model.fit(mj.population.read(path), *start)


def phenobarbital():
    if not (path := Path(os.environ.get("MPRK_DATA", "")) / "pheno.dta").exists():
        print(f"\n{path.name} is not distributed with the project. Set MPRK_DATA to its folder.")
        return
    result, again, first = timed(fit_phenobarbital, path)
    row = [duration(first + again), duration(again), f"{result.objective:.4f}"]
    table("The phenobarbital fit with its standard errors", ["first", "again", "objective"], [row])


def _design(amounts, repeats, times):
    doses = pd.DataFrame({"ID": range(1, len(amounts) + 1), "TIME": 0, "AMT": amounts})
    looks = pd.merge(doses[["ID"]], pd.DataFrame({"TIME": times}), "cross").assign(EVID=0)
    rows = pd.concat([doses.assign(EVID=1, II=12, ADDL=repeats), looks]).fillna(0)
    return rows.sort_values("ID", kind="stable")


@functools.cache
def _study():
    times = [0.5, 1, 2, 4, 8, 12, 26, 36, 48]
    return mj.population.read(_design(np.resize([50, 150, 400], 60), 2, times))


def fit_simulated(seed):
    trial = _study().with_observed(ORAL.simulate(_study(), *TRUTH, seed))
    return ORAL.fit(trial, *jax.tree.map(lambda x: 1.5 * x, TRUTH))


def flat_truth():
    return np.array(jax.tree.leaves(TRUTH[0] | {"omega": TRUTH[1], "error": TRUTH[2]}))


def coverage(count=40):
    results = list(map(fit_simulated, range(count)))
    estimates, errors = np.transpose([x.to_dataframe() for x in results], (2, 0, 1))
    bias, covers = (
        estimates.mean(axis=0) / flat_truth() - 1,
        abs(estimates - flat_truth()) < 1.96 * errors,
    )
    rows = [
        [name, f"{a:+.1%}", f"{b:.0%}"]
        for name, a, b in zip(
            results[0].to_dataframe().index, bias, covers.mean(axis=0), strict=True
        )
    ]
    title = f"{count} simulated studies, of which {sum(x.converged for x in results)} converged"
    table(title, ["", "bias", "95% interval covers"], rows)


def subjects():
    """15 doses and 241 outputs each, to 1e-4."""
    rows = []
    for count in (100, 1000):
        events = _design(np.full(count, 150), 14, np.linspace(0, 240, 241))
        trial, eta = mj.population.read(events), np.random.default_rng(0).normal(0, 0.2, (count, 2))

        def run(eta, tol, trial=trial):
            return ORAL.predict(trial, TRUTH[0], eta, rtol=tol, atol=tol)

        program = jax.jit(run).lower(eta, 1.0).compile()
        exact = program(eta, 1e-11)
        errors = (
            (x, np.max(abs(program(eta, x) - exact) / (exact + 1e-2)))
            for x in np.logspace(-2, -9, 15).tolist()
        )
        tol = next(x for x, error in errors if error <= 1e-4)
        ours, plain = timed(program, eta, tol)[1], timed(run, eta, tol)[1]
        memory = working_megabytes(program)
        theirs = _rxode2(events, eta, exact)
        rows.append([count, duration(ours), duration(plain), f"{memory:.2g} MB", theirs])
    table(
        "Subjects with 15 doses and 241 outputs",
        ["", "under jit", "plain", "memory", "rxode2"],
        rows,
    )


def _rxode2(events, eta, exact):
    if shutil.which("Rscript") is None:
        return "needs Rscript, with conda-forge's r-rxode2"
    own = {name: TRUTH[0][name] * np.exp(x) for name, x in zip(ORAL.effects, eta.T, strict=True)}
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(TRUTH[0] | own).to_csv(f"{folder}/p.csv", index=False)
        events.assign(CMT=1).to_csv(f"{folder}/events.csv", index=False)
        np.savetxt(f"{folder}/exact.txt", exact)
        Path(folder, "run.R").write_text(_RXODE2)
        done = subprocess.run(["Rscript", "run.R"], cwd=folder, stdout=subprocess.PIPE, check=True)
    return duration(float(done.stdout.split()[-1]))
