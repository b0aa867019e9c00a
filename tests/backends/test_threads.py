"""The kernels of a GPU, run on the CPU thread by thread. `gpu/` runs them on a card."""

import ctypes
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mprk_jax as mj
from mprk_jax.backends import launch
from mprk_jax.backends.native import cuda, machine, threads
from mprk_jax.backends.native.kernel import graph_of
from mprk_jax.backends.native.threads import WARP, write_threads
from tests.backends.programs import random_program
from tests.backends.running import assert_same, natively, needs_native, seal
from tests.models import each

pytestmark = [needs_native, pytest.mark.cpu]


def sealed_call(function, *inputs):
    """The one call in `function`, and its arguments."""
    program = jax.make_jaxpr(function)(*inputs)
    (call,) = (x for x in program.jaxpr.eqns if x.primitive.name == "sealed")
    return call.params["jaxpr"], call.params["levels"]


def source_of(function, *inputs, axes=0):
    program, levels = sealed_call(jax.vmap(seal(function), axes), *inputs)
    return write_threads(graph_of(program, (), False), tuple(flags for _, flags in levels))


def in_threads(function, *inputs, axes=0, blocks=2):
    """`vmap`. It checks that no two threads write to one byte of the workspace."""
    source = source_of(function, *inputs, axes=axes)
    assert ".entry kernel" in machine.ptx(source.text)
    text = re.sub(
        r"declare i32 @llvm.nvvm\S+sreg\.(\w+)\.x.*", r"@\1 = external global i32", source.text
    )
    text = re.sub(r"call i32 @llvm.nvvm\S+sreg\.(\w+)\.x\(\)", r"load i32, ptr @\1", text)
    place = {"tid": ctypes.c_int32(), "ctaid": ctypes.c_int32(), "nctaid": ctypes.c_int32(blocks)}
    code = machine.object_code(re.sub("ptx_kernel|module asm.*", "", text), machine.host())
    library = machine.load(code, ["kernel"], {k: ctypes.addressof(x) for k, x in place.items()})

    kinds, tree = jax.tree.flatten(jax.eval_shape(jax.vmap(function, axes), *inputs))
    results = [np.full(x.shape, 77).astype(x.dtype) for x in kinds]
    pool, taken = np.empty(blocks * source.workspace + 8, np.uint8), False
    constants = np.array([len(results[0])]), np.frombuffer(source.data, np.uint8)
    buffers = [*map(np.ascontiguousarray, inputs), *constants, *results, pool]
    for place["ctaid"].value, place["tid"].value in np.ndindex(blocks, WARP):
        pool[:] = 0xA5
        ctypes.CFUNCTYPE(None)(library["kernel"])(
            *(ctypes.c_void_p(x.ctypes.data) for x in buffers)
        )
        assert not np.any(taken & (pool != 0xA5))
        taken = taken | (pool != 0xA5)
    assert not taken[-8:].any()
    return tree.unflatten(results)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.sample(every=8)
def test_random_programs_give_what_xla_does(seed, monkeypatch):
    monkeypatch.setattr(threads, "MAX_QUICK", 10**6 * (seed % 3))
    function, inputs, axes = random_program(seed)
    expected = jax.jit(jax.vmap(function, axes))(*inputs)
    assert_same(in_threads(function, *inputs, axes=axes), expected, rtol=1e-9, atol=1e-9)


def curve(p, scheme, **options):
    def run(scale):
        ts = np.linspace(*p.t_span, 9)
        return mj.solve(p.system, scheme, scale * p.y0, ts, p.args, throw=False, **options).ys

    return run


@each(
    function={
        "pollu": curve(mj.problems.pollu(), mj.MPRosenbrock(), rtol=1e-3),
        "npzd": curve(mj.problems.npzd(), mj.Auto(), rtol=1e-3),
        "adjoint": lambda scale: jax.grad(
            lambda y: mj.solve(
                mj.problems.diffusion(40).system, mj.MPRosenbrock(), y, [0, 1],
                mj.problems.diffusion(40).args, throw=False,
            ).ys[-1, 3]
        )(scale * mj.problems.diffusion(40).y0),
    }
)  # fmt: skip
@pytest.mark.sample(every=3)
def test_more_members_than_threads_are_those_of_the_cpu(function):
    scales = np.linspace(0.5, 2, 2 * WARP + 7)
    assert_same(in_threads(function, scales), natively(jax.vmap(function), scales), rtol=1e-9)


def test_a_function_that_only_the_host_has_is_refused_by_name():
    with pytest.raises(NotImplementedError, match="`erf` for a GPU"):
        source_of(jax.lax.erf, np.ones(3))


def test_circular_functions_and_remainders_need_nothing_of_the_host():
    def function(x, xp=jnp):
        return xp.sin(x), xp.cos(x), xp.tan(x), xp.fmod(x, 24.1)

    x = np.linspace(-1, 1, 31) * 10 ** np.linspace(0, 300, 31)
    assert_same(in_threads(function, x), function(x, np), rtol=1e-15)
    # Very near a multiple of pi / 2. The value is from mpmath, with 1,500 bits.
    nearest = in_threads(jnp.cos, np.array([6381956970095103 * 2.0**797]))
    assert nearest == pytest.approx(-4.6871659242546276e-19, rel=3e-16, abs=0)


def test_what_a_driver_is_known_to_mistranslate_never_reaches_it():
    source = source_of(lambda x: jnp.minimum(x, 7), np.ones(3, np.uint8))
    with pytest.raises(RuntimeError, match="8 or 16 bits"):
        cuda.Library(machine.ptx(source.text), WARP)


def test_small_operations_get_threads_and_large_ones_or_an_inner_batch_get_xla(monkeypatch):
    monkeypatch.setattr(launch, "_fault", lambda: None)
    monkeypatch.setattr(cuda, "card", lambda: cuda.Card(0, 100, False, 2**30))

    def suits(function, members):
        return launch.suits(*sealed_call(jax.vmap(seal(function)), np.ones(members)))

    small, middling, large = (curve(mj.problems.diffusion(n), mj.Auto()) for n in (20, 350, 5000))
    assert [suits(x, 8) for x in (small, middling, large)] == [True, False, False]
    assert [suits(x, 10**5) for x in (small, middling, large)] == [True, True, False]
    assert not suits(lambda x: jax.vmap(small)(x * np.ones(100)), 1)
    monkeypatch.setattr(cuda, "card", lambda: cuda.Card(0, 100, True, 2**30))
    assert not suits(small, 8)
