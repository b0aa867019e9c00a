"""Every pair of choices among what is differentiated, how, under what, and of which system."""

import itertools
import random

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import mprk_jax as mj
from mprk_jax.interop import DiffraxSolver
from tests.models import as_dense, assert_close

Y0, END = np.array([0.9, 0.1]), 0.01


def _fluxes(t, y, p):
    return jnp.stack([p.mean() * y[0], y[1]])


SWAP = mj.SparsePDS(_fluxes, [0, 1], [1, 0])
SYSTEMS = {
    "lu": as_dense(SWAP, 2),
    "elimination": as_dense(SWAP, 2, linear_solver=mj.Elimination()),
    "tables": SWAP,
    "network": mj.ReactionNetwork("A <=> B", rates=_fluxes),
    "ode": mj.ODE(SWAP.vector_field),
}


def _diffrax(system, scheme, p, mode):
    # diffrax's checkpointed loop cannot be transposed through `shard_map`, whatever the solver.
    sharded = jax.sharding.get_abstract_mesh().manual_axes
    reverse = diffrax.DirectAdjoint() if sharded else diffrax.RecursiveCheckpointAdjoint()
    adjoint = reverse if mode == "grad" else diffrax.ForwardMode()
    return diffrax.diffeqsolve(
        diffrax.ODETerm(system.vector_field), DiffraxSolver(scheme), 0, END, END / 2,
        Y0, p, saveat=diffrax.SaveAt(ts=[END]), adjoint=adjoint, max_steps=4, throw=False,
    ).ys[0]  # fmt: skip


TARGETS = {
    "step": lambda system, scheme, p, _: scheme.step(system, 0, Y0, END, p).y,
    "dense": lambda system, scheme, p, _: scheme.step(system, 0, Y0, END / 0.999, p).dense(0.999),
    "solve": lambda system, scheme, p, _: mj.solve(system, scheme, Y0, [0, END], p, atol=1e-9).ys[
        -1
    ],
    "evaluate": lambda system, scheme, p, _: mj.solve(
        system, scheme, Y0, [0, 2 * END], p, dt=END / 4.5, dense=True, max_steps=16
    ).evaluate(END),
    "diffrax": _diffrax,
}
CHOICES = (
    TARGETS,
    ("jvp", "grad", "hessian"),
    ("around vmap", "in vmap", "around shard_map", "in shard_map"),
    SYSTEMS,
    ("MPRosenbrock", "MPRK22"),
    (1, 33),
)


def _pairs(case):
    return set(itertools.combinations(enumerate(case), 2))


def covering():
    """A few cases that hold every pair, chosen greedily. Fewer of the slow ones come first."""
    cases = list(itertools.product(*CHOICES))
    random.Random(0).shuffle(cases)
    cases.sort(key=lambda case: (case[1] == "hessian") + (case[5] > 1) + (case[4] == "MPRK22"))
    pairs = {case: _pairs(case) for case in cases}
    left, chosen = set().union(*pairs.values()), []
    while left:
        chosen.append(max(cases, key=lambda case: len(pairs[case] & left)))
        left -= pairs[chosen[-1]]
    return chosen


def exact(k):
    return 1 / (1 + k) + (Y0[0] - 1 / (1 + k)) * jnp.exp(-(1 + k) * END)


def _differentiated(function, mode):
    """A function of one member or of several, with its derivative in each."""

    def both(k):
        if mode == "jvp":
            return jax.jvp(function, (k,), (jnp.ones_like(k),))
        value, pull = jax.vjp(function, k)
        return value, pull(1 + 0 * value)[0]

    def second(k):
        first = _differentiated(function, "jvp" if mode == "forward twice" else "grad")
        (value, _), (_, curvature) = jax.jvp(first, (k,), (jnp.ones_like(k),))
        return value, curvature

    return both if mode in ("jvp", "grad") else second


@pytest.mark.parametrize("case", covering(), ids=lambda case: "-".join(map(str, case)))
@pytest.mark.sample(every=11)
def test_values_and_derivatives_are_those_of_each_member(case):
    target, mode, nesting, system, scheme, inputs = case
    mode = "forward twice" if (target, mode) == ("diffrax", "hessian") else mode

    @jax.jit
    def member(k):
        return TARGETS[target](SYSTEMS[system], getattr(mj, scheme)(), k * jnp.ones(inputs), mode)[
            0
        ]

    def batched(function):
        if "shard_map" not in nesting:
            return jax.vmap(function)
        mesh, spec = jax.sharding.Mesh(jax.devices(), ("x",)), PartitionSpec("x")
        # diffrax's own loops do not pass the check.
        check = target != "diffrax"
        return jax.shard_map(
            jax.vmap(function), mesh=mesh, in_specs=spec, out_specs=spec, check_vma=check
        )

    around = nesting.startswith("around")
    run = (
        _differentiated(batched(member), mode) if around else batched(_differentiated(member, mode))
    )
    k = np.linspace(1, 2, 4 if "shard_map" in nesting else 2)  # As many members as species.
    values, derivatives = jax.jit(run)(k)
    expected = np.array([_differentiated(exact, mode)(x) for x in k])
    assert_close(values, expected[:, 0], atol=1e-5)
    assert_close(derivatives, expected[:, 1], rtol=1e-3 if mode in ("jvp", "grad") else 2e-2)


@pytest.mark.sweep
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_a_slope_in_one_input_differentiated_in_many(outer):
    times, decay = np.linspace(0, 1, 40), mj.ReactionNetwork("A -> ")

    def left(k, amounts):
        doses = times, amounts[:, None]
        return mj.solve(decay, mj.Auto(), [0.0], [0, 2], k, doses=doses, atol=1e-9).ys[-1, 0]

    got = jax.jit(outer(jax.jacfwd(left), 1))(0.5, np.ones(40))
    np.testing.assert_allclose(got, (times - 2) * np.exp((times - 2) / 2), 1e-5)
