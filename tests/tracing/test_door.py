"""Functions that differ never share a program, and new values compile nothing."""

import contextlib
import functools
import gc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mprk_jax as mj
from mprk_jax.core import compiled
from mprk_jax.tracing.reader import Whole
from tests.models import DECAY, assert_close, each

TS = np.linspace(0, 1, 6)


def program(function):
    return Whole.of(function, jnp.ones(2)).function.program


@contextlib.contextmanager
def no_compiling():
    events = []

    def listen(event, *_, **__):
        events.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not events


def with_slope(slope):
    function = jax.custom_jvp(lambda x: jnp.round(x))
    function.defjvp(lambda x, dx: (function(*x), slope(*x) * dx[0]))
    return function


def with_backward(gain):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (function(x), None), lambda _, c: (gain() * c,))
    return function


def with_batching(k):
    function = jax.custom_batching.custom_vmap(lambda x: x)
    function.def_vmap(lambda size, batched, x: (k * x, True))
    return function


def root(k):
    excess = jax.jit(lambda z, y: z * z - (np.array([k, 2.0]) * y).prod())

    def newton(f, z):
        return jax.lax.fori_loop(0, 30, lambda _, z: z - f(z) / (2 * z), z)

    return lambda y: jax.lax.custom_root(
        lambda z: excess(z, y), 1.0, newton, lambda g, b: b / g(1.0)
    )


def in_a_loop(function):
    return lambda x: jax.lax.fori_loop(0, 2, lambda _, x: function(x), x)


def long_table(k):
    table = np.where(np.arange(5000) == 2500, k, 0.0)
    return in_a_loop(jax.jit(lambda x: (x[:, None] * table).sum(1)))


def keyed(k):
    key = jax.random.key(k)
    return in_a_loop(jax.jit(lambda x: x + jax.random.normal(key)))


FAMILIES = {
    "forward rule": lambda k: with_slope(lambda x: k),
    "rule of a rule": lambda k: with_slope(with_slope(lambda x: k)),
    "rule in a loop": lambda k: in_a_loop(with_slope(lambda x: k)),
    "backward rule": lambda k: with_backward(lambda: k),
    "batching rule": with_batching,
    "root": root,
    "long table": long_table,
    "key": keyed,
    "checkpoint": lambda k: jax.checkpoint(lambda x: jax.nn.relu(k * x)),
}


@each(family=FAMILIES)
def test_programs_are_equal_just_if_their_formulae_are(family):
    first = program(family(2))
    assert first != program(family(3))
    assert first == program(family(2))


def test_a_callback_is_known_by_its_identity():
    def calling(table):
        return program(lambda x: jax.pure_callback(table, x, x))

    xs = np.linspace(0, 1, 2001)
    one, other = (functools.partial(np.interp, xp=xs, fp=k * (xs == 0.5)) for k in (1, 10))
    first = calling(one)
    assert first == calling(one) and first != calling(other)


def test_a_backward_rule_that_has_changed_is_not_shared():
    gains = [2.0, 2.0]
    first = program(with_backward(lambda: gains[0]))
    gains[0] = 5.0
    assert first != program(with_backward(lambda: gains[1]))


def test_a_second_fit_sees_a_changed_global_and_compiles_nothing():
    dose = [1.0]

    def model(k):
        return mj.solve(DECAY, mj.Auto(), [dose[0], 0], TS, k)["A"]

    assert_close(mj.fit(model, 0.5, np.exp(-1.5 * TS)).params, 1.5, rtol=1e-4)
    dose[0] = 2.0
    with no_compiling():
        for function in (model, lambda k: model(k)):
            assert_close(mj.fit(function, 0.5, 2 * np.exp(-1.5 * TS)).params, 1.5, rtol=1e-4)


def test_an_optimiser_sees_a_changed_global():
    size = [0.0]
    optimizer = optax.sgd(lambda _: size[0])
    for size[0] in (0.1, 0.2):
        fit = mj.fit(lambda k: k, 0.0, 1.0, positive=False, optimizer=optimizer, max_steps=1)
        assert_close(fit.params, 2 * size[0], rtol=1e-12)


def test_float64_after_float32():
    def run():
        dose = mj.Event(lambda t, y, a: t % 24, lambda t, y, a: y + 100)
        system = mj.ODE(lambda t, y, a: -0.1 * y)
        return mj.solve(system, mj.Auto(), [0.0], [0, 80.0], events=[dose]).ys[-1, 0]

    exact = 100 * np.exp(-0.1 * np.array([8, 32, 56])).sum()
    with jax.enable_x64(False):
        assert_close(run(), exact, rtol=1e-3)
    assert_close(run(), exact, rtol=1e-5)


def test_a_result_does_not_change_with_the_arrays_that_were_given():
    """JAX shares the memory of an array that is aligned."""
    room = np.zeros(64)
    ts = room[-room.ctypes.data % 64 // 8 :][:2]
    ts[1] = 1
    solution = mj.solve(DECAY, mj.Auto(), ts[::-1], ts, ts[1:], dense=True)
    ts[1] = 7
    assert_close(solution.evaluate(0.5)[0], np.exp(-0.5), rtol=1e-5)


class Structure(eqx.Module):
    name: frozenset = eqx.field(static=True)


def test_programs_are_let_go_unless_they_come_back(monkeypatch):
    monkeypatch.setattr(compiled, "KEPT", 2)
    traced = []
    double = compiled.compiled(lambda _, x: traced.append(0) or 2 * x)
    for i in (*range(1, 7), 6, 5, 1):
        double(Structure(frozenset([i])), np.ones(1))
    assert len(traced) == 7

    used = [Structure(frozenset([-i])) for i in range(3, 8)]
    for structure in 2 * used:
        double(structure, np.ones(1))
    traced.clear()
    assert all(double(structure, np.ones(1)) == 2 for structure in used) and not traced


@pytest.mark.sweep
def test_memory_levels_off_as_models_are_dropped(monkeypatch):
    def solve_some(powers):
        for n in powers:
            mj.solve(mj.ODE(lambda t, y, n=n: -(y**n)), mj.MPE(), [0.5], [0, 1], dt=0.5)
        gc.collect()
        return len(gc.get_objects())

    counts = [solve_some(range(start, start + 40)) for start in (1, 41, 81)]
    assert counts[2] - counts[1] < 40 * 100


@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_a_flag_times_nan_is_zero_on_every_back_end(backend):
    def slope(t, y):
        return -((y[:, None] > 1).astype(float).reshape(-1) * jnp.sqrt(y - 1))

    with mj.backend(backend):
        assert_close(mj.MPE().step(mj.ODE(slope), 0, [0.5, 2], 2).y, [0.5, 1], rtol=1e-12)
