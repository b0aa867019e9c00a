"""A model's equations as a system and its events."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.core.inputs import as_floats
from mprk_jax.core.types import Known, PyTree, Rates, Scalar, Species
from mprk_jax.events.agenda import Agenda
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.coefficients import Coefficients
from mprk_jax.formulae.expression import Expression
from mprk_jax.formulae.program import Program
from mprk_jax.models import signs
from mprk_jax.models.equations import Equations, Flux
from mprk_jax.models.events import definitions, variables_in
from mprk_jax.models.inputs import Timed
from mprk_jax.models.schedule import Schedule
from mprk_jax.systems import parser
from mprk_jax.systems.base import AbstractSystem
from mprk_jax.systems.laws import AbstractRateLaw, MassAction, Orders
from mprk_jax.systems.network import ReactionNetwork

PLACEHOLDER = "(none)"
"""The one variable, always 0, of a model in which nothing changes. A system needs one."""


class Arguments(eqx.Module):
    """The `args` of a model's system and events: all that is known before the solve.

    Attributes:
        signed: whether a rate may be negative, or take from a species that is empty.
        coefficients: the constant parts of the formulae that vary.
        factors: those of the fluxes, if none of them varies.
    """

    dynamics: "Dynamics" = eqx.field(static=True)
    signed: bool = eqx.field(static=True)
    coefficients: Float[Array, " coefficients"] | None
    factors: Rates | None
    timed: Timed

    def read(self, program: Program, t: Known, y: Known, **more: Known) -> Array:
        if program.reads("timed"):
            more["timed"] = self.timed(t)
        if self.coefficients is not None:
            more["args"] = self.coefficients
        return program(t=t, y=y, **more).astype(y.dtype)

    def factors_at(self, t: Known, y: Known) -> Rates:
        if self.factors is None:
            return self.read(self.dynamics.factors, t, y)
        return as_floats("args", self.factors, y.dtype)


class Network(ReactionNetwork):
    """Each rate is a factor, which may follow the time and the state, times its reactants."""

    def __init__(self, dynamics: "Dynamics", free: Iterable[str], signed: bool) -> None:
        reactions = parser.Reactions(map(_sides, dynamics.fluxes))
        super().__init__(reactions, species=dynamics.variables, signed=signed, free=list(free))
        self._orders = Orders(tuple(tuple((i, 1.0) for i in row) for row in dynamics.reactants))

    def law(self, y: Species, args: Arguments, time: Scalar | None) -> AbstractRateLaw:
        if args.factors is None:
            return AbstractSystem.law(self, y, args, time)
        return MassAction(as_floats("args", args.factors, y.dtype), self._orders)

    def all_rates(self, t: Scalar, y: Species, args: Arguments) -> Rates:
        factors = args.factors_at(t, y)
        return MassAction(factors, self._orders)(t, y) if any(self._orders.factors) else factors


def _sides(flux: Flux) -> parser.Reaction:
    left: dict[str, Any]
    if flux.reactants is None:
        left = {name: -x for name, x in flux.changes.items() if x < 0}
    else:
        left = {name: flux.reactants.count(name) for name in flux.reactants}
    right = {
        name: left.get(name, 0) + flux.changes.get(name, 0) for name in {**left, **flux.changes}
    }
    return parser.Reaction(left, {name: x for name, x in right.items() if x})


class Dynamics:
    """The rates and events of some `equations`, in which the variables `free` may be negative.

    Attributes:
        factors: gives that of each flux.
        reads: the places of the constants that the rates and events read.
        drawn: the variables that a reaction uses up without being limited by them.
    """

    def __init__(self, equations: Equations, free: Iterable[str]) -> None:
        self.equations, self.variables = equations, equations.states or (PLACEHOLDER,)
        self.free, self.fluxes = frozenset(free).intersection(self.variables), equations.fluxes
        if not any(flux.changes for flux in self.fluxes):
            self.fluxes = [*self.fluxes, Flux(ex.ZERO, None, {self.variables[0]: -1})]
        self._places = places = {name: i for i, name in enumerate(self.variables)}
        self.reactants = [[places[name] for name in x.reactants or ()] for x in self.fluxes]
        self.drawn = np.zeros(len(places), bool)
        for flux in self.fluxes:
            for name, change in () if flux.reactants is None else flux.changes.items():
                self.drawn[places[name]] |= change < -(flux.reactants or ()).count(name)

        found, self._formulae = Coefficients(), equations.running(x.factor for x in self.fluxes)
        self.factors, self.definitions = (
            Program(found.extract(self._formulae)),
            definitions(equations),
        )
        self.schedule = Schedule(self.definitions, equations, found) if self.definitions else None
        self._settings = [
            (i, found.extract([x], exact=True)[0])
            for event in self.definitions
            for i, x in event.assignments.items()
        ]
        self._coefficients = Program(found.places)
        self._steady = None if any(map(found.varies, self._formulae)) else Program(self._formulae)
        self.reads = {i for _, i in self._coefficients.inputs}

        self.system = functools.lru_cache(8)(self._system)
        self.reader = functools.lru_cache(1024)(lambda *xs: Program(equations.running(xs)))
        self._has_negative = functools.lru_cache(16)(self._has_negative_factor)
        self._unproven = functools.lru_cache(16)(self._unproven_with)

    def arguments(
        self, constants: Known, timed: Timed, typical: Callable[[], np.ndarray]
    ) -> Arguments:
        """`typical` gives constants that are known now, and have the signs of these."""
        signed = bool(self.free) or any(x.reactants is None for x in self.fluxes)
        if not signed and self.equations.description.is_signed:
            signed = self._has_negative(*self._signs(typical(), timed))
        programs = self._coefficients if self.schedule or not self._steady else None, self._steady
        values = (x and as_floats("values", x.sealed(constants=constants)) for x in programs)
        return Arguments(self, signed, *values, timed)

    def _system(self, free: frozenset[str], signed: bool) -> Network:
        return Network(self, self.free | free, signed)

    def events(self, opened: bool) -> tuple[Agenda, ...]:
        """If the state is `opened`, it already shows the events at the start."""
        if (schedule := self.schedule) is None:
            return ()
        first: Callable[..., PyTree] = functools.partial(schedule.first_memory, opened)
        return (Agenda(first, schedule.watched, schedule.is_due, schedule.act),)

    def unproven(
        self, typical: np.ndarray, timed: Timed, negative: Iterable[str] = ()
    ) -> frozenset[str]:
        """The variables, beyond the `free`, that could go below zero if the `negative` did."""
        return self._unproven(*self._signs(typical, timed), self.free.union(negative)) - self.free

    def influencing(self, roots: list[Expression]) -> set[int]:
        """The places of the variables that these formulae depend on, now or in time."""
        links = [
            ({self._places[name] for name in flux.changes}, variables_in([x]).union(reactants))
            for flux, x, reactants in zip(self.fluxes, self._formulae, self.reactants, strict=True)
        ]
        for event in self.definitions:
            timing = [event.trigger, event.delay, event.priority or ex.ZERO]
            links += [({i}, variables_in([x, *timing])) for i, x in event.assignments.items()]
        found, count = variables_in(roots), -1
        while count < (count := len(found)):
            found = found.union(*(reads for sets, reads in links if sets & found))
        return found

    def _signs(self, constants: np.ndarray, timed: Timed) -> tuple[bytes, bytes]:
        """Of the coefficients and of the timed inputs. Those of air chemistry are positive."""
        inputs = timed.signs(1 if self.equations.description.is_air else np.nan)
        coefficients = np.asarray(self._coefficients(constants=constants)).tolist()
        return bytes(map(signs.sign_of, coefficients)), bytes(map(signs.sign_of, inputs))

    def _has_negative_factor(self, args: bytes, timed: bytes) -> bool:
        inputs = {"args": args, "timed": timed, "y": bytes([signs.POSITIVE] * len(self.variables))}
        return any(x & signs.NEGATIVE for x in signs.signs_of(self.factors.roots, inputs))

    def _unproven_with(self, args: bytes, timed: bytes, free: frozenset[str]) -> frozenset[str]:
        def sides(flux: Flux) -> dict[int, signs.Sign]:
            own = {self._places[name]: signs.sign_of(float(x)) for name, x in flux.changes.items()}
            return {i: sign for i, sign in own.items() if not self.drawn[i]}

        parts = zip(self.factors.roots, self.reactants, map(sides, self.fluxes), strict=True)
        y = bytes(signs.ANY if name in free else signs.POSITIVE for name in self.variables)
        inputs = {"args": args, "timed": timed, "y": y}
        found = signs.unproven([signs.Term(*x) for x in parts], self._settings, inputs)
        return frozenset(self.variables[i] for i in found)
