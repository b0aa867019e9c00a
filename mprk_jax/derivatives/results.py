"""Derivatives of what is read from a finished solve: its dense output, and its state of rest."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mprk_jax.backends.sealed import sealed
from mprk_jax.core.types import Flag, PyTree, Scalar, Species, Times
from mprk_jax.derivatives.calls import chosen, differentiable, moving_of, replaced
from mprk_jax.derivatives.solve import integrate
from mprk_jax.derivatives.tangents import hold, tangent_only, with_tangent
from mprk_jax.integrate.history import History, read_history
from mprk_jax.integrate.stepper import Integration
from mprk_jax.systems.flow import Equations
from mprk_jax.systems.jacobian import linearise, turnover

RELAXATIONS, REACH = 6, 0.6
"""The implicit Euler steps, each as many times the fastest process as the precision to the power
`-REACH`. Longer ones would lose the conserved totals to rounding."""


def evaluate(job: Integration, history: History, times: Times) -> Float[Array, "times n"]:
    """The dense output. Its derivatives are those of a solve with outputs at these `times`."""

    def solved(job: Integration, times: Times) -> Array:
        known = (times >= job.ts[0]) & (times <= job.ts[-1])
        times = jnp.where(known, times, jax.lax.stop_gradient(job.ts[0]))
        order = jnp.argsort(times)
        ts = jnp.concatenate([job.ts[:1], times[order], job.ts[-1:]])
        ys = integrate(dataclasses.replace(job, ts=ts, dense=False))[0].ys
        return ys[1:-1][jnp.argsort(order)]

    def rule(inputs: PyTree, tangents: PyTree) -> tuple[Array, Array | None]:
        both = inputs[0], inputs[2]
        mask, directions = moving_of(both, (tangents[0], tangents[2]))
        if not directions:
            return evaluate(*inputs), None
        values = chosen(mask, jax.tree.leaves(both))
        _, pushed = jax.jvp(lambda x: solved(*replaced(both, mask, x)), (values,), (directions,))
        return evaluate(*inputs), pushed

    return sealed(lambda inputs: read_history(*inputs), (job, history, times), rule)


def at_rest(equations: Equations, y: Species, t: Scalar, found: Flag) -> Species:
    """`y` if it is `found`, whose sensitivities are brought to rest as well.

    They come from the path to `y`, which fixes the conserved totals and any other neutral
    direction. Very long implicit Euler steps solve for the rest, and leave those as they are.
    """

    def settled(inputs: tuple[Equations, Species, Scalar, Flag]) -> Species:
        equations, y = jax.tree.map(lambda x: hold(~inputs[3], x), inputs[:2])  # NaN stays here.
        t = inputs[2]
        flow = equations.flow(y)
        frozen, point = jax.lax.stop_gradient((flow, y))
        rates = frozen.rates(t, point)
        fastest = turnover(frozen, t, point, rates)[1].max()
        h: Scalar = jnp.finfo(t.dtype).eps ** -REACH / jnp.where(fastest > 0, fastest, 1)
        factors = linearise(frozen, t, point, 0.0 * rates, h).factors

        def step(y: Species, _: None) -> tuple[Species, None]:
            slope = flow.net(flow.rates_at(t, with_tangent(flow.lift(y), y)))
            return y + tangent_only(factors.solve(h * tangent_only(slope))), None

        return jax.lax.scan(step, y, length=RELAXATIONS)[0]

    inputs = equations, y, jax.lax.stop_gradient(t), found
    return jnp.where(found, differentiable(lambda inputs: inputs[1], inputs, settled), jnp.nan)
