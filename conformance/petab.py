"""The PEtab test suite for either format, and problems of the PEtab benchmark collection.

The problems need an index.json that gives each folder's `yaml`, and its `log_likelihood` and
`simulation` at the nominal parameters.
"""

import csv
import json
import tempfile
import time
import zipfile
from pathlib import Path

import jax
import numpy as np
import yaml

import mprk_jax as mj

TOLERANCE = 1e-4
STEP = 1e-4
TIGHT = {"rtol": 1e-10, "max_steps": 10**6}
"""The options of the solves that are differenced."""


def recognises(path):
    path = Path(path)
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(".yaml") for name in archive.namelist())
    return path.is_dir() and any(path.glob("*/*.yaml"))


def run(path, only=()):
    """Print a line for each case, and return whether all pass."""
    if not Path(path).is_dir():
        with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(path) as archive:
            archive.extractall(folder)
            return run(folder, only)
    jax.config.update("jax_enable_x64", True)
    path, index = Path(path), Path(path) / "index.json"
    cases = {x.parent.name: (_suite_case, x) for x in sorted(path.glob("*/*_solution.yaml"))}
    for name, entry in json.loads(index.read_text()).items() if index.exists() else ():
        cases[name] = _published, path / name / entry["yaml"], entry
    verdicts = []
    for name, (check, *arguments) in cases.items():
        if only and not name.startswith(tuple(only)):
            continue
        began = time.perf_counter()
        try:
            errors = check(*arguments)
            passed = all(error <= limit for error, limit in errors.values())
            detail = ", ".join(f"{key} {error:.0e}" for key, (error, _) in errors.items())
        except (ValueError, RuntimeError) as error:
            passed, detail = False, f"{type(error).__name__}: {error}"
        verdicts.append(passed)
        seconds = time.perf_counter() - began
        print(f"{'pass' if passed else 'FAIL'} {name}: {detail} ({seconds:.0f} s)", flush=True)
        jax.clear_caches()
    print(f"PEtab: {sum(verdicts)} of {len(verdicts)} pass")
    return bool(verdicts) and all(verdicts)


def _suite_case(solution):
    expected = yaml.safe_load(solution.read_text())
    problem = mj.petab.load(solution.with_name(solution.name.replace("_solution", "")))
    with solution.with_name(expected["simulation_files"][0]).open() as file:
        values = [float(row["simulation"]) for row in csv.DictReader(file, delimiter="\t")]
    priors = expected.get("log_prior", {})
    errors = {"prior": (abs(problem.log_prior() - sum(priors.values())), 1e-10)} if priors else {}
    return errors | {
        "log-likelihood": (abs(problem.log_likelihood() - expected["llh"]), expected["tol_llh"]),
        "simulation": (
            abs(problem.simulate() - np.array(values)).max(),
            expected["tol_simulations"],
        ),
    }


def _published(path, expected):
    problem, values = mj.petab.load(path), np.array(expected["simulation"])
    scale = abs(values) + 1e-6 * abs(values).max()
    return {
        "log-likelihood": (abs(problem.log_likelihood() - expected["log_likelihood"]), TOLERANCE),
        "simulation": (np.max(abs(problem.simulate() - values) / scale), 1e-3),
        "gradient": (_gradient_error(problem), 1e-3),
    }


def _gradient_error(problem):
    """Against differences along random directions, off the optimum, as a share of its length."""
    random, names = np.random.default_rng(0), list(problem.nominal)
    nominal = np.array(list(problem.nominal.values()))
    factors = np.exp(0.01 * random.normal(size=len(names)))

    def at(values):
        return dict(zip(names, values.tolist(), strict=True))

    # An optimum may lie at the edge of a blow-up, so that only one side has a likelihood.
    is_finite = np.isfinite(problem.log_likelihood(at(nominal * factors), throw=False))
    centre = nominal * factors if is_finite else nominal / factors
    slopes = jax.jit(jax.grad(problem.log_likelihood))(at(centre))
    gradient, errors = np.array([slopes[name] for name in names]) * centre, []
    for direction in random.normal(size=(4, len(names))):
        direction /= np.linalg.norm(direction)
        points = (at(centre * np.exp(STEP * k * direction)) for k in (-2, -1, 1, 2))
        values = [problem.log_likelihood(point, **TIGHT) for point in points]
        errors.append(np.dot([1, -8, 8, -1], values) / (12 * STEP) - gradient @ direction)
    return np.max(np.abs(errors)) / np.linalg.norm(gradient)
