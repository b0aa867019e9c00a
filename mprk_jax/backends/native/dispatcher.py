"""The one target that XLA calls: `dispatcher.ll`, linked to this process and registered.

It uses Python's C interface alone: in bytecode, a `KeyboardInterrupt` would be raised and lost.
"""

import _signal  # `signal.getsignal` wraps this one in bytecode.
import ctypes
import functools
import importlib.resources
import os
import re
import signal
import sys
import threading
from typing import Any

import jax

from mprk_jax.backends.native import machine

TARGET = "mprk_jax_native"

RECORDS: dict[str, int] = {}
"""The address of each kernel's `Record`, by its digest."""


class Record(ctypes.Structure):
    """What the dispatcher knows of a kernel. The `users` are the executables that hold it."""

    _fields_ = tuple(
        (name, ctypes.c_int64) for name in ("users", "code", "data", "workspace", "lanes", "grain")
    )


class InterfaceError(RuntimeError):
    """The foreign function interface of this jaxlib does not suit the dispatcher."""

    def __init__(self, cause: object) -> None:
        super().__init__(
            "the native back end does not know the foreign function interface of this jaxlib "
            f"({cause}). Upgrade mprk_jax, install an older jax and jaxlib, or set "
            "MPRK_BACKEND=xla"
        )


_LOCK = threading.Lock()
_STATE_TYPE, _VERSION = ctypes.c_int64(), (ctypes.c_int32 * 2)(-1, -1)
_TYPE_INFO = (ctypes.c_int64 * 3)(24)
"""Its own size, no extension, and the function that releases a state."""
_WATCHED = ctypes.create_string_buffer(signal.NSIG)
_STAGES = "instantiate", "execute"


def watch(number: signal.Signals) -> None:
    """Let this signal end running kernels, whenever its handler is `default_int_handler`."""
    if os.name == "posix":
        _WATCHED.value = bytes(dict.fromkeys([*_WATCHED.value, number]))


watch(signal.SIGINT)


def connect() -> tuple[int, int]:
    """Register the target, once, and return the version of jaxlib's interface."""
    with _LOCK:
        refusal = _register()
    if refusal is not None:
        raise InterfaceError(refusal)
    return _VERSION[0], _VERSION[1]


def _text() -> str:
    folder = importlib.resources.files(__package__)
    return "".join(folder.joinpath(x).read_text() for x in ("dispatcher.ll", "interrupts.ll"))


@functools.cache
def _library() -> Any:
    text = _text()
    functions = {x: getattr(ctypes.pythonapi, x) for x in re.findall(r"declare \w+ @(Py\w+)", text)}
    imports = {name: ctypes.cast(x, ctypes.c_void_p).value or 0 for name, x in functions.items()}
    imports |= {
        "state_type": ctypes.addressof(_STATE_TYPE),
        "version": ctypes.addressof(_VERSION),
        "watched": ctypes.addressof(_WATCHED),
    }
    objects = {
        "records": RECORDS,
        "getsignal": _signal.getsignal,
        "gettrace": sys.gettrace,
        "default_int_handler": signal.default_int_handler,
        "none": None,
    }
    imports |= {name: id(x) for name, x in objects.items()}
    if os.name != "posix":  # No signal is watched there, so these are never called.
        imports |= dict.fromkeys(["usleep", "sigaction"], imports["Py_DecRef"])
    code = machine.object_code(text, machine.host(), level=0)
    library = machine.load(code, [*_STAGES, "release"], imports)
    _TYPE_INFO[2] = library["release"]
    keep_forever(library, _STATE_TYPE, _VERSION, _WATCHED, objects)
    return library


def keep_forever(*objects: object) -> None:
    """XLA outlives Python's modules."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(objects))


@functools.cache
def _register() -> str | None:
    """Why jaxlib refuses the target, if it does."""

    def capsule(address: int) -> Any:
        return jax.ffi.pycapsule(ctypes.c_void_p(address))

    library, state = _library(), {"type_id": _STATE_TYPE, "type_info": _TYPE_INFO}
    jax.local_devices(backend="cpu")  # Until then JAX defers this, and a refusal stops its client.
    try:
        registration: Any = {key: capsule(ctypes.addressof(x)) for key, x in state.items()}
        jax.ffi.register_ffi_type(TARGET, registration, "cpu")
        jax.ffi.register_ffi_target(TARGET, {s: capsule(library[s]) for s in _STAGES}, "cpu")
    except Exception as error:
        return str(error)
    return None
