"""The cost of one step, and of the dense output."""

import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import mprk_jax as mj
from benchmarks import cases, peers
from benchmarks.harness import duration, table, timed
from mprk_jax.analysis import reference_solution
from mprk_jax.backends.native.machine import host

C_FLAGS = ["-O3", "-march=native", "-fopenmp-simd", "-ffinite-math-only", "-fno-signed-zeros"]


def _compiled_c():
    source = Path(__file__).with_name("bare_step.c")
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "bare_step.so"
        subprocess.run(["cc", *C_FLAGS, "-shared", "-fPIC", source, "-o", library], check=True)
        march = ctypes.CDLL(str(library)).march
    march.argtypes = [ctypes.c_size_t] * 2 + [np.ctypeslib.ndpointer(float, flags="C")] * 5
    return march


def bare_step():
    if shutil.which("cc") is None:
        print("\nThe C loop is skipped: there is no C compiler.")
        return
    case, march, scheme = cases.robertson(1024), _compiled_c(), mj.MPRK43I()
    p, times = case.problem, np.r_[0, np.logspace(-6, 5, 1000)]
    start, k = np.array([1, 1e-30, 1e-30]), case.args[:, 0].copy()

    def in_c():
        ys = np.repeat(start[:, None], len(k), axis=1)
        march(len(k), len(times) - 1, np.diff(times), k, *ys)
        return ys.T

    def ours(**options):
        def member(args):
            solution = mj.solve(p.system, scheme, start, [0, 1e5], args, throw=False, **options)
            return solution.ys[-1], sum(solution.stats)

        (ys, steps), seconds, _ = timed(jax.jit(lambda args: mj.ensemble(member, args)), case.args)
        return ys, seconds / int(steps.sum())

    theirs, seconds, _ = timed(in_c)
    floor = seconds / (len(k) * (len(times) - 1))
    ys, fixed = ours(step_ts=times)
    np.testing.assert_allclose(ys, theirs, rtol=1e-9)  # Both do the same arithmetic.
    costs = {"C, bare": floor, "fixed steps": fixed, "with control": ours(rtol=1e-4)[1]}
    rows = [[name, f"{cost * 1e9:.1f} ns", f"{cost / floor:.1f}"] for name, cost in costs.items()]
    table("An MPRK43I step on Robertson, for each of 1,024 members", ["", "time", "/ C"], rows)


def _operations(system, stages=6):
    """The additions and multiplications that a RODAS step needs, from the mechanism's pattern."""
    orders, changes = peers.orders_of(system), system.stoichiometry != 0
    size, factors = len(changes), orders.sum(axis=1)
    pattern, left, lu = (changes @ orders > 0) | np.eye(size, dtype=bool), set(range(size)), 0
    while left:  # In Markowitz's order.
        rest = sorted(left)
        rows, columns = (pattern[np.ix_(rest, rest)].sum(axis) - 1 for axis in (1, 0))
        left.remove(pivot := rest[best := np.argmin(rows * columns)])
        lu += 1 + columns[best] * (1 + 2 * rows[best])
        pattern[np.ix_(rest, rest)] |= np.outer(pattern[rest, pivot], pattern[pivot, rest])
    jacobian = (factors * (factors - 1)).sum() + 2 * (changes @ orders).sum()
    stage = factors.sum() + 2 * changes.sum() + 2 * pattern.sum() + size
    sums = 2 * size * (stages * (stages - 1) + 3 * stages)  # Those of the dense output too.
    return int(lu + jacobian + stages * stage + sums)


def pollu_step():
    """Beside the processor's peak, as a large matrix product on one core reaches it."""
    case = cases.evenly(mj.problems.pollu(), 256)
    p, matrix = case.problem, np.random.default_rng(0).random((1500, 1500))

    def member(k):
        options = {"rtol": 1e-5, "atol": 1e-11, "throw": False}
        return sum(mj.solve(p.system, mj.MPRosenbrock(), p.y0, p.t_span, k, **options).stats)

    steps, seconds, _ = timed(jax.jit(jax.vmap(member)), case.args)
    each, count = seconds / int(steps.sum()), _operations(p.system)
    peak = 2 * len(matrix) ** 3 / timed(np.matmul, matrix, matrix)[1]
    rates = [f"{x / 1e9:.0f} Gflop/s" for x in (count / each, peak)]
    row = [f"{each * 1e9:.0f} ns", f"{count:,}", *rates, host().width]
    header = ["time", "operations", "reached", "peak", "doubles in a vector"]
    table("An MPRosenbrock step on POLLU with its control, for each of 256 cells", header, [row])


def dense_output():
    """The same tolerance, with the outputs read from the curve or made the ends of steps."""
    p, rows = mj.problems.algal_bloom(), []
    for scheme in (mj.MPRK22(), mj.MPRK43I(), mj.MPRK4(), mj.MPRosenbrock()):
        taken = mj.solve(p.system, scheme, p.y0, p.t_span, p.args, rtol=1e-3).stats.accepted
        for outputs in (100, 10_000):
            ts = np.linspace(*p.t_span, outputs)
            exact = reference_solution(p, ts)

            def run(args, ts, breaks, scheme=scheme):
                options = {"rtol": 1e-3, "breaks": breaks, "throw": False}
                return mj.solve(p.system, scheme, p.y0, ts, args, **options).ys

            def step_to_each(args, ts, scheme=scheme):
                return mj.solve(p.system, scheme, p.y0, ts, args, step_ts=ts, throw=False).ys

            dense = timed(jax.jit(run), p.args, ts, None, budget=0.2)
            # Once outputs outnumber the steps, stepping to each needs no control at all.
            stepped = (
                timed(jax.jit(step_to_each), p.args, ts, budget=0.2)
                if outputs > 10 * taken
                else timed(jax.jit(run), p.args, ts, ts, budget=0.2)
            )
            rows.append([
                type(scheme).__name__, int(taken), f"{outputs:,}", duration(dense[1]),
                duration(stepped[1]), f"{stepped[1] / dense[1]:.1f}",
                *(f"{np.max(abs(ys - exact)):.0e}" for ys, _, _ in (dense, stepped)),
            ])  # fmt: skip
    header = ["", "steps", "outputs", "dense", "stepped", "ratio", "error, dense", "stepped"]
    table("Dense output against stepping to every output, algal bloom at rtol 1e-3", header, rows)
