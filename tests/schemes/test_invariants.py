"""The schemes that correct a prediction keep every element of a network, in any step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mprk_jax as mj
from tests.models import assert_close, each

SCHEMES = {"rosenbrock": mj.MPRosenbrock(), "explicit": mj.MPExplicit(), "auto": mj.Auto()}
SPECIES, REACTIONS, MEMBERS = 8, 12, 300


def uptake(t, y, growth):
    limit = jnp.minimum(y[1] / (0.1 + y[1]), y[2] / (0.006 + y[2]))
    return jnp.array([growth * y[3] * limit * y[0] / (1 + y[0])])


BLOOM = mj.ReactionNetwork("6.625 C + N + 0.0625 P -> B", rates=uptake)


@each(scheme=SCHEMES)
def test_a_bloom_that_uses_up_its_nitrate(scheme):
    elements = np.array([[1, 0, 0, 6.625], [0, 1, 0, 1], [0, 0, 1, 0.0625]])
    y0 = np.array([2100, 0.5, 0.2, 5.0])
    run = mj.solve(BLOOM, scheme, y0, [0, 0.1, 0.25], 3.0, dt=0.25, fluxes=True)
    assert run.ys.min() >= 0
    assert run.ys[-1, 1] < 0.25
    assert_close(run.ys @ elements.T, np.tile(elements @ y0, (3, 1)), rtol=1e-14)
    assert_close(run.ys[:, 3] - y0[3], run.moved.fluxes[:, 0], rtol=1e-12)


def random_network(rng, kind):
    """Balanced reactions among molecules of three elements, and the atoms in each molecule."""
    atoms = np.c_[np.eye(3, dtype=int), rng.multinomial(2, [1 / 3] * 3, SPECIES - 3).T]
    atoms[:, -2:] = atoms[:, -3:-2]  # Isomers, so that there can be transfers.
    names, lines = [f"X{i}" for i in range(SPECIES)], []
    while len(lines) < REACTIONS:
        left, right = (rng.integers(SPECIES, size=rng.integers(1, 3)) for _ in range(2))
        if set(left) == set(right) or np.any(atoms[:, left].sum(1) != atoms[:, right].sum(1)):
            continue
        if (len(left) == len(right) == 1) != (kind == "transfers" or len(lines) < 2):
            continue
        catalyst = rng.integers(SPECIES, size=int(rng.random() < 0.2))
        part = "0.3 " if kind != "mass action" and rng.random() < 0.3 else ""
        sides = [" + ".join(part + names[i] for i in [*x, *catalyst]) for x in (left, right)]
        lines += [" -> ".join(x) for x in (sides, sides[::-1])[: rng.integers(1, 3)]]

    def rates(t, y, k):  # These need not vanish with their donors.
        return k * jnp.where(
            np.arange(REACTIONS) % 3, y[np.arange(REACTIONS) % (SPECIES - 1) + 1], 1
        )

    options = {
        "mass action": {},
        "transfers": {"rates": rates},
        "zero order": {"rates": rates},
        "signed": {"rates": rates, "signed": True},
        "free": {"rates": rates, "free": ["X0"]},
    }[kind]
    return mj.ReactionNetwork(lines[:REACTIONS], species=names, **options), atoms


def random_steps(seed, kind, scheme, dtype):
    """The network, its atoms, and each member's states and amounts within one step."""
    rng = np.random.default_rng(seed)
    network, atoms = random_network(rng, kind)
    y0 = 10 ** rng.uniform(-4, 1, (MEMBERS, SPECIES)) * (rng.random((MEMBERS, SPECIES)) < 0.7)
    k = 10 ** rng.uniform(-3, 3, (MEMBERS, REACTIONS))
    k *= rng.choice([-1, 1], k.shape) if network.signed else 1
    dt = 10 ** np.r_[rng.uniform(-12, 12, MEMBERS // 2), rng.uniform(-2, 4, MEMBERS // 2)]

    def run(y0, k, dt):
        ts = dt * jnp.array([0, 0.01, 0.3, 0.8, 1], dtype)
        options = {"dt": dt, "fluxes": True, "throw": False, "max_steps": 2}
        solution = mj.solve(network, scheme, y0, ts, k, **options)
        return solution.ys, solution.moved.fluxes

    found = jax.vmap(run)(*(x.astype(dtype) for x in (y0, k, dt)))
    return network, atoms, *(np.asarray(x, float) for x in found)


@pytest.mark.parametrize("kind", ["mass action", "transfers", "zero order", "signed", "free"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@each(scheme=SCHEMES)
@pytest.mark.sample(every=7)
def test_random_networks(kind, dtype, scheme):
    network, atoms, ys, moved = random_steps(len(kind), kind, scheme, dtype)
    rounding, change = 1000 * np.finfo(dtype).eps, ys - ys[:, :1]
    sizes = np.maximum(abs(ys), abs(ys[:, :1]))
    largest = sizes.max(axis=-1, keepdims=True)
    assert np.delete(ys, network.free, axis=-1).min() >= 0
    assert np.all(abs(change @ atoms.T) <= rounding * (sizes + 0.1 * largest) @ atoms.T)
    terms = largest + abs(moved) @ abs(network.stoichiometry.T)
    assert np.all(abs(moved @ network.stoichiometry.T - change) <= rounding * terms)
    assert np.mean(abs(change[:, -1]).max(axis=1) > 1e-6) > 0.4  # To stand still would pass.


BINDING = mj.ReactionNetwork("A + B <=> C \n C -> D + B")


@pytest.mark.parametrize("speed", [1e6, 1e13, 1e24])
def test_a_fast_pair_neither_drifts_nor_freezes(speed):
    """With A in excess, 2/3 of the enzyme B is bound. Past 1e16 there is no prediction."""
    y0, ts = np.array([2e3, 1, 2, 0]), np.linspace(0, 1, 3)
    run = mj.solve(BINDING, mj.MPRosenbrock(), y0, ts, [speed / 1e3, speed, 1], dt=0.1)
    assert_close(run["D"], 2 * ts, rtol=1e-3 if speed < 1e16 else 0.1)
    assert_close(run["B"] + run["C"], 3, rtol=1e-13)
    assert_close(run["A"] + run["C"] + run["D"], 2002, rtol=1e-13)


@pytest.mark.parametrize("speed", [1e6, 1e12, 1e24])
def test_a_fast_cycle_beside_a_reaction_that_runs_out(speed):
    network = mj.ReactionNetwork(["A -> B", "B -> C", "C -> A", "D + E -> F"])
    constants = [speed, speed / 10, speed / 100, 1e3]
    y = mj.MPRosenbrock().step(network, 0, [1.2, 12, 97.8, 1, 2, 0], 1, constants).y
    assert_close(y[:3], [1, 10, 100], rtol=1e-3)
    assert y[5] > 0.5
    assert_close([y[:3].sum(), y[3] + y[5], y[4] + y[5]], [111, 1, 2], rtol=1e-13)


def test_a_fast_cycle_that_is_drained_gives_all_it_has():
    """The drain would take 5, and the cycle holds 1."""
    network = mj.ReactionNetwork(
        ["A -> B", "B -> A", "B + C -> D"],
        rates=lambda t, y, k: jnp.array([1e8 * y[0], 1e8 * y[1], 5]),
    )
    assert_close(mj.MPRosenbrock().step(network, 0, [0.5, 0.5, 9, 0], 1).y, [0, 0, 8, 1], atol=1e-7)


def test_an_enzyme_that_binds_fast_works_in_a_limited_step():
    """Nearly all of B is bound at once, which the prediction overshoots."""
    step = mj.MPRosenbrock().step(BINDING, 0, [1, 0.5, 0, 0], 1, [1e8, 1e7, 1])
    assert_close(step.y[3], 0.4, rtol=0.2)
    assert_close(step.y @ np.array([[1, 0], [0, 1], [1, 1], [1, 0]]), [1, 0.5], rtol=1e-13)


@each(scheme=SCHEMES)
def test_the_scarcest_of_several_donors_decides(scheme):
    network = mj.ReactionNetwork("A + 2 B + C -> D", rates=lambda t, y, k: jnp.ones(1))
    for dt in (10, 1e12):
        step = scheme.step(network, 0, [3, 4, 2.5, 0], dt)
        assert_close(step.y, [1, 0, 0.5, 2], atol=1e-13)
        assert_close(step.dense(1 / dt), [2, 2, 1.5, 1], rtol=1e-12)


def test_a_network_of_free_variables_is_never_limited():
    network = mj.ReactionNetwork("A + B -> C", rates=lambda t, y, k: jnp.ones(1), free=True)
    assert_close(mj.Auto().step(network, 0, [1, 2, 0], 3).y, [-2, -1, 3], rtol=1e-13)


def drained(t, y, k):
    return k * jnp.array([y[1] / (0.01 + y[0]) ** 0.1, y[2], y[0] * y[2]])


DRAINED = mj.ReactionNetwork(["A + 2 B -> C", "C -> A + D", "A + C -> 2 D"], rates=drained)


@each(scheme={"rosenbrock": mj.MPRosenbrock(), "explicit": mj.MPExplicit()})
@pytest.mark.sample(every=2)
def test_derivatives_of_a_limited_step(scheme):
    def result(p):
        step = scheme.step(DRAINED, 0, p[:4], p[4], p[5:])
        return jnp.concatenate([step.y, step.dense(0.9)])

    def total(p):
        return jnp.sin(result(p)) @ jnp.arange(8.0)

    def differences(f):
        return np.array([(f(p + h) - f(p - h)) / 2e-6 for h in 1e-6 * np.eye(8)]).T

    p, slopes = np.array([0.2, 5, 0.3, 0.1, 0.5, 0.4, 0.3, 0.2]), jax.jit(jax.grad(total))
    assert np.all(result(p)[::4] < 1e-12)
    assert_close(jax.jacfwd(result)(p), differences(result), rtol=1e-5, atol=1e-7)
    assert_close(slopes(p), differences(total), rtol=1e-5, atol=1e-7)
    assert_close(jax.hessian(total)(p), differences(slopes), rtol=1e-4, atol=1e-6)
