"""Threshold dosing and steady states, against diffrax's events."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import mprk_jax as mj
from benchmarks.harness import duration, retime, table
from mprk_jax.analysis import work_precision

TOLERANCES = np.logspace(-1, -10, 19)
MEMBERS, ERROR = 1024, 1e-4
BODY = mj.ReactionNetwork(["blood <=> tissue", "blood ->"])
THRESHOLD, END, MOST_DOSES = 1.0, 60.0, 32
ADJOINTS = {
    "forward": (jax.jacfwd, diffrax.ForwardMode()),
    "reverse": (jax.grad, diffrax.RecursiveCheckpointAdjoint()),
}


def _measure(members, args, exact, floor):
    """`members` are functions of one row of `args` and a tolerance."""

    def batched(member):
        run = jax.jit(lambda args, tol: mj.ensemble(lambda k: member(k, tol), args))
        return lambda tol: run(args, tol)

    solvers = {key: batched(member) for key, member in members.items()}
    options = {"floor": floor, "reference": exact, "until": ERROR, "max_seconds": len(args) / 20}
    result = work_precision(mj.problems.robertson(), solvers, TOLERANCES, **options)
    return retime(result, solvers, [ERROR])


def _compare(title, members, args, exact, floor):
    result = _measure(members, args, exact, floor)
    times = {key: result.seconds_at(key, ERROR) for key in members}
    rows = [
        [k, duration(t), f"{t / times['ours']:.1f}", f"{result.compile_seconds[k]:.1f} s"]
        for k, t in times.items()
    ]
    table(f"{title}, to {ERROR:g}", ["", "time", "/ ours", "compile"], rows)


def _by_differences(function, args):
    """The derivative of each member in the logarithm of each constant."""
    steps = np.exp(1e-6 * np.eye(args.shape[1]))
    return np.array(
        [[(function(k * step) - function(k / step)) / 2e-6 for step in steps] for k in args]
    )


def _in_logs(differentiate, member):
    return lambda k, tol: k * differentiate(member)(k, tol)


def _dosed_exactly(k):
    """The amount in the tissue at the end, from the closed form between the doses."""
    rates, modes = map(np.real, np.linalg.eig([[-k[0] - k[2], k[1]], [k[0], -k[1]]]))
    y, left = np.array([2.0, 0]), END
    while True:
        terms = modes * np.linalg.solve(modes, y)
        if terms[0] @ np.exp(rates * left) > THRESHOLD:
            return terms[1] @ np.exp(rates * left)
        gap = scipy.optimize.brentq(
            lambda t, terms=terms: terms[0] @ np.exp(rates * t) - THRESHOLD, 0, left, xtol=1e-15
        )
        y, left = terms @ np.exp(rates * gap) + [1, 0], left - gap


def _dosed(k, tol):
    refill = mj.Event(
        lambda t, y, k: y[0] - THRESHOLD, lambda t, y, k: y.at[0].add(1), direction=-1
    )
    options = {"events": [refill], "rtol": tol, "atol": tol, "throw": False}
    return mj.solve(BODY, mj.Auto(), [2, 0], [0, END], k, **options).ys[-1, 1]


def _dosed_by_diffrax(solver, adjoint):
    def member(k, tol):
        event = diffrax.Event(
            lambda t, y, args, **_: y[0] - THRESHOLD, optimistix.Newton(tol, tol), direction=False
        )

        def leg(carry, _=None):
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(BODY.vector_field),
                solver,
                carry[0],
                END,
                0.5,
                carry[1],
                k,
                event=event,
                stepsize_controller=diffrax.PIDController(tol, tol),
                adjoint=adjoint,
                max_steps=64,
                throw=False,
            )
            return (solution.ts[0], solution.ys[0].at[0].add(solution.ts[0] < END)), None

        start = jnp.zeros(()), jnp.array([2.0, 0])
        if isinstance(adjoint, diffrax.ForwardMode):
            return jax.lax.while_loop(
                lambda carry: carry[0] < END, lambda carry: leg(carry)[0], start
            )[1][1]
        return jax.lax.scan(leg, start, length=MOST_DOSES)[0][1][1]

    return member


def dosing():
    args = np.array([0.6, 0.3, 0.23]) * np.random.default_rng(0).uniform(0.8, 1.2, (MEMBERS, 3))
    explicit = {"Tsit5": diffrax.Tsit5(), "Bosh3": diffrax.Bosh3()}
    members = {"ours": _dosed} | {
        f"diffrax {k}": _dosed_by_diffrax(s, diffrax.ForwardMode()) for k, s in explicit.items()
    }
    _compare(
        f"{MEMBERS:,} patients dosed at a threshold",
        members,
        args,
        np.array(list(map(_dosed_exactly, args))),
        0,
    )
    members = {"ours": _in_logs(jax.grad, _dosed)}
    for key, (differentiate, adjoint) in ADJOINTS.items():
        members[f"diffrax Tsit5, {key}"] = _in_logs(
            differentiate, _dosed_by_diffrax(diffrax.Tsit5(), adjoint)
        )
    _compare(
        "Their gradients in three constants",
        members,
        args,
        _by_differences(_dosed_exactly, args),
        10,
    )


ENZYME = mj.ReactionNetwork(["E + S <=> ES", "ES -> E + P", "P -> S"])
START = np.array([0.1, 1, 0, 0])


def _rest_exactly(k):
    """The product at rest, from the quadratic that the complex obeys."""
    half, ratio = (k[1] + k[2]) / k[0], k[2] / k[3]
    b = 1 + half + 0.1 * (1 + ratio)
    return ratio * 0.2 / (b + np.sqrt(b * b - 0.4 * (1 + ratio)))


def _rest_by_diffrax(solver, adjoint):
    def member(k, tol):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(ENZYME.vector_field),
            solver,
            0,
            jnp.inf,
            None,
            START,
            k,
            adjoint=adjoint,
            stepsize_controller=diffrax.PIDController(tol, 1e-3 * tol),
            throw=False,
            event=diffrax.Event(diffrax.steady_state_event(1e-3 * tol, 1e-6 * tol)),
        )
        return solution.ys[0, 3]

    return member


def steady():
    """diffrax's implicit adjoint does not apply, as the conserved totals make it singular."""
    args = np.array([1e5, 1e4, 10, 0.5]) * np.random.default_rng(0).uniform(0.5, 2, (MEMBERS, 4))

    def ours(k, tol):
        return mj.steady_state(ENZYME, START, k, rtol=tol, throw=False)["P"]

    rivals = {
        f"diffrax {kind.__name__}, {key}": _in_logs(
            differentiate, _rest_by_diffrax(kind(), adjoint)
        )
        for kind in (diffrax.Kvaerno3, diffrax.Kvaerno5)
        for key, (differentiate, adjoint) in ADJOINTS.items()
    }
    exact = _by_differences(_rest_exactly, args)
    trial = _measure(rivals, args[:16], exact[:16], 0.01)  # On all members, each takes minutes.
    best = min(rivals, key=lambda key: trial.seconds_at(key, ERROR))
    members = {"ours": _in_logs(jax.grad, ours), best: rivals[best]}
    _compare(f"Gradients of {MEMBERS:,} steady states", members, args, exact, 0.01)
