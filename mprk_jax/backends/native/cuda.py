"""NVIDIA's driver, which translates PTX for the card. This is the one file that calls it."""

import contextlib
import ctypes
import functools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from mprk_jax.core.arrays import memory_of

_MULTIPROCESSORS, _TIMEOUT, _LOCAL_BYTES, _STACK_SIZE = 16, 17, 3, 0
"""Two attributes of a device, one of a function, and a limit, by their numbers in `cuda.h`."""

_MISTRANSLATED = re.compile(r"\b(min|max)\.[su]16")
"""For Hopper, CUDA 13.0 gets `min(x, c) == c` wrong in these types."""


class Card(NamedTuple):
    handle: int
    multiprocessors: int
    has_watchdog: bool
    """Whether it ends a kernel after a few seconds, as a card that drives a screen does."""
    memory: int
    """The bytes that JAX may take."""


@functools.cache
def _driver() -> ctypes.CDLL:
    return ctypes.CDLL("libcuda.so.1")


def _call(name: str, *arguments: Any) -> None:
    if status := getattr(_driver(), name)(*arguments):
        reason = ctypes.c_char_p()
        _driver().cuGetErrorString(status, ctypes.byref(reason))
        raise RuntimeError(f"{name}: {(reason.value or b'unknown error').decode()}")


def _result(kind: Any, name: str, *arguments: Any) -> Any:
    result = kind()
    _call(name, ctypes.byref(result), *arguments)
    return result


def address_of_launch() -> int:
    return ctypes.cast(_driver().cuLaunchKernel, ctypes.c_void_p).value or 0


@functools.cache
def card() -> Card:
    """The first of this process. Raises `RuntimeError` or `OSError` if there is none."""
    device = jax.local_devices(backend="cuda")[0]
    handle = _result(ctypes.c_int, "cuDeviceGet", device.local_hardware_id).value
    count, timeout = (
        _result(ctypes.c_int, "cuDeviceGetAttribute", number, handle).value
        for number in (_MULTIPROCESSORS, _TIMEOUT)
    )
    return Card(handle, count, bool(timeout), memory_of(device))


@contextlib.contextmanager
def _context() -> Iterator[None]:
    """The one that XLA uses too."""
    _call(
        "cuCtxPushCurrent_v2", _result(ctypes.c_void_p, "cuDevicePrimaryCtxRetain", card().handle)
    )
    try:
        yield
    finally:
        _result(ctypes.c_void_p, "cuCtxPopCurrent_v2")
        _call("cuDevicePrimaryCtxRelease_v2", card().handle)


class Library:
    """A `kernel` that any card can launch, and how many `blocks` of it the first holds at once."""

    def __init__(self, ptx: str, threads: int) -> None:
        if _MISTRANSLATED.search(ptx):
            raise RuntimeError("some drivers mistranslate extremes of integers of 8 or 16 bits")
        self._text = ptx.encode()
        self._handle = _result(
            ctypes.c_void_p, "cuLibraryLoadData", self._text, None, None, 0, None, None, 0
        )
        with _context():
            kernel = _result(ctypes.c_void_p, "cuLibraryGetKernel", self._handle, b"kernel")
            function = _result(ctypes.c_void_p, "cuKernelGetFunction", kernel)
            # Registers spill to a stack outside JAX's memory. Find out now if there is no room.
            stack = _result(ctypes.c_int, "cuFuncGetAttribute", _LOCAL_BYTES, function).value
            if stack > _result(ctypes.c_size_t, "cuCtxGetLimit", _STACK_SIZE).value:
                _call("cuCtxSetLimit", _STACK_SIZE, ctypes.c_size_t(stack))
            name = "cuOccupancyMaxActiveBlocksPerMultiprocessor"
            each = _result(ctypes.c_int, name, function, threads, ctypes.c_size_t(0))
        self.kernel: int = kernel.value
        self.blocks: int = each.value * card().multiprocessors

    def unload(self) -> None:
        """Not before what is under way has ended."""
        with _context():
            _call("cuCtxSynchronize")
        _call("cuLibraryUnload", self._handle)
