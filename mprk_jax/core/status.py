"""How a solve ended, and the error and the warnings that say so."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from mprk_jax.core.arrays import first_of, select
from mprk_jax.core.types import Flag, Integer, Scalar


class Status(enum.IntEnum):
    """The values of `Solution.status`."""

    SUCCESS = 0
    MAX_STEPS = 1
    STEP_TOO_SMALL = 2
    NOT_FINITE = 3
    NEGATIVE_RATE = 4
    BAD_Y0 = 5
    BAD_TS = 6
    BAD_STEP = 7
    BAD_TOLERANCE = 8
    BAD_DOSES = 9
    OUTSIDE_SPAN = 10
    UNDERFLOW = 11
    INACCURATE = 12
    OVERDRAWN = 13
    TOO_MANY_EVENTS = 14
    BAD_UPDATE = 15
    SLIDING = 16
    NO_STEADY_STATE = 17
    LOW_PRECISION = 18
    TOO_MANY_PENDING = 19
    RANDOM_ORDER = 20
    NO_PERIODIC_STATE = 21
    BAD_DELAY = 22

    def where(self, flag: Flag, otherwise: "Integer | Status") -> Integer:
        """This status if `flag` holds."""
        return jnp.where(flag, np.int32(self), jnp.asarray(otherwise, np.int32))


_MESSAGES = {
    Status.SUCCESS: "The solve reached t = {t:g}.",
    Status.MAX_STEPS: "`max_steps` was used up at t = {t:g}. Raise it, loosen `rtol` or "
    "`atol`, or, for a stiff problem, use Auto() or MPRosenbrock().",
    Status.STEP_TOO_SMALL: "The step fell below the resolution of time at t = {t:g}. The "
    "solution may blow up there, or need float64 or a looser `atol`.",
    Status.NOT_FINITE: "A rate or the state became NaN or infinite at t = {t:g}. Check "
    "`args` and the rate functions there. In a SparsePDS or a ReactionNetwork, a rate that "
    "can be negative needs `signed=True`.",
    Status.NEGATIVE_RATE: "A rate is negative at t = {t:g}: number {entry}, counting from 0 "
    "through the fluxes or reactions, then the sources, then the sinks. A sink that removes "
    "mass is positive. If the rate should flow the other way, build the system with "
    "`signed=True`.",
    Status.BAD_Y0: "`y0` must be finite and non-negative, but y0[{entry}] is not.",
    Status.BAD_TS: "`ts` must be finite and must not decrease, and `breaks` must not be NaN.",
    Status.BAD_STEP: "`dt` and `max_dt` must be positive, and `step_ts` must not decrease.",
    Status.BAD_TOLERANCE: "`rtol` must be within the reach of the precision, and `atol` "
    "finite and non-negative.",
    Status.BAD_DOSES: "`doses` must have finite, non-negative amounts, and no time before ts[0]. "
    "Only a dose of nothing may have the time NaN.",
    Status.OUTSIDE_SPAN: "`evaluate` was given t = {t:g}, which is outside the span solved.",
    Status.UNDERFLOW: "Species {name} falls too far below the largest to be followed, and then "
    "grows back, so its return cannot be timed. Give it a small source, or follow its logarithm "
    "as a `free` variable.",
    Status.INACCURATE: "Species {name} is off by far more than `rtol`, as a second solve shows. "
    "The system may be chaotic, or need a higher `max_steps`. On a stiff nonlinear system the "
    "error estimate of a classical scheme is blind: use Auto() or MPRosenbrock().",
    Status.OVERDRAWN: "At t = {t:g} the equations take from species {name} although it is "
    "empty, and would make it negative. Make each rate vanish with its donor, or list the "
    "variable in `free`.",
    Status.TOO_MANY_EVENTS: "Events pile up without end at t = {t:g}, lastly number {entry}. "
    "Make its update leave the condition clearly, or add one that ends the solve.",
    Status.BAD_UPDATE: "At t = {t:g} the update of an event left species {name} negative or not "
    "finite.",
    Status.SLIDING: "At t = {t:g} the state slides along a switch in the rates: each side drives "
    "it back to the other. Smooth the switch, as with a steep `jax.nn.sigmoid`, or give `dt`.",
    Status.NO_STEADY_STATE: "The state had not come to rest by t = {t:g}. It may oscillate or grow "
    "without bound; if it only settles slowly, raise `max_steps`.",
    Status.LOW_PRECISION: "The precision is too low to get species {name} right. If the rates "
    "switch at times that lie close together, count time from a nearer origin.",
    Status.TOO_MANY_PENDING: "At t = {t:g} more events are pending than the limit, which is 128 "
    "delayed ones and two for each event of the model.",
    Status.BAD_DELAY: "At t = {t:g} an event is triggered whose delay is negative or NaN.",
    Status.RANDOM_ORDER: "At t = {t:g} events of equal priority are due, and their order matters. "
    "Random event order is not supported: give them different priorities.",
    Status.NO_PERIODIC_STATE: "No state was found that the period repeats. More may come in than "
    "can leave, the system may keep a rhythm of its own, or its end may depend on a slow path.",
}


_OF_INPUTS = {Status.SUCCESS, *range(Status.BAD_Y0, Status.OUTSIDE_SPAN + 1)}
"""Any other status may be owed to the precision."""


class SolveError(RuntimeError):
    """A solve failed. Under `jit`, JAX wraps it in an error of its own with the same text."""


class AccuracyWarning(UserWarning):
    """The solution is far less accurate than `rtol` asks."""


class OverdrawnWarning(UserWarning):
    """The equations would take a species below zero. It stays at zero."""


class DoseWarning(UserWarning):
    """A dose lies after the last output time, and has no effect."""


class Failure(NamedTuple):
    """A status, which may be `SUCCESS`, and the species or the event that its message names."""

    status: Integer
    entry: Integer

    @staticmethod
    def none() -> "Failure":
        return Failure(jnp.int32(Status.SUCCESS), jnp.int32(0))

    @staticmethod
    def where(status: Status, flags: Bool[Array, " count"]) -> "Failure":
        """This status if any of the `flags` is set, and the first that is."""
        return Failure(status.where(flags.any(), Status.SUCCESS), first_of(flags.ravel()))

    def otherwise(self, other: "Failure") -> "Failure":
        return select(self.status == Status.SUCCESS, other, self)


class Outcome(NamedTuple):
    """A status, with the time and the species or rate that its message may name."""

    status: Integer
    t: Scalar
    entry: Integer

    @property
    def success(self) -> Flag:
        return self.status == Status.SUCCESS

    @property
    def has_numbers(self) -> Flag:
        """Whether the result is whole, even if it is not accurate."""
        return self.success | (self.status == Status.INACCURATE)

    def unless_overdrawn(self, overdrawn: Bool[Array, " n"]) -> "Outcome":
        blamed = Outcome(jnp.int32(Status.OVERDRAWN), self.t, first_of(overdrawn))
        return select(overdrawn.any(), blamed, self)

    def describe(self, species: tuple[str, ...] | None = None) -> str:
        text, entry = _MESSAGES[Status(int(self.status))], int(self.entry)
        if self.t.dtype == np.float32 and int(self.status) not in _OF_INPUTS:
            text += " This solve is in float32, and may need float64."
        return text.format(t=float(self.t), entry=entry, name=name_of(entry, species))


def name_of(entry: int, species: tuple[str, ...] | None) -> str:
    return repr(species[entry]) if species and 0 <= entry < len(species) else str(entry)
