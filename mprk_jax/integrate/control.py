"""What the stepping loop asks of whatever chooses its steps."""

import abc
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
from jaxtyping import Array

from mprk_jax.core.types import Flag, Integer, Scalar, Species, State
from mprk_jax.integrate.ivp import IVP, Point

Memory = TypeVar("Memory")


class Attempt(NamedTuple):
    """A step from `point` to the state `y` at time `t`, with its error estimate."""

    point: Point
    t: Scalar
    y: State
    error: State | None

    @property
    def dt(self) -> Scalar:
        return self.t - self.point.t


class ErrorScale(NamedTuple):
    """Each entry's error is held to `rtol` times its `level`. Its `peak` is the highest level."""

    rtol: Scalar
    level: State
    peak: State
    top: Scalar
    """The largest amount so far."""


class Cutoff(NamedTuple):
    """A species that is `below` one level is set `to` another."""

    below: Species
    to: Species


class Verdict(NamedTuple, Generic[Memory]):
    accept: Flag
    memory: Memory
    status: Integer
    """A failure, if no step can follow."""


class AbstractController(eqx.Module, Generic[Memory]):
    """It chooses the steps. Its memory is a pytree, which the loop carries."""

    @abc.abstractmethod
    def start(self, ivp: IVP, point: Point) -> Memory: ...

    @abc.abstractmethod
    def aim(self, ivp: IVP, point: Point, memory: Memory) -> Array:
        """The choice of the next step. It has no derivative."""

    @abc.abstractmethod
    def end_time(self, ivp: IVP, point: Point, aim: Array) -> Scalar:
        """Where the step with that `aim` ends. This is differentiated."""

    def error_scale(self, ivp: IVP, attempt: Attempt, memory: Memory) -> ErrorScale | None:
        """What errors are measured against, if they are."""
        return None

    @abc.abstractmethod
    def judge(
        self, ivp: IVP, attempt: Attempt, memory: Memory, scale: ErrorScale | None, carried: Scalar
    ) -> Verdict[Memory]:
        """`carried` is the error ratio of the sensitivities, if there are any."""

    def cutoff(self, ivp: IVP, point: Point, t: Scalar, memory: Memory) -> Cutoff | None:
        """What becomes of low species in a step from `point` to `t`. Only a pilot has one."""
        return None

    @abc.abstractmethod
    def arrive(self, ivp: IVP, point: Point, end: Point, memory: Memory, longest: Scalar) -> Memory:
        """The memory once a step from `point` is accepted. The next should be at most `longest`."""
