"""Batches, threads, and how long code lives."""

import gc
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable

import mprk_jax as mj
from mprk_jax.backends.native import machine, runtime
from mprk_jax.backends.native.kernel import graph_of, write_kernel
from tests.backends.running import (
    assert_same,
    in_new_process,
    natively,
    needs_native,
    seal,
    use_width,
)

pytestmark = [needs_native, pytest.mark.cpu]


def curves(p):
    def curve(scale):
        ts = np.linspace(*p.t_span, 4)
        return mj.solve(p.system, mj.MPRosenbrock(), scale * p.y0, ts, p.args, throw=False).ys

    return curve


@pytest.mark.parametrize("width", [8, 4, 2])
@pytest.mark.parametrize("problem", [mj.problems.npzd, mj.problems.pollu])
@pytest.mark.sample(every=4)
def test_a_member_is_the_same_to_the_bit_wherever_it_stands(problem, width, monkeypatch):
    use_width(monkeypatch, width)
    curve, rng = curves(problem()), np.random.default_rng(0)
    scales = rng.uniform(0.1, 10, 203)
    with mj.backend("native"):
        batch = jax.jit(jax.vmap(curve))
        first, order = np.asarray(batch(scales)), rng.permutation(len(scales))
        np.testing.assert_array_equal(batch(scales[order]), first[order])
        among_nan = batch(np.where(order % 3, np.nan, scales))
        np.testing.assert_array_equal(among_nan[order % 3 == 0], first[order % 3 == 0])
        np.testing.assert_array_equal(jax.jit(curve)(scales[7]), first[7])
    assert np.isfinite(first).all()


def test_lanes_pass_through_the_rows_of_a_scan_at_their_own_pace():
    def halvings(x, levels):
        def reach(carry, level):
            halve = lambda c: (c[0] / 2, c[1] + 1)  # noqa: E731
            carry = jax.lax.while_loop(lambda c: c[0] > level, halve, carry)
            return carry, carry[0] * level

        return jax.lax.scan(reach, (x, 0), levels)

    rng = np.random.default_rng(0)
    inputs = np.r_[10 ** rng.uniform(-3, 9, 12), np.nan], 10 ** rng.uniform(-4, 4, (13, 20))
    assert_same(natively(jax.vmap(seal(halvings)), *inputs), jax.vmap(halvings)(*inputs))


def test_nested_batches_of_any_size():
    def function(a, b, c):
        return a * b[0] + c

    a, b, c = np.arange(3.0), np.arange(10.0).reshape(5, 2), np.arange(15.0).reshape(3, 5)
    nested = jax.vmap(jax.vmap(seal(function), (None, 0, 0)), (0, None, 0))
    np.testing.assert_array_equal(natively(nested, a, b, c), a[:, None] * b[:, 0] + c)
    np.testing.assert_array_equal(natively(nested, a[:1], b[:1], c[:1, :1]), [[0.0]])
    assert natively(nested, a[:0], b, c[:0]).shape == (0, 5)


def test_every_thread_treats_tiny_numbers_alike():
    def function(x):
        return jax.lax.fori_loop(0, 2000, lambda _, y: y * x, 1.0)

    assert len(np.unique(natively(jax.vmap(seal(function)), np.full(100_000, 0.698)))) == 1


def test_calls_from_many_threads_at_once():
    curve, scales = curves(mj.problems.npzd()), np.linspace(1, 2, 100)
    with mj.backend("native"):
        batch = jax.jit(jax.vmap(curve)).lower(scales).compile()

    def work(i):
        own = natively(seal(lambda x: x * i + i), 1.0)
        return own, [np.asarray(batch(scales)) for _ in range(5)]

    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(work, range(16)))
    assert [own for own, _ in results] == list(range(0, 32, 2))
    assert all(np.array_equal(x, results[0][1][0]) for _, runs in results for x in runs)


def test_code_lives_as_long_as_an_executable_and_no_longer():
    def compiled(i):
        with mj.backend("native"):
            return jax.jit(seal(lambda x: x + i)).lower(0.0).compile()

    def forget():
        jax.clear_caches()
        gc.collect()
        compiled(-1)
        gc.collect()

    forget()
    before, kept = len(runtime._CODE), [compiled(i) for i in range(20)][3]
    forget()
    assert len(runtime.RECORDS) <= len(runtime._CODE) <= before + 2
    assert kept(1.0) == 4


def test_an_executable_alone_holds_its_code_and_none_is_made_without_it():
    def program(digest):
        call = jax.ffi.ffi_call(runtime.TARGET, jax.ShapeDtypeStruct((), float))
        return jax.jit(lambda x: call(x, digest=digest, sizes=np.ones(1, int))).lower(0.0).compile()

    def kernel(i):
        root = graph_of(jax.make_jaxpr(lambda x: x - i)(0.0), (), False)
        return runtime.kernel_of(write_kernel(root, (), 1, 2), machine.host())

    held = kernel(1)
    digest, executable = held.digest, program(held.digest)
    del held
    kernel(2)
    assert digest in runtime._CODE and executable(3.0) == 2
    del executable
    jax.clear_caches()
    gc.collect()
    kernel(3)
    assert digest not in runtime._CODE
    with pytest.raises(jax.errors.JaxRuntimeError, match="Lower the program here"):
        program(digest)


def test_serializing_is_refused_with_a_cure_that_works():
    def serialized(name):
        with mj.backend(name):
            return serialize_executable.serialize(jax.jit(seal(lambda x: -x)).lower(1.0).compile())

    with pytest.raises(NotImplementedError, match=r'mj\.backend\("xla"\)'):
        serialized("native")
    first = {"execution_devices": jax.devices()[:1]}
    assert serialize_executable.deserialize_and_load(*serialized("xla"), **first)(2.0) == -2


BATCH = """
p = mj.problems.npzd()
def curve(scale, tolerance=1e-4):
    return mj.solve(p.system, mj.MPRosenbrock(), scale * p.y0, p.t_span, p.args, rtol=tolerance).ys
batch, scales = jax.jit(jax.vmap(curve)), np.linspace(1, 2, 500)
"""
DIGEST = "import hashlib; print(hashlib.sha256(np.asarray(batch(scales))).hexdigest())"


@pytest.mark.sweep
def test_one_core_gives_the_same_bits():
    one_core = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    assert in_new_process(one_core + BATCH + DIGEST) == in_new_process(BATCH + DIGEST)


@pytest.mark.sweep
def test_a_program_from_the_persistent_cache_runs_in_a_new_process(tmp_path):
    code = f"""
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
{BATCH}
batch = jax.jit(jax.vmap(lambda y: mj.MPE().step(p.system, 0, y * p.y0, 1, p.args).y))
{DIGEST}
print(any("cache_misses" in name for name in events))
"""
    first, second = (in_new_process(code, PYTHONHASHSEED=seed).split() for seed in "12")
    assert (first[1], second) == ("True", [first[0], "False"])
