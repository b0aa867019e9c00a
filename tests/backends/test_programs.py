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
def test_batches_through_xla(seed, monkeypatch):
    if seed % 3:  # As on a GPU.
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda *xs, cpu, default: default(*xs))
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


@needs_native
@pytest.mark.parametrize("shape", [(9, 40, 5), (13, 7, 70), (35, 16, 33), (2, 300, 8)])
def test_tiled_products_reach_every_entry(shape):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(3, *shape[:2])), rng.normal(size=shape[1:])

    def products(b, a):
        return [a @ b, b.T @ a.T, jax.numpy.einsum("kij,kjl->kil", a[None], b[None])]

    compare(products, seal(products), (b, a), (None, 0), atol=1e-12)


@needs_native
@pytest.mark.parametrize("size", [9, 70])
def test_the_cotangents_of_weights_add_up_through_branches_and_loops(size):
    rng = np.random.default_rng(0)
    weights, xs = rng.normal(size=(size, size)) / size, rng.normal(size=(5, size))

    def loss(weights, x):
        def layer(x, _):
            x = jax.lax.cond(x[0] > 0, lambda: jax.numpy.tanh(weights @ x) - x, lambda: 1 - x)
            return x + weights.T @ x, x.sum()

        def deep():
            return jax.lax.scan(layer, weights @ x, length=9)[1].sum()

        return jax.lax.cond(x[1] > 0, deep, x.sum) + (weights @ x)[0] + deep()

    def gradient(weights, x):
        return [jax.grad(loss)(weights, x)]

    compare(gradient, seal(gradient), (weights, xs), (None, 0), atol=1e-11)


@needs_native
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (2, 5), (2, 40, 7)])
def test_decompositions_are_lapacks(shape, dtype):
    matrices = np.random.default_rng(0).normal(size=(5, *shape)).astype(dtype)

    def parts(x):
        linalg, first = jax.numpy.linalg, x.ravel()[0]
        left, sizes, right = linalg.svd(x, full_matrices=False)
        values, vectors = linalg.eigh(x.mT @ x + np.diag(np.arange(shape[-1], dtype=dtype)))
        found = [left * sizes[..., None, :] @ right, sizes, values, abs(vectors)]
        found += linalg.qr(x, mode="raw")
        return jax.lax.cond(first > 0, lambda: found, lambda: [-y for y in found])

    compare(parts, seal(parts), (matrices,), (0,), atol=1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    "part",
    [
        lambda linalg, x: linalg.svd(x, full_matrices=False)[1],
        lambda linalg, x: linalg.eigh(x.T @ x)[0],
        lambda linalg, x: linalg.qr(x, mode="raw")[1],
    ],
    ids=["svd", "eigh", "qr"],
)
def test_a_matrix_that_is_not_finite_gives_nan_and_spares_the_others(part):
    matrices = np.random.default_rng(0).normal(size=(4, 5, 3))
    matrices[1, 0, 0], matrices[2, 3, 1] = np.inf, np.nan
    found = natively(jax.vmap(seal(lambda x: part(jax.numpy.linalg, x))), matrices)
    assert np.isnan(found[1:3]).all()
    assert np.allclose(found[::3], [part(np.linalg, x) for x in matrices[::3]])
