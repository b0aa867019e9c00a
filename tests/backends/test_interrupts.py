"""Ctrl-C. Left to run, each of the long calls here would take hours."""

import sys

import jax
import pytest

from mprk_jax.backends.native.kernel import graph_of, write_kernel
from tests.backends.running import in_new_process, needs_native, seal
from tests.models import each

pytestmark = [needs_native, pytest.mark.cpu]


def counted(turns, inner=lambda x: x / 2 + 1):
    return lambda x: jax.lax.fori_loop(0, turns, lambda _, x: inner(x), x)


def below(end, step):
    return lambda x: jax.lax.while_loop(lambda c: c[0] < end, step, (0, x))[1]


@each(
    case={
        "brief": (counted(1000), 0),
        "long": (counted(10**9), 1),
        "long only together": (counted(10**4, counted(10**4)), 1),
        "no count": (lambda x: jax.lax.while_loop(lambda x: x < 9, lambda x: x + 1, x), 1),
        "counting down": (below(9, lambda c: (c[0] + -1, c[1] / 2)), 1),
    }
)
def test_a_loop_looks_for_interrupts_unless_it_is_known_to_be_brief(case):
    source = write_kernel(graph_of(jax.make_jaxpr(case[0])(0.0), (), False), (), 1, 2)
    assert source.text.count("ptr %interrupts monotonic") == 1 + case[1]


def test_no_bytecode_of_ours_runs_while_xla_compiles():
    """A `KeyboardInterrupt` that was raised there could not get out."""
    lowered, files = jax.jit(seal(lambda x: x * 17)).lower(1.0), set()
    sys.setprofile(lambda frame, *_: files.add(frame.f_globals["__name__"].split(".")[0]))
    try:
        compiled = lowered.compile()
    finally:
        sys.setprofile(None)
    assert compiled(1.0) == 17 and "jax" in files and "mprk_jax" not in files


PRELUDE = """
import os, signal, sys, threading, time
import jax.numpy as jnp
from tests.backends.running import seal

sys.addaudithook(lambda *_: None)  # As some libraries do. It is bytecode that could get the signal.

def soon(handler=signal.default_int_handler, delay=0.5):
    signal.signal(signal.SIGINT, handler)  # As a notebook does for each cell.
    threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()

def solve(end, k=1.0, throw=False):
    driven = mj.ODE(lambda t, y, k: 2 + jnp.sin(t) - k * y)
    options = dict(atol=1e-9, max_steps=2**31 - 1, throw=throw)
    return mj.solve(driven, mj.Auto(), np.ones(30), [0, end], k, **options).ys[-1, 0]

def halve(n, inner=lambda x: x / 2 + 1):
    return jax.lax.fori_loop(0, (1e3 * n).astype(int), lambda _, x: inner(x), 0.0)

batch = jax.jit(jax.vmap(solve))
"""


@pytest.mark.sweep
@each(
    function={
        "solve": "lambda end: solve(end, throw=True)",
        "jit": "jax.jit(solve)",
        "jit with checks": "jax.jit(lambda end: solve(end, throw=True))",
        "batch": "lambda end: batch(np.full(500, end))",
        "gradient": "jax.jit(lambda end: jax.grad(solve, 1)(end, 1.0))",
        "fit": "(lambda f: lambda end: f(end).params)(jax.jit(lambda end: "
        "mj.fit(lambda k: solve(end, k)[None], 1.0, np.ones(1), max_steps=3)))",
        "a loop of XLA's": "jax.jit(lambda n: halve(n, seal(lambda x: x / 2 + 1)))",
        "in the background": "jax.jit(lambda end: solve(end + 0 * jnp.linalg.matrix_power("
        "jnp.eye(200) * end, 2).sum()))",
    }
)
def test_ctrl_c_raises_and_the_next_call_works(function):
    code = f"""{PRELUDE}
function = {function}
first, _ = np.asarray(function(1.0)), function(1.0)
for wait in (jax.block_until_ready, np.asarray):
    soon()
    try:
        print(wait(function(1e12)))
    except KeyboardInterrupt:
        print(np.array_equal(function(1.0), first), sys.gettrace())
"""
    assert in_new_process(code) == "True None\n" * 2


@pytest.mark.sweep
def test_a_handler_of_the_users_is_called_and_ends_nothing():
    code = f"""{PRELUDE}
spin, calls = jax.jit(seal(halve)), []
signal.signal(signal.SIGINT, signal.default_int_handler)
spin(1.0)
soon(lambda *_: calls.append(1), 0.2)
while not calls:
    assert spin(1e5) == 2
"""
    in_new_process(code)


@pytest.mark.sweep
def test_ctrl_c_while_xla_compiles():
    code = f"""{PRELUDE}
def long(x):
    for i in range(300):
        x = jnp.sort(jnp.sin(x + i))
    return seal(jnp.exp)(x)
lowered = jax.jit(long).lower(np.ones(9))
try:
    soon(delay=0.1)
    lowered.compile()
    time.sleep(60)
except KeyboardInterrupt:
    print(np.isfinite(lowered.compile()(np.ones(9))).all())
"""
    assert in_new_process(code) == "True\n"
