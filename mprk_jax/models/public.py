"""A model's system and events for `solve` and `steady_state`, whose `args` are values by id."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import ArrayLike

from mprk_jax.core.types import PyTree, Scalar, Species
from mprk_jax.events.agenda import Agenda
from mprk_jax.models.dynamics import Arguments, Dynamics, Network
from mprk_jax.systems.flow import Equations

Prepare = Callable[[PyTree], Arguments]


class System(Network):
    """It hands each solve to the system that goes with the `args`.

    Attributes:
        check: is shown the start and the `args` of each solve.
    """

    prepare: Prepare = eqx.field(static=True, repr=False)
    check: Callable[[Species, PyTree], None] = eqx.field(static=True, repr=False)

    def __init__(
        self, dynamics: Dynamics, prepare: Prepare, check: Callable[[Species, PyTree], None]
    ) -> None:
        super().__init__(dynamics, dynamics.free, dynamics.equations.description.is_signed)
        self.prepare, self.check = prepare, check

    def bind(self, y: Species, args: PyTree, time: Scalar | None = None) -> Equations:
        self.check(y, args)
        given = self.prepare(args)
        return given.dynamics.system(frozenset(), given.signed).bind(y, given, time)

    def vector_field(self, t: ArrayLike, y: PyTree, args: PyTree = None) -> PyTree:
        given = self.prepare(args)
        return given.dynamics.system(frozenset(), given.signed).vector_field(t, y, given)


def events_of(dynamics: Dynamics, prepare: Prepare) -> tuple[Agenda, ...]:
    def part(name: str) -> Callable[..., PyTree]:
        def function(t: Scalar, y: Species, args: PyTree, *memory: PyTree) -> PyTree:
            (agenda,) = (given := prepare(args)).dynamics.events(opened=True)
            return getattr(agenda, name)(t, y, given, *memory)

        return function

    names = "first_memory", "watched", "is_due", "act"
    return (Agenda(*map(part, names)),) if dynamics.schedule else ()
