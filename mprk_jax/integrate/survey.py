"""What a pass learns of each species: how low it can be and still matter.

A species that grows in proportion to itself is *amplified*. Its relative error at the *seed*, the
level that it grew from, is then its relative error at its peak. So its floor must lie below that
seed. A species that is only fed by others forgets its past, and needs no such care.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from mprk_jax.core.types import State
from mprk_jax.integrate.control import Attempt
from mprk_jax.integrate.ivp import IVP
from mprk_jax.integrate.returns import Depths, Returns, Rise, Watch
from mprk_jax.integrate.scales import FLOOR

AMPLIFIED = 3.0
"""The e-folds of growth that feeds on itself, from which the level of its seed matters."""

MAX_GAIN = 1.0
"""One step counts for at most this many. A leap in one step is more likely fed from elsewhere."""

FED = 1e5
"""So is growth by this factor, if fewer than `AMPLIFIED` of its e-folds counted."""

UNDONE = 2.0
"""A run of growth is over once the species falls back to within this factor of its seed."""

MAX_LEAP = 1e9
"""It bounds the factor of one step, so that an empty species has a finite logarithm."""

MARGIN = 10.0
"""A floor lies this far below a seed."""

EARLY = 1e-3
"""A species on its first way up, or one that may cross zero, has its floor at this of its peak."""

FINAL, DEEPEST, GONE = 100.0, 1e-12, 1e-15
"""The floor is at most `FINAL` times the final value, so that this has digits too. But it is at
least `DEEPEST` of the peak, and a final value below `GONE` of the peak is taken for zero."""


class Growth(NamedTuple):
    """Each species' present run of growth."""

    pace: State
    """Its last relative growth rate times the root of the time since a stop. That falls for a
    power of time, as in a species that is fed, and rises for an exponential."""
    gain: State
    """The e-folds at a rising pace since it was at the level `seed`."""
    seed: State
    lowest: State
    """The lowest seed from which it was ever amplified."""

    @property
    def amplified(self) -> Bool[Array, " entries"]:
        return self.gain >= AMPLIFIED

    def after(
        self, old: State, new: State, e_folds: State, pace: State, depths: Depths
    ) -> "Growth":
        seed = jnp.where(self.gain > 0, self.seed, old)
        quickens = (e_folds > 0) & (pace >= self.pace)
        gain = self.gain + jnp.where(quickens, jnp.minimum(e_folds, MAX_GAIN), 0)
        fed = (gain < AMPLIFIED) & (new > FED * seed)
        gain = jnp.where(fed | ((new < UNDONE * seed) & (e_folds < 0)), 0, gain)
        counts = (gain >= AMPLIFIED) & (seed >= depths.counted)
        return Growth(
            pace, gain, seed, jnp.where(counts, jnp.minimum(self.lowest, seed), self.lowest)
        )


class Survey(NamedTuple):
    growth: Growth
    returns: Returns
    misses: State
    """How often of late a pilot could not follow each species."""

    @staticmethod
    def start(ivp: IVP, y: State) -> "Survey":
        zeros, never = jnp.zeros_like(y), jnp.full_like(y, jnp.inf)
        return Survey(Growth(zeros, zeros, abs(y), never), Returns.start(ivp.species(y)), zeros)

    def after(self, ivp: IVP, attempt: Attempt, depths: Depths) -> "Survey":
        old, new, dt = abs(attempt.point.y), abs(attempt.y), attempt.dt
        e_folds = _e_folds(attempt, depths)
        age = attempt.point.t - ivp.window(attempt.point)[0] + dt / 2
        pace = e_folds * (jnp.sqrt(age) / jnp.where(dt > 0, dt, 1))
        return self._replace(growth=self.growth.after(old, new, e_folds, pace, depths))

    def with_returns(self, ivp: IVP, attempt: Attempt, watch: Watch, depths: Depths) -> "Survey":
        """Note the returns in a step that `after` has seen."""
        is_doubtful = self.growth.amplified & (self.growth.seed < depths.doubtful)
        rise = Rise(ivp.species(_e_folds(attempt, depths)), ivp.species(is_doubtful))
        return self._replace(returns=self.returns.after(ivp, attempt, watch, depths, rise))

    def floors(
        self, peak: State, end: State, signed: Bool[Array, " entries"]
    ) -> tuple[State, State]:
        """The early and the late floor of each entry. One that is `signed` may cross zero."""
        final = jnp.clip(FINAL * abs(end), DEEPEST * peak, FLOOR * peak)
        late = jnp.where(
            signed, EARLY * peak, jnp.where(abs(end) > GONE * peak, final, FLOOR * peak)
        )
        below_seed = self.growth.lowest / MARGIN
        early, late = (
            jnp.where(peak > 0, jnp.minimum(x, below_seed), jnp.inf) for x in (EARLY * peak, late)
        )
        return early, late


def _e_folds(attempt: Attempt, depths: Depths) -> State:
    factor = abs(attempt.y) / jnp.maximum(abs(attempt.point.y), depths.held)
    return jnp.log(jnp.clip(factor, 1 / MAX_LEAP, MAX_LEAP))
