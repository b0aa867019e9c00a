"""What the stepping loop asks of whatever chooses its steps."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx

from mprk_jax.core.vector import Flag, Scalar, Vec
from mprk_jax.integrate.ivp import IVP, Point, Span
from mprk_jax.integrate.status import Integer
from mprk_jax.linalg.table import concatenate


def entries(y: Vec) -> Vec:
    """A state and its tally as one vector."""
    return y if y.tally is None else concatenate(y, y.tally)


class Trial(NamedTuple):
    """The `entries` at both ends of a step, and their error estimate."""

    before: Vec
    after: Vec
    error: Vec | None


class Tolerance(NamedTuple):
    """Each entry is held to `rtol` times its `level` now. Its `peak` is the highest so far."""

    rtol: Scalar
    level: Vec
    peak: Vec


Sharpen = Callable[[Tolerance, Any], tuple[Scalar, Any]]
"""The error ratio of whatever is carried beside the state, and what it remembers."""


class AbstractController(eqx.Module):
    """It chooses the steps. Its memory is a pytree, which the loop carries."""

    @abc.abstractmethod
    def start(self, ivp: IVP, point: Point, beside: Any) -> Any:
        """The first memory. `beside` is that of the `Sharpen`."""

    @abc.abstractmethod
    def target(self, ivp: IVP, point: Point, memory: Any) -> Scalar:
        """Where the next step is to end."""

    @abc.abstractmethod
    def judge(
        self,
        ivp: IVP,
        point: Point,
        memory: Any,
        span: Span,
        trial: Trial,
        spared: Vec | None,
        sharpen: Sharpen,
    ) -> tuple[Flag, Any, Integer]:
        """Whether to accept a step, the new memory, and a status. `spared` errors do not count."""

    @abc.abstractmethod
    def arrive(
        self, ivp: IVP, point: Point, end: Point, memory: Any, longest: Scalar | None
    ) -> Any:
        """The memory once a step from `point` is accepted. The next should be at most `longest`."""

    def adjust(self, memory: Any, point: Point, ivp: IVP) -> Point:
        """The point from which to go on."""
        return point
