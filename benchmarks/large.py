"""Method-of-lines models."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.integrate import odeint, solve_ivp

import mprk_jax as mj
from benchmarks import cases
from benchmarks.harness import duration, table, timed, working_megabytes
from mprk_jax.analysis import work_precision


def _ten_steps(p):
    def end(y0):
        return mj.solve(p.system, mj.MPRosenbrock(), y0, [0, 0.1], p.args, dt=0.01, throw=False).ys

    run = jax.jit(end)
    _, seconds, compiling = timed(run, p.y0, budget=3)
    return seconds / 10, working_megabytes(run.lower(p.y0).compile()), compiling


def scaling():
    models = {
        "chain": (mj.problems.diffusion, 10_000, 100_000),
        "column": (mj.problems.water_column, 500, 5000),
    }
    rows = []
    for name, (build, *sizes) in models.items():
        runs = np.array([_ten_steps(build(cells)) for cells in sizes])
        for cells, (seconds, memory, compiling) in zip(sizes, runs, strict=True):
            rows.append([name, cells, duration(seconds), f"{memory:.1f} MB", f"{compiling:.1f} s"])
        for ratios, cells in zip(runs[1:] / runs[:-1], sizes[1:], strict=True):
            rows.append([name, f"{cells} / {cells // 10}", *(f"{x:.1f}" for x in ratios)])
    table(
        "An MPRosenbrock step of a large system", ["", "cells", "time", "buffers", "compile"], rows
    )


def _bdf(case, pattern):
    p = case.problem
    field = jax.jit(lambda t, y: p.system.vector_field(t, y, p.args))

    def run(tol):
        options = {"rtol": tol, "atol": case.floor * tol, "jac_sparsity": pattern}
        found = solve_ivp(field, p.t_span, p.y0, "BDF", case.ts, **options)
        return found.y.T if found.success else np.nan

    return run


def _pattern(system, kinds):
    """Neighbours along the fluxes, and the `kinds` of species in one cell."""
    size = system.donors.max() + 1
    links = scipy.sparse.csr_array(
        (np.ones(len(system.donors)), (system.donors, system.receivers)), (size, size)
    )
    return (
        links
        + links.T
        + scipy.sparse.kron(np.ones((kinds, kinds)), scipy.sparse.eye_array(size // kinds))
    )


def _compare(title, case, rivals, exact):
    solvers = {"MPRosenbrock": mj.MPRosenbrock()} | rivals
    options = {"ts": case.ts, "reference": exact, "until": 1e-3, "floor": case.floor}
    result = work_precision(case.problem, solvers, np.logspace(-1, -7, 13), **options)
    times = {key: result.seconds_at(key, 1e-3) for key in solvers}
    rows = [
        [k, duration(t), f"{t / times['MPRosenbrock']:.2f}", f"{result.compile_seconds[k]:.1f} s"]
        for k, t in times.items()
    ]
    table(f"{title}, to 1e-3", ["", "time", "/ ours", "compile"], rows)


def column():
    case = cases.evenly(mj.problems.water_column(500))
    p = case.problem

    @jax.jit
    def by_cell(y, t):
        return p.system.vector_field(t, y.reshape(-1, 4).T.ravel(), p.args).reshape(4, -1).T.ravel()

    def banded_lsoda(tol):
        options = {"rtol": tol, "atol": case.floor * tol, "ml": 4, "mu": 4, "mxstep": 10**5}
        ys = odeint(by_cell, p.y0.reshape(4, -1).T.ravel(), case.ts, **options)
        return ys.reshape(len(ys), -1, 4).swapaxes(1, 2).reshape(len(ys), -1)

    rivals = {
        "SciPy BDF, sparse": _bdf(case, _pattern(p.system, 4)),
        "SciPy LSODA, banded": banded_lsoda,
    }
    _compare("The water column of 500 cells", case, rivals, banded_lsoda(1e-10))


def robertson_grid(cells):
    """Robertson's reactions on a square, from a bump of A, with all three species diffusing."""
    mixing, index = mj.problems.diffusion(cells, 2), np.arange(3 * cells**2).reshape(3, -1)

    def fluxes(t, y, k):
        a, b, c = grid = y.reshape(3, -1)
        moves = [mixing.system.fluxes(t, species, k[3]) for species in grid]
        return jnp.concatenate([k[0] * a, k[1] * b * b, k[2] * b * c, *moves])

    donors = np.r_[index[[0, 1, 1]].ravel(), index[:, mixing.system.donors].ravel()]
    receivers = np.r_[index[[1, 2, 0]].ravel(), index[:, mixing.system.receivers].ravel()]
    y0, args = np.pad(mixing.y0, (0, 2 * cells**2)), np.array([0.04, 3e7, 1e4, 1e-3])
    return mj.problems.Problem(
        mj.SparsePDS(fluxes, donors, receivers), y0, (0, 40), args, np.ones((1, len(y0)))
    )


def grid():
    case = cases.evenly(robertson_grid(64))
    bdf = _bdf(case, _pattern(case.problem.system, 3))
    _compare("Robertson's reactions on 64 x 64 cells", case, {"SciPy BDF, sparse": bdf}, bdf(1e-7))
