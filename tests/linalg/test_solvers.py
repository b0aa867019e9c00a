"""Each linear solver against exact rational arithmetic."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from mprk_jax.linalg.banded import BandedElimination
from mprk_jax.linalg.unrolled import UnrolledElimination

import mprk_jax as mj
from mprk_jax.core.vector import Vec
from mprk_jax.linalg.table import Table
from tests.models import assert_close, equations

SIZE = 7  # As an index, it is the outside.
DONORS = np.array([0, 4, 2, 6, 1, 5, 3, 4, 2, 7, 5])
RECEIVERS = np.array([4, 2, 6, 1, 5, 3, 0, 0, 4, 2, 7])


def exactly(y, amounts, s):
    rows = [[Fraction(i == j) for j in range(SIZE)] + [Fraction(y[i])] for i in range(SIZE)]
    for j, i, amount in zip(DONORS, RECEIVERS, map(Fraction, amounts), strict=True):
        if j == SIZE:
            rows[i][-1] += amount
            continue
        rows[j][j] += amount / Fraction(s[j])
        if i < SIZE:
            rows[i][j] -= amount / Fraction(s[j])
    for k in range(SIZE):
        rows[k] = [x / rows[k][k] for x in rows[k]]
        for i in set(range(SIZE)) - {k}:
            rows[i] = [a - rows[i][k] * b for a, b in zip(rows[i], rows[k], strict=True)]
    return [float(row[-1]) for row in rows]


def planned(kind):
    plan, unrolled = kind(SIZE, DONORS, RECEIVERS), kind is UnrolledElimination
    return lambda *arrays: plan(*(Vec.of(x, unrolled) for x in arrays)).array


def full(solver):
    place = (RECEIVERS + 1) % (SIZE + 1), (DONORS + 1) % (SIZE + 1)
    return lambda y, q, s: solver(y, jnp.zeros((SIZE + 1, SIZE + 1)).at[place].set(q), s)


SOLVERS = {
    "unrolled": planned(UnrolledElimination),
    "banded": planned(BandedElimination),
    "elimination": full(mj.Elimination()),
    "lu": full(mj.LU()),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_every_entry_is_accurate_at_any_stiffness(name):
    rng = np.random.default_rng(0)
    y, s = rng.uniform(0.01, 1, (2, 40, SIZE))
    amounts = 10 ** (np.linspace(0, 20, 40)[:, None] * rng.uniform(-0.2, 1, (40, len(DONORS))))
    expected = list(map(exactly, y, amounts, s))
    result = jax.jit(jax.vmap(SOLVERS[name]))(y, amounts, s)
    assert_close(result, expected, rtol=1e-9 if name == "lu" else 1e-14)


@pytest.mark.parametrize(("size", "width"), [(256, 1), (601, 2), (1000, 3)])
def test_a_band_cut_into_segments(size, width):
    rng = np.random.default_rng(0)
    donors = rng.integers(0, size, 8 * size)
    receivers = np.clip(donors + rng.integers(-width, width + 1, len(donors)), 0, size - 1)
    donors, receivers = donors[donors != receivers], receivers[donors != receivers]
    (y, s), amounts = rng.uniform(0.1, 1, (2, size)), rng.uniform(0, 50, len(donors))
    moves = scipy.sparse.csc_array((amounts / s[donors], (receivers, donors)), (size, size))
    matrix = scipy.sparse.diags_array(1 + moves.sum(axis=0), format="csc") - moves
    plan = BandedElimination(size, donors, receivers)
    solve = jax.jit(lambda *arrays: plan(*(Vec((a,)) for a in arrays)).array)
    x, pull = jax.vjp(solve, y, amounts, s)
    assert_close(x, scipy.sparse.linalg.spsolve(matrix, y), rtol=1e-11)

    weights = rng.normal(size=size)
    adjoint = scipy.sparse.linalg.spsolve(matrix.T, weights)
    in_y, in_amounts, _ = pull(weights)
    assert_close(in_y, adjoint, atol=1e-11)
    assert_close(in_amounts, (adjoint[receivers] - adjoint[donors]) * (x / s)[donors], atol=1e-10)


def test_the_fallback_from_lu_stays_a_branch_under_vmap():
    inputs = np.ones((3, SIZE)), np.ones((3, len(DONORS))), np.ones((3, SIZE))
    jaxpr = jax.make_jaxpr(jax.vmap(SOLVERS["lu"]))(*inputs).jaxpr
    (branch,) = [eqn for eqn in equations(jaxpr) if eqn.primitive.name == "cond"]
    assert "scan" in str(branch)


@pytest.mark.parametrize("unrolled", [False, True])
def test_a_table_is_its_matrix(unrolled):
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(9, 12)) * (rng.random((9, 12)) < np.linspace(0, 1, 9)[:, None] ** 2)
    table, x = Table(*np.nonzero(matrix), matrix[matrix != 0], matrix.shape), rng.normal(size=12)
    product = jax.jit(lambda x: table(Vec.of(x, unrolled)).array)(x)
    assert_close(product, matrix @ x, atol=1e-14)
