"""A model's equations as a system and its events."""

import functools
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from mprk_jax.api.options import as_events
from mprk_jax.api.solution import Solution
from mprk_jax.api.solve import solve
from mprk_jax.core.inputs import as_floats
from mprk_jax.core.types import Scalar
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.coefficients import Coefficients
from mprk_jax.formulae.program import Program
from mprk_jax.integrate.events import Event, LatchedEvent
from mprk_jax.sbml.equations import Equations
from mprk_jax.sbml.events import Definition, Jump, State, opening
from mprk_jax.schemes.rosenbrock import MPRosenbrock
from mprk_jax.systems.base import AbstractSystem
from mprk_jax.systems.network import ReactionNetwork
from mprk_jax.systems.ode import ODE

PLACEHOLDER = "(none)"
"""The one variable, always 0, of a model in which nothing changes. A system needs one."""


class Dynamics:
    """The rates and events. Their `args` are the coefficients, or overrides by id, or `None`.

    Args:
        free: the variables that may be negative.
        constants: gives the model's constants for some overrides.

    Attributes:
        coefficients: works out all that is constant in the rates and events.
        reads: the places of the constants that it reads.
        begin: `begin(y, coefficients)` fires the events that are due at time 0.
    """

    def __init__(
        self,
        equations: Equations,
        events: Iterable[Definition],
        free: frozenset[str],
        constants: Callable[[Any], Float[Array, " constants"]],
    ) -> None:
        found, fluxes = Coefficients(), equations.fluxes
        self.variables, self.free = equations.states or (PLACEHOLDER,), free
        self._lines = [_as_line(flux.changes) for flux in fluxes]
        self._rates = Program(found.extract(equations.running(flux.rate for flux in fluxes)))
        self._jumps = [Jump(event, found) for event in events]
        self._constants, self._systems = constants, dict[frozenset[str], Any]()
        self.coefficients = Program(found.places)
        self.reads = {x.value[1] for x in ex.nodes(found.places) if x.operation == "input"}
        self.begin = opening(self._jumps)

    @property
    def system(self) -> AbstractSystem:
        return self._system(self.free)

    @functools.cached_property
    def events(self) -> tuple[Event, ...]:
        return tuple(
            (LatchedEvent if x.latched and len(self._jumps) > 1 else Event)(
                self._with_args(condition), self._with_args(update), direction=direction
            )
            for x in self._jumps
            for condition, update, direction in x.causes
        )

    def solve(
        self,
        y0: State,
        ts: Any,
        args: Any,
        scheme: Any = None,
        *,
        free: Iterable[str] = (),
        events: Any = None,
        **options: Any,
    ) -> Solution:
        """`solve` from `ts[0] = 0`, with more variables `free` and more `events` if given."""
        y0 = self.begin(y0, self._as_coefficients(args, y0))
        system, scheme = self._system(self.free.union(free)), scheme or MPRosenbrock()
        return solve(
            system, scheme, y0, ts, args, events=[*self.events, *as_events(events)], **options
        )

    def rates(self, t: Scalar, y: State, args: Any) -> Float[Array, " fluxes"]:
        return self._rates(t=t, y=y, args=args).astype(y.dtype)

    def _system(self, free: frozenset[str]) -> AbstractSystem:
        if free not in self._systems:
            names: Any = {"species": self.variables}
            names["free"] = [x for x in self.variables if x in free]
            rates = self._with_args(self.rates)
            self._systems[free] = (
                ReactionNetwork(self._lines, rates=rates, signed=True, **names)
                if self._lines
                else ODE(_still, **names)
            )
        return self._systems[free]

    def _with_args(self, function: Callable[..., Array]) -> Callable[..., Array]:
        return lambda t, y, args, *more: function(t, y, self._as_coefficients(args, y), *more)

    def _as_coefficients(self, args: Any, y: State) -> Float[Array, " coefficients"]:
        if args is None or hasattr(args, "items"):
            args = self.coefficients(constants=self._constants(args))
        args = as_floats("args", args, y.dtype)
        if args.shape != (len(self.coefficients.roots),):
            raise ValueError("`args` must map ids to values, as `model.parameters` does.")
        return args


def _still(t: Scalar, y: State, args: Any) -> State:
    return jnp.zeros_like(y)


def _as_line(changes: dict[str, float]) -> str:
    def side(sign: int) -> str:
        counts = {name: Fraction(repr(sign * float(x))) for name, x in changes.items()}
        return " + ".join(f"{count} {name}" for name, count in counts.items() if count > 0)

    return f"{side(-1)} -> {side(1)}"
