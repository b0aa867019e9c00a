"""Published SBML models against libroadrunner, and the time from a file to a first result."""

import csv
import functools
import importlib.util
import io
import itertools
import os
import time
import zipfile
from pathlib import Path

import numpy as np

from benchmarks.harness import duration, run_apart, table

MODELS = ("Boehm", "Bachmann", "Laske")
MEMBERS, ERRORS = 1024, (1e-3, 1e-6)
FLOORS = (1, 1e-3)
"""Each solver's `atol` is `rtol` times a species' peak times the better of these."""
CVODE = (
    {"stiff": True, "linear_solver": "klu"},
    {"stiff": True, "linear_solver": "dense"},
    {"stiff": False},
)


def sbml():
    archive = Path(os.environ.get("MPRK_DATA", "")) / "petab_problems.zip"
    rows = [["a ring of 500 species", *run_apart("sbml", "first_result", None, "")]]
    names = MODELS if archive.exists() else ()
    if not names:
        print("\nThe published models are skipped: MPRK_DATA names no folder with their zip.")
    rows += [[name, *run_apart("sbml", "first_result", str(archive), name)] for name in names]
    table(
        "From a file to a first result, in CPU time",
        ["", "species", "import", "load", "solve", "all"],
        rows,
    )
    if names and importlib.util.find_spec("roadrunner") is None:
        print("\nThe batches are skipped: `pip install libroadrunner`.")
    elif names:
        header = ["", "error", "ours", "libroadrunner", "libroadrunner / ours", "our compile"]
        for name in names:
            table(f"{MEMBERS:,} parameter sets, in CPU time", header, batch(archive, name))


def published(archive, name):
    """A PEtab problem's model, its values in the most measured condition, those of them that
    are estimated, and 50 times up to the last measurement."""
    with zipfile.ZipFile(archive) as files:

        def read(kind):
            (path,) = (x for x in files.namelist() if f"{kind}_{name}" in x)
            return files.read(path).decode()

        def rows(kind):
            return list(csv.DictReader(io.StringIO(read(kind)), delimiter="\t"))

        text, parameters, measured = read("model"), rows("parameters"), rows("measurementData")
        used = [x["simulationConditionId"] for x in measured]
        condition = max(rows("experimentalCondition"), key=lambda x: used.count(x["conditionId"]))
    values = {x["parameterId"]: float(x["nominalValue"]) for x in parameters}
    for key, cell in condition.items():
        if cell and not key.startswith("condition"):
            values[key] = values[cell] if cell in values else float(cell)
    values = {key: x for key, x in values.items() if f'id="{key}"' in text}
    estimated = [x["parameterId"] for x in parameters if x["estimate"] == "1"]
    end = max(float(x["time"]) for x in measured)
    return text, values, [x for x in estimated if x in values], np.linspace(0, end, 50)


def ring(size):
    """A made-up model: enzymes turn each species into the next, and distant pairs bind."""
    from tests.sbml import files as f

    parts = [f.compartment(), f.parameter("K", 0.5)]
    for i, (k, bind) in enumerate(10 ** np.random.default_rng(0).uniform(-2, 2, (size, 2))):
        a, b, c, d = (f"S{j % size}" for j in (i, i + 1, i + 7, i + 23))
        parts += [f.species(a, 1 + i % 3), f.parameter(f"k{i}", k), f.parameter(f"b{i}", bind)]
        parts.append(f.reaction(f"turn{i}", f"{a} -> {b}", f"cell * k{i} * {c} * {a} / (K + {a})"))
        law = f"cell * (b{i} * {a} * {c} - {d})"
        parts.append(f.reaction(f"bind{i}", f"{a} + {c} -> 2 {d}", law))
    return f.sbml(*parts), {}, [], np.linspace(0, 10, 50)


def first_result(archive, name):
    """In a new process, with nothing compiled."""
    marks = [time.process_time()]
    from mprk_jax.sbml import load

    marks.append(time.process_time())
    text, values, _, ts = published(archive, name) if archive else ring(500)
    marks.append(time.process_time())
    model = load(text)
    marks.append(time.process_time())
    np.asarray(model.simulate(ts, values).table(model.species))
    marks.append(time.process_time())
    parts = np.delete(np.diff(marks), 1)
    return [len(model.species), *map(duration, [*parts, parts.sum()])]


