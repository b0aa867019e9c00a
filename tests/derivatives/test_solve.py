import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mprk_jax as mj
from mprk_jax.backends.native.runtime import working_bytes
from tests.models import CHAIN, DECAY, SWAP, as_dense, assert_close, chain_exact, decay_at, each

SCHEME = mj.MPRK43I()


def remaining(k, scheme=SCHEME, **options):
    return mj.solve(DECAY, scheme, [1, 0], [0, 1], k, **options).ys[-1, 0]


def test_first_derivatives_in_any_nesting():
    k = np.array([1.0, 3.0])
    assert jax.jvp(remaining, (1.0,), (1.0,))[1] == pytest.approx(-0.367879, abs=2e-6)
    total = jax.grad(lambda k: jax.vmap(jax.jit(remaining))(k).sum())
    assert_close(total(k), -np.exp(-k), rtol=1e-5)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.grad], ids=["hessian", "grad-of-grad"])
def test_second_derivatives(outer):
    second = jax.jit(outer(jax.grad(lambda k: remaining(k, mj.MPRK22()))))
    assert second(1.0) == pytest.approx(0.367879, abs=1e-5)


@each(
    case={
        "sparse": (CHAIN, SCHEME),
        "dense": (as_dense(CHAIN, 3), SCHEME),
        "network": (mj.ReactionNetwork(["A -> B", "B -> C"]), mj.MPRosenbrock()),
    }
)
@pytest.mark.sample(every=3)
def test_adaptive_jacobians_at_zeros(case):
    def end(x):
        return mj.solve(*case, x[:3], [0, x[5]], x[3:5], rtol=1e-7).ys[-1]

    jacobian = jax.jit(jax.jacfwd(end))
    exact = jax.jit(jax.jacfwd(lambda x: chain_exact(x[:3], x[3:5], x[5])))
    assert_close(jacobian(np.array([1.0, 0, 0, 1, 2, 1]))[1, :2], [0.232544, 0.135335], atol=2e-6)
    for row in (
        (1, 1e-200, 1e-12, 1, 2, 1),
        (0, 0, 0, 1, 2, 1),
        (1, 0, 0, 0, 2, 1),  # A rate constant of zero.
        (1, 0, 0, 1, 2, 0),  # An empty span.
        (1, 0, 0, 1, 2, 1000),  # Two species decay to nothing.
    ):
        assert_close(jacobian(np.array(row, float)), exact(np.array(row, float)), atol=1e-5)


def test_sensitivities_are_resolved_at_rest():
    def end(k):
        return mj.solve(SWAP, SCHEME, [0.5, 0.5], [0, 1], k).ys[-1, 0]

    assert_close(jax.grad(end)(np.ones(2)), [-0.216166, 0.216166], atol=1e-5)


def test_derivative_in_the_output_times():
    ts = np.array([0, 0.3, 0.3, 1])
    jacobian = jax.jacrev(lambda ts: mj.solve(DECAY, SCHEME, [1, 0], ts, 1.0, rtol=1e-8)["A"])(ts)
    expected = np.diag(-np.exp(-ts))
    expected[:, 0] += np.exp(-ts)
    assert_close(jacobian, expected, atol=1e-5)


class Rate(eqx.Module):
    """A rate that is the mean of its leaves, and NaN past `end`."""

    leaves: jax.Array

    def __call__(self, t, y, end):
        return self.leaves.mean() * y[:1] * (1 + 0 * jnp.sqrt(end - t))


@pytest.mark.parametrize("leaves", [2, 40], ids=["jacobian", "adjoint"])
@pytest.mark.sweep
def test_module_leaves_with_rates_that_are_nan_past_a_members_end(leaves):
    def total(rate, ends):
        def member(end):
            system = mj.SparsePDS(rate, [0], [1], species=["A", "B"])
            return mj.solve(system, SCHEME, [1, 0], [0, end / 2, end], end)["A"].sum()

        return jax.vmap(member)(ends).sum()

    ends = np.array([0.0, 0.4, 2.0])
    gradient = eqx.filter_jit(eqx.filter_grad(total))(Rate(jnp.ones(leaves)), ends)
    times = np.r_[ends, ends / 2]
    assert_close(gradient.leaves, -np.sum(times * np.exp(-times)) / leaves, rtol=1e-4)


@pytest.mark.parametrize("leaves", [1, 40], ids=["jacobian", "adjoint"])
@pytest.mark.sweep
def test_rejected_steps_that_held_nan(leaves):
    def fluxes(t, y, k):  # A pulse too sharp for the long steps before it, which overshoot.
        return k.mean() * jnp.sqrt(y[:1] - 0.5) ** 2 * (1e-9 + (t > 0.5) * (t - 0.5) ** 2 * 100)

    def end(k):
        solution = mj.solve(mj.SparsePDS(fluxes, [0], [1]), mj.MPRK22(), [1, 0], [0, 1], k)
        return solution.ys[-1, 0], solution.stats.rejected

    gradient, rejected = jax.jit(jax.grad(end, has_aux=True))(np.ones(leaves))
    assert rejected > 0
    assert gradient.sum() == pytest.approx(-0.5 * 100 / 24 * np.exp(-100 / 24), rel=1e-3)


