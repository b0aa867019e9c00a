"""The kernels of this process, and how long they live.

XLA cannot forget a target, so there is only one. A program names its kernel by a digest of the
IR, and so a program from JAX's persistent cache finds the kernel that lowering it has just made.
"""

import ctypes
import dataclasses
import functools
import hashlib
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NoReturn

import jax
import numpy as np

from mprk_jax.backends.native import cuda, dispatcher, machine
from mprk_jax.backends.native.code import ALIGNMENT
from mprk_jax.backends.native.dispatcher import RECORDS, TARGET, InterfaceError, Record
from mprk_jax.backends.native.kernel import Source, graph_of, write_kernel
from mprk_jax.backends.native.libraries import address_of_symbol
from mprk_jax.backends.native.rules import UnsupportedError

TASK = 200_000
"""The operations that a thread takes on at a time: enough to be worth waking it."""

TESTED = (0, 3), (0, 6)
"""The first and the last version of XLA's foreign function interface that the tests have run on."""


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A lowered program's hold on machine code. Executables hold it through its record."""

    digest: str

    @property
    def grain(self) -> int:
        """The groups of members that a thread of a CPU takes at a time, or that a GPU holds."""
        return _CODE[self.digest].record.grain

    def __reduce__(self) -> NoReturn:
        raise UnsupportedError(
            "a program of the native back end cannot be serialized, as its machine code belongs "
            'to this process. Trace it within `mj.backend("xla")`, or use `jax.export`; either '
            "needs `throw=False`"
        )


class _Code:
    """Machine code in memory, with its constants."""

    def __init__(self, source: Source, processor: machine.Processor) -> None:
        addresses = {name: address_of_symbol(name) for name in source.symbols}
        imports = {name: address for name, address in addresses.items() if address}
        try:
            code = machine.object_code(source.text, processor)
            self._library = machine.load(code, ["kernel"], imports)
        except RuntimeError as error:
            raise UnsupportedError(f"this program (LLVM says: {error})") from None
        padded = np.empty(len(source.data) + ALIGNMENT, np.uint8)
        self._data = padded[-padded.ctypes.data % ALIGNMENT :]
        self._data[: len(source.data)] = np.frombuffer(source.data, np.uint8)
        grain = max(1, TASK // max(1, source.work))
        places = self._library["kernel"], self._data.ctypes.data
        self.record = Record(0, *places, source.workspace, source.lanes, grain)

    def unload(self) -> None:
        del self._library


class _CardCode:
    """The same in the hands of NVIDIA's driver. Its constants are an input."""

    def __init__(self, source: Source) -> None:
        try:
            library = cuda.Library(machine.ptx(source.text), source.lanes)
        except RuntimeError as error:
            raise UnsupportedError(f"this program for a GPU ({error})") from None
        self.unload = library.unload
        self.record = Record(0, library.kernel, 0, source.workspace, source.lanes, library.blocks)


_LOCK = threading.RLock()
_KERNELS: weakref.WeakValueDictionary[str, Kernel] = weakref.WeakValueDictionary()
_CODE: dict[str, _Code | _CardCode] = {}
dispatcher.keep_forever(_CODE)


def kernel_of(source: Source, processor: machine.Processor | None) -> Kernel:
    """For a GPU, there is no `processor`."""
    target = processor and (processor.name, sorted(processor.features))
    described = source.text, source.workspace, source.lanes, target
    digest = hashlib.sha256(repr(described).encode() + source.data).hexdigest()
    with _LOCK:
        kernel = _KERNELS.setdefault(digest, Kernel(digest))
        _free_unused()
        if digest not in _CODE:
            _CODE[digest] = _Code(source, processor) if processor else _CardCode(source)
        RECORDS[digest] = ctypes.addressof(_CODE[digest].record)
    return kernel


def _free_unused() -> None:
    """XLA drops an executable on any thread, so its code goes when the next kernel is made."""
    for digest in _CODE.keys() - _KERNELS.keys():
        RECORDS.pop(digest, None)  # From here on it gains no user.
        if not _CODE[digest].record.users:
            _CODE.pop(digest).unload()


def start() -> None:
    """Make ready for XLA to call kernels, or raise `InterfaceError`."""
    version = dispatcher.connect("cpu")
    if not TESTED[0] <= version <= TESTED[1] and (fault := _fault_of(version)):
        raise InterfaceError(f"version {version[0]}.{version[1]}: {fault}")


@functools.cache
def _fault_of(version: tuple[int, int]) -> str | None:
    """XLA means its minor versions to be compatible, which a trial has to bear out."""

    def trial() -> bool:
        x = jax.device_put(np.ones(2, "f4"), jax.local_devices(backend="cpu")[0])
        root = graph_of(jax.make_jaxpr(jax.lax.neg)(x), (), False)
        kernel = kernel_of(write_kernel(root, (), 1, 2), machine.host())
        call = jax.ffi.ffi_call(TARGET, jax.ShapeDtypeStruct(x.shape, x.dtype))
        return call(x, digest=kernel.digest, sizes=np.ones(1, np.int64)).tolist() == [-1, -1]

    return fault_in(trial) if version[0] == TESTED[0][0] else "another major version"


def fault_in(trial: Callable[[], bool]) -> str | None:
    """What goes wrong in a `trial` of a kernel, if anything does."""
    with ThreadPoolExecutor(1) as outside_any_trace:
        try:
            return None if outside_any_trace.submit(trial).result() else "a trial came out wrong"
        except Exception as error:
            return str(error)


def working_bytes(compiled: jax.stages.Compiled) -> int:
    """What a program needs on one thread beyond its inputs, constants and results.

    XLA's own analysis does not see the workspaces of the kernels that it calls.
    """
    text, analysis = compiled.as_text() or "", compiled.memory_analysis()
    called = [x.record.workspace for digest, x in list(_CODE.items()) if digest in text]
    return (analysis.temp_size_in_bytes if analysis else 0) + max(called, default=0)
