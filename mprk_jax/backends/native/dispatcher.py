"""The one target that XLA calls: `dispatcher.ll`, linked to this process and registered.

On a GPU, `launcher.ll` takes the place of its last stage. Both use Python's C interface alone: in
bytecode, a `KeyboardInterrupt` would be raised and lost.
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
from typing import Any, Literal

import jax

from mprk_jax.backends.native import cuda, machine

TARGET = "mprk_jax_native"

Platform = Literal["cpu", "CUDA"]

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
_WATCHED = ctypes.create_string_buffer(signal.NSIG)


def watch(number: signal.Signals) -> None:
    """Let this signal end running kernels, whenever its handler is `default_int_handler`."""
    if os.name == "posix":
        _WATCHED.value = bytes(dict.fromkeys([*_WATCHED.value, number]))


watch(signal.SIGINT)


def connect(platform: Platform) -> tuple[int, int]:
    """Register the target, once, and return the version of jaxlib's interface."""
    with _LOCK:
        found = _register(platform)
    if isinstance(found, str):
        raise InterfaceError(found)
    return found


def _text(platform: Platform) -> str:
    names = "dispatcher.ll", "interrupts.ll", *["launcher.ll"] * (platform == "CUDA")
    return "".join(importlib.resources.files(__package__).joinpath(x).read_text() for x in names)


def _library(platform: Platform, exports: list[str], **variables: Any) -> Any:
    text = _text(platform)
    functions = {x: getattr(ctypes.pythonapi, x) for x in re.findall(r"declare \w+ @(Py\w+)", text)}
    imports = {name: ctypes.cast(x, ctypes.c_void_p).value or 0 for name, x in functions.items()}
    imports |= {name: ctypes.addressof(x) for name, x in variables.items()}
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
    if platform == "CUDA":
        imports["cuLaunchKernel"] = cuda.address_of_launch()
    library = machine.load(machine.object_code(text, machine.host(), level=0), exports, imports)
    keep_forever(library, variables, objects)
    return library


def keep_forever(*objects: object) -> None:
    """XLA outlives Python's modules."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(objects))


@functools.cache
def _register(platform: Platform) -> tuple[int, int] | str:
    """The version of jaxlib's interface, or why it refuses the target."""

    def capsule(address: int) -> Any:
        return jax.ffi.pycapsule(ctypes.c_void_p(address))

    stages = {"instantiate": "instantiate", "execute": "execute" if platform == "cpu" else "launch"}
    state_type, version = ctypes.c_int64(), (ctypes.c_int32 * 2)(-1, -1)
    variables = {"state_type": state_type, "version": version, "watched": _WATCHED}
    library = _library(platform, [*stages.values(), "release"], **variables)
    # The second holds its own size, no extension, and the function that releases a state.
    state = {"type_id": state_type, "type_info": (ctypes.c_int64 * 3)(24, 0, library["release"])}
    keep_forever(state)
    # Until there is a client JAX defers this, and then a refusal stops the client.
    jax.local_devices(backend=platform.lower())
    try:
        registration: Any = {key: capsule(ctypes.addressof(x)) for key, x in state.items()}
        jax.ffi.register_ffi_type(TARGET, registration, platform)
        handlers = {stage: capsule(library[name]) for stage, name in stages.items()}
        jax.ffi.register_ffi_target(TARGET, handlers, platform)
    except Exception as error:
        return str(error)
    return version[0], version[1]