@pytest.mark.parametrize("leaves", [1, 40], ids=["jacobian", "adjoint"])
@pytest.mark.sweep
def test_derivatives_of_evaluate(leaves):
    def read(k, t):
        system = mj.SparsePDS(lambda t, y, k: k.mean() * y[:1], [0], [1])
        solution = mj.solve(system, mj.MPRK22(), [1, 0], [0, 1], k, dense=True, max_steps=9000)
        return solution.evaluate(t)[0]

    in_k, in_t = jax.jit(jax.grad(read, (0, 1)))(np.ones(leaves), 0.6)
    assert in_k.sum() == pytest.approx(-0.6 * np.exp(-0.6), rel=1e-3)
    assert in_t == pytest.approx(-np.exp(-0.6), rel=1e-3)


@pytest.mark.cpu
def test_reverse_mode_through_100_000_steps_keeps_checkpoints_only():
    system = mj.SparsePDS(lambda t, y, k: k.mean() * y[:1], [0], [1])

    def end(k):
        return mj.solve(system, mj.MPRK22(), [1, 0], [0, 1], k, dt=1e-5).ys[-1, 0]

    compiled = jax.jit(jax.grad(end)).lower(np.ones(40)).compile()
    assert 1000 < working_bytes(compiled) < 1e6
    assert compiled(np.ones(40)).sum() == pytest.approx(-np.exp(-1), rel=1e-8)


def test_a_failed_member_does_not_spoil_a_shared_gradient():
    def total(y0):
        def member(k):
            return mj.solve(DECAY, mj.MPRK22(), y0, [0, 1], k, throw=False).ys[-1, 0]

        return jnp.nansum(jax.vmap(member)(jnp.array([1, jnp.nan])))

    assert_close(jax.jit(jax.grad(total))(np.array([1.0, 0])), [np.exp(-1), 0], atol=1e-5)


ROSENBROCK = mj.MPRosenbrock()


def swap_at(rate):
    return mj.SparsePDS(lambda t, y, p: jnp.stack([rate(t, p) * y[0], y[1]]), [0, 1], [1, 0])


@pytest.mark.parametrize("inputs", [1, 40])
@pytest.mark.sample(every=2)
def test_the_size_of_a_parameter_does_not_loosen_its_derivative(inputs):
    system = swap_at(lambda t, a: 1 + a[0] * jnp.sin(20 * t))
    slope = jax.jit(
        jax.grad(lambda a: mj.solve(system, ROSENBROCK, [0.5, 0.5], [0, 3], a).ys[-1, 0])
    )
    for a in (1e-12, 1e-30, 0):
        assert slope(np.full(inputs, float(a)))[0] == pytest.approx(-0.0228815, rel=1e-4)


@pytest.mark.sweep
def test_no_direction_cancels_among_many_inputs():
    system = swap_at(lambda t, p: 1 + p[0][0] - p[0] @ p[1])

    def end(p, other):
        return mj.solve(system, ROSENBROCK, [0.5, 0.5], [0, 3], (p, other)).ys[-1, 0]

    slopes = jax.jit(jax.vmap(jax.grad(end), (None, 0)))(np.ones(40), np.eye(40)[1:])
    assert_close(slopes[:, 0], -0.249380, rtol=1e-4)


@pytest.mark.sweep
def test_the_adjoint_of_mass_action_with_totals():
    network = mj.ReactionNetwork("A -> B")

    def moved(p):
        solution = mj.solve(network, ROSENBROCK, [p[0], 0], [0, 2], p[1:].mean()[None], fluxes=True)
        return solution.moved.fluxes[-1].sum() + solution["B"][-1]

    exact = np.r_[2 * (1 - np.exp(-2)), np.full(40, 4 * np.exp(-2) / 40)]
    assert_close(jax.grad(moved)(np.ones(41)), exact, rtol=1e-5)


@pytest.mark.parametrize("inputs", [1, 33])
@pytest.mark.sample(every=2)
def test_a_failure_spoils_no_output_that_was_reached(inputs):
    system = decay_at(lambda t, p: p.mean() * jnp.where(t < 1.5, 1, jnp.nan))

    def reached(p):
        return mj.solve(system, ROSENBROCK, [1, 0], [0, 1, 2], p, throw=False).ys[1, 0]

    assert jax.grad(reached)(np.ones(inputs)).sum() == pytest.approx(-np.exp(-1), rel=1e-5)


@pytest.mark.sweep
def test_second_derivative_in_an_output_time_that_ends_a_step():
    def at(t):
        return mj.solve(DECAY, mj.MPRK22(), [1, 0], jnp.stack([0, t, 1]), 1.0, dt=2**-7)["A"][1]

    assert_close(jax.vmap(jax.hessian(at))(np.array([0.5, 0.6])), np.exp([-0.5, -0.6]), rtol=1e-3)


