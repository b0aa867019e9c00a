"""What the stepping loop asks of whatever chooses its steps."""

import abc
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import equinox as eqx

from mprk_jax.core.arrays import resolution
from mprk_jax.core.types import Flag, Integer, PyTree, Scalar, Species, State
from mprk_jax.integrate.ivp import IVP, Point

Memory = TypeVar("Memory")

SHORTEST = 4
"""In resolutions of time. Below this, rounding could undo a cut and repeat the step for ever."""


class Attempt(NamedTuple):
    """A step from `point` to the state `y` at time `t`, with its error estimate."""

    point: Point
    t: Scalar
    y: State
    error: State | None
    is_whole: Flag | None = None
    """Whether it keeps the invariants, if that is in doubt. A shorter one would."""
    noise: Species | None = None
    """An error that no shorter steps would avoid."""

    @property
    def dt(self) -> Scalar:
        return self.t - self.point.t

    @property
    def is_shortest(self) -> Flag:
        return self.dt <= SHORTEST * resolution(self.point.t)


class ErrorScale(NamedTuple):
    """Each entry's error is held to `rtol` times its `level`. Its `peak` is the highest level."""

    rtol: Scalar
    level: State
    peak: State
    top: Scalar
    """The largest amount so far."""


class Verdict(NamedTuple, Generic[Memory]):
    accept: Flag
    memory: Memory
    status: Integer
    """A failure, if no step can follow."""


class Observer(Protocol):
    """It takes notes on the steps of a pass, and has a say in them."""

    def start(self, ivp: IVP, point: Point) -> PyTree: ...

    def after(
        self, ivp: IVP, attempt: Attempt, scale: ErrorScale, notes: PyTree, ratio: Scalar
    ) -> tuple[PyTree, Scalar, Species | None]:
        """Its notes, an error ratio in place of the tangents' `ratio`, and the lowest state."""


class AbstractController(eqx.Module, Generic[Memory]):
    """It chooses the steps. Its memory is a pytree, which the loop carries."""

    is_adaptive: ClassVar[bool] = False

    @property
    def rtol(self) -> Scalar | None:
        return None

    @abc.abstractmethod
    def start(self, ivp: IVP, point: Point) -> Memory: ...

    def look_ahead(self, ivp: IVP, point: Point, memory: Memory) -> Memory:
        """The memory that a step from `point` is aimed with."""
        return memory

    @abc.abstractmethod
    def aim(self, ivp: IVP, point: Point, memory: Memory) -> PyTree:
        """The choice of the next step. It has no derivative."""

    @abc.abstractmethod
    def end_time(self, ivp: IVP, point: Point, aim: PyTree) -> Scalar:
        """Where the step with that `aim` ends. This is differentiated."""

    @abc.abstractmethod
    def instant(self, ivp: IVP, t: Scalar, dt: Scalar) -> Scalar:
        """A time too short to matter, after a step of `dt` to `t`."""

    def error_scale(self, ivp: IVP, attempt: Attempt, memory: Memory) -> ErrorScale | None:
        """What errors are measured against, if they are."""
        return None

    @abc.abstractmethod
    def judge(
        self, ivp: IVP, attempt: Attempt, memory: Memory, scale: ErrorScale | None, other: Scalar
    ) -> Verdict[Memory]:
        """`other` is an error ratio besides that of the state."""

    @abc.abstractmethod
    def arrive(self, ivp: IVP, point: Point, end: Point, memory: Memory) -> Memory:
        """The memory once a step from `point` is accepted."""
