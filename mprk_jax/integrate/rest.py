"""Whether a state is at rest."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from mprk_jax.core.types import Flag, Scalar, Species
from mprk_jax.systems.flow import ROUNDING, Flow
from mprk_jax.systems.jacobian import turnover


class Rest(eqx.Module):
    """Each slope is lost in the rounding of its own terms, so no slow process is left to come.

    A species that falls to nothing never gets there. It counts as zero below `gone`.
    """

    gone: Species
    watched: Bool[Array, " n"]
    """The species that have to come to rest."""

    def holds(self, flow: Flow, t: Scalar, y: Species) -> Flag:
        flow, t, y, gone = jax.lax.stop_gradient((flow, t, y, self.gone))
        falls = jnp.sign(y) * flow.net(flow.rates_at(t, y)) <= 0
        y = jnp.where((abs(y) <= gone) & falls, 0, y)
        rates = flow.rates_at(t, y)
        gross, own = turnover(flow, t, y, rates)
        noise = ROUNDING * jnp.finfo(t.dtype).eps * gross + jnp.where(y == 0, own * gone, 0)
        return jnp.all(~self.watched | ((abs(flow.net(rates)) <= noise) & (gross < jnp.inf)))
