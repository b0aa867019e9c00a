"""Very many members, on one core and on two."""

import os
import time

import jax
import numpy as np

import mprk_jax as mj
from benchmarks import cases
from benchmarks.harness import duration, peak_megabytes, run_apart, table, timed


def sweep(members):
    """Seconds a member, megabytes of results, and the process's peak beyond those."""
    p = mj.problems.npzd()
    case = cases.varied(p, np.linspace(*p.t_span, 11), members)

    def member(args):
        return mj.solve(p.system, mj.MPRosenbrock(), p.y0, case.ts, args, rtol=1e-3, throw=False).ys

    compiled = jax.jit(lambda args: mj.ensemble(member, args)).lower(case.args).compile()
    began = time.perf_counter()
    ys = compiled(case.args).block_until_ready()
    seconds, results = time.perf_counter() - began, ys.nbytes / 1e6
    beyond = peak_megabytes() - results
    assert np.asarray(ys).min() >= 0
    return seconds / members, results, beyond


def pollu_cells(members):
    case = cases.varied(mj.problems.pollu(), [0, 60], members)
    p = case.problem

    def member(args):
        return mj.solve(p.system, mj.MPRosenbrock(), p.y0, case.ts, args, rtol=1e-3, atol=1e-9).ys

    return timed(jax.jit(jax.vmap(member)), case.args, budget=2)[1]


def cores(members=4096):
    one, two = (run_apart("ensembles", "pollu_cells", members, cores=n, devices=1) for n in (1, 2))
    row = [duration(one), duration(two), f"{one / two:.2f}"]
    table(f"{members:,} POLLU cells under a plain vmap", ["one core", "two", "ratio"], [row])


def million():
    rows, first = [], None
    for cores in (1, 2)[: os.cpu_count()]:
        for members in (100_000, 1_000_000):
            cost, results, beyond = run_apart("ensembles", "sweep", members, cores=cores)
            first = first or cost
            rows.append([
                f"{members:,}", cores, f"{cost * 1e6:.1f} µs", f"{cost / first:.2f}",
                f"{results:.0f} MB", f"{beyond:.0f} MB",
            ])  # fmt: skip
    header = ["members", "cores", "a member", "/ first", "results", "peak beyond them"]
    table("NPZD ensembles, MPRosenbrock at rtol 1e-3 with 11 outputs", header, rows)
