"""A model's equations as a system and its events."""

import functools
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction

import equinox as eqx
from jaxtyping import Array, Float

from mprk_jax.core.inputs import as_floats
from mprk_jax.core.types import PyTree, Rates, Scalar, Species
from mprk_jax.events.agenda import Agenda
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.coefficients import Coefficients
from mprk_jax.formulae.expression import Expression
from mprk_jax.formulae.program import Program
from mprk_jax.sbml.equations import Equations
from mprk_jax.sbml.events import Definition, variables_in
from mprk_jax.sbml.schedule import Args, Schedule
from mprk_jax.systems import flow
from mprk_jax.systems.network import ReactionNetwork
from mprk_jax.systems.parser import Reaction, Reactions, Side

PLACEHOLDER = "(none)"
"""The one variable, always 0, of a model in which nothing changes. A system needs one."""

Constants = Callable[[PyTree], Float[Array, " constants"]]
Check = Callable[[Species, PyTree], None]


class _Network(ReactionNetwork):
    check: Check = eqx.field(static=True, repr=False)

    def __init__(self, check: Check, reactions: Reactions, **options: PyTree) -> None:
        super().__init__(reactions, signed=True, **options)
        self.check = check

    def bind(self, y: Species, args: PyTree, time: Scalar | None = None) -> flow.Equations:
        self.check(y, args)
        return super().bind(y, args, time)


class Dynamics:
    """The rates and events. Their `args` are the coefficients, or overrides by id, or `None`.

    Args:
        free: the variables that may be negative.
        constants: gives the model's constants for some overrides.
        check: is shown the start and the `args` of each solve.

    Attributes:
        coefficients: works out all that is constant in the rates and events.
        reads: the places of the constants that it reads.
    """

    def __init__(
        self,
        equations: Equations,
        events: Sequence[Definition],
        free: frozenset[str],
        constants: Constants,
        check: Check,
    ) -> None:
        found, fluxes = Coefficients(), equations.fluxes
        self.variables, self.free = equations.states or (PLACEHOLDER,), free
        self._changes = [flux.changes for flux in fluxes] or [{self.variables[0]: -1.0}]
        self._formulae = equations.running(flux.rate for flux in fluxes) or [ex.ZERO]
        self._rates = Program(found.extract(self._formulae))
        self.schedule = Schedule(events, equations, found) if events else None
        self._constants, self._check = constants, check
        self.coefficients = Program(found.places)
        self.reads = {x.value[1] for x in ex.nodes(found.places) if x.operation == "input"}
        self._systems: dict[frozenset[str], ReactionNetwork] = {}

    def system(self, free: Iterable[str] = ()) -> ReactionNetwork:
        """With some more variables `free`."""
        if (every := self.free.union(free)) not in self._systems:
            self._systems[every] = _Network(
                self._check,
                Reactions(map(_as_reaction, self._changes)),
                rates=self._with_args(self._all_rates),
                species=self.variables,
                free=[x for x in self.variables if x in every],
            )
        return self._systems[every]

    def events(self, opened: bool) -> tuple[Agenda, ...]:
        """If the state is `opened`, it already shows the events at the start."""
        if (schedule := self.schedule) is None:
            return ()
        first = functools.partial(schedule.first_memory, opened)
        parts: list[Callable[..., PyTree]] = [
            first,
            schedule.watched,
            schedule.is_due,
            schedule.act,
        ]
        return (Agenda(*map(self._with_args, parts)),)

    def influencing(self, roots: list[Expression]) -> set[int]:
        """The places of the variables that these formulae depend on, now or in time."""
        places = {name: i for i, name in enumerate(self.variables)}
        links = [
            ({places[name] for name in changes}, variables_in([rate]))
            for changes, rate in zip(self._changes, self._formulae, strict=True)
        ]
        events = self.schedule.events if self.schedule else ()
        for event in events:
            timing = [event.trigger, event.delay, event.priority or ex.ZERO]
            links += [({i}, variables_in([x, *timing])) for i, x in event.assignments.items()]
        found, count = variables_in(roots), -1
        while count < (count := len(found)):
            found = found.union(*(reads for sets, reads in links if sets & found))
        return found

    def _all_rates(self, t: Scalar, y: Species, args: Args) -> Rates:
        return self._rates(t=t, y=y, args=args).astype(y.dtype)

    def _with_args(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return lambda t, y, args, *more: function(t, y, self._as_coefficients(args, y), *more)

    def _as_coefficients(self, args: PyTree, y: Species) -> Args:
        if args is None or hasattr(args, "items"):
            args = self.coefficients(constants=self._constants(args))
        args = as_floats("args", args, y.dtype)
        if args.shape != (len(self.coefficients.roots),):
            raise ValueError("`args` must map ids to values, as `model.parameters` does.")
        return args


def _as_reaction(changes: dict[str, float]) -> Reaction:
    def side(sign: int) -> Side:
        return {name: Fraction(repr(abs(float(x)))) for name, x in changes.items() if sign * x > 0}

    return Reaction(side(-1), side(1))