def batch(archive, name):
    """Every estimated parameter is scaled by a factor of its own between 1/2 and 2."""
    from mprk_jax.sbml import load

    text, values, varied, ts = published(archive, name)
    model, rng = load(text), np.random.default_rng(0)
    sets = {key: values[key] * 2 ** rng.uniform(-1, 1, MEMBERS) for key in varied}
    mine, theirs, compiling = compare(text, model, ts, values, sets, ERRORS)
    return [
        [name, f"{error:g}", duration(a), duration(b), f"{b / a:.2g}", duration(compiling)]
        for error, a, b in zip(ERRORS, mine, theirs, strict=True)
    ]


def compare(text, model, ts, values, sets, errors):
    """Our seconds to reach each of `errors`, libroadrunner's, and those of our compiling.

    The error is the largest in any member, time and species, over that species' peak in the run.
    There is no result if the reference fails or is negative.
    """
    import jax

    import mprk_jax as mj

    members = len(next(iter(sets.values())))
    peer = roadrunner(text, model, ts, jax.vmap(lambda x: model.start(values | x))(sets))
    reference = peer(members, 1e-12, np.full(len(model.variables), 1e-20), CVODE[0])
    peaks = np.maximum(reference.max(axis=1, keepdims=True), 1e-300)
    if not np.all(reference >= -1e-9 * peaks - 1e-18):
        return None
    typical = np.maximum(np.median(peaks, axis=0)[0], 1e-20)
    _, constants = model.start(values)
    sizes = model.formulae(model.variables)(0, np.ones(len(typical)), constants)

    @jax.jit
    def ours(sets, rtol, atol):
        def member(x):
            return model.simulate(ts, values | x, rtol=rtol, atol=atol * sizes, throw=False).ys

        return mj.ensemble(member, sets)

    def sweep(solver, count, floor):
        """The seconds to reach each of `errors`, between the runs on either side of it."""
        runs = []
        for rtol in np.logspace(-2, -11, 10):
            start = time.process_time()
            ys = np.asarray(solver(count, rtol, rtol * floor * typical))
            seconds, error = (
                time.process_time() - start,
                abs(ys - reference[:count]) / peaks[:count],
            )
            if error.max() < (runs[-1][0] if runs else np.inf):
                runs.append((error.max(), seconds))
            if error.max() < min(errors) or seconds > 0.03 * count:
                break
        if not runs:
            return np.full(len(errors), np.inf)
        return np.exp(np.interp(np.log(errors), *np.log(runs[::-1]).T, left=np.inf))

    start, sets = time.process_time(), jax.device_put(sets)
    ours = ours.lower(sets, 1e-2, typical).compile()
    compiling = time.process_time() - start
    mine = np.min([sweep(lambda _, *x: ours(sets, *x), members, floor) for floor in FLOORS], 0)
    settings = [
        (functools.partial(peer, options=options), floor)
        for options, floor in itertools.product(CVODE, FLOORS)
    ]
    trials = [sweep(solver, 8, floor) for solver, floor in settings]
    best = [settings[i] for i in set(np.argmin(trials, axis=0))]
    return mine, np.min([sweep(solver, members, floor) for solver, floor in best], 0), compiling


def roadrunner(text, model, ts, starts):
    """libroadrunner's CVODE. Its initial assignments are done for it, untimed."""
    import roadrunner

    roadrunner.Logger.disableLogging()
    runner = roadrunner.RoadRunner(text)
    runner.timeCourseSelections = list(model.variables)
    state, integrator = runner.model, runner.integrator
    integrator.maximum_num_steps = 20_000
    species, names = state.getFloatingSpeciesIds(), state.getGlobalParameterIds()
    moving = [x for x in species if x in model.variables]
    fixed = [x for x in names if x in model.parameters]
    places = [np.int32(list(map(a.index, b))) for a, b in ((species, moving), (names, fixed))]
    order = [model.variables.index(x) for x in moving]
    amounts = np.asarray(starts.y)[:, order].copy()
    parameters = np.array(model.formulae(fixed)(0, *starts), order="C")

    def solve(count, rtol, atol, options):
        for key, value in (options | {"relative_tolerance": rtol}).items():
            if key in integrator.getSettings():
                integrator.setValue(key, value)
        for name, tolerance in zip(model.variables, atol, strict=True):
            integrator.setIndividualTolerance(name, tolerance)
        results = np.full((count, len(ts), len(model.variables)), np.nan)
        for i in range(count):
            state.setFloatingSpeciesAmounts(places[0], amounts[i])
            state.setGlobalParameterValues(places[1], parameters[i])
            try:
                results[i] = runner.simulate(0, ts[-1], len(ts))
            except RuntimeError:
                break
        return results

    return solve
