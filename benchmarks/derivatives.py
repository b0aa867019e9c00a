"""Gradients: their time, their compiling and their memory."""

import dataclasses
import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import mprk_jax as mj
from benchmarks import cases, peers
from benchmarks.curves import IMPLICIT, OURS, TOLERANCES, settings
from benchmarks.harness import duration, peak_megabytes, run_apart, table, timed, working_megabytes
from mprk_jax.analysis import work_precision


def slope_of(member, reverse):
    """The derivative of the first species, summed over the outputs, in the first constant."""

    def slope(args, tol):
        def total(k):
            return member(jnp.concatenate([k[None], args[1:]]), tol)[1:, 0].sum()

        return (jax.grad if reverse else jax.jacfwd)(total)(args[0])

    return slope


def _first_alone(case, scheme):
    """Robertson with one input, so that one column of the Jacobian is carried and not three."""
    p = case.problem

    def fluxes(t, y, k):
        return p.system.all_rates(t, y, jnp.concatenate([k, p.args[1:]]))

    changes = p.system.stoichiometry
    system = mj.SparsePDS(fluxes, changes.argmin(axis=0), changes.argmax(axis=0))
    case = dataclasses.replace(case, problem=dataclasses.replace(p, system=system))
    member = peers.our_member(case, scheme)
    return lambda args, tol: member(args[:1], tol)


def _slopes_at_equal_error(case):
    totals = [
        peers.scipy_lsoda(dataclasses.replace(case, args=case.args * f))(1e-12)[:, 1:, 0].sum(1)
        for f in ([1 + 1e-4, 1, 1], [1 - 1e-4, 1, 1])
    ]
    exact = (totals[0] - totals[1]) / (2e-4 * case.args[:, 0])
    members = {}
    for key, scheme in OURS.items():
        members[f"{key}, all three constants"] = slope_of(peers.our_member(case, scheme), True)
        members[f"{key}, the first alone"] = slope_of(_first_alone(case, scheme), True)
    for key, solver, options in settings(IMPLICIT):
        members[f"{key}, forward"] = slope_of(peers.diffrax_member(case, solver, **options), False)
    for kind in IMPLICIT:
        member = peers.diffrax_member(case, kind(), adjoint=diffrax.RecursiveCheckpointAdjoint())
        members[f"diffrax {kind.__name__}, reverse"] = slope_of(member, True)
    solvers = {key: peers.batched(case, member) for key, member in members.items()}
    return work_precision(
        case.problem, solvers, TOLERANCES, floor=0, reference=exact, until=5e-3, repeats=30
    )


def gradient():
    for members in (1, 1024):
        result = _slopes_at_equal_error(cases.robertson(members))
        times = {key: result.seconds_at(key, 5e-3) for key in result.runs}
        rows = [[k, duration(t), f"{result.compile_seconds[k]:.1f} s"] for k, t in times.items()]
        theirs = min(t for key, t in times.items() if key.startswith("diffrax"))
        for inputs in ("all three constants", "the first alone"):
            ours = min(t for key, t in times.items() if key.endswith(inputs))
            rows.append([f"diffrax / ours, {inputs}", f"{theirs / ours:.3g}", ""])
        table(f"Robertson's gradient to 5e-3, {members:,} at once", ["", "time", "compile"], rows)


def _first_call(function, *arguments):
    began = time.perf_counter()
    jax.block_until_ready(jax.jit(function)(*arguments))
    return time.perf_counter() - began


def compile_robertson(ours, differentiate):
    """The README's solve, from nothing to its first result."""
    p, ts = mj.problems.robertson(), np.array([0, 1, 40.0])
    theirs = peers.diffrax_member(
        cases.Case(p, ts, p.args[None]),
        diffrax.Kvaerno5(),
        adjoint=diffrax.RecursiveCheckpointAdjoint(),
    )

    def end(k):
        args = jnp.array([k, 3e7, 1e4])
        ys = mj.solve(p.system, mj.Auto(), p.y0, ts, args).ys if ours else theirs(args, 1e-6)
        return ys[-1, 0]

    return _first_call(jax.grad(end) if differentiate else end, 0.04)


def compile_seir(groups=16):
    index = np.arange(4 * groups).reshape(4, groups)

    def fluxes(t, y, contacts):
        s, e, i, _ = y
        return jnp.concatenate([s * (contacts @ i), e / 3, i / 7])

    system = mj.SparsePDS(fluxes, index[:3].ravel(), index[1:].ravel())
    y0 = np.outer([0.999, 0, 0.001, 0], np.ones(groups) / groups)
    contacts = np.random.default_rng(0).uniform(0, 1, (groups, groups))
    return _first_call(
        jax.grad(lambda c: mj.solve(system, mj.MPRosenbrock(), y0, [0, 100], c).ys[-1, 3].sum()),
        contacts,
    )


