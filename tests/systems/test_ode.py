"""`ODE`, free variables, shaped states and labels."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mprk_jax as mj
from tests.models import DECAY, as_dense, assert_close, both_kinds, each

SCHEME = mj.MPRosenbrock()
SPRING = mj.ODE(lambda t, y: [y[1], -y[0], -y[2]], species=["u", "v", "y"], free=["u", "v"])


@both_kinds
@pytest.mark.sample(every=2)
def test_free_variables_change_sign_and_keep_the_order(scheme):
    exact = [np.cos(2), -np.sin(2), np.exp(-2)]
    assert_close(mj.solve(SPRING, scheme, [1, 0, 1], [0, 2]).ys[-1], exact, rtol=1e-4)
    errors = [
        abs(mj.solve(SPRING, scheme, [1, 0, 1], [0, 2], dt=dt).ys[-1] - np.array(exact)).max()
        for dt in (0.04, 0.02)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(scheme.order, abs=0.2)


def _loan(t, y, _):
    return jnp.ones(1)


@each(
    system={
        "sparse": mj.SparsePDS(_loan, [0], [1], free=[0]),
        "dense": as_dense(mj.SparsePDS(_loan, [0], [1]), 2, free=0),
        "network": mj.ReactionNetwork("A -> B", rates=_loan, free=["A"]),
    }
)
def test_a_free_donor_can_be_overdrawn(system):
    assert_close(
        mj.MPRK22().step(system, 0, [-1, 0], 2).dense([0.5, 1]), [[-2, 1], [-3, 2]], rtol=1e-14
    )
    with pytest.raises(ValueError, match=r"y\[1\] is -1"):
        mj.MPE().step(system, 0, [1, -1], 1)


@pytest.mark.sweep
def test_a_shaped_state():
    k = np.arange(1.0, 7).reshape(2, 3)
    solution = mj.solve(
        mj.ODE(lambda t, y, k: -k * y), SCHEME, np.ones((2, 3)), [0, 1], k, dense=True
    )
    assert_close(solution.ys[-1], np.exp(-k), rtol=1e-4)
    assert_close(solution.evaluate([0.5])[0], np.exp(-k / 2), rtol=1e-4)
    ring = mj.SparsePDS(lambda t, y, _: y[0], [0, 1], [2, 3], sink=lambda t, y, _: 0 * y)
    assert_close(mj.MPE().step(ring, 0, [[2, 4], [0, 0]], 1).dense(1), [[1, 2], [1, 2]])


def test_args_as_scipy_spreads_them():
    system = mj.ODE(lambda t, y, a, b: a - b * y)
    assert_close(system.vector_field(0, [1.0], (5, 2)), [3])


def test_labels_are_read_by_name():
    doses = [0], pd.DataFrame({"A": [1.0]})
    solution = mj.solve(DECAY, SCHEME, pd.Series({"B": 0, "A": 1}), [0, 1], 1, doses=doses)
    table = solution.to_dataframe()
    assert table.loc[1.0, "A"] == pytest.approx(2 * np.exp(-1), rel=1e-5)
    assert list(table.columns) == ["A", "B"]
    for labels, message in (({"A": 1}, "no label for B"), ({"A": 1, "B": 0, "C": 0}, "names 'C'")):
        with pytest.raises(ValueError, match=message):
            mj.solve(DECAY, SCHEME, pd.Series(labels), [0, 1], 1)


RATE = {"k": 1.0}


def _reads_a_global(t, y, count):
    return RATE["k"] * count * y[:1] * jnp.ones(count).mean()


def test_a_changed_global_is_seen_and_compiles_nothing(monkeypatch, caplog):
    system = mj.SparsePDS(_reads_a_global, [0], [1])
    mj.solve(system, SCHEME, [1, 0], [0, 1], 1)
    mj.solve(DECAY, SCHEME, [1, 0], [0, 1], 2)
    monkeypatch.setitem(RATE, "k", 2.0)
    with jax.log_compiles():
        ends = [
            mj.solve(system, SCHEME, [1, 0], [0, 1], 1),
            mj.solve(DECAY, SCHEME, [1, 0], [0, 1], 3),
        ]
    assert "Compiling" not in caplog.text
    assert_close([end.ys[-1, 0] for end in ends], np.exp([-2, -3]), rtol=1e-5)


@pytest.mark.sweep
def test_a_dense_solution_can_be_pickled_and_leaks_no_tracer():
    system = mj.SparsePDS(_reads_a_global, [0], [1])
    copy = pickle.loads(pickle.dumps(mj.solve(system, SCHEME, [1, 0], [0, 1], 1, dense=True)))
    assert copy.evaluate(0.5)[0] == pytest.approx(np.exp(-0.5), rel=1e-5)

    def closing(k):
        return mj.solve(
            mj.SparsePDS(lambda t, y, _: k * y[:1], [0], [1]),
            mj.MPE(),
            [1, 0],
            [0, 1],
            dt=1,
            dense=True,
        )

    with jax.checking_leaks():
        assert jax.jit(closing)(1.0).evaluate(1.0)[0] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("function", "args"),
    [
        (lambda t, y, k: -k * y, (3.0,)),
        (lambda t, y, args: -args[0] * y, (3.0,)),
        (lambda t, y, a, b=0: -(a + b) * y, (1.0, 2.0)),
        (lambda t, y, args, scale=1: -scale * sum(args) * y, (1.0, 2.0)),
        (lambda t, y, *args: -(args[0] + args[1]) * y, (1.0, 2.0)),
    ],
)
def test_args_go_whole_or_spread_as_the_function_needs(function, args):
    assert mj.ODE(function).vector_field(0, [2.0], args) == -6


def test_args_that_fit_both_ways_are_refused():
    with pytest.raises(TypeError, match="unclear which is meant"):
        mj.ODE(lambda t, y, a, b=0: -b * y).vector_field(0, [2.0], (1.0, 2.0))


@pytest.mark.parametrize(
    "system",
    [
        mj.ODE(lambda t, y: np.array([-1.0, 1]) + 0 * y, free=True),
        mj.SparsePDS(lambda t, y, _: jnp.ones(1), [0], [1], free=True),
        mj.PDS(lambda t, y, _: np.eye(2, k=-1), free=True),
        mj.ReactionNetwork("A -> B", rates=lambda t, y, _: jnp.ones(1), free=True),
    ],
    ids=lambda x: type(x).__name__,
)
def test_one_flag_frees_every_variable(system):
    assert_close(mj.MPE().step(system, 0, [-1.0, -5], 2).y, [-3, -3], rtol=1e-12)
