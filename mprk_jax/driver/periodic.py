"""The state that a period repeats, by Newton's method on the map over one period.

With `M` the map's Jacobian and `r` its residual, a step is `(1 + M + ... + M^(N-1)) r`: what `N`
more periods would do if the map were linear. As `N` grows that is Newton's step. But it keeps the
conserved totals, which make Newton's matrix singular, and it is not drawn to a rest that repels.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mprk_jax.core.arrays import by_precision, select
from mprk_jax.core.types import Flag, Integer, Scalar, Species

Matrix = Float[Array, "n n"]

MAX_ITERATIONS = 200

MAX_DOUBLINGS = 34, 13
"""Of `N`, in float64 and float32. Any more would make drift of the rounding in a total."""

NOISE = 100
"""A residual of fewer units in the last place than this is not followed further."""

TRUSTED = 0.25
"""A step stands if the map's curvature moves its end by less than this part of its length."""

BOLDER, WARIER = 3, 2
"""The doublings that are added after a step that stands, and taken off after one that does not."""

TOLERANCE, STALLED = 100, 1e-4
"""The search ends at a step of so many `rtol`; or at one of up to this, if steps stop shrinking."""

FLOOR = 1e-6
"""Below this part of its peak, a species' error is absolute."""


class Linearised(NamedTuple):
    """A period from `y`: where it ends, the Jacobian of that, and the peaks on the way."""

    y: Species
    end: Species
    jacobian: Matrix
    peak: Species

    @property
    def level(self) -> Species:
        least = jnp.finfo(self.y.dtype).tiny ** 0.5
        return jnp.maximum(abs(self.y), abs(self.end)) + FLOOR * self.peak + least


class Leap(NamedTuple):
    """The sum of the first `2 ** doublings` powers of the Jacobian, and the next power."""

    doublings: Integer
    total: Matrix
    power: Matrix


def leap(at: Linearised, most: Integer | int, allows: Callable[[Species], Flag]) -> Leap:
    """The longest whose end it `allows`, unless the residual is gone sooner."""
    residual, noise = at.end - at.y, NOISE * jnp.finfo(at.y.dtype).eps * at.level

    def double(carry: tuple[Leap, Flag]) -> tuple[Leap, Flag]:
        doublings, total, power = old = carry[0]
        new = Leap(doublings + 1, total + power @ total, power @ power)
        works = allows(at.y + new.total @ residual) & jnp.isfinite(new.power).all()
        return select(works, new, old), works

    def goes_on(carry: tuple[Leap, Flag]) -> Flag:
        return carry[1] & (carry[0].doublings < most) & any_left(carry[0])

    def any_left(leap: Leap) -> Flag:
        return jnp.any(abs(leap.power @ residual) > noise)

    # A direction in which the state is empty and stays so may repel, and must not overflow.
    jacobian = jnp.where(((at.y == 0) & (at.end == 0))[None], 0, at.jacobian)
    first = Leap(jnp.int32(0), jnp.eye(len(at.y), dtype=at.y.dtype), jacobian)
    return jax.lax.while_loop(goes_on, double, (first, jnp.ones((), bool)))[0]


def longest_leap(at: Linearised) -> Leap:
    return leap(at, by_precision(at.y, *MAX_DOUBLINGS), lambda y: jnp.isfinite(y).all())


class _Search(NamedTuple):
    here: Linearised
    leap: Leap
    trial: Species
    distance: Scalar
    """From `here` to the rest, if the map were linear."""
    iterations: Integer
    found: Flag


def find_repeated(
    linearise: Callable[[Species], Linearised],
    y: Species,
    free: Bool[Array, " n"],
    rtol: Scalar,
) -> tuple[Linearised, Flag]:
    """The last period that was tried, and whether it repeats. One that fails must end in NaN."""

    def iterate(old: _Search) -> _Search:
        new = linearise(old.trial)
        new = new._replace(peak=jnp.maximum(new.peak, old.here.peak))
        expected = old.leap.power @ (old.here.end - old.here.y)
        level = jnp.maximum(old.here.level, new.level)
        surprise = abs(old.leap.total @ (new.end - new.y - expected) / level).max()
        length = abs((new.y - old.here.y) / level).max()
        is_finite = jnp.isfinite(new.end).all() & jnp.isfinite(new.jacobian).all()
        is_plain = old.leap.doublings == 0
        stands = is_plain | (is_finite & (surprise <= jnp.maximum(TRUSTED * length, STALLED)))
        here = select(stands, new, old.here)

        residual, whole = here.end - here.y, longest_leap(here)
        distance = abs(whole.total @ residual / here.level).max()
        stalled = stands & (distance <= STALLED) & (distance > old.distance / 2)
        found = (distance <= TOLERANCE * rtol) | stalled
        found &= jnp.isfinite(here.jacobian).all() & _does_not_repel(here, whole)

        def allows(y: Species) -> Flag:
            return jnp.all(jnp.where(free, abs(y), y + STALLED * here.level) >= 0)

        most = old.leap.doublings + jnp.where(stands, BOLDER, -WARIER).astype(jnp.int32)
        step = leap(here, jnp.minimum(most, by_precision(y, *MAX_DOUBLINGS)), allows)
        trial = jnp.where(step.doublings > 0, here.y + step.total @ residual, here.end)
        trial = jnp.where(free | (trial > 0), trial, FLOOR * here.y)  # Only a guess, not a result.
        return _Search(here, step, trial, distance, old.iterations + 1, found)

    def goes_on(search: _Search) -> Flag:
        return (
            ~search.found & (search.iterations < MAX_ITERATIONS) & jnp.isfinite(search.trial).all()
        )

    identity, zero = jnp.eye(len(y), dtype=y.dtype), jnp.int32(0)
    unknown = Linearised(y, y, identity, abs(y)), Leap(zero, identity, identity)
    first = _Search(*unknown, y, jnp.full_like(rtol, jnp.inf), zero, jnp.zeros((), bool))
    last = jax.lax.while_loop(goes_on, iterate, first)
    return last.here, last.found


def _does_not_repel(at: Linearised, whole: Leap) -> Flag:
    """A trace that grows is no rest, however small it still is."""
    left = abs(whole.power @ (at.end - at.y))
    return jnp.all(left <= jnp.maximum(abs(at.end - at.y), STALLED * FLOOR * at.level))
