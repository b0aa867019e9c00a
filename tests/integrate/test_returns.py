"""A species that falls below what the precision can follow, and then may grow back."""

from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mprk_jax as mj

LEGS = 22
"""Each takes one unit of time, with a source and a growth rate of its own."""


def _rates(t, y, legs):
    source, growth = legs[jnp.searchsorted(np.arange(1.0, LEGS), t, side="right")]
    return jnp.stack([source, jnp.maximum(growth, 0) * y[0], jnp.maximum(-growth, 0) * y[0]])


SYSTEM = mj.ReactionNetwork(["-> X", "X -> 2 X", "X ->"], species=["X", "water"], rates=_rates)


@jax.jit
def _solve(x, legs):
    return mj.solve(SYSTEM, mj.Auto(), jnp.stack([x, 1]), np.arange(LEGS + 1.0), legs, throw=False)


def _padded(legs):
    return np.array(legs + [(0, 0)] * (LEGS - len(legs)), float)


def _exact(x, legs):
    """In decimals, which do not underflow."""
    xs = [Decimal(x)]
    for source, growth in (map(Decimal, leg) for leg in _padded(legs)):
        rest = source / growth if growth else 0
        xs.append((xs[-1] + rest) * growth.exp() - rest if growth else xs[-1] + source)
    return np.array(xs, float)


FILL, FALL, RISE, PLUNGE = (1e-3, 0), (0, -400), (0, 400), (0, -1e6)
SEEDED = (1e-53, 120)

LOST = {
    "there from the start": (1e-3, [(0, 0), FALL, RISE]),
    "filled from nothing": (0, [FILL, FALL, RISE]),
    "from just too low": (0, [FILL, (0, -140), (0, 140)]),
    "from a source that is too weak": (0, [(1e-63, 140)]),
    "before a true return": (1e-3, [FALL, RISE, FALL, SEEDED]),
    "between true returns": (0, [SEEDED, FALL, RISE, FALL, SEEDED]),
    "after many true returns": (0, [SEEDED, FALL] * 10 + [RISE]),
    "before it stays away": (1e-3, [FALL, RISE, PLUNGE, (0, 140)]),
    "after it stayed away": (1e-3, [PLUNGE, (0, 140), FILL, FALL, RISE]),
    "slowly at first": (1e-3, [(0, -1e5), (0, 100), (0, 1e5 - 100)]),
}

FOLLOWED = {
    "seeded": (0, [SEEDED]),
    "seeded, and later filled": (0, [SEEDED, FALL, FILL]),
    "seeded many times": (0, [SEEDED, FALL] * 11),
    "stays away": (1e-3, [PLUNGE, (0, 140)]),
    "stays away until filled": (1e-3, [PLUNGE, (0, 140), FILL]),
}


@pytest.mark.parametrize("name", LOST)
def test_a_return_that_cannot_be_followed_is_a_status(name):
    x, legs = LOST[name]
    assert _solve(float(x), _padded(legs)).status == mj.Status.UNDERFLOW


@pytest.mark.parametrize("name", FOLLOWED)
def test_any_other_is_right(name):
    x, legs = FOLLOWED[name]
    solution, exact = _solve(float(x), _padded(legs)), _exact(x, legs)
    assert solution.success
    np.testing.assert_allclose(solution["X"], exact, rtol=1e-3, atol=1e-6 * exact.max())


@pytest.mark.parametrize("decades", range(58, 68))
def test_a_source_at_the_limit_is_right_or_a_status(decades):
    legs = [(10.0**-decades, decades * np.log(10) / 20)] * 20
    solution = _solve(0.0, _padded(legs))
    if solution.status != mj.Status.UNDERFLOW:
        assert solution["X"][-1] == pytest.approx(_exact(0, legs)[-1], rel=1e-3)
