"""The paper's explicit dense output, kept to show why it is not used."""

import equinox as eqx

from mprk_jax.core.arrays import weighted_sum
from mprk_jax.core.types import Scalar, State
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.schemes.dense import AbstractCurve, Update, quadratic_weights
from mprk_jax.schemes.mprk43 import AbstractMPRK43
from mprk_jax.systems.flow import Flow


class Quadratic(AbstractCurve):
    """`start + theta (1 - theta) first + theta^2 whole`."""

    start: State
    first: State
    whole: State

    def __call__(self, theta: Scalar) -> State:
        return self.start + weighted_sum(quadratic_weights(theta), (self.first, self.whole))


class UnsafeExplicitDense(AbstractScheme):
    """The steps of an MPRK43, with the explicit dense output THAT GOES NEGATIVE.

    It keeps the step's Patankar weights `y_next / sigma` for every theta, so it needs no
    solve, and is conservative and of second order, but not positive. It is here to
    reproduce the counterexample of Izgin (arXiv 2406.16718). Do not use it for results.
    """

    base: AbstractMPRK43 = eqx.field(static=True)
    order = 3

    def __check_init__(self) -> None:
        if not isinstance(self.base, AbstractMPRK43):
            raise TypeError(f"`base` must be an MPRK43I or MPRK43II, but is {self.base!r}.")

    def advance(self, flow: Flow, t: Scalar, y: State, dt: Scalar) -> Update:
        p0 = flow.rates(t, y)
        sigma, y_next, _ = self.base.stages(flow, t, y, dt, p0)
        moved = flow.patankar.moved(y_next, dt * p0, sigma)
        first = flow.change(y, moved)
        error = y_next - sigma
        return Update(y_next, error, Quadratic(y, first, y_next - y))
