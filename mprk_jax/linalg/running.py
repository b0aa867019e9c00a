"""A list of operations as one JAX primitive, for each back end to run in its own way."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching
from jaxtyping import Array, Float

from mprk_jax.linalg.operations import Operations

Rows = Float[Array, "places *columns"]


def run(operations: Operations, x: Rows, *f: Rows) -> Rows:
    """`x` after the `operations`, with the factors `f` if they are not `x` itself."""
    return run_p.bind(x, *f, operations=operations) if len(operations.targets) else x


def _batch(
    arrays: Sequence[Rows], axes: Sequence[int | None], *, operations: Operations
) -> tuple[Rows, int]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    x, *f = (x[..., None] if axis is None else jnp.moveaxis(x, axis, -1) for x, axis in pairs)
    return run(operations, jnp.broadcast_to(x, (*x.shape[:-1], size)), *f), x.ndim - 1


run_p = Primitive("run_operations")
run_p.def_abstract_eval(lambda x, *_, **__: x)
batching.primitive_batchers[run_p] = _batch
