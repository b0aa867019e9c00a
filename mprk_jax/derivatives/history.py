"""The derivative of the dense output of a finished solve."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mprk_jax.backends.sealed import sealed
from mprk_jax.core.types import PyTree, Times
from mprk_jax.derivatives.calls import chosen, moving_of, replaced
from mprk_jax.derivatives.solve import integrate
from mprk_jax.integrate.history import History, read_history
from mprk_jax.integrate.ivp import IVP


def evaluate(ivp: IVP, history: History, times: Times) -> Float[Array, "times n"]:
    """The dense output. Its derivatives are those of a solve with outputs at these `times`."""

    def solved(ivp: IVP, times: Times) -> Array:
        known = (times >= ivp.ts[0]) & (times <= ivp.ts[-1])
        times = jnp.where(known, times, jax.lax.stop_gradient(ivp.ts[0]))
        order = jnp.argsort(times)
        ts = jnp.concatenate([ivp.ts[:1], times[order], ivp.ts[-1:]])
        ys = integrate(dataclasses.replace(ivp, ts=ts, dense=False))[0].ys
        return ys[1:-1][jnp.argsort(order)]

    def rule(inputs: PyTree, tangents: PyTree) -> tuple[Array, Array | None]:
        both = inputs[0], inputs[2]
        mask, directions = moving_of(both, (tangents[0], tangents[2]))
        if not directions:
            return evaluate(*inputs), None
        values = chosen(mask, jax.tree.leaves(both))
        _, pushed = jax.jvp(lambda x: solved(*replaced(both, mask, x)), (values,), (directions,))
        return evaluate(*inputs), pushed

    return sealed(lambda inputs: read_history(*inputs), (ivp, history, times), rule)
