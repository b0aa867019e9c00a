"""Mechanisms: cells of air chemistry against NCAR's MICM, a large one, and the steps taken."""

import time

import jax
import numpy as np

import mprk_jax as mj
from benchmarks import cases, peers
from benchmarks.harness import duration, table, timed
from mprk_jax.analysis import work_precision

TOLERANCES = np.logspace(-0.5, -7, 27)
ERROR = 1e-3


def micm_run(source, kind, names, cells, prepare, end, floor):
    """The end states at a tolerance. Only `solve` is timed, into `seconds[tolerance]`."""
    import musica

    seconds = {}

    def run(tol):
        parameters = musica.micm.RosenbrockSolverParameters(
            relative_tolerance=tol,
            absolute_tolerances=[floor * tol] * len(names),
            max_number_of_steps=10**5,
        )
        choice = {"solver_type": getattr(musica.micm.SolverType, kind)}
        solver = musica.micm.MICM(**source, **choice, solver_parameters=parameters)
        prepare(state := solver.create_state(cells))
        began = time.perf_counter()
        solver.solve(state, float(end))
        seconds[tol] = min(time.perf_counter() - began, seconds.get(tol, np.inf))
        ends = state.get_concentrations()
        return np.array([ends[name] for name in names]).T

    return run, seconds


def against_micm(ours, theirs, floor):
    """A row of a table. `theirs` makes a `micm_run` from the name of a solver."""
    problem, exact = mj.problems.robertson(), theirs("rosenbrock_dae6")[0](1e-6)
    options = {"floor": floor, "reference": exact, "until": ERROR, "max_seconds": 60, "repeats": 1}
    result = work_precision(problem, {"ours": ours}, TOLERANCES, **options)
    best, rivals = result.runs["ours"][-1], {}
    for kind in ("rosenbrock", "rosenbrock_dae4", "rosenbrock_dae6"):
        run, seconds = theirs(kind)
        last = work_precision(problem, {kind: run}, TOLERANCES, **options).runs[kind][-1]
        if last.error <= ERROR:
            rivals[kind] = run, seconds, last.tolerance
    mine, began = np.inf, time.perf_counter()
    while time.perf_counter() - began < 8:  # In turn, as the machine's pace drifts.
        if best.error <= ERROR:
            mine = min(mine, timed(ours, best.tolerance, budget=0)[1])
        for run, _, tolerance in rivals.values():
            run(tolerance)
    times = {kind: seconds[tolerance] for kind, (_, seconds, tolerance) in rivals.items()}
    kind = min(times, key=times.get)
    compiling = f"{result.compile_seconds['ours']:.1f} s"
    return [duration(mine), duration(times[kind]), kind, f"{times[kind] / mine:.2f}", compiling]


def _in_musica(p, names):
    import musica.mechanism_configuration as mc

    species, orders = [mc.Species(name=name) for name in names], peers.orders_of(p.system)
    gas = mc.Phase(name="gas", species=species)
    reactions = [
        mc.UserDefined(
            name=f"r{e}",
            gas_phase=gas,
            scaling_factor=1.0,
            reactants=[species[i] for i in np.repeat(np.arange(len(row)), row)],
            products=[(species[i], float(made[i])) for i in np.flatnonzero(made)],
        )
        for e, (row, made) in enumerate(zip(orders, orders + p.system.stoichiometry.T, strict=True))
    ]
    return mc.Mechanism(name="case", species=species, phases=[gas], reactions=reactions)


def _cells(title, p, cells, floor):
    args = p.args * np.random.default_rng(0).uniform(0.9, 1.1, (cells, len(p.args)))
    case, names = (
        cases.Case(p, np.array(p.t_span, float), args, floor),
        [f"s{i}" for i in range(len(p.y0))],
    )
    member, source = peers.our_member(case, mj.MPRosenbrock()), {"mechanism": _in_musica(p, names)}

    def prepare(state):
        state.set_conditions([300.0] * cells, [1e5] * cells)
        state.set_user_defined_rate_parameters(
            {f"USER.r{e}": k.tolist() for e, k in enumerate(args.T)}
        )
        state.set_concentrations(
            {x: [y] * cells for x, y in zip(names, p.y0.tolist(), strict=True)}
        )

    def theirs(kind):
        return micm_run(source, kind, names, cells, prepare, p.t_span[1], floor)

    ours = peers.batched(case, lambda k, tol: member(k, tol)[-1])
    return [title, cells, *against_micm(ours, theirs, floor)]


def micm():
    chosen = [
        ("POLLU", mj.problems.pollu(), 256, 1e-6),
        ("SAPRC-99", cases.mechanism("saprc99"), 256, 1e-6),
        ("TS1", cases.mechanism("ts1"), 64, 1e-18),
    ]
    rows = [_cells(*row) for row in chosen if row[1] is not None]
    header = ["", "cells", "ours", "MICM", "its best solver", "MICM / ours", "compile"]
    table(f"End states to {ERROR:g}, every constant varied by 10%", header, rows)


def large_mechanism(size=2000):
    """Chains of oxidation that meet in twenty radicals, as in an explicit mechanism."""
    rng, began = np.random.default_rng(0), time.perf_counter()
    lines = [
        f"X{i} + X{rng.integers(20)} -> X{rng.integers(max(i - 50, 0), i)} + X{rng.integers(20)}"
        for i in range(20, size)
        for _ in range(3)
    ]
    system, k = mj.ReactionNetwork(lines), 10 ** rng.uniform(-3, 3, len(lines))
    run = jax.jit(
        lambda k: (
            mj.solve(system, mj.MPRosenbrock(), np.full(size, 1 / size), [0, 10], k, rtol=1e-3).ys
        )
    )
    compiled = run.lower(k).compile()
    row = [f"{time.perf_counter() - began:.1f} s", duration(timed(compiled, k)[1])]
    table(f"A mechanism of {size:,} species", ["building and compiling", "solving"], [row])


def default_steps():
    """What the default tolerance costs."""
    names = (
        "robertson",
        "hires",
        "pollu",
        "npzd",
        "sir",
        "mapk",
        "bertolazzi",
        "stratospheric",
        "advection",
        "water_column",
    )
    problems = {name: getattr(mj.problems, name)() for name in names}
    problems |= {name: p for name in ("saprc99", "ts1") if (p := cases.mechanism(name))}
    rows = []
    for name, p in problems.items():
        solution = mj.solve(p.system, mj.Auto(), p.y0, p.t_span, p.args, breaks=p.breaks)
        rows.append([name, int(sum(solution.stats)), int(solution.pilot_steps)])
    table("Steps with no option set", ["", "steps", "pilot steps"], rows)


def long_table():
    """A model whose rate constant is a table with a kink in every row."""
    import pandas as pd

    model, rows = mj.load("notebooks/smog.kpp"), []
    for count in (10_000, 100_000):
        warmth = pd.Series(np.random.default_rng(0).normal(290, 1, count), 10.0 * np.arange(count))
        seconds = timed(lambda x: model.simulate([0, x.index[-1]], {"TEMP": x}).ys, warmth)[1]
        rows.append([f"{count:,}", duration(seconds)])
    table("An input from a table", ["rows", "time"], rows)
