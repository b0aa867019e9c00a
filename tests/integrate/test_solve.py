import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import mprk_jax as mj
from mprk_jax.analysis import reference_solution
from mprk_jax.backends.native.runtime import working_bytes
from tests.models import DECAY, SCHEMES, SWAP, assert_close, each, primitives

SCHEME = mj.MPRK43I()
ADAPTIVE = {name: scheme for name, scheme in SCHEMES.items() if scheme.has_error_estimate}


def decay(ts=(0, 1), k=1.0, y0=(1, 0), **options):
    return mj.solve(DECAY, SCHEME, y0, ts, k, **options)


@each(scheme=ADAPTIVE)
@pytest.mark.sample(every=5)
def test_a_pure_source_from_nothing_is_resolved(scheme):
    """The state gives no scale, and some embedded estimates are blind to such a source."""
    system = mj.SparsePDS(
        lambda t, y, _: y[:0], [], [], source=lambda t, y, _: 1 + jnp.sin(20 * t)[None]
    )
    ts = np.linspace(0, 1, 8)
    ys = mj.solve(system, scheme, [0], ts, rtol=1e-6).ys
    assert_close(ys[:, 0], ts + (1 - np.cos(20 * ts)) / 20, atol=1e-4)


def test_robertson_against_its_published_value():
    p = mj.problems.robertson()
    ys = mj.solve(p.system, SCHEME, p.y0, p.t_span, p.args, rtol=1e-4, atol=1e-20).ys
    assert_close(ys[-1], p.reference, rtol=1e-3)
    assert ys[-1].sum() == pytest.approx(1, abs=1e-13)


@pytest.mark.sweep
def test_npzd_against_scipy():
    p, ts = mj.problems.npzd(), np.linspace(0, 10, 50)
    ys = mj.solve(p.system, SCHEME, p.y0, ts, p.args, rtol=1e-7).ys
    assert_close(ys, reference_solution(p, ts), rtol=1e-4)


def test_no_hidden_unit_of_amount_or_time():
    def run(amount, time):
        solution = mj.solve(SWAP, SCHEME, [amount, 0], [0, time], np.ones(2) / time)
        assert solution.ys[-1, 0] / amount == pytest.approx(0.567668, abs=2e-6)
        return int(solution.stats.accepted)

    counts = [run(amount, time) for amount in (1e-30, 1, 1e30) for time in (1e-20, 1, 1e20)]
    assert max(counts) - min(counts) <= 1


def test_outputs_do_not_change_the_steps():
    few, many = decay(), decay(np.linspace(0, 1, 200))
    assert few.stats == many.stats
    assert_close(many.ys[-1], few.ys[-1], rtol=1e-14)
    assert_close(many["A"], np.exp(-many.ts), rtol=1e-5)


def test_any_sequence_serves_as_input():
    expected = decay(jnp.array([0.0, 1.0]), y0=jnp.array([1.0, 0.0])).ys
    for kind in (list, tuple, np.array, jnp.array):
        np.testing.assert_array_equal(decay(kind([0, 1]), y0=kind([1, 0])).ys, expected)


def test_float32_stays_float32():
    ys = decay(y0=np.float32([1, 0])).ys
    assert ys.dtype == np.float32
    assert ys[-1, 0] == pytest.approx(np.exp(-1), rel=1e-3)


def test_empty_spans_and_repeated_times():
    ts = np.array([[0, 0, 0, 0], [0, 0.5, 0.5, 1.0]])
    solution = jax.vmap(decay)(ts)
    assert_close(solution["A"], np.exp(-ts), rtol=1e-5)
    assert solution.stats.accepted[0] == 0
    np.testing.assert_array_equal(decay([0, 0]).ys, [[1, 0], [1, 0]])


@pytest.mark.parametrize(("dt", "steps"), [(0.1, 10), (0.3, 4), (1 / 49, 49), (5, 1)])
def test_fixed_steps_end_exactly_with_no_sliver(dt, steps):
    solution = decay(dt=dt)
    assert solution.stats == (steps, 0)
    assert solution.t_reached == 1


def test_step_ts_are_the_steps():
    first = SCHEME.step(DECAY, 0, [1, 0], 0.2, 1.0)
    second = SCHEME.step(DECAY, 0.2, first.y, 0.8, 1.0)
    solution = decay([0, 0.6, 1], step_ts=[0, 0.2, 1])
    assert solution.stats.accepted == 2
    assert_close(solution.ys[1:], second.dense([0.5, 1]), rtol=1e-14)


