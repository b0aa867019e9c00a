"""Each linear solver against exact rational arithmetic."""

import functools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg

import mprk_jax as mj
from mprk_jax.backends.lanes import map_members
from mprk_jax.linalg import plan, xla
from mprk_jax.linalg.table import Table
from mprk_jax.systems.graph import flux_graph
from tests.backends.running import seal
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


def planned(y, q, s):
    graph = flux_graph(SIZE, DONORS, RECEIVERS, ())
    return graph.one_way(y, graph.to_fluxes(q), s)


def full(solver):
    place = (RECEIVERS + 1) % (SIZE + 1), (DONORS + 1) % (SIZE + 1)
    return lambda y, q, s: solver(y, jnp.zeros((SIZE + 1, SIZE + 1)).at[place].set(q), s)


SOLVERS = {
    "listed": planned,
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


@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize("method", ["one by one", "by levels", "implicitly", "nested", "tail"])
def test_a_plan_and_its_transpose_agree_with_scipy(method, conservative, monkeypatch):
    rng, size = np.random.default_rng(0), 300
    columns = rng.integers(0, size, 5 * size)
    rows = np.where(
        np.arange(5 * size) < 200, 0, (columns + rng.choice([-17, -1, 1, 17], 5 * size)) % size
    )
    rows, columns, every = rows[rows != columns], columns[rows != columns], np.arange(size)
    amounts, (excess, right, weights) = (
        rng.uniform(0, 50, len(rows)),
        rng.uniform(0.1, 1, (3, size)),
    )
    moves = scipy.sparse.csc_array((amounts, (rows, columns)), (size, size))
    matrix = scipy.sparse.diags_array(excess + moves.sum(axis=0), format="csc") - moves

    if method in ("nested", "tail"):
        monkeypatch.setattr(plan, "max_products", lambda size: 3000)
        monkeypatch.setattr(plan, "products_of_chain", lambda _: 1e99 * (method == "nested"))
    if method == "implicitly":
        monkeypatch.setattr(plan, "max_stepwise_products", lambda size: 0)
    if method == "by levels":
        monkeypatch.setattr(xla, "one_by_one", xla._level_by_level)
    last = (np.full(size, size), -excess) if conservative else (every, matrix.diagonal())
    made = plan.Plan(size, np.r_[rows, last[0]], np.r_[columns, every], conservative)
    assert (made.head is None) == (method == "nested")
    assert (made.blocks is None) == (method not in ("nested", "tail"))

    def weighted(entries, right):
        x = made.factor(entries).solve(right)
        return x @ weights, x

    entries = np.bincount(made.slots, np.r_[-amounts, last[1]])
    (in_entries, in_right), x = jax.jit(jax.grad(weighted, (0, 1), has_aux=True))(entries, right)
    assert_close(x, scipy.sparse.linalg.spsolve(matrix, right), rtol=1e-11)
    adjoint = scipy.sparse.linalg.spsolve(matrix.T, weights)
    assert_close(in_right, adjoint, rtol=1e-11)
    change = conservative * adjoint[made.columns] - np.append(adjoint, 0)[made.rows]
    assert_close(in_entries, change * x[made.columns], atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_no_plan_with_hubs_costs_more_than_a_dense_lu(seed):
    """In blocks, that takes 3/8 of the cube and some padding."""
    rng = np.random.default_rng(seed)
    size = rng.integers(200, 900)
    links = rng.integers(3, 40) * size
    hubs = np.minimum(rng.zipf(rng.uniform(1.1, 2), links) - 1, size - 1)
    ends = rng.integers(0, size, (2, links))
    rows, columns = np.r_[hubs, ends[0], ends[0], :size], np.r_[ends[0], hubs, ends[1], :size]
    made = plan.Plan(size, rows, columns, False)
    listed = len(made.head.factor.left) if made.head else 0
    assert listed + (made.blocks.products if made.blocks else 0) < 0.45 * size**3
    assert made.cost < size**3 / 30


def test_the_fallback_from_lu_stays_a_branch_in_a_batch():
    inputs = np.ones((SIZE, 3)), np.ones((len(DONORS), 3)), np.ones((SIZE, 3))
    program = jax.make_jaxpr(SOLVERS["lu"])(*(x[:, 0] for x in inputs))
    batch = functools.partial(map_members, program, 3, [True] * 3)
    jaxpr = jax.make_jaxpr(batch)(*(x.T for x in inputs)).jaxpr
    branch = [eqn for eqn in equations(jaxpr) if eqn.primitive.name == "cond"][-1]
    assert "scan" in str(branch)
    assert "lu" not in str(branch).split()


@pytest.mark.parametrize("rows", [4, 9, 90])
@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_a_table_is_its_matrix(rows, backend):
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(rows, 12)) * (
        rng.random((rows, 12)) < np.linspace(0, 1, rows)[:, None] ** 2
    )
    table, x = Table(*np.nonzero(matrix), matrix[matrix != 0], matrix.shape), rng.normal(size=12)
    with mj.backend(backend):
        assert_close(jax.jit(seal(table))(x), matrix @ x, atol=1e-14)
