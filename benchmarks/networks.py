"""Random reaction networks, solved with no option set, against a tight independent reference."""

import contextlib
import dataclasses
import functools
import importlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import ode, solve_ivp

import mprk_jax as mj
from benchmarks.harness import table

KINDS = ("a -> b", "a + b -> c", "a + b -> c + d", "a + b -> 2 b", "a + b -> a + c", "a ->", "-> a")
SHARES = (0.3, 0.1, 0.1, 0.2, 0.15, 0.1, 0.05)
OUTPUTS = np.linspace(0, 1, 21)


def _light(t, pulse):
    """Days, and one flash."""
    return jnp.maximum(jnp.sin(pulse[0] * t), 0) + 100 * jnp.exp(
        -(((t - pulse[1]) / pulse[2]) ** 2)
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """Reactions as rows of reactants, padded with `size`. Those that are `lit` follow the light."""

    size: int
    lines: list[str]
    reactants: np.ndarray
    changes: np.ndarray
    lit: np.ndarray

    def rates(self, t, y, args):
        factors = jnp.append(y, 1)[self.reactants]
        rates = args[0] * factors[:, 0] * factors[:, 1]
        return rates * jnp.where(self.lit, _light(t, args[1]), 1)

    @functools.cached_property
    def system(self):
        species = [f"s{i}" for i in range(self.size)]
        return mj.ReactionNetwork(
            self.lines, species=species, rates=self.rates if self.lit.any() else None
        )

    def possible(self, y):
        """The reactions that can ever run. Rounding must not seed the others."""
        present = np.append(y > 0, True)
        for _ in range(self.size):
            running = present[self.reactants].all(axis=1)
            present[:-1] |= np.any(self.changes[:, running] > 0, axis=1)
        return running

    def tables(self, args):
        return self.reactants, self.changes, self.lit, *args


def _slope(t, y, reactants, changes, lit, k, pulse, jacobian=False):
    """Mass action and its Jacobian in plain loops, for numba where it is installed."""
    light = max(np.sin(pulse[0] * t), 0) + 100 * np.exp(-(((t - pulse[1]) / pulse[2]) ** 2))
    x, terms = np.append(y, 1), np.zeros((len(k), len(y) + 1 if jacobian else 1))
    for e in range(len(k)):
        a, b, constant = reactants[e, 0], reactants[e, 1], k[e] * (light if lit[e] else 1)
        if jacobian:
            terms[e, a] += constant * x[b]
            terms[e, b] += constant * x[a]
        else:
            terms[e, 0] = constant * x[a] * x[b]
    return (changes @ terms)[:, : len(y)]


with contextlib.suppress(ImportError):
    _slope = importlib.import_module("numba").njit(_slope)


def random_network(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 31))
    count = int(rng.integers(size, 2 * size + 1))
    lines, reactants, changes = [], np.full((count, 2), size), np.zeros((size, count))
    for e, kind in enumerate(rng.choice(KINDS, count, p=SHARES)):
        who = dict(zip("abcd", np.resize(rng.permutation(size), 4).tolist(), strict=True))
        sides = [
            [who[x] for x in side.replace("2 b", "b b") if x in who] for side in kind.split("->")
        ]
        lines.append(" -> ".join(" + ".join(f"s{i}" for i in side) for side in sides))
        reactants[e, : len(sides[0])] = sides[0]
        changes[:, e] = np.bincount(sides[1], minlength=size) - np.bincount(
            sides[0], minlength=size
        )
    return Network(size, lines, reactants, changes, rng.random(count) < 0.15 * (seed % 2))


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    network: Network
    y0: np.ndarray
    args: tuple
    end: float
    when: float
    dose: np.ndarray


