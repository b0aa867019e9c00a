"""Events, as users and the readers of files write them."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mprk_jax.core.types import Flag, PyTree, Scalar, Species
from mprk_jax.systems.base import AbstractSystem, RateFunction, call, trace_flat
from mprk_jax.tracing.program import Op, Program, Traced

Memory = Float[Array, " memory"]


class Event(eqx.Module):
    """It fires where `condition(t, y, args)` reaches or crosses zero, but not at the start.

    Events that fire at one time do so in the order of their list. A dose, or the update of
    another event, fires one if it carries its condition across zero.

    Args:
        condition: returns one number. It may jump, as `t % 24` does.
        update: returns the state after the event, from `(t, y, args)`. Without it the
            solve ends at the event, with success.
        direction: 1 to fire only upwards, -1 only downwards, or 0 either way.
    """

    condition: RateFunction
    update: RateFunction | None
    direction: int = eqx.field(static=True)

    def __init__(
        self,
        condition: RateFunction,
        update: RateFunction | None = None,
        *,
        direction: int = 0,
    ) -> None:
        if not callable(condition):
            raise TypeError(f"`condition` must be a function of (t, y, args), not {condition!r}.")
        if update is not None and not callable(update):
            raise TypeError(f"`update` must be a function of (t, y, args), not {update!r}.")
        if direction not in (-1, 0, 1):
            raise ValueError(f"`direction` must be -1, 0 or 1, but is {direction!r}.")
        self.condition, self.update, self.direction = condition, update, int(direction)


class Trigger(Event):
    """Each change in the sign of its condition ends a step, and an `Agenda` acts on it.

    Its sign is taken as it stands, so it should never be zero. Only changes in the `direction`
    count as firing.
    """


class Agenda(Event):
    """Events with a memory, such as delayed ones. They act in rounds, while they are due.

    The memory is a vector. It starts with the next time at which they will be due, and a status.

    Args:
        first_memory: a function of `(t, y, args)` at the start.
        is_due: a function of `(t, y, args, memory)`, asked after every step.
        act: gives the state and the memory after one round, from the same arguments.
    """

    first_memory: RateFunction

    def __init__(
        self,
        first_memory: RateFunction,
        is_due: Callable[..., Flag],
        act: Callable[..., tuple[Species, Memory]],
    ) -> None:
        super().__init__(is_due, act)
        self.first_memory = first_memory


class BoundAgenda(NamedTuple):
    """Its functions, of the time and of the state joined with the memory."""

    first_memory: Traced
    is_due: Traced
    act: Traced

    @staticmethod
    def of(agenda: Agenda, y: Species, args: PyTree) -> "BoundAgenda":
        first = trace_flat(_first_memory, y, agenda.first_memory, args)
        size = len(y) + first.program.kinds[first.program.outputs[0]].size
        both = jax.ShapeDtypeStruct((size,), y.dtype)
        functions = agenda.condition, agenda.update
        return BoundAgenda(first, *(trace_flat(_split, both, f, len(y), args) for f in functions))


def _first_memory(function: RateFunction, t: Scalar, y: Species, args: PyTree) -> Memory:
    return function(t, y, args)


def _split(
    function: Callable[..., PyTree], t: Scalar, both: Array, size: int, args: PyTree
) -> PyTree:
    return function(t, both[:size], args, both[size:])


_AS_SWITCHES: dict[str, Callable[..., Array]] = {
    "abs": lambda x: jnp.where(x < 0, -x, x),
    "max": lambda a, b: jnp.where((a > b) | jnp.isnan(a), a, b),
    "min": lambda a, b: jnp.where((a < b) | jnp.isnan(a), a, b),
    "eq": lambda a, b: (a >= b) & (a <= b),
    "ne": lambda a, b: ~((a >= b) & (a <= b)),
}
"""No curve through samples shows a kink that touches zero, or the instant of an equality."""


def trace_conditions(events: list[Event], y: Array, args: PyTree) -> Traced:
    """A function with one result for each event."""
    traced = trace_flat(_conditions, y, events, args)
    if not _kinks(traced.program) or any(isinstance(x, Trigger) for x in events):
        return traced
    return trace_flat(_with_kinks_as_switches, y, traced)


def _kinks(program: Program) -> set[int]:
    """Their places. Of those on the state, only `abs` lies on zero other than by chance."""
    of_time, of_state = (program.depending_on([slot]) for slot in (0, 1))
    return {
        place
        for place, op in enumerate(program.ops)
        if op.name in _AS_SWITCHES
        and jnp.issubdtype(program.kinds[op.inputs[0]].dtype, jnp.floating)
        and (op.name == "abs" or (op.outputs[0] in of_time - of_state and len({*op.inputs}) > 1))
    }


def _with_kinks_as_switches(traced: Traced, t: Scalar, y: Array) -> list[Scalar]:
    kinks = _kinks(traced.program)

    def override(place: int, op: Op, operands: list[Array]) -> list[Array] | None:
        return [_AS_SWITCHES[op.name](*operands)] if place in kinks else None

    return traced(t, y.ravel(), override)


def trace_update(event: Event, system: AbstractSystem, y: Array, args: PyTree) -> Traced | None:
    return None if event.update is None else trace_flat(_update, y, event.update, system, args)


def _conditions(events: list[Event], t: Scalar, y: Array, args: PyTree) -> list[Scalar]:
    def number(event: Event, *inputs: PyTree) -> Array:
        value = jnp.squeeze(jnp.asarray(event.condition(*inputs)))
        if value.dtype == bool:
            raise TypeError(
                "`condition` must return a number that crosses zero, such as `y[0] - level`, "
                "and not the result of a comparison."
            )
        return value

    return [call("condition", eqx.Partial(number, e), t, y, args, ()) for e in events]


def _update(
    function: RateFunction, t: Scalar, y: Array, system: AbstractSystem, args: PyTree
) -> Species:
    def update(*inputs: PyTree) -> Array:
        return system.as_state("update(t, y, args)", function(*inputs))

    return call("update", update, t, y, args, y.shape).ravel()
