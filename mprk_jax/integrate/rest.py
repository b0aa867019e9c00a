"""Whether a state is at rest."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from mprk_jax.core.arrays import by_precision, if_needed
from mprk_jax.core.types import Flag, Scalar, Species
from mprk_jax.integrate.ivp import IVP, Point
from mprk_jax.systems.flow import ROUNDING, Flow
from mprk_jax.systems.jacobian import turnover

FUTURE = (1e-6, 1e30, 256), (1e-6, 1e20, 192)
"""Whether a rest lasts is tried from the first time ahead to the second, at so many times."""


class Rest(eqx.Module):
    """Each slope is lost in the rounding of its own terms, so no slow process is left to come.

    A species that falls to nothing never gets there. It counts as zero below `gone`.
    """

    gone: Species
    watched: Bool[Array, " n"]
    """The species that have to come to rest."""

    def holds(self, flow: Flow, t: Scalar, y: Species) -> Flag:
        def clear(carry: tuple[Species, Flag]) -> tuple[Species, Flag]:
            """One that is fed by another that is gone falls in the next round."""
            y = carry[0]
            falls = jnp.sign(y) * flow.net(flow.rates_at(t, y)) <= 0
            goes = (abs(y) <= self.gone) & falls & (y != 0)
            return jnp.where(goes, 0, y), goes.any()

        y = jax.lax.while_loop(lambda x: x[1], clear, (y, jnp.any(abs(y) <= self.gone)))[0]
        rates = flow.rates_at(t, y)
        gross, own = turnover(flow, t, y, rates)
        noise = ROUNDING * jnp.finfo(t.dtype).eps * gross + jnp.where(y == 0, own * self.gone, 0)
        return jnp.all(~self.watched | ((abs(flow.net(rates)) <= noise) & (gross < jnp.inf)))

    def lasts(self, ivp: IVP, point: Point) -> Flag:
        """Whether it holds at `point`, and no condition or change in the rates is to come."""
        self, ivp, point = jax.lax.stop_gradient((self, ivp, point))
        flow, y, conditions = ivp.flow(point), ivp.species(point.y), ivp.conditions
        holds = self.holds(flow, point.t, y) & ~ivp.is_busy(point)
        if conditions is None and ivp.equations.law.autonomous:
            return holds

        def signs(t: Scalar) -> Array:
            if conditions is None or point.watched is None:
                return holds
            return conditions.values(point.watched, ivp.moment(point, t, y)).values > 0

        def holds_at(t: Scalar) -> Flag:
            return self.holds(flow, t, y) & jnp.all(signs(t) == signs(point.t))

        times = point.t + np.geomspace(*by_precision(y, *FUTURE), dtype=y.dtype)
        return if_needed(holds, lambda: jax.lax.map(holds_at, times).all(), holds)