def random_run(network, seed):
    """Constants and starts over 20 decades, with zeros and a dose."""
    rng, size = np.random.default_rng([network.size, len(network.lines), seed]), network.size
    y0 = 10 ** rng.uniform(-20, 0, size) * (rng.random(size) < 0.7)
    y0[rng.choice(size, 1 + size // 4, replace=False)] = 10 ** rng.uniform(-2, 0, 1 + size // 4)
    k = 10 ** rng.uniform(-12, 8, len(network.lines))
    k[network.reactants[:, 0] == size] *= 1e-8
    end = 10 ** rng.uniform(0, 3)
    pulse = np.array(
        [rng.uniform(3, 60) / end, rng.uniform(0, end), end * 10 ** rng.uniform(-3, -1)]
    )
    dose = 10 ** rng.uniform(-20, 0) * (np.arange(size) == rng.integers(size))
    return Run(network, y0, (k, pulse), end, rng.uniform(0, end), dose)


def in_two_legs(run, advance, times):
    """`advance(y, start, later times)`, up to the dose and on from it."""
    early, late = times[(times > 0) & (times < run.when)], times[times >= run.when]
    first = advance(run.y0, 0.0, np.r_[early, run.when])
    return np.r_[[run.y0], first[:-1], advance(first[-1] + run.dose, run.when, late)]


def _vode(run, rtol, atol, change):
    """The outputs, and each species' peak, from VODE."""
    k, pulse = run.args
    k = k * (1 + change * np.cos(np.arange(len(k))))

    def advance(y, start, times):
        tables = run.network.tables((k * run.network.possible(y), pulse))
        solver = ode(
            lambda t, y: _slope(start + t, y, *tables, False)[:, 0],
            lambda t, y: _slope(start + t, y, *tables, True),
        ).set_initial_value(y)
        options = {"rtol": rtol, "atol": atol, "max_step": run.end / 2000, "nsteps": 4000}
        solver.set_integrator("vode", method="bdf", first_step=1e-30, **options)
        ys = np.full((len(times), len(y)), np.nan)
        with warnings.catch_warnings(action="ignore"):
            for row, t in zip(ys, times - start, strict=True):
                row[:] = solver.integrate(t) if t > solver.t else solver.y
                if not solver.successful():
                    return np.nan * ys
        ys[:, (y == 0) & ~np.any(run.network.changes * tables[3] > 0, axis=1)] = 0
        return ys

    soon = run.end * np.logspace(-14, -1, 53)
    times = np.unique(
        np.r_[
            run.end * OUTPUTS,
            soon,
            np.minimum(run.when + soon, run.end),
            np.linspace(0, run.end, 199),
        ]
    )
    ys = in_two_legs(run, advance, times)
    return ys[np.isin(times, run.end * OUTPUTS)], ys.max(axis=0)


def reference(run):
    """Outputs and scales, or `None` if a change of 1e-7 in the constants shows at 1e-4."""
    for atol in (1e-66, 1e-35):  # The least that VODE can work to.
        exact, peak = _vode(run, 1e-9, atol, 0)
        scale = np.maximum(peak, 1e10 * atol)
        if (
            np.isfinite(exact).all()
            and np.isfinite(other := _vode(run, 1e-8, 100 * atol, 1e-7)[0]).all()
        ):
            return (exact, scale) if error(other, exact, scale) < 1e-4 else None
    return None


def error(ys, exact, scale):
    return float(np.max(np.abs(ys - exact) / scale))


@functools.lru_cache(maxsize=1)
def _compiled(network):
    def solve(y0, args, end, when, dose):
        args, doses = args if network.lit.any() else args[0], (when[None], dose[None])
        inputs = network.system, mj.Auto(), y0, end * OUTPUTS, args
        return mj.solve(*inputs, doses=doses, throw=False)

    return jax.jit(solve)


def ours(run):
    return _compiled(run.network)(run.y0, run.args, run.end, run.when, run.dose)


def _mprk(run):
    solution = ours(run)
    return np.asarray(solution.ys) if solution.success else np.nan


def _scipy(run):
    tables = run.network.tables(run.args)

    def slope(t, y):
        return _slope(t, y, *tables, False)[:, 0]

    def advance(y, start, times):
        with warnings.catch_warnings(action="ignore"):
            found = solve_ivp(slope, (start, times[-1]), y, "BDF", times, rtol=1e-6)
        if not found.success:
            raise ValueError(found.message)
        return found.y.T

    try:
        return in_two_legs(run, advance, run.end * OUTPUTS)
    except ValueError:
        return np.nan


@jax.jit
def _kvaerno(y, start, times, reactants, changes, lit, k, pulse):
    import diffrax

    def slope(t, y, _):
        factors = y.at[reactants].get(mode="fill", fill_value=1)
        return changes @ (k * factors[:, 0] * factors[:, 1] * jnp.where(lit, _light(t, pulse), 1))

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(slope),
        diffrax.Kvaerno5(),
        start,
        times[-1],
        None,
        y,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
        throw=False,
    )
    return solution.ys


def _diffrax(run):
    """Every network is padded to the largest, so that one program serves them all."""
    network, more = run.network, 60 - len(run.network.lines)
    reactants = np.pad(
        np.where(network.reactants == network.size, 30, network.reactants), ((0, more), (0, 0))
    )
    tables = reactants, np.pad(network.changes, ((0, 30 - network.size), (0, more)))
    inputs = *tables, np.pad(network.lit, (0, more)), np.pad(run.args[0], (0, more)), run.args[1]

    def advance(y, start, times):
        later = np.pad(times, (0, 22 - len(times)), "edge")
        ys = _kvaerno(np.pad(y, (0, 30 - len(y))), start, later, *inputs)
        return np.asarray(ys)[: len(times), : len(y)]

    return in_two_legs(run, advance, run.end * OUTPUTS)


def networks(structures=40, draws=25):
    solvers = {"mprk_jax": _mprk, "SciPy BDF": _scipy, "diffrax Kvaerno5": _diffrax}
    counts, unjudged = {name: dict.fromkeys(("right", "failed", "wrong"), 0) for name in solvers}, 0
    for network in map(random_network, range(structures)):
        for run in (random_run(network, seed) for seed in range(draws)):
            truth = reference(run)
            unjudged += truth is None
            for name, solver in solvers.items():
                if not np.isfinite(ys := solver(run)).all():
                    counts[name]["failed"] += 1
                elif truth is not None:
                    counts[name]["right" if error(ys, *truth) <= 1e-3 else "wrong"] += 1
    title = f"{structures * draws:,} random networks, of which {unjudged} have no sure reference"
    table(
        title,
        ["", "right", "failed", "wrong, with success"],
        [[k, *v.values()] for k, v in counts.items()],
    )
