"""The search for the first hit in a step, on conditions whose roots are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mprk_jax.events.roots import find_root
from mprk_jax.tracing.switches import Margins


@jax.jit
def _first_root(roots):
    def conditions(t):
        return Margins(jnp.prod(roots - t, axis=1), jnp.zeros(len(roots)))

    start, timed = jnp.zeros(()), np.ones(len(roots), bool)
    return find_root(conditions, conditions(start), jnp.zeros(len(roots)), timed, start, start + 1)


@pytest.mark.parametrize("width", [0.5, 1e-2, 1e-4])
def test_the_first_of_any_roots_is_found_however_close(width):
    random = np.random.default_rng(0)
    for _ in range(100):
        roots = random.uniform(0.05, 0.45, (2, 1)) + width * random.random((2, 4))
        t, crossing = _first_root(roots)
        assert t == pytest.approx(roots.min(), abs=1e-12)
        assert crossing.hit[roots.min(axis=1).argmin()]


def test_no_root_leaves_the_step_whole():
    t, crossing = _first_root(np.array([[1.001, 1.002, 3, 4], [-1, -1e-3, 2, 5]]))
    assert t == 1 and not crossing.hit.any()
