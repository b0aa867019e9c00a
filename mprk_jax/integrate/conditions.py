"""All that a step watches for a change of sign.

In order: the conditions of the events; the time until their agenda is due; and the margins of the
switches in those conditions, and then in the rates.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from mprk_jax.core.arrays import resolution
from mprk_jax.core.types import Scalar, Species, State
from mprk_jax.integrate.brackets import NARROWEST, Values
from mprk_jax.integrate.ivp import IVP, Point
from mprk_jax.systems.flow import Flow
from mprk_jax.systems.laws import TracedLaw
from mprk_jax.tracing.switches import Held, Margins, margins_of_state

Marks = Bool[np.ndarray, " conditions"]

TOUCH = 4 * NARROWEST
"""A condition on time alone is zero if it would double within so many resolutions of time."""


class Kinds(NamedTuple):
    directions: Int[np.ndarray, " conditions"]
    of_event: Marks
    banded: Marks
    """Events that may be on their root, with a sign that means nothing."""
    of_time_alone: Marks
    timed: Marks
    """Those that must be found to the last bit of time."""


class Conditions(NamedTuple):
    """They are smooth during the step from `point`, as all switches are held as they are there."""

    ivp: IVP
    point: Point
    flow: Flow
    held: Held | None

    @staticmethod
    def of(ivp: IVP, point: Point) -> "Conditions":
        held = None
        if ivp.events is not None and ivp.events.has_switches:
            held = Held.at(ivp.events.condition, ivp.switching_time(point.t), ivp.species(point.y))
        return Conditions(ivp, point, ivp.flow(point), held)

    @property
    def kinds(self) -> Kinds:
        events, law = self.ivp.events, self.flow.law
        programs = [] if self.held is None else [self.held.function.program]
        programs += [law.structure] if isinstance(law, TracedLaw) else []
        timers = np.ones(int(events is not None and events.agenda is not None), bool)
        timed = np.concatenate([timers, *(~margins_of_state(program) for program in programs)])
        none = np.zeros_like(timed)
        margins = Kinds(np.full(len(timed), -1), none, none, none, timed)
        if events is None:
            return margins
        banded, (of_time, of_state) = ~events.triggers, events.dependence
        directions, every = np.array(events.directions) * banded, np.ones_like(banded)
        own = Kinds(directions, every, banded, banded & ~of_state, of_time)
        return Kinds(*map(np.concatenate, zip(own, margins, strict=True)))

    def __call__(self, t: Scalar, y: State, exactly: bool = False) -> Margins:
        """Unless `exactly`, one that touches zero to within rounding is zero."""
        ivp, log, parts = self.ivp, self.point.log, []
        time, species = ivp.origin + t, ivp.species(y)
        if log is not None:
            values = self._of_events(time, species)
            values = values if exactly else self._with_touches(values, time)
            if log.memory is not None:
                wait = log.memory[:1] - time
                values = jnp.concatenate([values, jnp.where(wait < jnp.inf, wait, 1)])
            parts.append(Margins(values, jnp.zeros_like(values)))
        if self.held is not None:
            parts.append(self.held.margins(ivp.switching_time(t), species))
        if isinstance(self.flow.law, TracedLaw) and self.flow.law.modes is not None:
            parts.append(self.flow.law.margins(ivp.switching_time(t), self.flow.lift(y)))
        return Margins.joined(parts)

    def _of_events(self, time: Scalar, y: Species) -> Values:
        assert self.ivp.events is not None
        true = self.ivp.events.conditions(time, y)
        if self.held is None:
            return true
        held = jnp.stack(self.held(time, y))
        return jnp.where(self.ivp.events.triggers | ~jnp.isfinite(held), true, held)

    def _with_touches(self, values: Values, time: Scalar) -> Values:
        alone = self.kinds.of_time_alone[: len(values)]
        if not alone.any():
            return values
        grain = resolution(jnp.maximum(abs(time), time - self.ivp.origin))
        later = self._of_events(time + TOUCH * grain, self.ivp.species(self.point.y))
        return jnp.where(alone & (jnp.sign(values) * later > 2 * abs(values)), 0, values)


def rate_margins(ivp: IVP) -> int:
    law = ivp.equations.law
    return len(margins_of_state(law.structure)) if isinstance(law, TracedLaw) else 0


def jump_in_slope(ivp: IVP, point: Point, end: Point) -> Species:
    """What the switches that flip at the `end` of a step from `point` do to the slope there."""
    return ivp.species(ivp.slope(end) - ivp.flow(point).slope(end.t, end.y))
