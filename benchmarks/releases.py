"""This checkout beside earlier releases, on both back ends. It needs the git history.

The cases use only what every release has, as each runs this same file.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile

import numpy as np

from benchmarks.harness import ROOT, duration, table, timed

RELEASES = "60c7821", "ca737f5"
TOLERANCES = np.logspace(-2, -8, 25)
ERROR = 1e-4


def _curves(p, members, differentiate=False):
    """The time for 34 outputs at the loosest tolerance that gets the first member to `ERROR`."""
    import jax

    import mprk_jax as mj

    ts = np.linspace(0, min(p.t_span[1], 1e3), 34)
    exact = mj.analysis.reference_solution(p, ts)

    def member(k, tol):
        options = {"rtol": tol, "atol": 1e-6 * tol, "throw": False}
        ys = mj.solve(p.system, mj.MPRosenbrock(), p.y0, ts, k, **options).ys
        return ys[-1, 0], ys

    def run(args, tol):
        one = jax.value_and_grad(member, has_aux=True) if differentiate else member
        return one(args[0], tol) if members == 1 else mj.ensemble(lambda k: one(k, tol), args)

    factors = np.r_[1, np.random.default_rng(0).uniform(0.8, 1.2, members - 1)]
    run, args = jax.jit(run), jax.device_put(factors[:, None] * np.array(p.args))
    for tol in TOLERANCES:
        ys = np.reshape(jax.tree.leaves(run(args, tol))[1], (-1, *exact.shape))[0]
        if np.max(abs(ys - exact) / (exact + 1e-6)) <= ERROR:
            return timed(run, args, tol, budget=0.3)[1]
    return np.inf


def _dense():
    import jax

    import mprk_jax as mj

    p, theta = mj.problems.algal_bloom(), jax.device_put(np.linspace(0, 1, 10**6))
    step = mj.MPRK4().step(p.system, 0.0, p.y0, 2.0, p.args)
    return timed(jax.jit(lambda step, theta: step.dense(theta)), step, theta)[1]


def _measure():
    from mprk_jax import problems

    times = {}
    for name, p in {
        "Robertson": problems.robertson(),
        "HIRES": problems.hires(),
        "POLLU": problems.pollu(),
    }.items():
        times[f"{name}, one curve"], times[f"{name}, 256"] = _curves(p, 1), _curves(p, 256)
    times["POLLU's gradient"] = _curves(problems.pollu(), 1, differentiate=True)
    return times | {"MPRK4's dense output at a million thetas": _dense()}


def _run(folder, backend="auto"):
    env = os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}", "MPRK_BACKEND": backend}
    command = [sys.executable, "-P", __file__]
    return json.loads(subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE).stdout)


def releases():
    columns = {"now": _run(ROOT), "now, through XLA": _run(ROOT, "xla")}
    for commit in RELEASES:
        source = subprocess.run(["git", "archive", commit, "mprk_jax"], capture_output=True)
        if source.returncode:
            print(f"\n{commit} is skipped: it is not in this checkout's history.")
            continue
        with tempfile.TemporaryDirectory() as folder:
            with tarfile.open(fileobj=io.BytesIO(source.stdout)) as archive:
                archive.extractall(folder, filter="data")
            columns[commit] = _run(folder)
    rows = [[key, *(duration(x[key]) for x in columns.values())] for key in columns["now"]]
    table(f"Beside earlier releases, to {ERROR:g}", ["", *columns], rows)


if __name__ == "__main__":
    print(json.dumps(_measure()))
