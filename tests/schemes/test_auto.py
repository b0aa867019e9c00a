"""The explicit pair, and the choice between it and the Rosenbrock method."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from numpy.testing import assert_allclose

import mprk_jax as mj
from mprk_jax.analysis import reference_solution
from tests.models import each

CHAIN = mj.ReactionNetwork(["A <=> B", "B -> C"])


def chain(k):
    return mj.solve(CHAIN, mj.Auto(), [1.0, 0, 0], [0, 2], jnp.array([k, k, 1.0]))


def exact(k):
    return scipy.linalg.expm(2 * np.array([[-k, k, 0], [k, -k - 1, 0], [0, 1, 0]]))[:, 0]


def test_each_member_chooses_for_itself():
    ks = np.array([0.5, 1e6, 3, 1e3])
    run = jax.jit(jax.vmap(chain))
    batch, others = run(ks), run(np.array([1e6, 1e6, np.float64(3), 1e-3]))
    assert_allclose(batch.ys[:, -1], [exact(k) for k in ks], rtol=1e-5)
    stiff, plain = (batch.steps_by_scheme[x] for x in ("MPRosenbrock", "MPExplicit"))
    assert (stiff > 0).tolist() == [False, True, False, True]
    assert (stiff + plain == batch.stats.accepted).all() and batch.stats.accepted.max() < 500
    assert (batch.ys[1:3] == others.ys[1:3]).all()


@each(mode={"forward": jax.jacfwd, "reverse": jax.jacrev})
def test_derivatives_on_both_sides_of_the_choice(mode):
    ks = np.array([0.5, 300])
    slopes = jax.vmap(mode(lambda k: chain(k).ys[-1, 2]))(ks)
    differences = [(exact(1.001 * k) - exact(0.999 * k))[2] / (0.002 * k) for k in ks]
    assert_allclose(slopes, differences, rtol=1e-3)


def test_it_goes_back_once_the_stiffness_has_passed():
    def rates(t, y, _):
        k = 1 + 1e6 * jnp.exp(-20 * t)
        return jnp.array([k * y[0], k * y[1] * (2 + jnp.sin(5 * t))])

    def stiff_steps(end):
        solution = mj.solve(
            mj.SparsePDS(rates, [0, 1], [1, 0]), mj.Auto(), [1.0, 0], jnp.array([0, end])
        )
        return solution.steps_by_scheme["MPRosenbrock"], solution.stats.accepted

    stiff, steps = jax.vmap(stiff_steps)(np.array([2, 40.0]))
    assert 0 < stiff[1] < 2 * stiff[0] and steps[1] > 4 * stiff[1]


def test_the_explicit_pair_keeps_the_balances_of_elements():
    system = mj.ReactionNetwork(["2 A + B -> C", "C -> A + D"])
    solution = mj.solve(
        system, mj.MPExplicit(), [1, 2, 0.1, 0.1], np.linspace(0, 3, 40), [1.0, 0.3]
    )
    totals = solution.ys @ system.invariants.T
    assert_allclose(totals, np.broadcast_to(totals[0], totals.shape), atol=1e-14)


def test_robertson_and_npzd_with_no_option():
    for p in (mj.problems.robertson(), mj.problems.npzd()):
        ends = mj.solve(p.system, mj.Auto(), p.y0, p.t_span, p.args).ys[-1]
        want = reference_solution(p, np.array(p.t_span))[-1] if p.reference is None else p.reference
        assert_allclose(ends, want, rtol=1e-3)


def test_dense_output_under_jit_and_from_a_batch():
    def step(k):
        return mj.MPRK43I().step(CHAIN, 0.0, jnp.array([1.0, 0, 0]), 0.1, jnp.array([k, k, 1.0]))

    one, batch = step(2.0), jax.vmap(step)(np.array([1.0, 2.0]))
    assert_allclose(jax.jit(one.dense)(0.5), one.dense(0.5), rtol=1e-14)
    assert_allclose(batch.dense(0.5)[1], one.dense(0.5), rtol=1e-14)
    assert batch.dense(np.linspace(0, 1, 5)).shape == (2, 5, 3)


def test_a_scheme_carries_its_own_memory_past_rejected_steps():
    class Counting(mj.MPRK22):
        def first_memory(self, flow, t, y):
            return jnp.int32(0)

        def advance_with(self, memory, flow, t, y, dt):
            return self.advance(flow, t, y, dt), memory + 1

        def count_steps(self, memory, accepted):
            return {"seen": memory}

    system = mj.SparsePDS(
        lambda t, y, k: k * y[:1] * jnp.exp(-((y[:1] - 0.5) ** 2) * 200) + y[:1], [0], [1]
    )
    solution = mj.solve(
        system, Counting(), [1.0, 0], [0, 2], 500.0, rtol=1e-2, atol=1e-2, throw=False
    )
    assert solution.stats.rejected > 0
    assert solution.steps_by_scheme["seen"] == solution.stats.accepted
