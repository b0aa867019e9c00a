"""The events of a model at work: triggers are watched, and what they set off waits in a queue.

A round notes which triggers have changed, and then carries out the first event that is due.
"""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mprk_jax.core.arrays import first_of, pick, resolution
from mprk_jax.core.status import Status
from mprk_jax.core.types import Flag, Integer, Scalar, Species
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.coefficients import Coefficients
from mprk_jax.formulae.expression import ONE, ZERO, Expression, apply, number, symbol
from mprk_jax.formulae.program import Program
from mprk_jax.models.equations import Equations
from mprk_jax.models.events import Definition, follows_time, meetings

if TYPE_CHECKING:
    from mprk_jax.models.dynamics import Arguments

MAX_DELAYED = 128
"""The places in the queue for delayed events. Besides them there are two for each event."""

NEAR = 1e-6
"""Two sides have met, and not jumped past each other, if they are within this part of their gap's
last value, or within its square of the widest."""


class Queue(NamedTuple):
    """The memory of the events. A free place is never due."""

    next_due: Scalar
    serial: Integer
    was: Bool[Array, " events"]
    """Each trigger, when it was last looked at."""
    gaps: Float[Array, " meetings"]
    """Likewise the difference of the two sides of each `==`."""
    widest: Float[Array, " meetings"]
    meeting: Bool[Array, " meetings"]
    due: Float[Array, " places"]
    event: Int[Array, " places"]
    order: Int[Array, " places"]
    values: Float[Array, "places width"]


