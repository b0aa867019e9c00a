"""The pattern that is read from a function holds its whole Jacobian."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mprk_jax.tracing.degrees import is_linear
from mprk_jax.tracing.program import Formula
from mprk_jax.tracing.reader import trace
from mprk_jax.tracing.sparsity import colour_columns, jacobian_pattern
from tests.backends.programs import random_rates
from tests.models import each

Y = np.random.default_rng(0).uniform(1, 2, 12)
SOME = np.array([3, 3, 7, 0])


@jax.custom_jvp
def straight_through(x, others):
    return jnp.floor(x)


straight_through.defjvp(lambda xs, dxs: (straight_through(*xs), dxs[0] + dxs[1].sum()))


def program_of(function, y=Y):
    return trace(lambda t, y: function(y), y[0], y).program


@each(
    case={
        "stencil": (lambda y: jnp.roll(y, 1) * y[::-1] + jnp.pad(jnp.diff(y), (1, 0)), True),
        "grid": (lambda y: (y.reshape(3, 4).T * y.reshape(3, 4).sum(0)[:, None]).ravel(), True),
        "gather": (lambda y: jax.nn.softplus(y[SOME]) * jnp.tile(y[:2], 2), True),
        "scatter": (lambda y: jnp.zeros(8).at[SOME].add(y[4:8] ** 2).at[1].add(y[0]), True),
        "entries": (lambda y: jnp.array([y[0] * y[1], jnp.where(y[3] > 0, y[3], 0), 1]), True),
        "product": (lambda y: (y.reshape(3, 4) @ jnp.ones((4, 2))).ravel(), True),
        "turned": (
            lambda y: jax.lax.broadcast_in_dim(y.reshape(3, 4), (4, 3), (1, 0)).ravel(),
            True,
        ),
        "rule": (lambda y: straight_through(y[:2], y[2:]), False),
        "sum": (lambda y: jnp.cumsum(y), False),
        "sort": (lambda y: jnp.sort(y)[:3], False),
        "index": (lambda y: y[jnp.argmax(y)][None], False),
        "loop": (lambda y: jax.lax.fori_loop(0, 2, lambda _, x: jnp.roll(x, 1) * x, y), False),
    }
)
def test_the_pattern_is_never_too_small(case):
    function, tight = case
    pattern = jacobian_pattern(program_of(function))
    found, needed = pattern.toarray(), np.asarray(jax.jacfwd(function)(Y)) != 0
    assert np.all(found >= needed)
    assert not tight or np.array_equal(found, needed)
    colours = colour_columns(pattern)
    assert all(len(set(colours[row])) == row.sum() for row in found)


@pytest.mark.parametrize("seed", range(120))
@pytest.mark.sample(every=15)
def test_the_pattern_of_a_random_program_holds_its_jacobian(seed):
    function, y = random_rates(seed)
    found = jacobian_pattern(program_of(function, y)).toarray()
    # The slope of a scatter of extremes may be NaN where nothing is read.
    assert np.all(found >= (abs(jax.jit(jax.jacfwd(function))(y)) > 0))


def test_a_scatter_that_applies_a_function_is_not_linear():
    assert is_linear(program_of(lambda y: 2 * y.at[0].set(y[1])))
    assert not is_linear(program_of(lambda y: y.at[0].apply(jnp.sin)))


@each(
    function={
        "elementwise": jnp.negative,
        "move": jnp.flip,
        "reduction": lambda y: y.reshape(3, 4).sum(0),
        "scatter": lambda y: y.at[SOME].add(1),
    }
)
def test_an_unknown_parameter_makes_the_pattern_dense(function):
    program = program_of(function)
    assert is_linear(program)
    assert not jacobian_pattern(program).toarray().all()
    last = program.ops[-1]._replace(params=program.ops[-1].params | {"later": 1})
    program = dataclasses.replace(program, formula=Formula([*program.ops[:-1], last], b"", 0))
    assert not is_linear(program)
    assert jacobian_pattern(program).toarray().all()
