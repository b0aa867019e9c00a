"""Each solver as a function from a tolerance to the states of every member at `ts`.

All get `rtol = tolerance` and `atol = floor * tolerance`, which matches how errors are measured.
"""

import functools
import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint

import mprk_jax as mj


@functools.cache
def compiled_field(case):
    """`field(y, k, out)`, compiled by numba, for the peers outside JAX."""
    import numba  # `make gpu` does without it.

    system = case.problem.system
    if isinstance(system, mj.ReactionNetwork):
        return numba.njit(_mass_action(system), fastmath=True)
    assert system == mj.problems.npzd().system
    return numba.njit(_npzd, fastmath=True)


@functools.cache
def reference(case):
    if len(case.args) == 1:
        return mj.analysis.reference_solution(case.problem, case.ts)[None]
    return scipy_lsoda(case)(1e-12)


def orders_of(network):
    """The power of each species in each rate."""
    size, count = network.stoichiometry.shape
    return np.asarray(
        jax.jacfwd(lambda y: network.all_rates(0.0, y, np.ones(count)))(np.ones(size)), int
    )


def _mass_action(network):
    """The network's equations as straight-line Python."""
    lines = ["def field(y, k, out):"]
    for e, row in enumerate(orders_of(network)):
        lines.append(f" r{e} = k[{e}]" + "".join(f" * y[{j}]" * n for j, n in enumerate(row)))
    for i, row in enumerate(network.stoichiometry):
        lines.append(f" out[{i}] = 0" + "".join(f" + {c} * r{e}" for e, c in enumerate(row) if c))
    scope = {}
    exec("\n".join(lines), scope)
    return scope["field"]


def _npzd(y, k, out):
    n, p, z, d = y[0], y[1], y[2], y[3]
    uptake, grazing = k[0] * n * p / (0.01 + n), k[1] * (1 - math.exp(-1.21 * p * p)) * z
    out[0] = 0.01 * (p + z) + 0.003 * d - uptake
    out[1] = uptake - grazing - 0.06 * p
    out[2] = grazing - 0.03 * z
    out[3] = 0.05 * p + 0.02 * z - 0.003 * d


def batched(case, member, chunk=None):
    """Ours and diffrax go through the same `ensemble`."""
    if len(case.args) == 1:
        run = jax.jit(lambda args, tol: member(args[0], tol)[None])
    else:
        run = jax.jit(
            lambda args, tol: mj.ensemble(lambda k: member(k, tol), args, chunk_size=chunk)
        )
    return functools.partial(run, jnp.asarray(case.args))


def our_member(case, scheme):
    p = case.problem

    def member(args, tol):
        options = {"rtol": tol, "atol": case.floor * tol, "throw": False}
        return mj.solve(p.system, scheme, p.y0, case.ts, args, **options).ys

    return member


def diffrax_member(case, solver, *, pi=False, to_outputs=False, adjoint=None, max_steps=4096):
    """`pi` picks a PI controller, and may be traced. `to_outputs` steps to each output time."""
    p, ts = case.problem, jnp.asarray(case.ts)

    def member(args, tol):
        gains = {"pcoeff": 0.3 * pi, "icoeff": 1 - 0.6 * pi}
        controller = diffrax.PIDController(tol, case.floor * tol, **gains)
        if to_outputs:
            controller = diffrax.ClipStepSizeController(controller, step_ts=ts)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(p.system.vector_field), solver, ts[0], ts[-1], None,
            jnp.asarray(p.y0), args, saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=controller, max_steps=max_steps, throw=False,
            adjoint=adjoint or diffrax.ForwardMode(),
        )  # fmt: skip
        return solution.ys

    return member


def scipy_member(case):
    """`odeint`, SciPy's quickest way into LSODA, with a compiled right side."""
    field, out = compiled_field(case), np.empty_like(case.problem.y0)

    def slope(y, t, k):
        field(y, k, out)
        return out

    def member(k, tol):
        options = {"rtol": tol, "atol": case.floor * tol, "mxstep": 10**5, "full_output": True}
        ys, report = odeint(slope, case.problem.y0, case.ts, (k,), **options)
        return ys if "success" in report["message"] else np.nan * ys

    return member


def scipy_lsoda(case):
    member = scipy_member(case)
    return lambda tol: np.array([member(k, tol) for k in case.args])


def compiled_lsoda(case):
    """numbalsoda, with the loop over members compiled too, or `None` if it is not installed."""
    try:
        from numbalsoda import lsoda, lsoda_sig
    except ImportError:
        print("numbalsoda is not installed (it needs a Fortran compiler), so it is left out.")
        return None
    import numba

    field = compiled_field(case)

    @numba.cfunc(lsoda_sig)
    def slope(t, y, out, k):
        field(y, k, out)

    @numba.njit
    def run(address, y0, ts, args, rtol, atol):
        ys = np.empty((len(args), len(ts), len(y0)))
        for i in range(len(args)):
            ys[i], success = lsoda(address, y0, ts, args[i], rtol, atol, 100_000)
            if not success:
                ys[i] = np.nan
        return ys

    y0 = case.problem.y0
    return lambda tol: run(slope.address, y0, case.ts, case.args, tol, case.floor * tol)
