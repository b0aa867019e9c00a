"""`vmap` with the batch as the last axis of every array.

`jax.vmap` moves the batch to the front at most operations. A CPU then reads single numbers where
it could read whole rows, and a write to one row becomes a scatter. It also runs every branch,
whether or not a member takes it. This interpreter does neither.
"""

from collections.abc import Callable, Sequence

import jax
from jaxtyping import Array

from mprk_jax.backends.jaxprs import Jaxpr
from mprk_jax.backends.lanes.flags import Dependence
from mprk_jax.backends.lanes.interpreter import Lanes
from mprk_jax.core.types import PyTree


def map_columns(
    function: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]], shared: PyTree, each: PyTree
) -> tuple[PyTree, PyTree]:
    """`function(shared, column)` for each column along the last axis of `each`.

    It returns a pair, of which the first must not depend on the column. The second comes
    back with the columns along its last axis.
    """
    column = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), each)
    program, kinds = jax.make_jaxpr(function, return_shape=True)(shared, column)
    common, rows = jax.tree.leaves(shared), jax.tree.leaves(each)
    lanes = Lanes(rows[0].shape[-1], Dependence(keep_rules=True))
    wanted = [i == 1 for i in (0, 1) for _ in jax.tree.leaves(kinds[i])]
    flags = [False] * len(common) + [True] * len(rows)
    results = lanes.run(program, common + rows, flags, wanted)
    return jax.tree.unflatten(jax.tree.structure(kinds), results)


def map_members(program: Jaxpr, size: int, flags: Sequence[bool], *arrays: Array) -> list[Array]:
    """`vmap` of a program that will not be differentiated. `flags` mark the batched inputs."""
    last = [
        jax.numpy.moveaxis(x, 0, -1) if flag else x for x, flag in zip(arrays, flags, strict=True)
    ]
    lanes = Lanes(size, Dependence(keep_rules=False))
    results = lanes.run(program, last, list(flags), [True] * len(program.out_avals))
    return [jax.numpy.moveaxis(x, -1, 0) for x in results]