class Schedule:
    """The functions of an `Agenda`, for the `Arguments` of a model."""

    def __init__(
        self, events: Sequence[Definition], equations: Equations, coefficients: Coefficients
    ) -> None:
        def program(roots: Sequence[Expression]) -> Program:
            return Program(coefficients.extract(roots, exact=True))

        moved = {name for flux in equations.fluxes for name in flux.changes}
        flowing = {ex.entry("y", i) for i, name in enumerate(equations.states) if name in moved}
        tests = list(dict.fromkeys(x for e in events for x in meetings(e.trigger, flowing)))
        lasting = ex.replace(
            [x.trigger for x in events], {x: number(x.operation == "not_equal") for x in tests}
        )
        passes = [apply("greater_equal", *test.operands) for test in tests]
        self.events, self._watched = events, program([*lasting, *passes])

        gaps = [test.operands[0] - test.operands[1] for test in tests]
        self._gaps, self._timed = (
            program(gaps),
            np.array([any(map(follows_time, ex.nodes([x]))) for x in gaps], bool),
        )
        met = {test: apply(test.operation, ex.entry("met", i), ONE) for i, test in enumerate(tests)}
        self._triggers = program(ex.replace([x.trigger for x in events], met))
        self._starts_true = program([x.starts_true for x in events])
        self._delays = program([x.delay for x in events])
        self._priorities = program([x.priority or number(-np.inf) for x in events])
        self._width = max(1, *(len(x.assignments) for x in events))
        rows = ([*x.assignments.values(), *[ZERO] * self._width][: self._width] for x in events)
        self._values = program([value for row in rows for value in row])
        self._columns = np.full((len(events), len(equations.states)), -1, np.int32)
        for row, event in zip(self._columns, events, strict=True):
            row[list(event.assignments)] = np.arange(len(event.assignments))
        self._sizes = program(
            equations.running(equations.sizes.get(x, ONE) for x in equations.states)
        )
        self._is_amount = np.array([equations.stored[x] is not symbol(x) for x in equations.states])
        self._delayed = np.array([x.delay is not ZERO for x in events])
        self._places = 2 * len(events) + MAX_DELAYED * bool(self._delayed.any())

    def _flags(self, name: str) -> Bool[np.ndarray, " events"]:
        return np.array([getattr(x, name) for x in self.events])

    def first_memory(self, opened: bool, t: Scalar, y: Species, args: "Arguments") -> Queue:
        """If the events at the start have `opened` the run already, only delayed ones are left."""
        gaps, never = self._gaps_at(t, y, args), jnp.full_like(t, jnp.inf)
        was = args.read(self._starts_true, t, y) != 0
        if opened:
            was |= self._holds(t, y, args, gaps == 0) & ~self._delayed
        places, values = (
            jnp.zeros(self._places, jnp.int32),
            jnp.zeros((self._places, self._width), t.dtype),
        )
        queue = jnp.full(self._places, never), places, places, values
        return Queue(never, jnp.int32(0), was, gaps, abs(gaps), gaps == 0, *queue)

    def watched(self, t: Scalar, y: Species, args: "Arguments", queue: Queue) -> tuple[Array, Flag]:
        """The triggers, with the side of each `==` in place of its instant, and the timer."""
        return args.read(self._watched, t, y), t >= queue.next_due

    def may_open(self, t: Scalar, y: Species, args: "Arguments") -> bool:
        """Whether some event is triggered at the start."""
        now = self._holds(t, y, args, args.read(self._gaps, t, y) == 0)
        return bool(np.any(now & (args.read(self._starts_true, t, y) == 0)))

    def _gaps_at(self, t: Scalar, y: Species, args: "Arguments") -> Array:
        """They are zero within the rounding of time, even where one has just jumped there."""
        gaps, before, after = (args.read(self._gaps, t + k * resolution(t), y) for k in (0, -4, 4))
        return jnp.where(abs(gaps) <= jnp.fmin(abs(gaps - before), abs(after - gaps)), 0, gaps)

    def _holds(
        self, t: Scalar, y: Species, args: "Arguments", met: Array
    ) -> Bool[Array, " events"]:
        return args.read(self._triggers, t, y, met=met.astype(y.dtype)) != 0

    def _look(
        self, t: Scalar, y: Species, args: "Arguments", old: Queue
    ) -> tuple[Array, Array, Array]:
        """The triggers, which sides have passed each other, and which are meeting."""
        gaps = self._gaps_at(t, y, args)
        passed = jnp.sign(gaps) != jnp.sign(old.gaps)
        is_near = abs(gaps) <= NEAR * (abs(old.gaps) + NEAR * old.widest)
        meeting = old.meeting | (passed & (old.gaps != 0) & is_near)
        return self._holds(t, y, args, meeting | ((gaps == 0) & ~self._timed)), passed, meeting

    def is_due(self, t: Scalar, y: Species, args: "Arguments", old: Queue) -> Flag:
        now, passed, meeting = self._look(t, y, args, old)
        return jnp.any(now != old.was) | (passed | meeting).any() | (old.next_due <= t)

    def act(
        self, t: Scalar, y: Species, args: "Arguments", queue: Queue
    ) -> tuple[Species, Queue, Array, Integer]:
        now, _, meeting = self._look(t, y, args, queue)
        if (overrules := self._flags("overrules")).any():
            now = jnp.where(jnp.any(now & overrules) & ~overrules, queue.was, now)
        values = args.read(self._values, t, y).reshape(-1, self._width)
        queue, status = self._noted(queue, now, t + args.read(self._delays, t, y), values, t)

        chosen, is_tied = self._first(queue, queue.due <= t, args.read(self._priorities, t, y))
        event, acts = jnp.sum(jnp.where(chosen, queue.event, 0)).astype(jnp.int32), chosen.any()
        kept = jnp.where(chosen[:, None], queue.values, 0).sum(axis=0)
        used = jnp.where(
            pick(jnp.asarray(self._flags("latched")), event), kept, pick(values, event)
        )
        y = jnp.where(acts, self._assigned(t, y, args, event, used), y)
        due = jnp.where(chosen, jnp.inf, queue.due)
        queue = queue._replace(
            next_due=due[jnp.argmin(due)],
            gaps=jax.lax.stop_gradient(self._gaps_at(t, y, args)),
            widest=jnp.fmax(queue.widest, abs(queue.gaps)),
            meeting=meeting & acts,
            due=due,
        )
        fired = acts & (np.arange(len(self.events), dtype=np.int32) == event)
        return y, queue, fired, Status.RANDOM_ORDER.where(is_tied, status)

    def _noted(
        self, queue: Queue, now: Array, due: Array, values: Array, t: Scalar
    ) -> tuple[Queue, Integer]:
        """Drop what has lost its trigger, and add what has just been triggered."""
        stays = (queue.due < jnp.inf) & (now | self._flags("persistent"))[queue.event]
        triggered = now & ~queue.was
        turns, vacancies = jnp.cumsum(triggered, dtype="i4"), jnp.cumsum(~stays, dtype="i4")
        takes = ~stays & (vacancies <= turns[-1])
        new = jnp.sum(turns[None] < vacancies[:, None], axis=1, dtype="i4") % len(self.events)
        status = Status.TOO_MANY_PENDING.where(turns[-1] > vacancies[-1], Status.SUCCESS)
        return queue._replace(
            serial=queue.serial + 1,
            was=now,
            due=jnp.where(takes, due[new], jnp.where(stays, queue.due, jnp.inf)),
            event=jnp.where(takes, new, queue.event),
            order=jnp.where(takes, queue.serial, queue.order),
            values=jnp.where(takes[:, None], values[new], queue.values),
        ), Status.BAD_DELAY.where(jnp.any(triggered & ~(due >= t)), status)

    def _first(self, queue: Queue, due: Array, priorities: Array) -> tuple[Array, Flag]:
        """The place with the highest priority, or else the first in the file, or else the oldest.

        Also whether the standard would have that chosen at random.
        """

        def least(among: Array, keys: Array) -> Array:
            return among & ~(keys > jnp.min(jnp.where(among, keys, jnp.inf)))

        events = queue.event
        highest = least(due, -priorities[events])
        chosen = least(least(highest, queue.event), queue.order)
        if sum(x.priority is not None for x in self.events) < 2:
            return chosen, jnp.zeros((), bool)
        rivals = pick(jnp.asarray(self._clashes), events[first_of(chosen)])
        return chosen, jnp.any(highest & rivals[events])

    @functools.cached_property
    def _clashes(self) -> Bool[np.ndarray, "events events"]:
        def clash(a: Definition, b: Definition) -> bool:
            return a is not b and None not in (a.priority, b.priority) and a.clashes_with(b)

        return np.array([[clash(a, b) for b in self.events] for a in self.events])

    def _assigned(
        self, t: Scalar, y: Species, args: "Arguments", event: Array, values: Array
    ) -> Species:
        """A compartment that changes size keeps the amounts in it."""
        columns, sizes = pick(jnp.asarray(self._columns), event), args.read(self._sizes, t, y)
        new = values[jnp.maximum(columns, 0)] * jnp.where(self._is_amount, sizes, 1)
        y = jnp.where(columns >= 0, new, y)
        after = args.read(self._sizes, t, y)
        keeps = self._is_amount | (after == 0) | ~jnp.isfinite(after)
        return y * (jnp.where(keeps, 1, sizes) / jnp.where(keeps, 1, after))
