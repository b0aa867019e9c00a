"""Events with a memory of their own, such as a file's delayed ones."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef
from jaxtyping import Array

from mprk_jax.core.status import Failure
from mprk_jax.core.types import Flag, PyTree, Scalar, Species
from mprk_jax.events.watch import AbstractWatch, Fired, Flags, Moment
from mprk_jax.tracing.held import Held, On
from mprk_jax.tracing.program import Traced
from mprk_jax.tracing.reader import trace
from mprk_jax.tracing.switches import Margins

MAX_ROUNDS = 1000


class Agenda(eqx.Module):
    """It acts in rounds, for as long as it is due. Its functions take `(t, y, args, memory)`.

    Attributes:
        first_memory: any pytree, from `(t, y, args)` at the start.
        watched: flags. A step ends wherever a switch among them flips.
        is_due: is asked after every step.
        act: one round. It gives the state, the memory, a flag for each event, and a status.
    """

    first_memory: Callable[..., PyTree]
    watched: Callable[..., PyTree]
    is_due: Callable[..., Flag]
    act: Callable[..., PyTree]


class Memory(NamedTuple):
    own: list[Array]
    modes: list[Array]
    is_due: Flag


class BoundAgenda(eqx.Module):
    """An agenda, traced with its `args`."""

    first_memory: Traced
    watched: Traced
    is_due: Traced
    act: Traced

    @staticmethod
    def of(agenda: Agenda, y: Species, args: PyTree) -> "BoundAgenda":
        t, structures = jax.ShapeDtypeStruct((), y.dtype), list[PyTreeDef]()

        def first_memory(t: Scalar, y: Species, args: PyTree) -> PyTree:
            structures.append(jax.tree.structure(memory := agenda.first_memory(t, y, args)))
            return memory

        first = trace(first_memory, t, y, args)
        kinds = structures[0].unflatten(first.program.kinds[x] for x in first.program.outputs)
        functions = agenda.watched, agenda.is_due, agenda.act
        traced = (trace(_with_memory, t, (y, kinds), function, args) for function in functions)
        return BoundAgenda(first, *traced)


def _with_memory(t: Scalar, both: PyTree, function: Callable[..., PyTree], args: PyTree) -> PyTree:
    return function(t, both[0], args, both[1])


class AgendaWatch(AbstractWatch[Memory]):
    rounds = MAX_ROUNDS

    def __init__(self, agenda: BoundAgenda) -> None:
        self._agenda, self.held = agenda, Held(agenda.watched, exact=False)
        self.timed = self.held.each_margin([On.TIME in x.on for x in self.held.reading.switches])
        self.events = agenda.act.program.kinds[agenda.act.program.outputs[-2]].size

    def start(self, at: Moment) -> Memory:
        own = self._agenda.first_memory(at.t, at.y)
        return self.look(Memory(own, [], jnp.zeros((), bool)), at, None, lambda: at.y)

    def values(self, memory: Memory, at: Moment, exactly: bool) -> Margins:
        return self.held.holding(memory.modes).margins(at.t, at.y, *memory.own)

    def paces(self, memory: Memory, at: Moment) -> list[Array]:
        return self.held.holding(memory.modes).paces(at.t, at.y, *memory.own)

    def is_due(self, memory: Memory) -> Flag:
        return memory.is_due

    def fire(self, memory: Memory, at: Moment) -> Fired[Memory]:
        y, *own, events, status = self._agenda.act(at.t, at.y, *memory.own)
        failure = Failure(status, jnp.int32(0))
        return Fired(y, memory._replace(own=own), events, jnp.zeros((), bool), failure)

    def look(
        self, memory: Memory, at: Moment, waiting: Flags | None, slope: Callable[[], Species]
    ) -> Memory:
        """It sees all its triggers at once, so none of them waits."""
        arguments = at.t, at.y, *memory.own
        return Memory(memory.own, self.held.read(*arguments), self._agenda.is_due(*arguments)[0])
