"""A model's equations as a system and its events."""

import functools
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from mprk_jax.core.inputs import as_floats
from mprk_jax.core.vector import Scalar
from mprk_jax.sbml import expression as ex
from mprk_jax.sbml.coefficients import Coefficients
from mprk_jax.sbml.equations import Equations
from mprk_jax.sbml.events import Definition, Jump, State, opening
from mprk_jax.sbml.expression import Expression
from mprk_jax.sbml.program import Program
from mprk_jax.schemes.rosenbrock import MPRosenbrock
from mprk_jax.systems.network import ReactionNetwork

PLACEHOLDER = "(none)"
"""The one variable, always 0, of a model in which nothing changes. A system needs one."""


class Dynamics:
    """The rates and events. Their `args` are the coefficients, or what `inputs` understands.

    Args:
        free: the variables that may be negative.
        known: expressions to put in the place of some entries of the input `constants`.
        inputs: turns a mapping or `None` into the inputs of `coefficients`, by name.

    Attributes:
        coefficients: works out all that is constant in the rates and events.
        reads: the places of the entries that it reads.
        begin: `begin(y, coefficients)` fires the events that are due at time 0.
    """

    def __init__(
        self,
        equations: Equations,
        events: Iterable[Definition],
        free: frozenset[str],
        known: dict[Expression, Expression],
        inputs: Callable[[Any], dict[str, Any]],
    ) -> None:
        found, fluxes = Coefficients(known), equations.fluxes
        self.variables, self.free = equations.states or (PLACEHOLDER,), free
        self._lines = [_as_line(flux.changes) for flux in fluxes]
        self._rates = Program(found.extract(equations.running(flux.rate for flux in fluxes)))
        self._jumps = [Jump(event, found) for event in events]
        self._inputs, self._systems = inputs, dict[frozenset[str], Any]()
        self.coefficients = Program(found.places)
        self.reads = {x.value[1] for x in ex.nodes(found.places) if x.operation == "input"}
        self.begin = opening(self._jumps)

    @property
    def system(self) -> Any:
        return self._system(self.free)

    @functools.cached_property
    def events(self) -> tuple[Any, ...]:
        from mprk_jax.integrate.events import Event, LatchedEvent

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
    ) -> Any:
        """`solve` from `ts[0] = 0`, with more variables `free` and more `events` if given."""
        from mprk_jax.api.options import as_events
        from mprk_jax.api.solve import solve

        y0 = as_floats("y0", y0 if jnp.size(y0) else [0.0])
        y0 = self.begin(y0, self._as_coefficients(args, y0))
        system, scheme = self._system(self.free.union(free)), scheme or MPRosenbrock()
        return solve(system, scheme, y0, ts, args, events=[*self.events, *as_events(events)], **options)

    def rates(self, t: Scalar, y: State, args: Any) -> Float[Array, " fluxes"]:
        return self._rates(t=t, y=y, args=args).astype(y.dtype)

    def _system(self, free: frozenset[str]) -> Any:
        from mprk_jax.systems.ode import ODE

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
            args = self.coefficients(**self._inputs(args))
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
