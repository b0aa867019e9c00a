"""The fourth-order modified Patankar-Runge-Kutta scheme."""

import equinox as eqx

from mprk_jax.core.types import Scalar, State
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.schemes.dense import NegativeWeights, Update, bootstrap, check_rule
from mprk_jax.schemes.forcing import with_forcing_error
from mprk_jax.schemes.mprk43 import MPRK43I, AbstractMPRK43
from mprk_jax.systems.flow import Flow

_DEFAULT_BASE = MPRK43I()


def cubic_weights(theta: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The dense weights of RK4, for its first, its two middle and its last stage."""
    square, cube = theta**2, 2 / 3 * theta**3
    return cube - 1.5 * square + theta, square - cube, cube - square / 2


class MPRK4(AbstractScheme):
    """Order 4 in ten solves: the classical RK4, with denominators from an MPRK43.

    The dense output is bootstrapped from that of `base`, and costs two solves. Its last
    weight is negative below theta = 3/4: `"net"` reverses a flux only if its sum is
    negative, and `"termwise"` is the rule of Izgin (arXiv 2406.16718).
    """

    base: AbstractMPRK43 = eqx.field(static=True)
    negative_weights: NegativeWeights = eqx.field(static=True)
    order = 4

    def __init__(
        self, base: AbstractMPRK43 = _DEFAULT_BASE, negative_weights: NegativeWeights = "net"
    ) -> None:
        if not isinstance(base, AbstractMPRK43):
            raise TypeError(f"`base` must be an MPRK43I or MPRK43II, but is {base!r}.")
        check_rule(negative_weights)
        self.base, self.negative_weights = base, negative_weights

    def advance(self, flow: Flow, t: Scalar, y: State, dt: Scalar) -> Update:
        patankar, half = flow.patankar, dt / 2
        p1 = flow.rates(t, y)
        pi4, sigma, lower = self.base.stages(flow, t, y, dt, p1)
        pi2 = self.base.embedded.stages(flow, t, y, half, p1).y_next

        p2 = flow.rates(t + half, patankar(y, half * p1, pi2))
        p3 = flow.rates(t + half, patankar(y, half * p2, pi2))
        p4 = flow.rates(t + dt, patankar(y, dt * p3, pi4))
        y_next = patankar(y, (dt / 6) * (p1 + 2 * (p2 + p3) + p4), sigma)

        amounts = (dt * p1, dt * (p2 + p3), dt * p4)
        curve = bootstrap(patankar, lower, amounts, cubic_weights, self.negative_weights)
        update = Update(y_next, y_next - sigma, curve)
        return with_forcing_error(update, flow, t, dt, 3)
