"""`vmap` for large batches: in chunks, over every device."""

import math
import numbers
from collections.abc import Callable

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from mprk_jax.backends.choice import prefers_native
from mprk_jax.core.arrays import is_concrete, memory_of, own_copy
from mprk_jax.core.compiled import compiled
from mprk_jax.core.progress import bar as progress_bar
from mprk_jax.core.types import PyTree
from mprk_jax.linalg.xla import WHOLE_LOOPS
from mprk_jax.tracing.program import Program
from mprk_jax.tracing.reader import Whole

NATIVE_CHUNK, NATIVE_BYTES = 2**14, 2**25
"""The native back end takes a few members at a time by itself. Chunks only bound the memory."""

CPU_CHUNK = 64
"""Members at a time for XLA on a CPU. More leave the cache, and wait longer for the slowest."""

CACHE_BYTES, CPU_BYTES = 2**18, 2**23
"""A chunk is cut down until its arrays take about the first, or below 16 members the second."""

_MEMBERS = PartitionSpec("members")


def ensemble(
    fn: Callable[[PyTree], PyTree],
    inputs: PyTree,
    *,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> PyTree:
    """Return what `jax.vmap(fn)(inputs)` does, computed in chunks over the devices.

    It is differentiable, in `inputs` and in what `fn` closes over. To keep one member's
    failure from stopping the others, solve with `throw=False`.

    Args:
        fn: maps one member of `inputs` to a pytree of arrays. It is traced on every call, so
            it sees a changed global, and only a new formula is compiled.
        inputs: a pytree of arrays with the members along the first axis.
        chunk_size: members at a time on each device. By default it suits the cache of a
            CPU, or the memory of an accelerator.
        mesh: the devices, by default all those of this process. If it spans processes,
            each makes the same call with the same `inputs`, and gets the whole result.
        progress: whether to show a progress bar. It needs a call outside `jit`.
    """
    inputs = jax.tree.map(own_copy, inputs)
    count = _count_members(inputs)
    if chunk_size is not None and not (isinstance(chunk_size, numbers.Integral) and chunk_size > 0):
        raise ValueError(f"`chunk_size` must be a positive whole number, but is {chunk_size!r}.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh, but is {mesh!r}.")
    devices = np.array(jax.local_devices()) if mesh is None else mesh.devices.ravel()
    line = Mesh(devices, ("members",), axis_types=(AxisType.Auto,))
    if count == 0:
        return jax.vmap(fn)(inputs)
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
    member = Whole.of(fn, like, axis_env=[("members", line.size)] if line.size > 1 else None)
    if not progress:
        return _run(member, inputs, line, chunk_size)
    return _run_with_progress(member, inputs, line, chunk_size, count)


def _count_members(inputs: PyTree) -> int:
    shapes = [x.shape for x in jax.tree.leaves(inputs)]
    if len({shape[:1] for shape in shapes}) != 1 or () in shapes:
        leaves = jax.tree.leaves_with_path(inputs)[:8]
        found = ", ".join(f"inputs{jax.tree_util.keystr(k)} of shape {x.shape}" for k, x in leaves)
        raise ValueError(
            f"`inputs` must be arrays with the same first axis, one row a member, but has "
            f"{found or 'no arrays'}. Let `fn` close over what the members share. A list is a "
            "pytree, not an array."
        )
    return shapes[0][0]


def _largest_array(jaxpr: jax.extend.core.Jaxpr) -> int:
    """The size in bytes of the largest value that a program computes."""
    kinds = [v.aval for eqn in jaxpr.eqns for v in eqn.outvars if hasattr(v.aval, "dtype")]
    inner = [_largest_array(sub) for sub in jax.extend.core.subjaxprs(jaxpr)]
    return max([1, *inner, *map(_bytes, kinds)])


def _bytes(kind: PyTree) -> int:
    return kind.size * kind.dtype.itemsize


def _default_chunk(program: Program, device: jax.Device, share: int) -> int:
    inner = (x for op in program.ops for x in jax.extend.core.jaxprs_in_params(op.params))
    member = max([1, *map(_largest_array, inner), *map(_bytes, program.kinds)])
    if device.platform == "cpu" and prefers_native():
        return max(NATIVE_BYTES // max(member, NATIVE_BYTES // NATIVE_CHUNK), 8)
    if device.platform == "cpu":
        cached = 2 ** (CACHE_BYTES // member).bit_length() if WHOLE_LOOPS else CPU_CHUNK
        return min(CPU_CHUNK, max(cached, 16), max(CPU_BYTES // member, 1))
    # Allow for 16 of the largest array, or hundreds of small ones, in half of the memory.
    most = max(memory_of(device) // (32 * max(member, 1024)), 1)
    return math.ceil(share / math.ceil(share / most))  # So that the last chunk overlaps little.


@compiled
def _run(member: Whole, inputs: PyTree, mesh: Mesh, chunk_size: int | None) -> PyTree:
    count = _count_members(inputs)
    share = math.ceil(count / mesh.size)
    if chunk_size is None:
        chunk_size = _default_chunk(member.function.program, mesh.local_devices[0], share)

    def on_device(rows: PyTree) -> PyTree:
        return _in_chunks(member, rows, share, min(chunk_size, share))

    if mesh.size == 1:
        return on_device(inputs)
    # Copies of the last member fill the devices evenly: they fail only if it does.
    inputs = jax.tree.map(
        lambda x: x[jnp.minimum(jnp.arange(share * mesh.size), count - 1)], inputs
    )
    spread = jax.shard_map(
        on_device, mesh=mesh, in_specs=_MEMBERS, out_specs=_MEMBERS, check_vma=False
    )
    results = jax.tree.map(lambda x: x[:count], spread(inputs))
    if mesh.is_multi_process:
        return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))
    return results


def _in_chunks(fn: Whole, inputs: PyTree, count: int, size: int) -> PyTree:
    """Fill the results in place. The last chunk overlaps, so one program serves them all."""
    batch = jax.vmap(fn)
    if size == count:
        return batch(inputs)

    def fill(results: PyTree, start: Array) -> tuple[PyTree, None]:
        chunk = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, size), inputs)
        put = jax.lax.dynamic_update_slice_in_dim
        return jax.tree.map(lambda x, new: put(x, new, start, 0), results, batch(chunk)), None

    program = fn.function.program
    kinds = fn.results.unflatten(program.kinds[slot] for slot in program.outputs)
    empty = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), kinds)
    return jax.lax.scan(fill, empty, jnp.minimum(np.arange(0, count, size), count - size))[0]


def _run_with_progress(
    fn: Whole, inputs: PyTree, mesh: Mesh, chunk_size: int | None, count: int
) -> PyTree:
    if not is_concrete(inputs):
        raise ValueError("`progress=True` needs `ensemble` to be called outside jit and grad.")
    unit = (chunk_size or CPU_CHUNK) * mesh.size
    size = min(count, unit * math.ceil(count / (50 * unit)))
    parts = []
    with progress_bar(total=count, unit="member") as bar:
        for done in range(0, count, size):
            start = min(done, count - size)
            rows = jax.tree.map(lambda x, start=start: x[start : start + size], inputs)
            results = jax.block_until_ready(_run(fn, rows, mesh, chunk_size))
            parts.append(jax.tree.map(lambda x, seen=done - start: x[seen:], results))
            bar.update(min(size, count - done))
    return jax.tree.map(lambda *xs: jnp.concatenate(xs), *parts)
