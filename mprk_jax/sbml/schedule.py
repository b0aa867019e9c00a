"""The events of a model at work: triggers are watched, and what they set off waits in a queue.

A round notes which triggers have changed, and then carries out the first event that is due.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mprk_jax.core.arrays import first_of, pick, resolution
from mprk_jax.core.types import Flag, Scalar, Species
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.coefficients import Coefficients
from mprk_jax.formulae.expression import FALSE, ONE, TIME, ZERO, Expression, apply, number, symbol
from mprk_jax.formulae.program import Program
from mprk_jax.integrate.events import Memory
from mprk_jax.integrate.status import Status
from mprk_jax.sbml.equations import Equations
from mprk_jax.sbml.events import Definition
from mprk_jax.sbml.triggers import edges, margin, meetings

Args = Float[Array, " coefficients"]
Condition = Callable[[Scalar, Species, Args], Scalar]

MAX_DELAYED = 128
"""The places in the queue for delayed events. Besides them there are two for each event."""

NEAR = 1e-6
"""Two sides have met, and not jumped past each other, if they are within this part of their gap's
last value, or within its square of the widest."""


class _Queue(NamedTuple):
    """The memory of the events. Flags and counts are floats, and a free place is never due."""

    next_due: Scalar
    status: Scalar
    serial: Scalar
    was: Float[Array, " events"]
    """Each trigger, when it was last looked at."""
    gaps: Float[Array, " meetings"]
    """Likewise the difference of the two sides of each `==`."""
    widest: Float[Array, " meetings"]
    meeting: Float[Array, " meetings"]
    due: Float[Array, " places"]
    event: Float[Array, " places"]
    order: Float[Array, " places"]
    values: Float[Array, "places width"]


class Schedule:
    """Its functions take the coefficients as `args`.

    Attributes:
        watched: for each event of the solver, its condition and the direction that is counted.
    """

    def __init__(
        self, events: Sequence[Definition], equations: Equations, coefficients: Coefficients
    ) -> None:
        def program(roots: Sequence[Expression]) -> Program:
            return Program(coefficients.extract(roots, exact=True))

        moved = {name for flux in equations.fluxes for name in flux.changes}
        flowing = {ex.entry("y", i) for i, name in enumerate(equations.states) if name in moved}
        tests = list(dict.fromkeys(x for e in events for x in meetings(e.trigger, flowing)))
        self.events, self.watched = events, list[tuple[Condition, int]]()
        for event in events:
            for truth, distance, direction in _watched(event.trigger, flowing):
                condition = functools.partial(_condition, program([truth, distance]))
                self.watched.append((condition, direction))

        gaps = [test.operands[0] - test.operands[1] for test in tests]
        self._gaps, self._timed = (
            program(gaps),
            np.array([TIME in ex.nodes([x]) for x in gaps], bool),
        )
        met = {test: apply(test.operation, ex.entry("met", i), ONE) for i, test in enumerate(tests)}
        self._triggers = program(ex.replace([x.trigger for x in events], met))
        self._starts_true = program([x.starts_true for x in events])
        self._delays = program([x.delay for x in events])
        self._priorities = program([x.priority or number(-np.inf) for x in events])
        self._width = max(len(x.assignments) for x in events)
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

    def _unpacked(self, memory: Memory) -> _Queue:
        counts = len(self.events), *[len(self._timed)] * 3, *[self._places] * 3
        head, *rest, values = jnp.split(memory, np.cumsum([3, *counts]))
        return _Queue(*head, *rest, values.reshape(self._places, self._width))  # type: ignore[call-arg]

    def first_memory(self, opened: bool, t: Scalar, y: Species, args: Args) -> Memory:
        """If the events at the start have `opened` the run already, only delayed ones are left."""
        gaps, zero = self._gaps_at(t, y, args), jnp.zeros_like(t)
        was = _read(self._starts_true, t, y, args) != 0
        if opened:
            was |= self._holds(t, y, args, gaps == 0) & ~self._delayed
        places = jnp.zeros(self._places, t.dtype)
        queue = places + jnp.inf, places, places, jnp.zeros((self._places, self._width), t.dtype)
        meeting = (gaps == 0).astype(t.dtype)
        return _packed(
            _Queue(
                zero + jnp.inf, zero, zero, was.astype(t.dtype), gaps, abs(gaps), meeting, *queue
            )
        )

    def may_open(self, t: float, y: np.ndarray, args: np.ndarray) -> bool:
        """Whether some event is triggered at the start."""
        inputs = {"t": np.asarray(t), "y": y, "args": args}
        now = self._triggers(met=self._gaps(**inputs) == 0, **inputs) != 0
        return bool(np.any(now & (self._starts_true(**inputs) == 0)))

    def _gaps_at(self, t: Scalar, y: Species, args: Args) -> Array:
        """They are zero within the rounding of time, even where one has just jumped there."""
        gaps, before, after = (
            _read(self._gaps, t + k * resolution(t), y, args) for k in (0, -4, 4)
        )
        return jnp.where(abs(gaps) <= jnp.fmin(abs(gaps - before), abs(after - gaps)), 0, gaps)

    def _holds(self, t: Scalar, y: Species, args: Args, met: Array) -> Bool[Array, " events"]:
        return self._triggers(t=t, y=y, args=args, met=met.astype(y.dtype)) != 0

    def _look(self, t: Scalar, y: Species, args: Args, old: _Queue) -> tuple[Array, Array, Array]:
        """The triggers, which sides have passed each other, and which are meeting."""
        gaps = self._gaps_at(t, y, args)
        passed = jnp.sign(gaps) != jnp.sign(old.gaps)
        is_near = abs(gaps) <= NEAR * (abs(old.gaps) + NEAR * old.widest)
        meeting = (old.meeting > 0) | (passed & (old.gaps != 0) & is_near)
        return self._holds(t, y, args, meeting | ((gaps == 0) & ~self._timed)), passed, meeting

    def is_due(self, t: Scalar, y: Species, args: Args, memory: Memory) -> Flag:
        old = self._unpacked(memory)
        now, passed, meeting = self._look(t, y, args, old)
        return jnp.any(now != (old.was > 0)) | (passed | meeting).any() | (old.next_due <= t)

    def act(self, t: Scalar, y: Species, args: Args, memory: Memory) -> tuple[Species, Memory]:
        queue = self._unpacked(memory)
        now, _, meeting = self._look(t, y, args, queue)
        if (overrules := self._flags("overrules")).any():
            now = jnp.where(jnp.any(now & overrules) & ~overrules, queue.was > 0, now)
        values = _read(self._values, t, y, args).reshape(-1, self._width)
        queue = self._noted(queue, now, t + _read(self._delays, t, y, args), values, t)

        chosen, is_tied = self._first(queue, queue.due <= t, _read(self._priorities, t, y, args))
        event, acts = jnp.sum(jnp.where(chosen, queue.event, 0)).astype(jnp.int32), chosen.any()
        kept = jnp.where(chosen[:, None], queue.values, 0).sum(axis=0)
        used = jnp.where(
            pick(jnp.asarray(self._flags("latched")), event), kept, pick(values, event)
        )
        y = jnp.where(acts, self._assigned(t, y, args, event, used), y)
        due = jnp.where(chosen, jnp.inf, queue.due)
        queue = queue._replace(
            next_due=due[jnp.argmin(due)],
            status=jnp.where(is_tied, int(Status.RANDOM_ORDER), queue.status),
            gaps=jax.lax.stop_gradient(self._gaps_at(t, y, args)),
            widest=jnp.fmax(queue.widest, abs(queue.gaps)),
            meeting=(meeting & acts).astype(t.dtype),
            due=due,
        )
        return y, _packed(queue)

    def _noted(self, queue: _Queue, now: Array, due: Array, values: Array, t: Scalar) -> _Queue:
        """Drop what has lost its trigger, and add what has just been triggered."""
        events = queue.event.astype(jnp.int32)
        stays = (queue.due < jnp.inf) & (now | self._flags("persistent"))[events]
        triggered = now & (queue.was == 0)
        turns, vacancies = jnp.cumsum(triggered, dtype="i4"), jnp.cumsum(~stays, dtype="i4")
        takes = ~stays & (vacancies <= turns[-1])
        new = jnp.sum(turns[None] < vacancies[:, None], axis=1, dtype="i4") % len(self.events)
        status = jnp.where(turns[-1] > vacancies[-1], int(Status.TOO_MANY_PENDING), queue.status)
        return queue._replace(
            status=jnp.where(jnp.any(triggered & ~(due >= t)), int(Status.BAD_DELAY), status),
            serial=queue.serial + 1,
            was=now.astype(t.dtype),
            due=jnp.where(takes, due[new], jnp.where(stays, queue.due, jnp.inf)),
            event=jnp.where(takes, new.astype(t.dtype), queue.event),
            order=jnp.where(takes, queue.serial, queue.order),
            values=jnp.where(takes[:, None], values[new], queue.values),
        )

    def _first(self, queue: _Queue, due: Array, priorities: Array) -> tuple[Array, Flag]:
        """The place with the highest priority, or else the first in the file, or else the oldest.

        Also whether the standard would have that chosen at random.
        """

        def least(among: Array, keys: Array) -> Array:
            return among & ~(keys > jnp.min(jnp.where(among, keys, jnp.inf)))

        events = queue.event.astype(jnp.int32)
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

    def _assigned(self, t: Scalar, y: Species, args: Args, event: Array, values: Array) -> Species:
        """A compartment that changes size keeps the amounts in it."""
        columns, sizes = pick(jnp.asarray(self._columns), event), _read(self._sizes, t, y, args)
        new = values[jnp.maximum(columns, 0)] * jnp.where(self._is_amount, sizes, 1)
        y = jnp.where(columns >= 0, new, y)
        after = _read(self._sizes, t, y, args)
        keeps = self._is_amount | (after == 0) | ~jnp.isfinite(after)
        return y * (jnp.where(keeps, 1, sizes) / jnp.where(keeps, 1, after))


def _packed(queue: _Queue) -> Memory:
    return jnp.concatenate([x.ravel() for x in queue])


def _read(program: Program, t: Scalar, y: Species, args: Args) -> Array:
    return program(t=t, y=y, args=args).astype(y.dtype)


def _watched(
    trigger: Expression, flowing: set[Expression]
) -> list[tuple[Expression, Expression, int]]:
    """A truth, a margin and a direction for all at which the trigger may change."""
    tests = meetings(trigger, flowing)
    lasting = ex.replace([trigger], {x: number(x.operation == "not_equal") for x in tests})[0]
    passes = [apply("greater_equal", *test.operands) for test in tests]
    found = [(x, margin(x), 0) for x in passes]
    found += [] if lasting is FALSE else [(lasting, margin(lasting), 1)]
    return found + [(*edge, 0) for edge in edges(trigger, flowing)]


def _condition(trigger: Program, t: Scalar, y: Species, args: Args) -> Scalar:
    """Positive just where the trigger is true, and negative elsewhere, so never zero."""
    truth, distance = trigger(t=t, y=y, args=args)
    sign, least = 2 * truth - 1, jnp.finfo(y.dtype).tiny ** 0.25
    return jnp.where(jnp.isfinite(distance), distance + sign * least, sign).astype(y.dtype)
