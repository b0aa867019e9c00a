"""The native back end's loops over long lists, against the same sums in NumPy."""

import jax
import numpy as np
import pytest

import mprk_jax as mj
from mprk_jax.linalg import abreast, native
from mprk_jax.linalg.plan import Plan
from mprk_jax.linalg.running import run
from mprk_jax.linalg.table import Table
from tests.backends.running import seal
from tests.models import assert_close


def one_by_one(operations, x, f=None):
    x = x.copy()
    for op, target in enumerate(operations.targets):
        for term in np.flatnonzero(operations.owners == op):
            x[target] -= (x if f is None else f)[operations.left[term]] * x[operations.right[term]]
        if f is None:
            x[target] /= x[operations.divisors[op]]
    return x


@pytest.mark.parametrize("conservative", [False, True])
def test_a_loop_gives_the_bits_of_the_list_written_out(conservative, monkeypatch):
    rng, size = np.random.default_rng(0), 23
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < rng.random((size, 1)) ** 4)
    table = Table(*np.nonzero(matrix), matrix[matrix != 0], matrix.shape)
    rows, columns = np.nonzero(matrix * ~np.eye(size, dtype=bool))
    last = np.full(size, size) if conservative else np.arange(size)
    head = Plan(size, np.r_[rows, last], np.r_[columns, :size], conservative).head
    values, x = -rng.uniform(0.1, 1, (3, head.places)), rng.normal(size=(3, size, 2))
    values[:, head.diagonal], values[:, -2] = 9, 1
    monkeypatch.setattr(abreast, "NEARBY", 16)

    def results(most):
        def member(values, x):
            solved = run(head.substitute, x, values[:, None])
            return run(head.factor, values), solved, table(x), table(x[:, 0])

        monkeypatch.setattr(native, "MAX_WRITTEN_OUT", most)
        with mj.backend("native"):
            alone = jax.jit(seal(member))(values[2], x[2])
            return alone, [y[2] for y in jax.jit(jax.vmap(seal(member)))(values, x)]

    written = results(10**6)[0]
    np.testing.assert_equal(
        *jax.tree.map(np.array, [list(map(list, results(0))), [list(written)] * 2])
    )
    assert_close(written[0], one_by_one(head.factor, values[2]), atol=1e-13)
    assert_close(written[1], one_by_one(head.substitute, x[2], values[2]), atol=1e-12)
    assert_close(written[2], matrix @ x[2], atol=1e-14)