def test_max_dt_and_dense():
    solution = decay([0, 10], 1e6, max_dt=0.1, dense=True)
    times = solution._interpolant.history.t[: solution.stats.accepted + 1]
    assert times[-1] == 10
    assert np.diff(times).max() <= 0.1 + 1e-14


def test_a_species_may_decay_to_nothing():
    for y0 in ([1, 0], [1, 1e-310]):
        ys = decay([0, 1000], y0=y0, dt=0.1).ys
        assert 0 <= ys[-1, 0] < 1e-60
        assert ys[-1].sum() == pytest.approx(1, abs=1e-13)


def test_program_size_and_memory_ignore_steps_and_outputs():
    def program(outputs, max_steps):
        return jax.jit(lambda k: decay(np.linspace(0, 1, outputs), k, max_steps=max_steps).ys)

    sizes = [len(primitives(program(*x), 1.0)) for x in ((10, 100), (1000, 10_000))]
    assert sizes[0] == sizes[1]
    assert working_bytes(program(10, 10**8).lower(1.0).compile()) < 100_000


def test_new_values_compile_nothing(caplog):
    def solve(k, end, rtol):
        system = mj.SparsePDS(lambda t, y, _: k * y[:1], [0], [1])
        return mj.solve(system, mj.MPRK22(), [k, 0], [0, end], rtol=rtol)

    solve(1.0, 1, 1e-3)
    with jax.log_compiles():
        solve(2.0, 3, 1e-4)
    assert "Compiling" not in caplog.text


def test_evaluate():
    ts = np.linspace(0, 1, 7)
    solution = decay(ts, dense=True)
    assert_close(solution.evaluate(ts), solution.ys, rtol=1e-14)
    assert solution.evaluate(0.5).shape == (2,)
    times = np.linspace(0, 1, 10**6)
    assert_close(solution.evaluate(times)[:, 0], np.exp(-times), rtol=1e-5)
    compiled = jax.jit(mj.Solution.evaluate).lower(solution, times).compile()
    assert working_bytes(compiled) < 100 * len(times)
    with pytest.raises(ValueError, match="within the span"):
        solution.evaluate(1.1)
    with pytest.raises(Exception, match="outside the span"):
        compiled(solution, times - 1).block_until_ready()
    with pytest.raises(ValueError, match="dense=True"):
        decay().evaluate(0.5)


def test_evaluate_a_batch():
    k = np.array([1.0, 3.0])
    batch = jax.vmap(lambda k: decay(k=k, dense=True, max_steps=1000))(k)
    assert_close(batch.evaluate([0.2, 0.7])[..., 0], np.exp(-np.outer(k, [0.2, 0.7])), rtol=1e-5)


def test_plot():
    solution = decay()
    ax = solution.plot(logy=True)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["A", "B"]
    assert (ax.get_xlabel(), ax.get_yscale()) == ("time", "log")
    np.testing.assert_array_equal(solution.plot("B").lines[0].get_ydata(), solution["B"])


def test_the_default_atol_follows_a_small_seed():
    seeded = mj.ReactionNetwork("S + X -> 2 X")
    ys = mj.solve(seeded, mj.MPRK43I(), [1e13, 1], [0, np.log(1e13)], 1e-13).ys
    assert_close(ys[-1], [5e12, 5e12], rtol=1e-3)


@pytest.mark.sweep
def test_an_epidemic_comes_back_from_a_deep_trough():
    reactions = ["S + I -> E + I", "E -> I", "I -> R", "-> S", "S ->", "E ->", "I ->", "R ->"]
    network = mj.ReactionNetwork(reactions, species=list("SEIR"))
    y0, k = np.array([0.2, 2e-7, 2e-7, 0.8]), np.array([1241, 365 / 8, 73, *[0.02] * 5])
    in_logs = jax.jit(lambda x, t: network.vector_field(t, jnp.exp(x), k) * jnp.exp(-x))
    exact = np.exp(scipy.integrate.odeint(in_logs, np.log(y0), [0, 10], rtol=1e-11, mxstep=10**5))
    for atol, error in ((None, 0.1), (0, 1e-4)):
        ys = mj.solve(network, mj.MPRosenbrock(), y0, [0, 10], k, atol=atol).ys
        assert_close(ys, exact, rtol=error)
