"""Seeded random programs, against XLA running one member at a time."""

import jax
import numpy as np
import pytest

import mprk_jax as mj
from tests.backends.programs import random_program, weighted_total
from tests.backends.running import assert_same, natively, needs_native, seal, use_width


def one_at_a_time(function, inputs, axes):
    """The first member's inputs, and the results of all."""
    members = [
        [x if axis is None else x[i] for x, axis in zip(inputs, axes, strict=True)]
        for i in range(len(inputs[-1]))
    ]
    plain = jax.jit(function)
    return members[0], jax.tree.map(lambda *xs: np.stack(xs), *(plain(*x) for x in members))


def compare(function, sealed, inputs, axes, **tolerances):
    first, expected = one_at_a_time(function, inputs, axes)
    assert_same(natively(sealed, *first), [x[0] for x in expected], **tolerances)
    assert_same(natively(jax.vmap(sealed, axes), *inputs), expected, **tolerances)


@pytest.mark.parametrize("seed", range(2000, 2080))
@pytest.mark.sample(every=16)
def test_batches_through_xla(seed):
    function, inputs, axes = random_program(seed)
    with mj.backend("xla"):
        found = jax.jit(jax.vmap(seal(function), axes))(*inputs)
    assert_same(found, one_at_a_time(function, inputs, axes)[1])


@needs_native
@pytest.mark.parametrize("seed", range(150))
@pytest.mark.sample(every=10)
def test_values(seed, monkeypatch):
    use_width(monkeypatch, [8, 4, 2][seed % 3])
    function, inputs, axes = random_program(seed)
    compare(function, seal(function), inputs, axes)


@needs_native
@pytest.mark.parametrize("seed", range(1000, 1060))
@pytest.mark.sample(every=10)
def test_adjoints(seed, monkeypatch):
    use_width(monkeypatch, [8, 4, 2][seed % 3])
    function, inputs, axes = random_program(seed, smooth=True)
    floats = [i for i, x in enumerate(inputs) if x.dtype.kind == "f"]

    def gradient(function):
        return jax.grad(lambda *xs: weighted_total(function(*xs)), floats)

    compare(gradient(function), gradient(seal(function)), inputs, axes, rtol=1e-5, atol=1e-5)
