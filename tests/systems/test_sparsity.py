"""The pattern that is read from a function holds its whole Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np

from mprk_jax.systems.sparsity import colour_columns, jacobian_pattern
from mprk_jax.tracing.reader import trace
from tests.models import each

Y = np.random.default_rng(0).uniform(1, 2, 12)
SOME = np.array([3, 3, 7, 0])


@each(
    case={
        "stencil": (lambda y: jnp.roll(y, 1) * y[::-1] + jnp.pad(jnp.diff(y), (1, 0)), True),
        "grid": (lambda y: (y.reshape(3, 4).T * y.reshape(3, 4).sum(0)[:, None]).ravel(), True),
        "gather": (lambda y: jax.nn.softplus(y[SOME]) * jnp.tile(y[:2], 2), True),
        "scatter": (lambda y: jnp.zeros(8).at[SOME].add(y[4:8] ** 2).at[1].add(y[0]), True),
        "entries": (lambda y: jnp.array([y[0] * y[1], jnp.where(y[2] > 0, y[3], 0), 1]), True),
        "product": (lambda y: (y.reshape(3, 4) @ jnp.ones((4, 2))).ravel(), True),
        "sum": (lambda y: jnp.cumsum(y), False),
        "sort": (lambda y: jnp.sort(y)[:3], False),
        "index": (lambda y: y[jnp.argmax(y)][None], False),
        "loop": (lambda y: jax.lax.fori_loop(0, 2, lambda _, x: jnp.roll(x, 1) * x, y), False),
    }
)
def test_the_pattern_is_never_too_small(case):
    function, tight = case
    pattern = jacobian_pattern(trace(lambda t, y: function(y), Y[0], Y).program)
    found, needed = pattern.toarray(), np.asarray(jax.jacfwd(function)(Y)) != 0
    assert np.all(found >= needed)
    assert not tight or np.array_equal(found, needed)
    colours = colour_columns(pattern)
    assert all(len(set(colours[row])) == row.sum() for row in found)
