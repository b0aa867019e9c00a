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
    "there from the start": (1e-3, [(0, 0), FALL, FALL, RISE, RISE]),
    "filled from nothing": (0, [FILL, FALL, FALL, RISE, RISE]),
    "from just too low": (0, [FILL, (0, -640), (0, 640)]),
    "before a true return": (1e-3, [FALL, FALL, RISE, RISE, FALL, SEEDED]),
    "after many true returns": (0, [SEEDED, FALL] * 9 + [FALL, RISE, RISE]),
    "slowly at first": (1e-3, [(0, -1e5), (0, 100), (0, 1e5 - 100)]),
}

FOLLOWED = {
    "from 1e-177": (1e-3, [(0, 0), FALL, RISE]),
    "from 1e-249": (1e-3, [(0, -566), (0, 566)]),
    "filled from nothing": (0, [FILL, FALL, RISE]),
    "from a weak source": (0, [(1e-63, 140)]),
    "between seeded returns": (0, [SEEDED, FALL, RISE, FALL, SEEDED]),
    "before it stays away": (1e-3, [FALL, RISE, PLUNGE, (0, 140)]),
    "after it stayed away": (1e-3, [PLUNGE, (0, 140), FILL, FALL, RISE]),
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


@pytest.mark.parametrize("decades", [58, 62, 66, 150, 245, 255, 265, 275, 290])
def test_a_source_at_the_limit_is_right_or_a_status(decades):
    legs = [(10.0**-decades, decades * np.log(10) / 20)] * 20
    solution = _solve(0.0, _padded(legs))
    if solution.status != mj.Status.UNDERFLOW:
        assert solution["X"][-1] == pytest.approx(_exact(0, legs)[-1], rel=1e-3)


@pytest.mark.sample(every=4)
@pytest.mark.parametrize("scheme", [mj.MPRK43I(), mj.MPRK22(), mj.MPRosenbrock(), mj.MPExplicit()])
def test_no_scheme_steps_over_a_return(scheme):
    system = mj.ODE(lambda t, y, k: jnp.array([jnp.where(t < 1, -k, k) * y[0], 0]))
    for rate in (1e3, 1e5, 1e7):
        solution = mj.solve(system, scheme, [1e-3, 1], [0, 2], rate, throw=False)
        assert not solution.success, rate
