"""The kernels of this process, and the dispatcher through which XLA runs them.

XLA cannot forget a target, so there is only one. A program names its kernel by a digest of the
IR, and so a program from JAX's persistent cache finds the kernel that lowering it has just made.
"""

import ctypes
import functools
import hashlib
import importlib.resources
import os
import signal
import threading
import weakref
from typing import Any

import jax
import numpy as np

from mprk_jax.backends.native import machine
from mprk_jax.backends.native.code import ALIGNMENT
from mprk_jax.backends.native.kernel import Source
from mprk_jax.backends.native.libraries import address_of_symbol
from mprk_jax.backends.native.rules import UnsupportedError

TARGET = "mprk_jax_native"

TASK = 200_000
"""The operations that a thread takes on at a time: enough to be worth waking it."""


class _Record(ctypes.Structure):
    """What the dispatcher knows of a kernel. The `users` are the executables that hold it."""

    _fields_ = tuple(
        (name, ctypes.c_int64) for name in ("users", "code", "data", "workspace", "lanes", "grain")
    )


class Kernel:
    """Machine code, which lives as long as a lowered program or an executable needs it."""

    def __init__(self, digest: str, source: Source, processor: machine.Processor) -> None:
        addresses = {name: address_of_symbol(name) for name in source.symbols}
        imports = {name: address for name, address in addresses.items() if address}
        self.digest = digest
        try:
            code = machine.object_code(source.text, processor)
            self._code = machine.load(code, ["kernel"], imports)
        except RuntimeError as error:
            raise UnsupportedError(f"this program (LLVM says: {error})") from None
        padded = np.empty(len(source.data) + ALIGNMENT, np.uint8)
        self._data = padded[-padded.ctypes.data % ALIGNMENT :]
        self._data[: len(source.data)] = np.frombuffer(source.data, np.uint8)
        grain = max(1, TASK // max(1, source.work))
        places = self._code["kernel"], self._data.ctypes.data
        self.record = _Record(0, *places, source.workspace, source.lanes, grain)


_LOCK = threading.RLock()
_KERNELS: weakref.WeakValueDictionary[str, Kernel] = weakref.WeakValueDictionary()
_IN_USE: dict[str, Kernel] = {}


def kernel_of(source: Source, processor: machine.Processor) -> Kernel:
    described = (
        source.text,
        source.workspace,
        source.lanes,
        processor.name,
        sorted(processor.features),
    )
    digest = hashlib.sha256(repr(described).encode() + source.data).hexdigest()
    with _LOCK:
        dispatcher()
        kernel = _KERNELS[digest] = _KERNELS.get(digest) or Kernel(digest, source, processor)
        for unused in [x for x in list(_IN_USE.values()) if not x.record.users]:
            del _IN_USE[unused.digest]
    return kernel


def working_bytes(compiled: jax.stages.Compiled) -> int:
    """What a program needs on one thread beyond its inputs, constants and results.

    XLA's own analysis does not see the workspaces of the kernels that it calls.
    """
    text, analysis = compiled.as_text() or "", compiled.memory_analysis()
    called = [x.record.workspace for digest, x in list(_KERNELS.items()) if digest in text]
    return (analysis.temp_size_in_bytes if analysis else 0) + max(called, default=0)


@ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.POINTER(ctypes.c_void_p))
def _find_record(text: int, length: int, found: Any) -> None:
    """Called as XLA makes an executable, while the lowered program still holds the kernel."""
    if kernel := _KERNELS.get(ctypes.string_at(text, length).decode()):
        with _LOCK:
            _IN_USE[kernel.digest] = kernel
        found[0] = ctypes.addressof(kernel.record)


_STATE_TYPE, _PYTHON_HANDLER = ctypes.c_int64(), ctypes.c_void_p()
_TYPE_INFO = (ctypes.c_int64 * 3)(24)
"""Its own size, no extension, and the function that releases a state."""


@functools.cache
def dispatcher() -> Any:
    text = importlib.resources.files(__package__).joinpath("dispatcher.ll").read_text()
    imports = {
        "state_type": ctypes.addressof(_STATE_TYPE),
        "python_handler": ctypes.addressof(_PYTHON_HANDLER),
        "find_record": ctypes.cast(_find_record, ctypes.c_void_p).value or 0,
    }
    if os.name != "posix":  # Ctrl-C is not watched there, so this is never called.
        imports["usleep"] = imports["find_record"]
    stages = "instantiate", "execute"
    code = machine.object_code(text, machine.host(), level=0)
    library = machine.load(code, [*stages, "release", "on_interrupt"], imports)
    _TYPE_INFO[2] = library["release"]
    for needed in (library, _IN_USE, _STATE_TYPE, _PYTHON_HANDLER, _find_record):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(needed))  # XLA outlives Python's modules.

    def capsule(address: int) -> Any:
        return jax.ffi.pycapsule(ctypes.c_void_p(address))

    state = {"type_id": _STATE_TYPE, "type_info": _TYPE_INFO}
    registration: Any = {key: capsule(ctypes.addressof(x)) for key, x in state.items()}
    jax.ffi.register_ffi_type(TARGET, registration, "cpu")
    jax.ffi.register_ffi_target(TARGET, {s: capsule(library[s]) for s in stages}, "cpu")
    return library


_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


def watch_for_interrupts() -> None:
    """Let running batches see Ctrl-C before Python does, as long as it means `KeyboardInterrupt`.

    A program that sets a handler of its own thereby removes this one.
    """
    raises = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if os.name != "posix" or not raises or not _KERNELS:
        return
    ours, current = dispatcher()["on_interrupt"], _get_handler(signal.SIGINT)
    if _PYTHON_HANDLER.value is None and (current or 0) > signal.SIG_IGN:
        _PYTHON_HANDLER.value = current
    if current is not None and current == _PYTHON_HANDLER.value:
        _set_handler(signal.SIGINT, ours)
