"""The events of a model: their triggers as conditions, and their assignments as updates."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.types import Flag, Scalar
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.coefficients import Coefficients
from mprk_jax.formulae.expression import FALSE, Expression, symbol
from mprk_jax.formulae.program import Program
from mprk_jax.sbml.equations import Equations, with_math
from mprk_jax.sbml.triggers import Instant, edges, margin, split

State = Float[Array, " n"]


class Definition(NamedTuple):
    """An event of the file, in terms of the inputs `t`, `y`, `then` and `constants`."""

    trigger: Expression
    lasting: Expression
    instants: list[Instant]
    edges: list[tuple[Expression, Expression]]
    after: list[Expression]
    starts_true: bool
    persistent: bool
    latched: bool


class Jump:
    """An event that can be evaluated. Its functions take the coefficients as `args`.

    Attributes:
        causes: the `(condition, update, direction)` of each event of the solver that it needs.
    """

    def __init__(self, event: Definition, coefficients: Coefficients) -> None:
        def program(*roots: Expression) -> Program:
            return Program(coefficients.extract(roots, exact=True))

        def condition(truth: Expression, distance: Expression) -> Any:
            return functools.partial(_condition, program(truth, distance))

        self.starts_true, self.persistent = event.starts_true, event.persistent
        self.latched = event.latched
        self._trigger, self._after = program(event.trigger), program(*event.after)
        self.causes = [self._at_instant(program(*x)) for x in event.instants]
        if event.lasting is not FALSE:
            self.causes.append((condition(event.lasting, margin(event.lasting)), self.update, 1))
        self.causes += [(condition(*x), lambda t, y, *_: y, 0) for x in event.edges]

    def holds(self, t: Scalar, y: State, args: Any) -> Any:
        return self._trigger(t=t, y=y, args=args)[0] != 0

    def update(self, t: Scalar, y: State, args: Any, then: State | None = None) -> State:
        """The state after the event, which was triggered in the state `then`."""
        after = self._assign(t, y, args, then)
        return after if self.persistent else jnp.where(self.holds(t, y, args), after, y)

    def _assign(self, t: Scalar, y: State, args: Any, then: State | None) -> State:
        read = then if self.latched and then is not None else y
        return self._after(t=t, y=y, then=read, args=args).astype(y.dtype)

    def _at_instant(self, instant: Program) -> tuple[Any, Any, int]:
        def gap(t: Scalar, y: State, args: Any) -> Scalar:
            return instant(t=t, y=y, args=args)[0].astype(y.dtype)

        def update(t: Scalar, y: State, args: Any, then: State | None = None) -> State:
            # Another event may have carried the gap across zero, with no instant of equality.
            near = 64 * jnp.finfo(y.dtype).eps * t
            at_root = gap(t - near, y, args) * gap(t + near, y, args) <= 0
            matters = instant(t=t, y=y, args=args)[1] != 0
            return jnp.where(at_root & matters, self._assign(t, y, args, then), y)

        return gap, update, 0


def _condition(trigger: Program, t: Scalar, y: State, args: Any) -> Scalar:
    """Positive just where the trigger is true, and negative elsewhere, so never zero."""
    truth, distance = trigger(t=t, y=y, args=args)
    sign, least = 2 * truth - 1, jnp.finfo(y.dtype).tiny ** 0.25
    return jnp.where(jnp.isfinite(distance), distance + sign * least, sign).astype(y.dtype)


def read_events(model: Any, equations: Equations) -> Iterator[Definition]:
    """The events that can change something."""
    moved = {name for flux in equations.fluxes for name in flux.changes}
    flowing = {ex.entry("y", i) for i, name in enumerate(equations.states) if name in moved}
    for event in model.getListOfEvents():
        trigger, is_old = event.getTrigger(), event.getLevel() < 3
        assignments = with_math(event.getListOfEventAssignments())
        if trigger is not None and trigger.isSetMath() and assignments:
            truth = ex.as_truth(equations.running([equations.math(trigger)])[0])
            yield Definition(
                truth,
                *split(truth, flowing, event),
                edges=edges(truth, flowing),
                after=_after(assignments, equations),
                starts_true=is_old or trigger.getInitialValue(),
                persistent=is_old or trigger.getPersistent(),
                latched=event.getUseValuesFromTriggerTime(),
            )


def _after(assignments: list[Any], equations: Equations) -> list[Expression]:
    """The state after an event, from the present one, `y`, and the one its formulae read, `then`.

    A compartment that changes size keeps the amounts in it.
    """
    now = {name: ex.entry("y", i) for i, name in enumerate(equations.states)}
    then = {ex.entry("y", i): ex.entry("then", i) for i in range(len(now))}
    after, sizes = dict(now), {name: x for name, x in equations.sizes.items() if name in now}
    sizes = dict(zip(sizes, equations.running(sizes.values()), strict=True))
    for assignment in assignments:
        name = assignment.getVariable()
        (value,) = ex.replace(equations.running([equations.math(assignment)]), then)
        after[name] = value if equations.stored[name] is symbol(name) else value * sizes[name]
    changed = {now[name]: ex.as_number(x) for name, x in after.items()}
    for name, size in zip(sizes, ex.replace(sizes.values(), changed), strict=True):
        if equations.stored[name] is symbol(name) and size is not sizes[name]:
            after[name] = after[name] * sizes[name] / size
    return list(after.values())


def opening(jumps: Sequence[Jump]) -> Callable[[State, Any], State]:
    """A function that fires the events due at time 0, and those that they set off in turn."""
    rounds = 4 * len(jumps) + 32
    persistent = np.array([x.persistent for x in jumps])

    @jax.jit
    def fire(y: State, args: Any) -> tuple[State, Flag]:
        t = jnp.zeros((), y.dtype)

        def one(carry: Any, _: None) -> Any:
            y, was, waiting, then = carry
            now = jnp.stack([x.holds(t, y, args) for x in jumps])
            waiting = (waiting | (now & ~was)) & (now | persistent)
            then = jnp.where((now & ~was)[:, None], y, then)
            first = waiting.argmax()
            after = jax.lax.switch(first, [x.update for x in jumps], t, y, args, then[first])
            y = jnp.where(waiting.any(), after, y)
            return (y, now, waiting.at[first].set(False), then), waiting.any()

        was = jnp.array([x.starts_true for x in jumps])
        carry: Any = y, was, jnp.zeros_like(was), jnp.tile(y, (len(jumps), 1))
        (y, *_), fired = jax.lax.scan(one, carry, length=rounds)
        return jnp.where(fired[-1], jnp.nan, y), fired[-1]

    def begin(y: State, args: Any) -> State:
        due = [x for x in jumps if not x.starts_true]
        if is_concrete((y, args)):
            due = [x for x in due if x.holds(np.zeros(()), y, args)]  # type: ignore[arg-type]
        y, endless = fire(y, args) if due else (y, False)
        if is_concrete(endless) and endless:
            raise ValueError(f"The events at time 0 still set one another off after {rounds}.")
        return y

    return begin