@pytest.mark.sweep
def test_reverse_over_reverse_with_many_inputs():
    system = decay_at(lambda t, p: p.mean())

    def end(k):
        return mj.solve(system, ROSENBROCK, [1, 0], [0, 1], k * jnp.ones(40), dt=0.05).ys[-1, 0]

    assert jax.grad(jax.grad(end))(1.0) == pytest.approx(np.exp(-1), rel=1e-5)


@each(scheme={"MPRK22": mj.MPRK22(), "MPRosenbrock": ROSENBROCK})
@pytest.mark.sweep
def test_strict_promotion(scheme):
    system = mj.ReactionNetwork("A -> B")
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        slope = jax.grad(lambda k: mj.solve(system, scheme, [1, 0], [0, 1], k)["A"][-1])(1.0)
    assert slope == pytest.approx(-np.exp(-1), rel=1e-4)


def test_a_rate_with_a_rule_for_reverse_mode_only():
    def system(backward):
        square = jax.custom_vjp(lambda x: x**2)
        square.defvjp(lambda x: (x**2, x), backward)
        return mj.SparsePDS(lambda t, y, k: square(k * y[:1]), [0], [1])

    def end(k, backward):
        return mj.solve(system(backward), ROSENBROCK, [1, 0], [0, 1], k).ys[-1, 0]

    assert jax.grad(end)(1.0, lambda x, g: (2 * x * g,)) == pytest.approx(-0.5, rel=1e-5)
    with pytest.raises(TypeError, match="custom_jvp"):
        jax.grad(end)(1.0, lambda x, g: (jnp.clip(2 * x * g, -1, 1),))


def test_the_adjoint_of_a_mechanism_agrees_with_differences():
    p = mj.problems.pollu()

    @jax.jit
    def ozone(logs):
        x = jnp.exp(logs)
        return mj.solve(p.system, ROSENBROCK, p.y0 * x[:20], [0, 1, 60], p.args * x[20:])[
            "O3"
        ].sum()

    direction = np.cos(np.arange(45))
    difference = (ozone(1e-3 * direction) - ozone(-1e-3 * direction)) / 2e-3
    assert jax.grad(ozone)(np.zeros(45)) @ direction == pytest.approx(float(difference), rel=1e-4)


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("inner", ["rate", "doses"])
@pytest.mark.sample(every=4)
def test_a_jacobian_differentiated_in_many_doses_and_their_times(inner, outer):
    ts, pattern = np.array([0, 2.5, 4, 7]), np.tile([1.0, 0], (7, 1))

    def solved(k, times, size):
        return mj.solve(DECAY, mj.Auto(), [0, 0], ts, k, doses=(times, size * pattern)).ys[:, 0]

    def exact(k, times, size):
        ages = ts[:, None] - times[None]
        return size * jnp.where(ages > 0, jnp.exp(-k * ages), 0).sum(axis=1)

    def criterion(levels, p):
        given = p[0], p[1] + np.arange(7.0), p[2]
        slopes = jax.jacfwd(levels, 0 if inner == "rate" else 2)(*given)
        return ((1 + slopes) ** 2).sum()

    found, expected = (
        jax.jit(outer(lambda p, f=f: criterion(f, p)))(np.array([0.7, 0.2, 3]))
        for f in (solved, exact)
    )
    assert_close(found, expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("order", [1, 2])
def test_an_input_without_effect_spoils_nothing_when_a_first_dose_fills_an_empty_system(order):
    ts, times = np.array([0, 1.5, 3]), np.linspace(0, 2, 17)

    def level(k, sizes):
        doses = times, jnp.stack([sizes, 0 * sizes], axis=1)
        return mj.solve(DECAY, mj.Auto(), [0, 0], ts, k, doses=doses).ys[-1, 0]

    def loss(p):
        return level(p[0], p[1:18]) if order == 1 else jax.jacfwd(level)(p[0], p[1:18])

    ages = 3 - times
    left = (-ages) ** (order - 1) * np.exp(-0.7 * ages)
    found = jax.jit(jax.jacfwd(loss))(np.array([0.7, *np.ones(17), 5]))
    assert_close(found, [-ages @ left, *left, 0], rtol=1e-4)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.grad])
@pytest.mark.sample(every=2)
def test_a_second_derivative_whose_pass_fails_is_nan_and_not_zero(outer):
    def level(k, gains):
        def rate(t, y, args):
            return -args[0] * y * args[1].sum() * (1 + jnp.sqrt(args[1][0] - 1 / 16) * (t > 0.5))

        return mj.solve(mj.ODE(rate), mj.Auto(), [1.0], [0, 1], (k, gains), throw=False).ys[-1, 0]

    def slope(gains):
        return jax.jacfwd(level)(1.0, gains)

    gains = np.full(16, 1 / 16)  # Where the square root has no finite slope.
    assert np.isnan(jax.jit(outer(slope))(gains)[0])
