"""Derivatives in as few directions as the conditions allow.

An experiment depends on few of the parameters: not on those of the observables, nor on those of
other conditions. Parameters that never meet in one experiment can share a direction.
"""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mprk_jax.core.types import PyTree

States = Callable[[Float[Array, " estimated"], PyTree], Float[Array, "outputs n"]]


class Directions:
    """Each direction moves some parameters, of which each output `needs` at most one."""

    def __init__(self, needs: Bool[np.ndarray, "outputs estimated"]) -> None:
        meet, groups = needs.T @ needs, list[list[int]]()
        for i in np.flatnonzero(needs.any(axis=0)):
            group = next((group for group in groups if not meet[i, group].any()), None)
            if group is None:
                groups.append(group := [])
            group.append(int(i))
        self.seeds = np.zeros((len(groups), needs.shape[1]), bool)
        for seed, group in zip(self.seeds, groups, strict=True):
            seed[group] = True
        moved = needs[:, None] & self.seeds
        self._felt = moved.any(axis=2)
        self._owners = moved.argmax(axis=2) if groups else np.zeros(self._felt.shape, int)

    def __len__(self) -> int:
        return len(self.seeds)

    def apply(self, states: States, p: Float[Array, " estimated"], options: PyTree) -> Array:
        """`states(p, options)`, with derivatives in `p` from its tangents in these directions."""
        if not len(self):
            return states(jax.lax.stop_gradient(p), options)
        arrays, rest = eqx.partition(options, eqx.is_array)

        def run(arrays: PyTree, p: Array) -> Array:
            return states(p, eqx.combine(arrays, rest))

        def rule(primals: Sequence[PyTree], tangents: Sequence[PyTree]) -> tuple[Array, Array]:
            arrays, p, dp = jax.lax.stop_gradient(primals[0]), primals[1], tangents[1]
            sizes = jax.lax.stop_gradient(jnp.where(p == 0, 1, abs(p)))
            push = functools.partial(jax.jvp, functools.partial(run, arrays), (p,))
            values, slopes = jax.vmap(push, out_axes=(None, 1))((jnp.where(self.seeds, sizes, 0),))
            shares = jnp.where(self._felt, (dp / sizes)[self._owners], 0)
            return values, jnp.einsum("odn,od->on", slopes, shares)

        function = jax.custom_jvp(run)
        function.defjvp(rule)
        return function(arrays, p)
