"""Work against precision, with the error taken over all outputs and all members."""

import functools
import sys
import time

import diffrax
import numpy as np

import mprk_jax as mj
from benchmarks import cases, peers
from benchmarks.harness import RESULTS, duration, retime, table
from mprk_jax.analysis import WorkPrecision, work_precision

TOLERANCES = np.logspace(0, -10, 41)[2:]
OURS = {"MPRosenbrock": mj.MPRosenbrock(), "MPRK43I": mj.MPRK43I()}
ALL = {"Auto": mj.Auto()} | OURS
IMPLICIT = (diffrax.Kvaerno3, diffrax.Kvaerno5)
EXPLICIT = (diffrax.Tsit5, diffrax.Bosh3)


def settings(kinds):
    """Each diffrax solver with an I and a PI controller. An implicit one, whose interpolation
    is poor, also steps to the outputs."""
    for kind in kinds:
        for pi in (False, True):
            for to_outputs in (False, True)[: 1 + (kind in IMPLICIT)]:
                name = f"diffrax {kind.__name__}{', PI' * pi}{', to outputs' * to_outputs}"
                yield name, kind(), {"pi": pi, "to_outputs": to_outputs}


def measure(case, solvers, until, max_seconds):
    options = {
        "ts": case.ts,
        "floor": case.floor,
        "reference": peers.reference(case),
        "repeats": 50,
    }
    result = WorkPrecision({}, {})
    for key, solver in solvers.items():
        print(time.strftime("%X"), key, file=sys.stderr)
        one = work_precision(
            case.problem, {key: solver}, TOLERANCES, until=until, max_seconds=max_seconds, **options
        )
        result.runs.update(one.runs)
        result.compile_seconds.update(one.compile_seconds)
    return result


def compare(title, name, case, errors, schemes, kinds, max_seconds):
    """Print each solver's time to reach each of `errors`, and draw the curves."""
    solvers = {key: peers.batched(case, peers.our_member(case, ALL[key])) for key in schemes}
    for key, solver, options in settings(kinds):
        solvers[key] = peers.batched(case, peers.diffrax_member(case, solver, **options))
    solvers["SciPy LSODA"] = peers.scipy_lsoda(case)
    if compiled := peers.compiled_lsoda(case):
        solvers["numbalsoda"] = compiled
    result = retime(measure(case, solvers, min(errors), max_seconds), solvers, errors)

    times = {key: np.array([result.seconds_at(key, e) for e in errors]) for key in solvers}
    rows = [
        [key, *map(duration, row), f"{result.compile_seconds[key]:.1f} s"]
        for key, row in times.items()
    ]
    best = np.min([times[key] for key in schemes], axis=0)
    for peer in ("diffrax", "SciPy LSODA", "numbalsoda"):
        if theirs := [row for key, row in times.items() if key.startswith(peer)]:
            ratios = [f"{x:.3g}" if x < np.inf else "" for x in np.min(theirs, 0) / best]
            rows.append([f"{peer} / ours", *ratios, ""])
    table(title, ["", *(f"error {error:g}" for error in errors), "compile"], rows)
    if name:
        draw(title, name, result, errors)


def draw(title, name, result, errors):
    """Of each diffrax solver, only the settings that are quickest at some error are drawn."""
    import matplotlib.pyplot as plt  # `make gpu` does without it.

    def is_best(key):
        rivals = [k for k in result.runs if k.partition(",")[0] == key.partition(",")[0]]
        return any(key == min(rivals, key=lambda k: result.seconds_at(k, e)) for e in errors)

    runs = {k: r for k, r in result.runs.items() if is_best(k) and min(x.error for x in r) < 10}
    figure, ax = plt.subplots(figsize=(6.4, 4.4), layout="constrained")
    WorkPrecision(runs, {}).plot(ax).set_title(title)
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", dpi=80)


def robertson():
    run = functools.partial(compare, errors=(2e-2, 1e-4, 1e-6), schemes=ALL)
    kinds = (*IMPLICIT, diffrax.Tsit5)
    run("Robertson, one curve", "robertson_1", cases.robertson(1), kinds=kinds, max_seconds=0.02)
    run("Robertson, 1,024 curves", "robertson", cases.robertson(1024), kinds=kinds, max_seconds=2)


def npzd():
    for members, name, limit in ((1, "npzd_1", 0.02), (1024, "npzd", 1)):
        title = f"NPZD, {members:,} curves" if members > 1 else "NPZD, one curve"
        case = cases.evenly(mj.problems.npzd(), members)
        compare(title, name, case, (1e-2, 1e-4), ALL, (*EXPLICIT, diffrax.Kvaerno5), limit)


def pollu():
    for members, name, limit in ((1, "pollu_1", 0.05), (256, "pollu", 4)):
        title = f"POLLU, {members} curves" if members > 1 else "POLLU, one curve"
        case = cases.evenly(mj.problems.pollu(), members)
        compare(title, name, case, (1e-3, 1e-6), ["MPRosenbrock"], IMPLICIT, limit)


def saprc99():
    if (problem := cases.mechanism("saprc99")) is None:
        return
    case = cases.evenly(problem)
    compare("SAPRC-99, one curve", "saprc99", case, (1e-2, 1e-4), ["MPRosenbrock"], IMPLICIT, 0.5)


def schemes():
    """Our own schemes, on a smooth problem and on two stiff ones."""
    import matplotlib.pyplot as plt

    candidates = {"MPRK22": mj.MPRK22(), "MPRK43I": mj.MPRK43I(), "MPRK4": mj.MPRK4()}
    candidates |= {"MPDeC(6)": mj.MPDeC(6), "MPRosenbrock": mj.MPRosenbrock(), "Auto": mj.Auto()}
    chosen = {
        "algal bloom": cases.evenly(mj.problems.algal_bloom()),
        "Robertson": cases.robertson(1),
        "HIRES": cases.evenly(mj.problems.hires()),
    }
    errors, columns = (1e-2, 1e-6), []
    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    for ax, (title, case) in zip(axes, chosen.items(), strict=True):
        result = measure(case, candidates, 1e-7, 0.02)
        result.plot(ax).set_title(title)
        columns += [[duration(result.seconds_at(k, e)) for k in candidates] for e in errors]
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "schemes.png", dpi=75)
    header = ["", *(f"{title}, {error:g}" for title in chosen for error in errors)]
    table("The schemes, one curve", header, zip(candidates, *columns, strict=True))
