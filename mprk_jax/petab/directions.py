"""Derivatives in as few directions as the conditions allow.

An experiment depends on few of the parameters: not on those of the observables, nor on those of
other conditions. Parameters that never meet in one experiment can share a direction.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

States = Callable[[Float[Array, " estimated"]], Float[Array, "outputs n"]]


class Directions:
    """Each direction moves some parameters, of which each output `needs` at most one."""

    def __init__(self, needs: Bool[np.ndarray, "outputs estimated"]) -> None:
        meet, groups = needs.T @ needs, list[list[int]]()
        for i in np.flatnonzero(needs.any(axis=0)):
            group = next((group for group in groups if not meet[i, group].any()), None)
            if group is None:
                groups.append(group := [])
            group.append(i)
        self.seeds = np.zeros((len(groups), needs.shape[1]), bool)
        for seed, group in zip(self.seeds, groups, strict=True):
            seed[group] = True
        moved = needs[:, None] & self.seeds
        self._felt = moved.any(axis=2)
        self._owners = moved.argmax(axis=2) if groups else np.zeros(self._felt.shape, int)

    def __len__(self) -> int:
        return len(self.seeds)

    def along(self, states: States) -> States:
        """`states`, whose derivatives of any kind come from its tangents in these directions."""
        if not len(self):
            return lambda p: states(jax.lax.stop_gradient(p))

        def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> Any:
            (p,), (dp,) = primals, tangents
            sizes = jax.lax.stop_gradient(jnp.where(p == 0, 1, abs(p)))
            push = jax.vmap(lambda seed: jax.jvp(states, (p,), (seed,)), out_axes=(None, 1))
            values, slopes = push(jnp.where(self.seeds, sizes, 0))
            shares = jnp.where(self._felt, (dp / sizes)[self._owners], 0)
            return values, jnp.einsum("odn,od->on", slopes, shares)

        function = jax.custom_jvp(states)
        function.defjvp(rule)
        return function