def compiling():
    """The least of three for each, taken in turn, as the machine's pace drifts."""
    rows = []
    for name, differentiate in (("Robertson", False), ("its gradient", True)):
        turns = [
            [run_apart("derivatives", "compile_robertson", x, differentiate) for x in (True, False)]
            for _ in range(3)
        ]
        rows.append([name, *map(duration, np.min(turns, axis=0))])
    seir = duration(run_apart("derivatives", "compile_seir"))
    rows.append(["the gradient of SEIR in 256 contacts", seir, ""])
    table("The first call, in a new process", ["", "ours", "diffrax Kvaerno5"], rows)


def adjoint():
    """The gradient of the final ozone in the logarithm of every constant of SAPRC-99."""
    if (p := cases.mechanism("saprc99")) is None:
        return
    member = peers.our_member(cases.evenly(p), mj.MPRosenbrock())

    def ozone(logs, tol):
        return member(p.args * jnp.exp(logs), tol)[-1, p.system.species.index("O3")]

    logs, plain, slope = np.zeros(len(p.args)), jax.jit(ozone), jax.jit(jax.grad(ozone))
    steps = 1e-3 * np.eye(len(logs))
    up, down = mj.ensemble(lambda x: ozone(x, 1e-6), np.r_[steps, -steps]).reshape(2, -1)
    exact = np.asarray(up - down) / 2e-3
    options = {
        "reference": exact,
        "floor": 1e-2 * abs(exact).max(),
        "until": 1e-3,
        "max_seconds": 1,
    }
    result = work_precision(p, {"": lambda tol: slope(logs, tol)}, TOLERANCES, **options)
    tol = result.runs[""][-1].tolerance
    times = [timed(f, logs, tol)[1] for f in (plain, slope)]
    assert result.runs[""][-1].error <= 1e-3, result.runs
    row = [
        f"{tol:.2g}",
        *map(duration, times),
        f"{times[1] / times[0]:.1f}",
        f"{result.compile_seconds['']:.1f} s",
    ]
    table(
        "SAPRC-99's gradient in 211 constants, to 1e-3",
        ["rtol", "solve", "gradient", "ratio", "compile"],
        [row],
    )


def memory_of(name, inputs, differentiate):
    """NPZD in 100,000 steps, with its two rates the means of `inputs` numbers."""
    p, scheme = mj.problems.npzd(), OURS[name]

    def fluxes(t, y, k):
        return p.system.fluxes(t, y, k.reshape(2, -1).mean(axis=1))

    system = mj.SparsePDS(fluxes, p.system.donors, p.system.receivers)

    def end(k):
        return mj.solve(system, scheme, p.y0, p.t_span, k, dt=1e-4).ys[-1, 2]

    k, began = np.repeat(p.args, inputs // 2), time.perf_counter()
    compiled = jax.jit(jax.grad(end) if differentiate else end).lower(k).compile()
    compiling, before = time.perf_counter() - began, peak_megabytes()
    seconds = timed(compiled, k)[1]
    return [
        duration(seconds), f"{working_megabytes(compiled):.3f} MB",
        f"{peak_megabytes() - before:.0f} MB", f"{compiling:.1f} s", f"{before:.0f} MB",
    ]  # fmt: skip


def reverse_memory():
    runs = {"solve": (2, False), "grad, 2 inputs": (2, True), "grad, 100 inputs": (100, True)}
    rows = [
        [f"{name}, {key}", *run_apart("derivatives", "memory_of", name, *run)]
        for name in OURS
        for key, run in runs.items()
    ]
    header = ["", "time", "buffers", "rise of the peak", "compile", "peak when compiled"]
    table("100,000 steps of NPZD", header, rows)


def second_derivative():
    """A function of a Jacobian in 3 effects, and its gradient in 4 parameters, for 32 subjects."""
    etas, ts = np.random.default_rng(0).normal(0, 0.2, (32, 3)), np.linspace(0, 48, 13)

    def slopes(t, y, a):
        return jnp.stack([-a[0] * y[0], a[0] * y[0] - a[2] * y[1] / (a[3] * a[1] + y[1])])

    def function(p, moves_doses):
        def levels(eta):
            doses = 4.0 * np.arange(12), np.array([[25, 0]] * 12) * (p[0] if moves_doses else 1)
            inputs = mj.ODE(slopes), mj.Auto(), [0.0, 0], ts, p * jnp.exp(jnp.append(eta, 0))
            return mj.solve(*inputs, doses=doses, atol=1e-8, throw=False).ys[:, 1]

        return (jax.vmap(jax.jacfwd(levels))(etas) ** 2).sum()

    rows, p = [], np.array([1, 30, 20, 4.0])
    for name, flag in {"4 constants": False, "also 24 amounts of doses": True}.items():
        value, slope = (
            timed(jax.jit(x, static_argnums=1), p, flag) for x in (function, jax.grad(function))
        )
        rows.append([name, duration(value[1]), f"{slope[1] / value[1]:.1f}", duration(slope[2])])
    table("A second derivative", ["they move", "function", "gradient / function", "compile"], rows)
