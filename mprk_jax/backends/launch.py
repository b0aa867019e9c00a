"""What a sealed call becomes on NVIDIA's GPUs: one launch, with a thread for each member."""

import functools
import math
import threading
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Jaxpr as OpenJaxpr
from jax.extend.core import subjaxprs
from jax.interpreters import mlir

from mprk_jax.backends.choice import logger
from mprk_jax.backends.jaxprs import Jaxpr, opened
from mprk_jax.backends.native import cuda, dispatcher, runtime
from mprk_jax.backends.native.graph import Block, Node
from mprk_jax.backends.native.heat import runs_of
from mprk_jax.backends.native.kernel import Flags, Levels, Source, graph_of
from mprk_jax.backends.native.rules import UnsupportedError
from mprk_jax.backends.native.threads import WARP, write_threads

MAX_ENTRIES, MANY, MAX_ENTRIES_OF_MANY = 120, 8192, 300
"""The mean size of an operation up to which a thread beats XLA on an H100, and that for many."""

WORKSPACES = 1 / 8
"""The part of JAX's memory that they may take. Fewer blocks run at once if more is wanted."""

_LOCK = threading.Lock()


class _Compiled(NamedTuple):
    kernel: runtime.Kernel
    data: bytes
    workspace: int

    @staticmethod
    def of(source: Source) -> "_Compiled":
        return _Compiled(runtime.kernel_of(source, None), source.data, source.workspace)

    def call(self, sizes: list[int]) -> tuple[list[np.ndarray], ShapedArray, dict[str, Any]]:
        """The further inputs, the further result, and the attributes."""
        room = int(WORKSPACES * cuda.card().memory) // max(self.workspace, 1)
        blocks = max(min(-(-math.prod(sizes) // WARP), self.kernel.grain, room), 1)
        constants = np.array(sizes, np.int64).tobytes(), self.data
        return (
            [np.frombuffer(x or bytes(1), np.uint8) for x in constants],
            ShapedArray((blocks, self.workspace), np.uint8),
            {"digest": self.kernel.digest, "grid": np.array([blocks], np.int32)},
        )


_KERNELS: weakref.WeakKeyDictionary[Any, dict[Flags, _Compiled]] = weakref.WeakKeyDictionary()


@functools.lru_cache(maxsize=1)
def _graph(program: Jaxpr) -> Block:
    """Read once for `suits` and the `lower` that follows it."""
    return graph_of(program, (), False)


def suits(program: Jaxpr, levels: Levels) -> bool:
    """Whether a thread for each member beats XLA, which spreads each operation over the card."""
    members = math.prod(size for size, _ in levels)
    if _fault() is not None or cuda.card().has_watchdog:
        return False
    if members == 1 and _holds_batch(opened(program)[0]):
        return False
    most = MAX_ENTRIES if members < MANY else MAX_ENTRIES_OF_MANY
    return _entries(_graph(program)) <= most


def _entries(root: Block) -> float:
    """In an operation, on average."""
    runs = [(node, times) for node, times in runs_of(root) if not node.blocks]
    total = sum(times * _size(node) for node, times in runs)
    return total / sum(times for _, times in runs) if runs else 0


def _size(node: Node) -> int:
    if node.name == "dot_general":
        summed = node.params["dimension_numbers"][0][0]
        return node.outputs[0].kind.size * math.prod(node.inputs[0].shape[i] for i in summed)
    in_place = node.name in ("with_row", "dynamic_update_slice")
    return (node.inputs[1] if in_place else node.outputs[0]).kind.size


def _holds_batch(jaxpr: OpenJaxpr) -> bool:
    """One thread would run its members in turn."""
    is_batch = (x.primitive.name == "sealed" and x.params["levels"] for x in jaxpr.eqns)
    return any(is_batch) or any(map(_holds_batch, subjaxprs(jaxpr)))


def lower(context: mlir.LoweringRuleContext, values: Any, program: Jaxpr, levels: Levels) -> Any:
    if (fault := _fault()) is not None:
        raise UnsupportedError(f"for a GPU here ({fault})")
    flags, kernels = tuple(flags for _, flags in levels), _KERNELS.setdefault(program, {})
    if flags not in kernels:
        kernels[flags] = _Compiled.of(write_threads(_graph(program), flags))
    context.module_context.add_keepalive(kernels[flags].kernel)
    constants, pool, attributes = kernels[flags].call([size for size, _ in levels])
    context = context.replace(
        avals_in=[*context.avals_in, *(ShapedArray(x.shape, x.dtype) for x in constants)],
        avals_out=[*context.avals_out, pool],
    )
    operands = *values, *map(mlir.ir_constant, constants)
    return list(jax.ffi.ffi_lowering(dispatcher.TARGET)(context, *operands, **attributes))[:-1]


def _fault() -> str | None:
    with _LOCK:
        return _tried()


@functools.cache
def _tried() -> str | None:
    """Drivers and versions of XLA are many, so a small kernel has to come out right first."""

    def trial() -> bool:
        dispatcher.connect("CUDA")
        x = jax.device_put(np.arange(2 * WARP, dtype="f4"), device)
        root = graph_of(jax.make_jaxpr(jax.lax.neg)(np.float32(0)), (), False)
        compiled = _Compiled.of(write_threads(root, ((True,),)))
        constants, pool, attributes = compiled.call([len(x)])
        call = jax.ffi.ffi_call(dispatcher.TARGET, [x, pool])
        return np.array_equal(call(x, *constants, **attributes)[0], -np.asarray(x))

    try:
        device = jax.local_devices(backend="cuda")[0]
    except RuntimeError:
        return "this process has none"
    if (fault := runtime.fault_in(trial)) is not None:
        logger.warning("XLA compiles everything for the GPU, which takes longer: %s", fault)
    return fault
