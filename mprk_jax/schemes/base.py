"""What every scheme offers."""

import abc
import math
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from mprk_jax.core.vector import Scalar, Vec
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

    @abc.abstractmethod
    def advance(self, flow: Flow, t: Scalar, y: Vec, dt: Scalar) -> Update:
        """The formulae of the scheme, in terms of `flow.rates` and `flow.patankar`."""

    def step(
        self, system: AbstractSystem, t: ArrayLike, y: Any, dt: ArrayLike, args: Any = None
    ) -> "Step":
        """Take one step of size `dt` from the state `y` at time `t`.

        Bad values raise an error if they are known, and give NaN under `jit`.
        """
        from mprk_jax.api.step import take_step  # It is built on the schemes.

        return take_step(self, system, t, y, dt, args)

    def dense(self, step: "Step", theta: ArrayLike) -> Float[Array, "*theta n"]:
        """The same as `step.dense(theta)`."""
        return step.dense(theta)


def as_parameter(name: str, value: Any) -> float:
    """A scheme's parameter as a float. It shapes the program, so it cannot be traced."""
    try:
        number = float(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a plain number, but is {value!r}.") from error
    if not math.isfinite(number):
        raise ValueError(f"`{name}` must be finite, but is {number}.")
    return number
