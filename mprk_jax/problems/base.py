"""The description of a test problem."""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.linalg
from jaxtyping import ArrayLike, Float

from mprk_jax.core.types import Numbers, PyTree
from mprk_jax.systems.base import AbstractSystem

Curve = Callable[[ArrayLike], Float[np.ndarray, "*times n"]]


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Solve it as `solve(p.system, scheme, p.y0, p.t_span, p.args)`.

    Attributes:
        system: the equations.
        y0: the state at `t_span[0]`.
        t_span: the start and the end.
        args: the parameters.
        invariants: rows `w` for which `w @ y` is constant.
        exact: the closed form at a time or an array of times, if there is one.
        reference: the exact or published state at `t_span[1]`, if there is one.
        breaks: times at which the rates change their form, for `solve`.
    """

    system: AbstractSystem
    y0: Float[np.ndarray, " n"]
    t_span: tuple[float, float]
    args: PyTree
    invariants: Float[np.ndarray, "count n"]
    exact: Curve | None = None
    reference: Float[np.ndarray, " n"] | None = None
    breaks: Float[np.ndarray, " breaks"] | None = None

    def __post_init__(self) -> None:
        if self.reference is None and self.exact is not None:
            object.__setattr__(self, "reference", self.exact(self.t_span[1]))


def closed(
    system: AbstractSystem, y0: Numbers, end: float, args: PyTree, exact: Curve | None = None
) -> Problem:
    """A problem from time 0 that conserves the sum of its species."""
    y0 = np.asarray(y0, float)
    return Problem(system, y0, (0.0, end), np.asarray(args, float), np.ones((1, len(y0))), exact)


def exponential(matrix: Numbers, y0: Numbers) -> Curve:
    """The solution of `y' = matrix @ y`."""
    return lambda t: scipy.linalg.expm(np.multiply.outer(np.asarray(t, float), matrix)) @ y0
