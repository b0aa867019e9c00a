"""`PDS` and `SparsePDS`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import mprk_jax as mj
from tests.models import DECAY, SWAP, as_dense, assert_close, each, equations, primitives

SCHEME = mj.MPRK43I()


def _difference(t, y, _):
    return y[:1] - y[1:]


UNSIGNED = mj.SparsePDS(_difference, [0], [1])


@each(
    system={
        "sparse": mj.SparsePDS(_difference, [0], [1], signed=True),
        "dense": as_dense(UNSIGNED, 2, linear_solver=mj.Elimination()),
        "network": mj.ReactionNetwork("A -> B", rates=_difference, signed=True),
    }
)
def test_a_negative_flux_flows_the_other_way(system):
    end = mj.solve(system, SCHEME, [0.1, 0.9], [0, 1], rtol=1e-7).ys[-1]
    assert end[0] == pytest.approx(0.445866, abs=1e-6)


@pytest.mark.sweep
def test_an_undeclared_negative_flux_names_the_option():
    with pytest.raises(mj.SolveError, match=r"negative at t = 0: number 0.*signed=True"):
        mj.solve(UNSIGNED, SCHEME, [0.1, 0.9], [0, 1])
    with pytest.raises(mj.SolveError, match="number 1"):
        mj.solve(SWAP, SCHEME, [0.1, 0.9], [0, 1], np.array([1.0, -1]))
    late = mj.SparsePDS(lambda t, y, _: (0.5 - t) * y[:1], [0], [1])
    solution = mj.solve(late, SCHEME, [1, 0], [0, 1], throw=False)
    assert solution.status == mj.Status.NEGATIVE_RATE
    assert solution.t_reached == pytest.approx(0.5, abs=1e-6)


def test_vector_field_with_repeated_pairs_a_diagonal_a_source_and_a_sink():
    system = mj.SparsePDS(
        lambda t, y, k: k * jnp.array([y[0], 2 * y[0], 7.0, t]),
        [0, 0, 1, 1],
        [1, 1, 1, 0],
        source=lambda t, y, k: jnp.array([10.0, 0]),
        sink=lambda t, y, k: y,
    )
    for kind in (system, as_dense(system, 2)):
        assert_close(kind.vector_field(0.5, [1, -3], 2.0), [4, 8], atol=1e-14)


def test_a_constant_sink_never_overdraws():
    system = mj.PDS(lambda t, y, _: jnp.zeros((1, 1)), sink=lambda t, y, _: jnp.ones(1))
    with pytest.warns(mj.OverdrawnWarning):
        ys = mj.solve(system, SCHEME, [0.5], np.linspace(0, 1, 11), dt=0.01).ys
    assert ys.min() >= 0
    assert_close(ys[:, 0], np.maximum(0.5 - np.linspace(0, 1, 11), 0), atol=0.01)


@each(scheme={"MPRK43I": SCHEME, "MPRosenbrock": mj.MPRosenbrock()})
def test_the_fast_path_has_no_scatter_or_lapack_call(scheme):
    p = mj.problems.npzd()

    def member(k):
        return mj.solve(p.system, scheme, p.y0, [0, 5, 10], k, throw=False).ys

    names = set(primitives(jax.vmap(member), np.ones((8, 2))))
    assert "while" in names
    assert not {n for n in names if n.startswith("scatter") or n in ("lu", "triangular_solve")}


def test_a_shuffled_ring_is_poisson_and_forms_no_square_array():
    cells = np.random.default_rng(0).permutation(2000)
    system = mj.SparsePDS(lambda t, y, _: y[cells], cells, np.roll(cells, -1))

    def end(y0):
        return mj.solve(system, SCHEME, y0, [0, 1], dt=0.01).ys[-1]

    y0 = np.zeros(2000)
    y0[cells[0]] = 1
    result = end(y0)
    assert_close(result[cells], np.exp(-1) / scipy.special.factorial(np.arange(2000)), atol=1e-6)
    assert result.min() >= 0
    assert result.sum() == pytest.approx(1, abs=1e-13)
    sizes = [v.aval.size for e in equations(jax.make_jaxpr(end)(y0).jaxpr) for v in e.outvars]
    assert max(sizes) < 20 * 2000


@each(
    build={
        "chain": lambda: mj.problems.diffusion(100_000),
        "column": lambda: mj.problems.water_column(500),
        "grid": lambda: mj.problems.diffusion(64, 2),
    }
)
@pytest.mark.sample(every=3)
def test_large_systems_keep_the_guarantees(build):
    p = build()
    y0 = p.y0 * (np.arange(len(p.y0)) % 3 > 0)
    curve = SCHEME.step(p.system, 0.0, y0, 1e3, p.args).dense([0.3, 1])
    assert curve.min() >= 0
    assert_close(np.sum(curve, axis=1), y0.sum(), rtol=1e-13)


def test_the_program_does_not_grow_with_the_cells():
    def size(cells):
        p = mj.problems.water_column(cells)
        return len(primitives(lambda y: SCHEME.step(p.system, 0.0, y, 1.0, p.args).y, p.y0))

    assert size(5000) <= 1.1 * size(500)


@pytest.mark.sweep
def test_gradient_of_a_large_system_from_zeros():
    p = mj.problems.advection(40)
    weights = np.cos(np.arange(40))

    def value(y0):
        return mj.solve(p.system, SCHEME, y0, [0, 0.1], 1.0, rtol=1e-5).ys[-1] @ weights

    matrix = 40 * (np.roll(np.eye(40), 1, axis=0) - np.eye(40))
    assert_close(jax.grad(value)(p.y0), weights @ scipy.linalg.expm(0.1 * matrix), atol=1e-4)


def test_too_wide_a_pattern_is_refused_at_once():
    donors, receivers = np.random.default_rng(0).integers(0, 40_000, (2, 200_000))
    with pytest.raises(ValueError, match=r"40,000 species.*limit of 200,000,000.*coarser grid"):
        mj.SparsePDS(lambda t, y, _: y[donors], donors, receivers)


def _zeros(*shape):
    return lambda t, y, _: jnp.zeros(shape)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mj.PDS(_zeros(2)), r"`production` must return .*\(2, 2\)"),
        (lambda: mj.PDS(_zeros(2, 2), sink=_zeros(3)), r"`sink` must return .*\(2,\)"),
        (lambda: mj.PDS(np.eye(2)), "`production` must be a function"),
        (lambda: mj.PDS(_zeros(2, 2), linear_solver="lu"), "`linear_solver`"),
        (lambda: mj.PDS(_zeros(2, 2), species=["A", "A"]), "'A' twice"),
        (lambda: mj.PDS(_zeros(2, 2), species=["A"]), "`y0` has 2 entries"),
        (lambda: mj.SparsePDS(_zeros(2), [0], [1]), r"`fluxes` must return .*\(1,\)"),
        (lambda: mj.SparsePDS(_zeros(1), [0], [1, 0]), "one entry a flux"),
        (lambda: mj.SparsePDS(_zeros(1), [0], [2]), "`receivers` holds the index 2"),
        (lambda: mj.SparsePDS(_zeros(1), [-1], [1]), "`donors` must not be negative"),
        (lambda: mj.SparsePDS(_zeros(1), [0.5], [1]), "`donors` must be a list of integers"),
        (lambda: mj.SparsePDS(_zeros(1), ["X"], ["B"], species=DECAY.species), "'X'"),
        (lambda: _zeros(2, 2), r"Wrap a production function as `PDS"),
    ],
)
def test_bad_systems(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mj.solve(build(), SCHEME, [1, 0], [0, 1])
