"""Seeded random programs, against XLA running one member at a time."""

import jax
import jax.numpy as jnp
import pytest

from tests.backends.programs import random_program, weighted_total
from tests.backends.running import assert_same, natively, needs_native, seal, use_width

pytestmark = needs_native


def compare(function, sealed, inputs, axes, **tolerances):
    members = [
        [x if axis is None else x[i] for x, axis in zip(inputs, axes, strict=True)]
        for i in range(len(inputs[-1]))
    ]
    plain = jax.jit(function)
    expected = [plain(*member) for member in members]
    assert_same(natively(sealed, *members[0]), expected[0], **tolerances)
    stacked = jax.tree.map(lambda *xs: jnp.stack(xs), *expected)
    assert_same(natively(jax.vmap(sealed, axes), *inputs), stacked, **tolerances)


@pytest.mark.parametrize("seed", range(150))
@pytest.mark.sample(every=10)
def test_values(seed, monkeypatch):
    use_width(monkeypatch, [8, 4, 2][seed % 3])
    function, inputs, axes = random_program(seed)
    compare(function, seal(function), inputs, axes)


@pytest.mark.parametrize("seed", range(1000, 1060))
@pytest.mark.sample(every=10)
def test_adjoints(seed, monkeypatch):
    use_width(monkeypatch, [8, 4, 2][seed % 3])
    function, inputs, axes = random_program(seed, smooth=True)
    floats = [i for i, x in enumerate(inputs) if x.dtype.kind == "f"]

    def gradient(function):
        return jax.grad(lambda *xs: weighted_total(function(*xs)), floats)

    compare(gradient(function), gradient(seal(function)), inputs, axes, rtol=1e-5, atol=1e-5)
