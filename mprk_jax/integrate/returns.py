"""Whether a species grows back from a level that the precision cannot follow.

Pilots take turns to find out. A *holding* pilot keeps each species from dying out, and notes when
one returns by growth that may be owed to this. A *checking* pilot then empties each species that is
so low. One that is back on time all the same was fed by others, and the next holding pilot looks on
from there. One that is late is lost, unless it fell so far that it stays away.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from mprk_jax.core.arrays import by_precision, first_of, select
from mprk_jax.core.types import Flag, Integer, Scalar, Species, State
from mprk_jax.integrate.control import Attempt
from mprk_jax.integrate.ivp import IVP
from mprk_jax.integrate.tolerances import least_error
from mprk_jax.systems.patankar import floor_for, trace_of

LATE = 2.0
"""In e-folds: a return is late if it comes this much after that of a species that was held."""

HELD = 1.01
"""A species within this factor of the level at which it is held has only left it by rounding."""

HOPELESS = 30.0
"""A species stays away if its fall is this many times all the growth that follows. Both are rough
sums, and more so for species that grow through each other."""

SAMPLES = 200
"""That growth is summed over at least this many steps. An empty species would ask for none."""

ROUNDS = 8
"""Each round costs two pilots. After this many, only the last return of a species is checked, and
it must be on time."""


class Depths(NamedTuple):
    """Levels just above the stand-in for zero, from the lowest."""

    held: Scalar
    """A holding pilot lets no species fall below this, to see whether it would ever return."""
    counted: Scalar
    """A seed from here up lowers a floor. From further down, growth shows before `trusted`."""
    followed: Scalar
    """A pilot follows each species down to this."""
    trusted: Scalar
    """A checking pilot empties a species that falls, or is amplified, below this."""
    doubtful: Scalar
    """Growth from below this may be owed to the holding."""
    safe: Scalar
    """A species that passes this has returned."""

    @staticmethod
    def below(top: Scalar) -> "Depths":
        factors = by_precision(
            top, (1e4, 1e7, 1e8, 1e9, 1e20, 1e40), (1e1, 1e3, 1e4, 1e5, 1e7, 1e10)
        )
        least = least_error(top[None])
        return Depths(*(factor * least for factor in factors))

    def is_held(self, y: State) -> Bool[Array, " entries"]:
        return y <= HELD * self.held


class Watch(NamedTuple):
    """What a pilot looks out for: each species' first return after the time `since`."""

    holds: Flag
    since: Species
    wants_last: Flag


class Rise(NamedTuple):
    """How each species grew in one step."""

    e_folds: Species
    is_doubtful: Bool[Array, " n"]
    """It is amplified from a seed in the depths."""


