"""The modified Patankar-Euler scheme."""

from mprk_jax.core.types import Scalar, State
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.schemes.dense import Line, Update
from mprk_jax.systems.flow import Flow


class MPE(AbstractScheme):
    """Order 1, with one solve a step and a straight line between steps.

    On a linear system it is the implicit Euler method. It has no error estimate, so
    `solve` needs `dt` (Burchard, Deleersnijder and Meister 2003).
    """

    order = 1
    has_error_estimate = False

    def advance(self, flow: Flow, t: Scalar, y: State, dt: Scalar) -> Update:
        y_next = flow.patankar(y, dt * flow.rates(t, y), y)
        return Update(y_next, None, Line(y, y_next))
