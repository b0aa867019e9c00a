"""What every kind of system offers."""

import abc
import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from mprk_jax.core.inputs import as_floats
from mprk_jax.core.types import PyTree, Scalar, Species
from mprk_jax.systems.flow import Equations
from mprk_jax.systems.graph import AbstractFluxGraph
from mprk_jax.systems.laws import AbstractRateLaw, TracedLaw
from mprk_jax.systems.names import EVERY, by_label
from mprk_jax.systems.trees import Layout
from mprk_jax.tracing.held import Held
from mprk_jax.tracing.program import Traced
from mprk_jax.tracing.reader import trace

RateFunction = Callable[[Scalar, PyTree, PyTree], PyTree]
"""A function of `(t, y, args)`. It may be an equinox module with trainable leaves."""


class Moved(NamedTuple):
    """Running totals of what has moved, each shaped like the rates that it sums."""

    fluxes: Array
    source: Array | None = None
    sink: Array | None = None


@dataclasses.dataclass(frozen=True)
class Labels:
    """The names of a system's species, and the layout of its rates."""

    species: tuple[str, ...] | None
    free: tuple[int, ...]
    fluxes: int | Literal["matrix", "state"]
    """So many fluxes or reactions come first. Or the rates are a matrix, or like the state."""
    source: bool = False
    sink: bool = False

    def moved(self, tally: Float[Array, " rates"], shape: tuple[int, ...]) -> Moved:
        """Sort the totals of the rates into fluxes, sources and sinks."""
        size = math.prod(shape)
        if self.fluxes == "state":
            return Moved(tally.reshape(shape))
        if self.fluxes == "matrix":
            matrix = tally.reshape(size + 1, size + 1)
            fluxes, source, sink = matrix[1:, 1:], matrix[1:, 0], matrix[0, 1:]
        else:
            fluxes, source, sink = tally[: self.fluxes], tally[self.fluxes :][:size], tally[-size:]
        return Moved(
            fluxes,
            source.reshape(shape) if self.source else None,
            sink.reshape(shape) if self.sink else None,
        )


class AbstractSystem(eqx.Module):
    """A production-destruction system."""

    species: eqx.AbstractVar[tuple[str, ...] | None]
    signed: eqx.AbstractVar[bool]
    free: eqx.AbstractVar[tuple[int, ...]]
    any_shape: ClassVar[bool] = False
    """Whether the state may have any shape, if the species have no names."""

    def vector_field(self, t: ArrayLike, y: PyTree, args: PyTree = None) -> PyTree:
        """`dy/dt`, in the form that other solvers take. It accepts any state."""
        system, y, layout = self.on_arrays("y", y)
        rates = system.all_rates(as_floats("t", t, y.dtype, 0), y, args)
        slope = system.graph(y.size).net(rates).reshape(y.shape)
        return slope if layout is None else layout.unflatten(slope)

    def on_arrays(self, name: str, y: PyTree) -> tuple["AbstractSystem", Array, Layout | None]:
        """The argument `name` as an array, this system for such states, and the way back."""
        system, state = self, self.as_state(name, y)
        if self.free == EVERY:
            system = copy.copy(self)
            object.__setattr__(system, "free", tuple(range(state.size)))
        return system, state, None

    @abc.abstractmethod
    def graph(self, size: int) -> AbstractFluxGraph:
        """The structure of the system, when it has `size` species."""

    @abc.abstractmethod
    def all_rates(
        self, t: Scalar, y: Float[Array, "*shape"], args: PyTree
    ) -> Float[Array, " rates"]:
        """Every rate of the graph."""

    @property
    @abc.abstractmethod
    def labels(self) -> Labels: ...

    def law(self, y: Float[Array, "*shape"], args: PyTree, time: Scalar | None) -> AbstractRateLaw:
        return TracedLaw(Held(trace_flat(_rates, y, self, args, time), exact=False))

    def bind(
        self, y: Float[Array, "*shape"], args: PyTree, time: Scalar | None = None
    ) -> Equations:
        """The equations as they are now, for states like `y`. A `time` stops the clock."""
        if self.free and max(self.free) >= y.size:
            raise ValueError(
                f"`free` holds the index {max(self.free)}, but there are {y.size} variables."
            )
        has_fluxes = self.labels.fluxes != "state"
        return Equations(self.law(y, args, time), self.graph(y.size), self.signed, has_fluxes)

    def as_state(self, name: str, y: PyTree) -> Float[Array, "*shape"]:
        """The argument `name` as a state. It may map names of species to amounts."""
        if (named := by_label(name, y, self.species)) is not None:
            y = [named.get(key, 0) for key in self.species or ()]
        state = as_floats(name, y, ndim=None if self.any_shape and self.species is None else 1)
        if state.size == 0:
            raise ValueError(f"`{name}` is empty, but a system needs a species.")
        if self.species is not None and len(state) != len(self.species):
            raise ValueError(
                f"`{name}` has {len(state)} entries, but the system has "
                f"{len(self.species)} species: {', '.join(self.species)}."
            )
        return state


def _rates(system: AbstractSystem, t: Scalar, y: Array, args: PyTree, time: Scalar | None) -> Array:
    return system.all_rates(t if time is None else time, y, args)


@dataclasses.dataclass(frozen=True)
class _Flat:
    function: Callable[..., PyTree]
    shape: tuple[int, ...]

    def __call__(self, t: Scalar, y: Species, owner: PyTree, *rest: PyTree) -> Any:
        return self.function(owner, t, y.reshape(self.shape), *rest)


def trace_flat(
    method: Callable[..., PyTree],
    y: Float[Array, "*shape"] | jax.ShapeDtypeStruct,
    owner: PyTree,
    *rest: PyTree,
) -> Traced:
    """Trace `method(owner, t, y, *rest)` as a function of the flattened state."""
    t, flat = (jax.ShapeDtypeStruct(shape, y.dtype) for shape in ((), (y.size,)))
    return trace(_Flat(method, y.shape), t, flat, owner, *rest)


def check_system(system: object) -> None:
    if not isinstance(system, AbstractSystem):
        raise TypeError(
            f"`system` must be a PDS, SparsePDS, ReactionNetwork or ODE, but is {system!r}. "
            "Wrap a production function as `PDS(production)`, or a right side as `ODE(f)`."
        )


def call(
    name: str, function: RateFunction, t: Scalar, y: Species, args: PyTree, shape: tuple[int, ...]
) -> Array:
    """Call the user's function `name`, and check the shape of what it returns."""
    try:
        value = as_floats(f"{name}(t, y, args)", function(t, y, args), y.dtype)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"JAX traces `{name}`, so `t`, `y` and `args` have no values yet. Write it with "
            "`jax.numpy` in place of `numpy` or `math`, and `jnp.where` in place of `if`."
        ) from error
    if value.shape != shape:
        raise ValueError(
            f"`{name}` must return an array of shape {shape} for this system and "
            f"{y.size} species, but returned shape {value.shape}."
        )
    return jnp.asarray(value)


def check_functions(**functions: object) -> None:
    for name, function in functions.items():
        if not callable(function) and (function is not None or name in _REQUIRED):
            raise TypeError(f"`{name}` must be a function of (t, y, args), not {function!r}.")


_REQUIRED = ("production", "fluxes", "vector_field")
