"""Calls of LAPACK that are safe in a batch."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from mprk_jax.core.types import PyTree


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, which `vmap` calls for one member at a time on a CPU.

    On jax 0.10, a batched LAPACK call hands its members to XLA's thread pool and blocks the
    pool's thread that it runs on. Once every thread holds such a call, none is left to work.
    """
    single = jax.custom_batching.custom_vmap(function)

    @single.def_vmap
    def batched(size: int, flags: Sequence[bool], *arrays: jax.Array) -> PyTree:
        rows = [
            x if flag else jnp.broadcast_to(x, (size, *x.shape))
            for x, flag in zip(arrays, flags, strict=True)
        ]
        results = jax.lax.platform_dependent(
            *rows,
            cpu=lambda *rows: jax.lax.map(lambda row: single(*row), rows),
            default=jax.vmap(function),
        )
        return results, jax.tree.map(lambda _: True, results)

    return single
