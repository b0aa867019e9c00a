"""What a sealed call becomes in the program that XLA compiles: a native kernel, or its own code."""

import functools
import math
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.interpreters import mlir

from mprk_jax.backends import launch
from mprk_jax.backends.choice import Name, is_native_by_default, logger
from mprk_jax.backends.jaxprs import Jaxpr
from mprk_jax.backends.lanes import map_members
from mprk_jax.backends.native import machine, runtime
from mprk_jax.backends.native.builder import SMALL
from mprk_jax.backends.native.dispatcher import TARGET
from mprk_jax.backends.native.graph import Block, Node
from mprk_jax.backends.native.kernel import Levels, graph_of, write_kernel
from mprk_jax.backends.native.rules import UnsupportedError

MANY_VECTORS, LONG = 16, 100
"""From so many vectors of members, a program of so many operations may take two at a time."""

MAX_LANES = 8
"""Two vectors of 4 doubles are up to a fifth faster than one, but two of 8 up to a third slower."""

_KERNELS: weakref.WeakKeyDictionary[Any, dict[Any, runtime.Kernel]]
_KERNELS = weakref.WeakKeyDictionary()
"""By program, so that another size of batch, or another `jit` around it, compiles nothing."""


def lower(
    platform: str | None,
    context: mlir.LoweringRuleContext,
    values: Any,
    program: Jaxpr,
    levels: Levels,
    name: Name,
) -> Any:
    """The results of `program`, on the back end `name`."""
    obstacle = _obstacle(platform, context.module_context)
    if name == "native" and obstacle:
        raise UnsupportedError(f"the native back end cannot compile for {obstacle}")
    if name == "native" or (name == "auto" and not obstacle and is_native_by_default()):
        try:
            if platform == "cpu":
                return _on_cpu(context, values, program, levels)
            if name == "native" or launch.suits(program, levels):
                return launch.lower(context, values, program, levels)
        except UnsupportedError as error:
            message = f"the native back end cannot compile {error}"
            if name == "native":
                raise UnsupportedError(message) from None
            # Once for each compilation. A single call on a GPU, such as a fit's, loses little.
            if message not in context.module_context.keepalives and (platform == "cpu" or levels):
                context.module_context.add_keepalive(message)
                logger.warning("%s, so XLA does, which takes longer", message)
    return _through_xla(context, values, program, levels)


def _on_cpu(context: mlir.LoweringRuleContext, values: Any, program: Jaxpr, levels: Levels) -> Any:
    kernel = _kernel(program, levels)
    context.module_context.add_keepalive(kernel)
    sizes = np.array([size for size, _ in levels] or [1], np.int64)
    return jax.ffi.ffi_lowering(TARGET)(context, *values, digest=kernel.digest, sizes=sizes)


def _obstacle(platform: str | None, module: Any) -> str | None:
    """What rules out a call into this process, on one device."""
    if module.lowering_parameters.for_export:
        return "jax.export"
    if platform is None:
        return "a device other than a CPU or NVIDIA's GPU"
    axes = module.axis_context
    if hasattr(axes, "manual_axes"):
        automatic = [size for axis, size in axes.mesh.shape.items() if axis not in axes.manual_axes]
    else:
        automatic = [getattr(axes, "num_devices", 1)]
    return "automatic sharding; use `shard_map`" if math.prod(automatic) > 1 else None


def _kernel(program: Jaxpr, levels: Levels) -> runtime.Kernel:
    try:
        processor, members = machine.host(), math.prod(size for size, _ in levels)
    except (ImportError, OSError) as error:
        raise ImportError(f"the native back end needs llvmlite 0.45 or later: {error}") from error
    runtime.start()
    lanes = min(processor.width, 1 << max(members - 1, 0).bit_length())
    flags = tuple(flags for _, flags in levels)
    many = members >= MANY_VECTORS * lanes and 2 * lanes <= MAX_LANES
    kernels = _KERNELS.setdefault(program, {})
    if (key := (flags, lanes, many, processor)) not in kernels:
        root = graph_of(program, flags, lanes > 1)
        lanes *= 2 if many and _is_narrow(list(_nodes([root]))) else 1
        source = write_kernel(root, flags, lanes, processor.width)
        kernels[key] = runtime.kernel_of(source, processor)
    return kernels[key]


def _nodes(blocks: Sequence[Block]) -> Iterator[Node]:
    for node in (node for block in blocks for node in block.nodes):
        yield node
        yield from _nodes(node.blocks)


def _is_narrow(nodes: Sequence[Node]) -> bool:
    """Whether it waits for its own results most of the time, as two vectors do no longer."""
    sizes = [node.outputs[0].kind.size for node in nodes] or [0]
    return len(nodes) > LONG and bool(np.quantile(sizes, 0.9) <= SMALL)


def _through_xla(
    context: mlir.LoweringRuleContext, values: Any, program: Jaxpr, levels: Levels
) -> Any:
    for size, flags in reversed(levels):
        kinds = [
            jax.ShapeDtypeStruct((size,) * flag + x.shape, x.dtype)
            for x, flag in zip(program.in_avals, flags, strict=True)
        ]
        with jax.default_matmul_precision("highest"):
            program = jax.make_jaxpr(functools.partial(map_members, program, size, flags))(*kinds)
    context = context.replace(avals_in=program.in_avals, avals_out=program.out_avals)
    return mlir.lower_fun(jaxpr_as_fun(program))(context, *values)
