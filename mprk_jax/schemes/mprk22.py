"""The second-order modified Patankar-Runge-Kutta schemes."""

from typing import NamedTuple

import equinox as eqx

from mprk_jax.core.arrays import weighted_sum
from mprk_jax.core.types import Rates, Scalar, State
from mprk_jax.schemes.base import AbstractScheme, as_parameter
from mprk_jax.schemes.dense import Line, Update
from mprk_jax.systems.flow import Flow


class Stages22(NamedTuple):
    """An MPRK22 step, with what MPRK43 reuses of it."""

    p1: Rates
    y2: State
    y_next: State


class MPRK22(AbstractScheme):
    """Order 2, with two solves a step and a straight line between steps.

    `alpha >= 1/2` is the time of the second stage. Above 1, the scheme falls to first
    order when a species starts at zero (Kopecz and Meister 2018).
    """

    alpha: float = eqx.field(static=True)
    order = 2

    def __init__(self, alpha: float = 1.0) -> None:
        self.alpha = as_parameter("alpha", alpha)
        if self.alpha < 0.5:
            raise ValueError(f"MPRK22 needs `alpha` >= 1/2, but it is {alpha}.")

    def stages(self, flow: Flow, t: Scalar, y: State, dt: Scalar, p0: Rates) -> Stages22:
        """The step from `y`, whose rates are `p0`."""
        alpha, patankar = self.alpha, flow.patankar
        y2 = patankar(y, (alpha * dt) * p0, y)
        p1 = flow.rates(t + alpha * dt, y2)
        sigma = patankar.blend(y, y2, 1 / alpha)
        b = (1 - 1 / (2 * alpha), 1 / (2 * alpha))
        return Stages22(p1, y2, patankar(y, dt * weighted_sum(b, (p0, p1)), sigma))

    def advance(self, flow: Flow, t: Scalar, y: State, dt: Scalar) -> Update:
        _, y2, y_next = self.stages(flow, t, y, dt, flow.rates(t, y))
        # This is sigma for alpha = 1. Otherwise sigma is no estimate from an empty species.
        first_order = weighted_sum((1 - 1 / self.alpha, 1 / self.alpha), (y, y2))
        return Update(y_next, y_next - first_order, Line(y, y_next))
