"""Fitting: PEtab problems beside AMICI, many starts, and the compiling of a small fit.

MPRK_DATA names a folder with petab_problems.zip, from the PEtab benchmark collection.
AMICI_PYTHON names a Python that has `amici`, `petab` and `scipy`, if this one has not.
"""

import contextlib
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import jax
import numpy as np

import mprk_jax as mj
from benchmarks.harness import ROOT, duration, run_apart, table, timed

PROBLEMS = "Boehm_JProteomeRes2014", "Bachmann_MSB2011"
ERRORS = 1e-4, 1e-6
BEST_OF_BOEHM = -138.222


@contextlib.contextmanager
def collection():
    """The folder of the unpacked problems, or `None`."""
    archive = Path(os.environ.get("MPRK_DATA", "")) / "petab_problems.zip"
    if not archive.is_file():
        print("\nPEtab is skipped: set MPRK_DATA to a folder that holds petab_problems.zip.")
        yield None
        return
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(archive) as file:
        file.extractall(folder)
        yield Path(folder)


def amici(path, point):
    python = os.environ.get("AMICI_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import amici"], capture_output=True).returncode:
        print("\nAMICI is skipped: install it, or set AMICI_PYTHON to a Python that has it.")
        return None
    given, result = path.with_name("point.json"), path.with_name("amici.json")
    given.write_text(json.dumps(point))
    env = os.environ | {"PATH": f"{Path(python).parent}{os.pathsep}{os.environ['PATH']}"}
    for name in ("CPATH", "LIBRARY_PATH", "LD_RUN_PATH"):  # AMICI brings its own SUNDIALS.
        env.pop(name, None)
    command = [python, "-m", "benchmarks.amici_peer", path, given, result]
    subprocess.run(command, cwd=ROOT, env=env, check=True)
    return json.loads(result.read_text())


def first_gradient(path):
    """With no option set: seconds from the file to the gradient, and those of a later call."""
    load, began = mj.petab.load, time.perf_counter()
    problem = load(path)
    both = jax.jit(jax.value_and_grad(problem.log_likelihood))
    jax.block_until_ready(both(problem.nominal))
    return time.perf_counter() - began, timed(both, problem.nominal)[1]


def ours(problem, point):
    names, values = list(point), np.array(list(point.values()))

    @jax.jit
    @jax.value_and_grad
    def both(values, rtol, atol):
        params = dict(zip(names, values, strict=True))
        return problem.log_likelihood(params, rtol=rtol, atol=atol, throw=False)

    for ratio, rtol in itertools.product((1, 1e-3, None), np.logspace(-3, -8, 11)):
        atol = ratio and ratio * rtol
        (value, slopes), seconds, _ = timed(both, values, rtol, atol, budget=0.3)
        yield {
            "label": f"rtol {rtol:.0e}" + (f", atol {atol:.0e}" if atol else ""),
            "value": float(value),
            "slopes": dict(zip(names, slopes.tolist(), strict=True)),
            "time": seconds,
        }


def error(run, reference, point):
    """The larger of the relative errors in the value and in the gradient by the logarithms."""
    got, want = (np.array([x["slopes"][k] * point[k] for k in point]) for x in (run, reference))
    return np.max(
        [abs(run["value"] / reference["value"] - 1), abs(got - want).max() / abs(want).max()]
    )


def petab():
    """The likelihood with its gradient, about 10% away from the optimum, where that is not 0."""
    with collection() as folder:
        for name in PROBLEMS if folder else ():
            path, random = folder / name / f"{name}.yaml", np.random.default_rng(0)
            first, later = run_apart("petab", "first_gradient", str(path))
            problem = mj.petab.load(path)
            point = {k: x * np.exp(0.1 * random.normal()) for k, x in problem.nominal.items()}
            runs, peer = {"mprk_jax": list(ours(problem, point))}, amici(path, point)
            reference, waits = runs["mprk_jax"][-1], [first]
            if peer:
                runs[f"AMICI {peer['version']}"], reference = peer["runs"], peer["reference"]
                waits.append(peer["import"])
            rows = [["file to first gradient; AMICI: its import", *map(duration, waits)]]
            for level in ERRORS:
                best = [_fastest(x, reference, point, level) for x in runs.values()]
                cells = [f"{duration(x['time'])} ({x['label']})" for x in best]
                rows.append([f"error {level:.0e}", *cells])
                rows[-1] += [f"{best[1]['time'] / best[0]['time']:.1f}"] if peer else []
            rows[0] += [f"{waits[1] / waits[0]:.1f}"] if peer else []
            rows.append(["with no option set", duration(later)])
            header = ["", *runs, *(["AMICI / ours"] if peer else [])]
            table(f"{name}: the likelihood with its gradient", header, rows)


def _fastest(runs, reference, point, level):
    good = [x for x in runs if error(x, reference, point) <= level]
    return min(good, key=lambda x: x["time"], default={"time": np.inf, "label": "at no tolerance"})


def random_starts(path, seed):
    began = time.perf_counter()
    problem = mj.petab.load(path)
    ends = problem.fit(starts=problem.sample(100, seed)).starts
    values = np.asarray(ends.log_likelihood)
    counts = [
        int(x.sum()) for x in (values > BEST_OF_BOEHM - 1e-3, ends.converged, np.isnan(values))
    ]
    return [seed, f"{values[0]:.4f}", *counts, duration(time.perf_counter() - began)]


def boehm_starts():
    """All starts are random: the nominal values, which are the optimum, are not among them."""
    with collection() as folder:
        if folder:
            path = str(folder / PROBLEMS[0] / f"{PROBLEMS[0]}.yaml")
            rows = [run_apart("petab", "random_starts", path, seed, cores=2) for seed in range(3)]
            header = ["seed", "best", "reach it", "converged", "failed", "time, with compiling"]
            table("Boehm from 100 random starts, on two cores", header, rows)


def pinene_with(scheme):
    p, ts, observed = mj.problems.alpha_pinene()

    def model(k):
        return mj.solve(p.system, getattr(mj, scheme)(), p.y0, ts, k).ys

    result, seconds, compiling = timed(lambda: mj.fit(model, np.full(5, 1e-4), observed))
    return [scheme, f"{result.sse:.4f}", int(result.steps), duration(seconds), duration(compiling)]


def pinene():
    rows = [run_apart("petab", "pinene_with", scheme) for scheme in ("MPRosenbrock", "MPRK43I")]
    header = ["", "sum of squares", "steps", "time", "compile"]
    table("The alpha-pinene fit with no option set, from every constant at 1e-4", header, rows)
