import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mprk_jax as mj
from benchmarks.cases import as_problem
from mprk_jax.analysis import reference_solution
from tests.models import as_dense, assert_close, each, equations, reference_data

SCHEME = mj.MPRosenbrock()


def solve(p, rtol, floor=1e-20):
    ts = np.linspace(*p.t_span, 41)
    return mj.solve(p.system, SCHEME, p.y0, ts, p.args, rtol=rtol, atol=floor * rtol)


def assert_sound(p, ys):
    assert ys.min() >= 0
    drift = np.abs((ys - p.y0) @ p.invariants.T)
    assert np.all(drift <= 1e-12 * (ys @ np.abs(p.invariants.T)).max(axis=0))


@pytest.mark.parametrize("name", ["robertson", "hires", "pollu"])
@pytest.mark.sample(every=3)
def test_published_values_and_error_in_step_with_rtol(name):
    p = getattr(mj.problems, name)()
    ys = solve(p, 1e-7, 1e-14).ys
    assert_close(ys[-1], p.reference, rtol=1e-5)
    assert_sound(p, ys)
    for rtol in 10.0 ** -np.arange(2, 10):
        assert_close(solve(p, rtol, 1e-14).ys[-1], p.reference, rtol=10 * rtol)


def test_saprc99():
    p = as_problem(reference_data("saprc99.json"))
    ys = solve(p, 1e-7, 1e-12).ys
    assert_close(ys[-1], p.reference, rtol=1e-4, atol=1e-4 * 1e-15)
    assert_sound(p, ys)


@pytest.mark.sweep
def test_npzd_at_a_loose_tolerance():
    p = mj.problems.npzd()
    solution = solve(p, 1e-2, 1e-6)
    assert_close(solution.ys, reference_solution(p, solution.ts), rtol=1e-2)
    assert_sound(p, solution.ys)


@pytest.mark.sweep
def test_a_square_root_fills_from_zero_and_empties():
    def fluxes(t, y, k):
        return jnp.array([k[0] * jnp.sqrt(y[0]), k[1] * jnp.sqrt(y[1])])

    system = mj.SparsePDS(fluxes, [0, 1], [1, 2])
    p = mj.problems.Problem(system, np.array([1.0, 0, 0]), (0, 1), np.ones(2), np.ones((1, 3)))
    ts = np.array([0, 0.5, 1, 2.5])
    ys = mj.solve(system, SCHEME, p.y0, ts, p.args, rtol=1e-7).ys
    assert_close(ys[:, 0], np.maximum(1 - ts / 2, 0) ** 2, atol=1e-6)
    peer = mj.solve(system, mj.MPDeC(4), p.y0, ts[:3], p.args, rtol=1e-8).ys
    assert_close(ys[:3], peer, atol=1e-5)
    assert_sound(p, ys)


GROWTH = mj.SparsePDS(lambda t, y, k: k * y[1:], [0], [1])


@pytest.mark.parametrize("system", [GROWTH, as_dense(GROWTH, 2)], ids=["sparse", "dense"])
def test_a_singular_prediction_falls_back_to_mpe(system):
    inputs = system, 0.0, [10.0, 1.0], 1.0, 4.0  # gamma * dt * k = 1
    step = SCHEME.step(*inputs)
    assert_close(step.y, mj.MPE().step(*inputs).y, rtol=1e-14)
    assert np.all(np.isinf(step.error))
    assert step.dense(0.5).min() > 0


def test_the_estimate_covers_the_correction():
    drain = mj.SparsePDS(lambda t, y, k: jnp.ones(1), [0], [1])
    step = SCHEME.step(drain, 0.0, [0.5, 0.0], 1.0)  # The prediction is exact, and negative.
    assert step.y.min() >= 0
    assert_close(np.abs(step.error), [0.5, 0.5], rtol=1e-12)


@pytest.mark.sweep
def test_rates_never_see_a_negative_state():
    def fluxes(t, y, k):
        return jnp.where(jnp.any(y < 0), jnp.nan, k * y[:1])

    system = mj.SparsePDS(fluxes, [0], [1])
    for scheme in (SCHEME, mj.MPRK43I()):
        solution = mj.solve(system, scheme, [1, 0], [0, 1], 1e4, rtol=0.1)
        assert_close(solution.ys[-1], [0, 1], atol=1e-6)
    assert np.all(np.isfinite(SCHEME.step(system, 0, [1, 0], 1, 1e4).error))


def test_a_dense_jacobian_that_is_too_large_is_refused():
    system = mj.ODE(lambda t, y: y.sum() - y)
    with pytest.raises(ValueError, match=r"10,000 species.*limit of .*MPRK43I"):
        mj.solve(system, SCHEME, np.ones(10_000), [0, 1])


def test_ts1_with_no_option_set():
    p = as_problem(reference_data("ts1.json"))
    end = mj.solve(p.system, SCHEME, p.y0, p.t_span, p.args).ys[-1]
    assert_close(end[p.reference > 1e-18], p.reference[p.reference > 1e-18], rtol=1e-3)


@each(kind={"sparse": lambda s: s, "dense": lambda s: as_dense(s, 4)})
@pytest.mark.sample(every=2)
def test_a_trace_keeps_its_relative_accuracy_beside_major_species(kind):
    def fluxes(t, y, k):  # The trace drives a major flux, which would make LU swap rows.
        return jnp.stack([1e28 * y[0] * y[2], y[1], y[2]])

    system = kind(mj.SparsePDS(fluxes, [0, 1, 2], [1, 0, 3]))
    ys = mj.solve(system, SCHEME, [1, 1, 1e-25, 0], [0, 3]).ys
    assert_close(ys[-1, 2:], [1e-25 * np.exp(-3), -1e-25 * np.expm1(-3)], rtol=1e-5)


def test_a_grid_forms_no_square_array():
    p = mj.problems.diffusion(20, 2)

    def end(y0):
        return mj.solve(p.system, SCHEME, y0, p.t_span, p.args, atol=1e-9).ys[-1]

    assert_close(end(p.y0), p.reference, rtol=1e-5)
    sizes = [v.aval.size for e in equations(jax.make_jaxpr(end)(p.y0).jaxpr) for v in e.outvars]
    assert max(sizes) < 400**2 / 8


def test_a_fast_trace_is_linearised_where_it_rests():
    """B rests at 1 / (1e14 C), far below what a step would make of it, while C grows."""
    network = mj.ReactionNetwork(
        ["-> B", "B + C -> C", "-> C", "D -> "],
        rates=lambda t, y, _: jnp.stack([1 + 0 * t, 1e14 * y[0] * y[1], y[1], jnp.sqrt(y[2])]),
    )
    run = mj.solve(network, SCHEME, [0, 1, 9], [0, 2], atol=1e-22, max_steps=2000, throw=False)
    np.testing.assert_allclose(run.ys[-1], [1e-14 / np.e**2, np.e**2, 4], 1e-5)


def test_a_tight_tolerance_gets_order_five_and_no_new_program():
    """RODAS takes 25,000 steps for these outputs."""
    p, ts = mj.problems.robertson(), np.r_[0, np.logspace(-3, 5, 33)]

    def run(rtol):
        return mj.solve(p.system, SCHEME, p.y0, ts, p.args, rtol=rtol, atol=1e-6 * rtol)

    program = jax.jit(run).lower(1e-3).compile()
    tight, exact = program(1e-9), reference_solution(p, ts)
    assert program(1e-3).stats.accepted < 70 and tight.stats.accepted < 1200
    assert np.max(abs(tight.ys - exact) / (exact + 1e-6)) < 2e-9
