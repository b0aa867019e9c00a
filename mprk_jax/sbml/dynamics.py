"""A model's equations as a system and its events."""

from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from mprk_jax.core.vector import Scalar
from mprk_jax.sbml import expression as ex
from mprk_jax.sbml.coefficients import Coefficients
from mprk_jax.sbml.equations import Equations
from mprk_jax.sbml.events import State, opening, read_events
from mprk_jax.sbml.program import Program
from mprk_jax.systems.network import ReactionNetwork

PLACEHOLDER = "(none)"
"""The one variable, always 0, of a model in which nothing changes. A system needs one."""


class Dynamics:
    """The rates and events, whose `args` are the coefficients, or overrides by id, or `None`.

    Attributes:
        coefficients: gives those `args` from the model's constants.
        reads: the places of the constants that the rates and events need.
    """

    def __init__(
        self, model: Any, equations: Equations, constants: Callable[[Any], Float[Array, " c"]]
    ) -> None:
        found, fluxes = Coefficients(), equations.fluxes
        self.variables = equations.states or (PLACEHOLDER,)
        self._lines = [_as_line(flux.changes) for flux in fluxes]
        self._rates = Program(found.extract(equations.running(flux.rate for flux in fluxes)))
        self._jumps = read_events(model, equations, found)
        self._constants, self._systems = constants, dict[frozenset[str], Any]()
        self.coefficients = Program(found.places)
        self.reads = {x.value[1] for x in ex.nodes(found.places) if x.operation == "input"}
        self.begin = opening(self._jumps)

    def system(self, free: frozenset[str]) -> Any:
        """The system in which the variables `free` may be negative."""
        from mprk_jax.systems.ode import ODE

        if free not in self._systems:
            names: Any = {"species": self.variables}
            names["free"] = [x for x in self.variables if x in free]
            if self._lines:
                rates = self._with_args(self.rates)
                self._systems[free] = ReactionNetwork(self._lines, rates=rates, signed=True, **names)
            else:
                self._systems[free] = ODE(_still, **names)
        return self._systems[free]

    def rates(self, t: Scalar, y: State, args: Any) -> Float[Array, " fluxes"]:
        return self._rates(t=t, y=y, args=args).astype(y.dtype)

    def events(self) -> tuple[Any, ...]:
        from mprk_jax.integrate.events import Event, LatchedEvent

        return tuple(
            (LatchedEvent if x.latched and len(self._jumps) > 1 else Event)(
                self._with_args(x.condition), self._with_args(x.update), direction=1
            )
            for x in self._jumps
        )

    def _with_args(self, function: Callable[..., Array]) -> Callable[..., Array]:
        def call(t: Scalar, y: State, args: Any, *more: State) -> Array:
            if args is None or isinstance(args, Mapping) or hasattr(args, "items"):
                args = self.coefficients(constants=self._constants(args))
            if jnp.shape(args) != (len(self.coefficients.roots),):
                raise ValueError(
                    "`args` of an SBML model must map ids to values, as `model.parameters` does."
                )
            return function(t, y, jnp.asarray(args, y.dtype), *more)

        return call


def _still(t: Scalar, y: State, args: Any) -> State:
    return jnp.zeros_like(y)


def _as_line(changes: dict[str, float]) -> str:
    def side(sign: int) -> str:
        counts = {name: Fraction(repr(sign * float(x))) for name, x in changes.items()}
        return " + ".join(f"{count} {name}" for name, count in counts.items() if count > 0)

    return f"{side(-1)} -> {side(1)}"
