"""The third-order modified Patankar-Runge-Kutta schemes."""

from typing import NamedTuple

import equinox as eqx

from mprk_jax.core.arrays import weighted_sum
from mprk_jax.core.types import Rates, Scalar, State
from mprk_jax.schemes.base import AbstractScheme, as_parameter
from mprk_jax.schemes.dense import Bootstrapped, Line, Update, bootstrap, quadratic_weights
from mprk_jax.schemes.forcing import with_forcing_error
from mprk_jax.schemes.mprk22 import MPRK22
from mprk_jax.systems.flow import Flow


class Tableau(NamedTuple):
    a21: float
    a31: float
    a32: float
    b1: float
    b2: float
    b3: float


class Stages43(NamedTuple):
    """An MPRK43 step, with what MPRK4 reuses of it."""

    sigma: State
    y_next: State
    curve: Bootstrapped


class AbstractMPRK43(AbstractScheme):
    """Order 3 in four solves, built on `MPRK22(a21)` (Kopecz and Meister 2018).

    That scheme's result `sigma` is the last denominator and the embedded solution. The
    dense output is bootstrapped from the line to `sigma`, and costs one solve.
    """

    tableau: eqx.AbstractVar[Tableau]
    order = 3

    @property
    def embedded(self) -> MPRK22:
        return MPRK22(self.tableau.a21)

    def stages(self, flow: Flow, t: Scalar, y: State, dt: Scalar, p0: Rates) -> Stages43:
        """The step from `y`, whose rates are `p0`."""
        a21, a31, a32, *b = self.tableau
        patankar = flow.patankar
        p1, y2, sigma = self.embedded.stages(flow, t, y, dt, p0)
        p = round(3 * a21 * (a31 + a32) * b[2], 15)
        rho = patankar.blend(y, y2, 1 / p)
        y3 = patankar(y, dt * weighted_sum((a31, a32), (p0, p1)), rho)
        p2 = flow.rates(t + (a31 + a32) * dt, y3)
        amounts = dt * weighted_sum(b, (p0, p1, p2))
        curve = bootstrap(patankar, Line(y, sigma), (dt * p0, amounts), quadratic_weights)
        return Stages43(sigma, patankar(y, amounts, sigma), curve)

    def advance(self, flow: Flow, t: Scalar, y: State, dt: Scalar) -> Update:
        sigma, y_next, curve = self.stages(flow, t, y, dt, flow.rates(t, y))
        update = Update(y_next, y_next - sigma, curve)
        if abs(self.tableau.a21 - 2 / 3) < 0.1:  # There, sigma's quadrature has order 3.
            return with_forcing_error(update, flow, t, dt, 2)
        return update


class MPRK43I(AbstractMPRK43):
    """MPRK43 with its stages at `alpha` and `beta`. See `AbstractMPRK43`.

    The default is the cheapest: it takes no powers.
    """

    alpha: float = eqx.field(static=True)
    beta: float = eqx.field(static=True)

    def __init__(self, alpha: float = 1.0, beta: float = 0.5) -> None:
        a = self.alpha = as_parameter("alpha", alpha)
        b = self.beta = as_parameter("beta", beta)
        if a < 0.5 or abs(a - 2 / 3) < 1e-9:
            raise ValueError(
                f"MPRK43I needs `alpha` >= 1/2 and not 2/3, but it is {alpha}. "
                "MPRK43II has its second stage at 2/3."
            )
        low, high = 2 / 3, 3 * a * (1 - a)
        if a > 2 / 3:
            low, high = max(high, (3 * a - 2) / (6 * a - 3)), low
        if not low - 1e-14 <= b <= high + 1e-14:
            raise ValueError(
                f"MPRK43I with `alpha` = {alpha} needs {low:.6g} <= `beta` <= {high:.6g}, "
                f"but it is {beta}."
            )

    @property
    def tableau(self) -> Tableau:
        a, b = self.alpha, self.beta
        entries = (
            a,
            (3 * a * b * (1 - a) - b**2) / (a * (2 - 3 * a)),
            b * (b - a) / (a * (2 - 3 * a)),
            1 + (2 - 3 * (a + b)) / (6 * a * b),
            (3 * b - 2) / (6 * a * (b - a)),
            (2 - 3 * a) / (6 * b * (b - a)),
        )
        # On the edge of the range, an entry that is 0 may round to just below.
        return Tableau(*(max(entry, 0.0) for entry in entries))


class MPRK43II(AbstractMPRK43):
    """MPRK43 with both stages at 2/3 and last weight `gamma`. See `AbstractMPRK43`."""

    gamma: float = eqx.field(static=True)

    def __init__(self, gamma: float = 0.5) -> None:
        self.gamma = as_parameter("gamma", gamma)
        if not 3 / 8 <= self.gamma <= 3 / 4:
            raise ValueError(f"MPRK43II needs 3/8 <= `gamma` <= 3/4, but it is {gamma}.")

    @property
    def tableau(self) -> Tableau:
        g = self.gamma
        return Tableau(2 / 3, 2 / 3 - 1 / (4 * g), 1 / (4 * g), 1 / 4, 3 / 4 - g, g)
