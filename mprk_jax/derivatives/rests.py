"""The derivative of a rest, periodic or not, by the implicit function theorem.

The path to a rest fixes its conserved totals and any other neutral direction, so its tangents come
from that path first. Newton's steps then settle the other directions. Their matrix is that of a
very long implicit Euler step, which is regular and leaves the neutral ones as they are.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from mprk_jax.core.types import Flag, PyTree, Scalar, Species
from mprk_jax.derivatives.calls import differentiable
from mprk_jax.derivatives.tangents import hold, tangent_only, with_tangent
from mprk_jax.integrate.ivp import IVP, Regime
from mprk_jax.systems.jacobian import linearise, turnover

REACH = 0.6
"""That step is as many times the fastest process as the precision to the power `-REACH`. A longer
one would lose the conserved totals to rounding."""

RELAXATIONS = 6
"""Of them, for a steady state, whose slowest process may be not much faster than one."""


def implicitly(
    y: Species, residual: Callable[[Species], Species], solve: Callable[..., Species], steps: int
) -> Species:
    """`y`, with the tangents at which those of its `residual` vanish."""

    def step(y: Species, _: None) -> tuple[Species, None]:
        return y + tangent_only(solve(tangent_only(residual(y)))), None

    return with_tangent(y, jax.lax.scan(step, y, length=steps)[0])


def at_rest(ivp: IVP, regime: Regime, y: Species, t: Scalar, found: Flag) -> Species:
    """`y` if it is `found`, whose sensitivities are brought to rest as well."""

    def settled(inputs: PyTree) -> Species:
        ivp, y = jax.tree.map(lambda x: hold(~inputs[-1], x), inputs[:2])  # NaN stays here.
        t, flow = inputs[3], ivp.flow_in(inputs[2], y, inputs[3])
        frozen, point = jax.lax.stop_gradient((flow, y))
        rates, own = frozen.rates(t, point), jnp.ones_like(point, bool)
        own = own if inputs[2].empty is None else ~inputs[2].empty
        fastest = jnp.where(own, turnover(frozen, t, point, rates)[1], 0).max()
        h: Scalar = jnp.finfo(t.dtype).eps ** -REACH / jnp.where(fastest > 0, fastest, 1)
        factors = linearise(frozen, t, point, 0.0 * rates, h).factors

        def slope(y: Species) -> Species:
            return flow.net(flow.rates_at(t, with_tangent(flow.lift(y), y)))

        return implicitly(y, slope, lambda x: factors.solve(h * x), RELAXATIONS)

    inputs = ivp, y, regime, jax.lax.stop_gradient(t), found
    return jnp.where(found, differentiable(lambda inputs: inputs[1], inputs, settled), jnp.nan)
