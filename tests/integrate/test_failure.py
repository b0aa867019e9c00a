import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mprk_jax as mj
from tests.models import DECAY, assert_close

SCHEME = mj.MPRK22()
GOOD = {"system": DECAY, "scheme": SCHEME, "y0": [1, 0], "ts": [0, 1], "args": 1.0}


def solve(**changes):
    return mj.solve(**GOOD | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y0": [1, -1e-12]}, r"y0\[1\] is -1e-12"),
        ({"y0": [np.nan, 0]}, r"y0\[0\] is nan"),
        ({"y0": [[1, 0]]}, "`y0` must be one-dimensional"),
        ({"y0": ["a", "b"]}, "`y0` must be made of numbers"),
        ({"y0": np.float16([1, 0])}, "`y0` must be float32 or float64"),
        ({"ts": [1, 0]}, r"`ts` must be finite and never decreasing, but ts\[1\]"),
        ({"ts": [0, np.inf]}, "`ts` must be finite"),
        ({"ts": [1]}, "`ts` must hold at least 2"),
        ({"dt": 0}, "`dt` must be positive"),
        ({"dt": 0.1, "max_dt": 0.1}, "`dt` or `max_dt`"),
        ({"step_ts": [0.5, 0.2]}, "`step_ts`"),
        ({"rtol": 1e-17}, "`rtol` is 1e-17"),
        ({"rtol": 1e-9, "y0": np.float32([1, 0])}, "float32 needs.*jax_enable_x64"),
        ({"atol": [1, 1, 1]}, "`atol` must be one number or one a species"),
        ({"atol": -1}, "`atol` must be finite and non-negative"),
        ({"max_steps": 0}, "`max_steps`"),
        ({"scheme": mj.MPE()}, "MPE has no error estimate.*`dt`"),
        ({"scheme": mj.SSPMPRK43()}, "SSPMPRK43 has no error estimate"),
        ({"scheme": mj.MPE}, "`scheme` must be a scheme"),
        ({"doses": ([0.5], [1, 0])}, r"`doses` must have shape \(1, 2\)"),
        ({"doses": ([0.5], [[-1, 0]])}, r"`doses\[1\]` must be finite and non-negative"),
        ({"doses": ([-1], [[1, 0]])}, r"at or after ts\[0\]"),
        ({"doses": [(0, {"A": 1}), (1, {"A": 1})]}, r"a pair \(times, amounts\)"),
        ({"breaks": [np.nan]}, "`breaks`"),
        ({"atol": {"X": 1}}, "`atol` names 'X'"),
        ({"ts": [1.7e9, 1.7e9 + 60], "y0": np.float32([1, 0])}, "float32 cannot tell the times"),
        ({"system": mj.SparsePDS(lambda t, y, k: np.cos(y[:1]), [0], [1])}, "`jax.numpy`"),
        ({"system": mj.SparsePDS(lambda t, y, k: y[:1] if t else 0, [0], [1])}, "jnp.where"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**changes)


def test_bad_values_under_vmap_are_statuses_of_their_own_members():
    rows = [
        # y0[1], the end, rtol, k
        (0, 1, 1e-4, 1, mj.Status.SUCCESS),
        (0, 1, 1e-4, 1e6, mj.Status.SUCCESS),
        (0, 1, 1e-4, np.nan, mj.Status.NOT_FINITE),
        (0, 1, 1e-4, -1, mj.Status.NEGATIVE_RATE),
        (-1e-12, 1, 1e-4, 1, mj.Status.BAD_Y0),
        (0, -1, 1e-4, 1, mj.Status.BAD_TS),
        (0, 1, 1e-30, 1, mj.Status.BAD_TOLERANCE),
    ]

    def member(b, end, rtol, k):
        return solve(y0=[1, b], ts=[0, end], rtol=rtol, args=k, throw=False)

    *inputs, statuses = np.array(rows).T
    batch = jax.vmap(member)(*inputs)
    np.testing.assert_array_equal(batch.status, statuses)
    np.testing.assert_array_equal(batch.success, statuses == 0)
    assert np.all(np.isnan(batch.ys[2:, -1]))
    assert not np.any(batch.stats.accepted[2:] + batch.stats.rejected[2:])
    assert "y0[1]" in batch.message[4]
    for i in (0, 1):
        assert_close(batch.ys[i], member(*map(float, rows[i][:4])).ys, rtol=1e-9)


@pytest.mark.sweep
def test_max_steps_reports_the_time_reached():
    p = mj.problems.robertson()
    inputs = p.system, SCHEME, p.y0, [0, 1e-30, 1, 1e11], p.args
    solution = mj.solve(*inputs, max_steps=5, throw=False)
    assert solution.status == mj.Status.MAX_STEPS
    assert sum(solution.stats) == 5
    assert f"{solution.t_reached:g}" in solution.message
    np.testing.assert_array_equal(np.isnan(solution.ys[:, 0]), solution.ts > solution.t_reached)
    with pytest.raises(mj.SolveError, match="`max_steps` was used up"):
        mj.solve(*inputs, max_steps=5)


def test_a_failure_raises_under_jit_vmap_and_grad():
    slopes = jax.jit(jax.vmap(jax.grad(lambda k: solve(args=k, dt=0.1).ys[-1, 0])))
    assert_close(slopes(np.array([1.0, 1.0])), -np.exp(-1), rtol=1e-2)
    with pytest.raises(Exception, match="NaN or infinite"):
        slopes(np.array([1.0, np.nan])).block_until_ready()


@pytest.mark.parametrize("scheme", [mj.MPRK43I(), mj.MPRosenbrock()], ids=["MPRK", "Rosenbrock"])
@pytest.mark.sample(every=2)
def test_a_blow_up_is_a_failure(scheme):
    system = mj.PDS(lambda t, y, _: jnp.zeros((1, 1)), source=lambda t, y, _: y**2)
    solution = mj.solve(system, scheme, [1], [0, 2], rtol=1e-5, throw=False)
    assert solution.status == mj.Status.STEP_TOO_SMALL
    assert solution.t_reached == pytest.approx(1, abs=1e-3)


@pytest.mark.sweep
def test_a_trace_that_vanishes_faster_than_time_resolves_fails_only_a_given_atol():
    p = mj.problems.bertolazzi()
    inputs = p.system, mj.MPRosenbrock(), p.y0, p.t_span, p.args
    expected = mj.analysis.reference_solution(p, p.t_span)
    assert_close(mj.solve(*inputs).ys, expected, rtol=1e-4, atol=1e-9)
    with pytest.raises(mj.SolveError, match="looser `atol`"):
        mj.solve(*inputs, atol=1e-14)
