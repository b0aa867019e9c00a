"""`Auto()`: beside diffrax where nothing is stiff, and beside `MPRosenbrock()` where all is."""

import time

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.integrate

import mprk_jax as mj
from benchmarks import cases, peers
from benchmarks.curves import TOLERANCES, compare, measure
from benchmarks.harness import duration, peak_megabytes, retime, run_apart, table, timed
from mprk_jax.analysis import work_precision


def seir():
    case = cases.seir(1024)
    compare("SEIR, 1,024 curves", None, case, (1e-5,), ["Auto", "MPRosenbrock"], [diffrax.Tsit5], 1)


def stiff_batches():
    rows, schemes = [], {"Auto": mj.Auto(), "MPRosenbrock": mj.MPRosenbrock()}
    errors = 1e-2, 1e-4, 1e-6
    chosen = {
        "Robertson, 1,024": cases.robertson(1024),
        "POLLU, 256": cases.evenly(mj.problems.pollu(), 256),
    }
    for title, case in chosen.items():
        solvers = {
            key: peers.batched(case, peers.our_member(case, x)) for key, x in schemes.items()
        }
        result = retime(measure(case, solvers, min(errors), 1), solvers, errors)
        for error in errors:
            auto, stiff = (result.seconds_at(key, error) for key in schemes)
            rows.append(
                [f"{title}, to {error:g}", duration(auto), duration(stiff), f"{auto / stiff:.2f}"]
            )
    auto, stiff = (min(run_apart("auto", "first_call", key) for _ in range(3)) for key in schemes)
    rows.append(["Robertson's first call", duration(auto), duration(stiff), f"{auto / stiff:.2f}"])
    table("What Auto costs on stiff problems", ["", *schemes, "ratio"], rows)


def first_call(name):
    p, began = mj.problems.robertson(), time.perf_counter()
    mj.solve(p.system, getattr(mj, name)(), p.y0, [0, 1, 40], p.args).ys.block_until_ready()
    return time.perf_counter() - began


def regimen_of(doses):
    body, times = mj.ReactionNetwork(["Gut -> Blood", "Blood ->"]), 12.0 * np.arange(doses)

    def trough(k, times, amounts):
        given = times, {"Gut": amounts}
        return mj.solve(body, mj.Auto(), {}, [0, 12 * doses], k, doses=given, throw=False).ys[-1]

    inputs = jax.device_put((np.array([1.2, 0.012]), times, np.full(doses, 100.0)))
    ends, seconds, _ = timed(jax.jit(trough), *inputs)
    assert abs(ends[1] * np.expm1(0.144) * (1 - 0.01) / 100 - 1) < 1e-4
    return seconds, peak_megabytes()


def regimen():
    counts = 730, 7300
    runs = np.array([run_apart("auto", "regimen_of", count) for count in counts])
    rows = [
        [f"{n:,}", duration(t), f"{size:.0f} MB"] for n, (t, size) in zip(counts, runs, strict=True)
    ]
    rows.append(["ratio", *(f"{x:.1f}" for x in runs[1] / runs[0])])
    table("Doses twice a day, with no option set", ["doses", "time", "peak memory"], rows)


def _training_steps(width, members):
    """For each solver, the gradient from one step of Adam on a ring of four compartments."""
    network = eqx.nn.MLP(4, 4, width, 2, jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(network, eqx.is_array)
    starts, ts = np.random.default_rng(0).dirichlet(np.ones(4), members), np.linspace(0, 5, 20)
    ring = mj.SparsePDS(lambda t, y, net: jax.nn.softplus(net(y)) * y, range(4), [1, 2, 3, 0])

    def decay(y, t):
        return np.roll(y * [1, 0.5, 0.3, 2], 1) - y * [1, 0.5, 0.3, 2]

    data, adam = np.array([scipy.integrate.odeint(decay, y, ts) for y in starts]), optax.adam(1e-2)

    def ours(net, y0, tol):
        return mj.solve(ring, mj.Auto(), y0, ts, net, rtol=tol, atol=1e-3 * tol, throw=False).ys

    def theirs(checkpoints, **gains):
        def member(net, y0, tol):
            term, saved = diffrax.ODETerm(ring.vector_field), diffrax.SaveAt(ts=ts)
            options = {"stepsize_controller": diffrax.PIDController(tol, 1e-3 * tol, **gains)}
            options |= {"adjoint": diffrax.RecursiveCheckpointAdjoint(checkpoints), "throw": False}
            return diffrax.diffeqsolve(
                term, diffrax.Tsit5(), 0, 5, None, y0, net, saveat=saved, **options
            ).ys

        return member

    def step_of(member):
        @jax.jit
        def step(weights, state, tol):
            def loss(weights):
                net = eqx.combine(weights, rest)
                return jnp.mean((jax.vmap(lambda y: member(net, y, tol))(starts) - data) ** 2)

            slopes = jax.grad(loss)(weights)
            updates, state = adam.update(slopes, state)
            return (
                jax.flatten_util.ravel_pytree(slopes)[0],
                optax.apply_updates(weights, updates),
                state,
            )

        state = adam.init(weights)
        return lambda tol: step(weights, state, tol)[0]

    solvers = {"Auto": ours, "Tsit5": theirs(None), "Tsit5, 16 checkpoints": theirs(16)}
    solvers["Tsit5, PI"] = theirs(16, pcoeff=0.3, icoeff=0.4)
    return {key: step_of(member) for key, member in solvers.items()}


def training():
    rows, errors = [], (1e-3, 1e-5)
    for width, members in ((16, 8), (64, 32), (256, 32)):
        solvers = _training_steps(width, members)
        exact = np.asarray(solvers["Tsit5"](1e-11))
        options = {"reference": exact, "floor": 1e-2 * abs(exact).max(), "until": errors[-1]}
        result = work_precision(mj.problems.robertson(), solvers, TOLERANCES, repeats=5, **options)
        retime(result, solvers, errors)
        for error in errors:
            ours, *theirs = (result.seconds_at(key, error) for key in solvers)
            times = duration(ours), duration(min(theirs)), f"{min(theirs) / ours:.2g}"
            rows.append([width, members, f"{error:g}", *times])
    heads = ["width", "trajectories", "error", "Auto", "best Tsit5", "Tsit5 / ours"]
    table("A training step of neural fluxes", heads, rows)


def dense_coupling():
    """400 species that all compete, and are not stiff."""
    rng, rows = np.random.default_rng(0), []
    matrix, y0 = rng.uniform(0, 1, (400, 400)) / 400, rng.uniform(0.1, 1, 400)
    system, ts = mj.ODE(lambda t, y, a: y * (1 - y / 2 - a @ y)), np.linspace(0, 20, 11)
    for scheme in (mj.MPExplicit(), mj.Auto()):
        run = jax.jit(lambda a, x=scheme: mj.solve(system, x, y0, ts, a, atol=1e-9, throw=False).ys)
        rows.append([type(scheme).__name__, *map(duration, timed(run, matrix)[1:])])
    table("400 densely coupled species", ["", "time", "compile"], rows)