class Returns(NamedTuple):
    """What a pilot saw of the return that it watches for."""

    t: Species
    """If it holds, when a doubtful return is due. If not, when the species was there, or -inf if it
    came late and by doubtful growth. Infinite if there was no return."""
    e_folds: Species
    """Until then: how much further the species would have fallen unheld, or grown if not empty."""
    rate: Species
    """At which these have added up since `updated`. An event may yet cut the last step short."""
    updated: Scalar

    @staticmethod
    def start(y: Species) -> "Returns":
        zeros = jnp.zeros_like(y)
        return Returns(jnp.full_like(y, jnp.inf), zeros, zeros, jnp.zeros((), y.dtype))

    def after(
        self, ivp: IVP, attempt: Attempt, watch: Watch, depths: Depths, rise: Rise
    ) -> "Returns":
        t = attempt.point.t
        summed = self._replace(e_folds=self.e_folds + self.rate * (t - self.updated))
        holding = summed._holding(ivp, attempt, watch, depths, rise)
        checking = summed._checking(ivp, attempt, watch, depths, rise)
        is_open = (self.t == jnp.inf) | (t <= watch.since) | watch.wants_last
        return select(is_open, select(watch.holds, holding, checking), self)._replace(updated=t)

    def _holding(
        self, ivp: IVP, attempt: Attempt, watch: Watch, depths: Depths, rise: Rise
    ) -> "Returns":
        old, new, slope = _ends_and_slope(ivp, attempt)
        t, is_back = attempt.point.t, (old < depths.safe) & (new >= depths.safe)
        due = jnp.minimum(t + attempt.dt * (1 + LATE / rise.e_folds), ivp.stops[-1])
        return self._replace(
            t=jnp.where(is_back & rise.is_doubtful & (t >= watch.since), due, self.t),
            e_folds=jnp.where((is_back & ~rise.is_doubtful) | watch.wants_last, 0, self.e_folds),
            rate=jnp.where(depths.is_held(old), jnp.maximum(-slope, 0) / depths.held, 0),
        )

    def _checking(
        self, ivp: IVP, attempt: Attempt, watch: Watch, depths: Depths, rise: Rise
    ) -> "Returns":
        old, new, slope = _ends_and_slope(ivp, attempt)
        t, size = attempt.point.t, jnp.maximum(old, floor_for(old))
        there = jnp.where(rise.is_doubtful & (t > watch.since), -jnp.inf, t)
        is_fed = (attempt.dt * slope > trace_of(size)) & (new >= depths.trusted)
        return self._replace(
            t=jnp.where(jnp.maximum(old, new) >= depths.safe, there, jnp.inf),
            rate=jnp.where(is_fed | (attempt.t < watch.since), 0, jnp.maximum(slope, 0) / size),
        )

    def excess(self, ivp: IVP, attempt: Attempt, watch: Watch) -> Scalar:
        """The step's size over the longest that can sum the growth of a species that is late."""
        is_late = ~watch.holds & (attempt.t > watch.since) & (self.t == jnp.inf)
        part = (attempt.t - jnp.maximum(attempt.point.t, watch.since)) / (
            ivp.stops[-1] - watch.since
        )
        return SAMPLES * jnp.where(is_late, part, 0).max()


def _ends_and_slope(ivp: IVP, attempt: Attempt) -> tuple[Species, Species, Species]:
    old, new = abs(ivp.species(attempt.point.y)), abs(ivp.species(attempt.y))
    return old, new, ivp.species(ivp.slope(attempt.point))


class Inquiry(NamedTuple):
    """What the pilots so far have shown."""

    is_open: Flag
    holds: Flag
    rounds: Integer
    cleared: Species
    """Up to this time, nothing is in doubt."""
    doubts: Returns
    """What the last holding pilot saw."""
    lost: Integer
    """A species that was late, or -1."""

    @staticmethod
    def start(y: Species) -> "Inquiry":
        yes, zero = jnp.ones((), bool), jnp.int32(0)
        return Inquiry(yes, yes, zero, jnp.full_like(y, -jnp.inf), Returns.start(y), zero - 1)

    @property
    def watch(self) -> Watch:
        since = jnp.where(self.holds, self.cleared, self.doubts.t)
        return Watch(self.holds, since, self.holds & (self.rounds >= ROUNDS))

    def after(self, seen: Returns, saw_all: Flag) -> "Inquiry":
        """Once the next pilot is done. It `saw_all` if it got to the end of the span."""
        no = jnp.zeros((), bool)
        doubting = self._replace(is_open=jnp.any(seen.t < jnp.inf), holds=no, doubts=seen)
        found = select(self.holds, doubting, self._checked(seen, saw_all))
        return select(self.is_open, found, self)

    def _checked(self, seen: Returns, saw_all: Flag) -> "Inquiry":
        due, debt = self.doubts.t, self.doubts.e_folds
        is_late = (due < jnp.inf) & ((seen.t > due) | (seen.t == -jnp.inf))
        stays_away = (seen.t > due) & (debt > HOPELESS * seen.e_folds) & saw_all
        # All that the holding pilot saw after a false return may be false too. It must look again.
        is_first = stays_away & (due == jnp.where(stays_away, due, jnp.inf).min())
        is_cleared = jnp.where(stays_away.any(), is_first, due < jnp.inf)
        is_lost = is_late.any() & ~stays_away.any()
        return self._replace(
            is_open=~is_lost,
            holds=~is_lost,
            rounds=self.rounds + 1,
            cleared=jnp.where(is_cleared, jnp.maximum(due, seen.t), self.cleared),
            lost=jnp.where(is_lost, first_of(is_late), self.lost),
        )
