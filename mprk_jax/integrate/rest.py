"""Whether a state is at rest."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.vector import Flag, Scalar, Vec
from mprk_jax.systems.base import State
from mprk_jax.systems.flow import Flow
from mprk_jax.systems.jacobian import turnover


class Rest(eqx.Module):
    """Each slope is lost in the rounding of its own terms, so no slow process is left to come.

    A species that falls to nothing never gets there. It counts as zero below `gone`.
    """

    gone: State

    def holds(self, flow: Flow, t: Scalar, y: Vec) -> Flag:
        flow, t, y, gone = jax.lax.stop_gradient((flow, t, y, Vec.of(self.gone, y.unrolled)))

        def left(y: Array, slope: Array, gone: Array) -> Array:
            return jnp.where((abs(y) <= gone) & (jnp.sign(y) * slope <= 0), 0, y)

        y = y.map(left, flow.net(flow.rates_at(t, y)), gone)
        rates = flow.rates_at(t, y)
        gross, own = turnover(flow, t, y, rates)
        rounding = 64 * jnp.finfo(t.dtype).eps

        def rests(y: Array, slope: Array, gross: Array, own: Array, gone: Array) -> Array:
            return (abs(slope) <= rounding * gross + jnp.where(y == 0, own * gone, 0)) & (
                gross < jnp.inf
            )

        return y.map(rests, flow.net(rates), gross, own, gone).all()
