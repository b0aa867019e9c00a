"""What every scheme offers."""

import abc
import math
from typing import TYPE_CHECKING, ClassVar, SupportsFloat

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from mprk_jax.core.types import Integer, PyTree, Scalar, State
from mprk_jax.schemes.dense import Update
from mprk_jax.systems.base import AbstractSystem
from mprk_jax.systems.flow import Flow

if TYPE_CHECKING:
    from mprk_jax.api.step import Step


class AbstractScheme(eqx.Module):
    """A one-step scheme with dense output. A subclass gives `order` and `advance`."""

    order: eqx.AbstractVar[int]
    has_error_estimate: ClassVar[bool] = True
    keeps_invariants: ClassVar[bool] = False
    """Whether it keeps every linear invariant, and not only the total."""
    corrects_a_prediction: ClassVar[bool] = False
    """Whether it uses the solve only through `patankar.correct`. Its derivatives are then those
    of the prediction. Otherwise they need care at empty species, by which the solve divides."""
    linearises: ClassVar[bool] = False
    """Whether it may take the Jacobian."""

    @abc.abstractmethod
    def advance(self, flow: Flow, t: Scalar, y: State, dt: Scalar) -> Update:
        """The formulae of the scheme, in terms of `flow.rates` and `flow.patankar`."""

    def first_memory(self, flow: Flow, t: Scalar, y: State) -> PyTree:
        """What a solve hands to its first `advance_with`, if the scheme has a use for a past."""
        return None

    def advance_with(
        self, memory: PyTree, flow: Flow, t: Scalar, y: State, dt: Scalar
    ) -> tuple[Update, PyTree]:
        """A step of a solve, and the memory for the next one if it is accepted.

        A lone `step` has no past, and passes `None`.
        """
        return self.advance(flow, t, y, dt), memory

    def count_steps(self, memory: PyTree, accepted: Integer) -> dict[str, Integer]:
        """The `accepted` steps of a solve that ended with this `memory`, by the scheme's name."""
        return {type(self).__name__: accepted}

    def step(
        self, system: AbstractSystem, t: ArrayLike, y: PyTree, dt: ArrayLike, args: PyTree = None
    ) -> "Step":
        """Take one step of size `dt` from the state `y` at time `t`.

        Bad values raise an error if they are known, and give NaN under `jit`.
        """
        from mprk_jax.api.step import take_step  # It is built on the schemes.

        return take_step(self, system, t, y, dt, args)

    def dense(self, step: "Step", theta: ArrayLike) -> Float[Array, "*theta n"]:
        """The same as `step.dense(theta)`."""
        return step.dense(theta)


def as_parameter(name: str, value: SupportsFloat) -> float:
    """A scheme's parameter as a float. It shapes the program, so it cannot be traced."""
    try:
        number = float(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a plain number, but is {value!r}.") from error
    if not math.isfinite(number):
        raise ValueError(f"`{name}` must be finite, but is {number}.")
    return number
