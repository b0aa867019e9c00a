"""A shortcut is taken only where it understands the parameters, and their values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching

import mprk_jax as mj
from mprk_jax.backends import parameters
from mprk_jax.backends.lanes import map_members
from mprk_jax.backends.native.folding import folded
from mprk_jax.backends.native.graph import Value
from tests.backends.programs import random_program
from tests.backends.running import assert_same, natively, needs_native, seal
from tests.models import each


def test_a_solve_with_a_broadcast_that_transposes():
    def field(t, y, _):
        index = lax.broadcasted_iota(int, (2, 3), 1)
        return -y * lax.broadcast_in_dim(index, (3, 2), (1, 0)).ravel() / 10

    end = mj.solve(mj.ODE(field), mj.Auto(), jnp.ones(6), [0, 1]).ys[-1]
    np.testing.assert_allclose(end, np.exp(-np.array([0, 0, 0.1, 0.1, 0.2, 0.2])), rtol=1e-3)


@needs_native
@pytest.mark.parametrize("shape", [(2, 3), (4, 5)])
def test_a_broadcast_transposes_what_is_known_and_what_is_not(shape):
    x = np.arange(np.prod(shape)).reshape(shape)

    def turned(given):
        return [lax.broadcast_in_dim(y, (shape[1], 2, shape[0]), (2, 0)) for y in (given, x)]

    assert_same(natively(seal(turned), x), [np.stack([x.T, x.T], 1)] * 2)


@pytest.mark.parametrize("name", ["add", "max"])
def test_nothing_is_folded_with_an_unknown_parameter(name):
    zero = Value((), np.dtype(int), known=np.zeros((), int))
    assert folded(name, [zero, zero], zero, {}) is not None
    assert folded(name, [zero, zero], zero, {"later": 1}) is None


@pytest.mark.parametrize("name", ["neg", "rev", "transpose", "jit", "scan"])
def test_a_batch_with_an_unknown_parameter_is_left_to_vmap(name):
    later = Primitive(name)
    later.def_impl(lambda x, *, shift: jnp.roll(x, shift))
    later.def_abstract_eval(lambda x, *, shift: x)
    batching.primitive_batchers[later] = lambda xs, axes, *, shift: (
        jnp.roll(xs[0], shift, 1 - axes[0]),
        axes[0],
    )
    x = np.arange(6.0).reshape(2, 3)
    program = jax.make_jaxpr(lambda x: later.bind(x, shift=1))(x[0])
    assert_same(map_members(program, 2, [True], x), [np.roll(x, 1, 1)])


def written(x, start):
    return lax.dynamic_update_slice(x, -x[:2], [start], allow_negative_indices=False)


def grown(x, start):
    return jax.vmap(lambda y: lax.while_loop(lambda z: z < 900, lambda z: 2 * z + 1, y))(x + start)


@each(
    case={
        "a start below zero": (written, np.array([-1, 2, 400])),
        "more members than the index counts": (written, np.arange(300).astype("u1")),
        "more rows than the index counts": (
            lambda x, start: lax.dynamic_slice(x, [start], [2]),
            np.array([3, 200], "u1"),
        ),
        "a loop with a test for each entry": (grown, np.array([0, 500])),
    }
)
def test_batches_through_xla_at_their_edges(case):
    function, starts = case
    x = np.arange(300.0) + np.arange(len(starts))[:, None]
    with mj.backend("xla"):
        assert_same(jax.jit(jax.vmap(seal(function)))(x, starts), jax.vmap(function)(x, starts))


@pytest.mark.parametrize("name", ["xla", "auto"])
@pytest.mark.sample(every=2)
def test_the_shortcuts_know_the_parameters_of_this_jax(name, monkeypatch):
    """The plain way is right, so no other test would notice that it is taken."""
    missed, unlisted = set(), parameters.unlisted

    def noting(name, *lists):
        missed.update((name, key) for key in unlisted(name, *lists))
        return unlisted(name, *lists)

    def end(k):
        system = mj.ODE(lambda t, y, k: -k * jax.nn.softplus(jnp.roll(y, 1)) * y.sum())
        return mj.solve(system, mj.MPRosenbrock(), [1, 1], [0, 1], k, atol=1e-6).ys.sum()

    monkeypatch.setattr(parameters, "unlisted", noting)
    with mj.backend(name):
        jax.jit(jax.vmap(jax.grad(end))).lower(np.ones(2))
        for function, inputs, axes in map(random_program, range(3)):
            jax.jit(jax.vmap(seal(function), axes)).lower(*inputs)
    assert not missed
