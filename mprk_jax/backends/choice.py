"""Which back end compiles a call."""

import contextlib
import functools
import logging
import os
import platform
import sys
import threading
from collections.abc import Callable
from typing import Literal, get_args

import jax

from mprk_jax.backends.native import runtime
from mprk_jax.backends.native.dispatcher import InterfaceError
from mprk_jax.core.types import PyTree, Tree

Name = Literal["auto", "native", "xla"]

_CHOICE = jax.make_user_context(os.environ.get("MPRK_BACKEND") or "auto")

_LOCK = threading.Lock()

logger = logging.getLogger("mprk_jax")


def _checked(name: Name, source: str) -> Name:
    if name not in get_args(Name):
        raise ValueError(f"{source} must be 'auto', 'native' or 'xla', got {name!r}")
    return name


def backend(name: Name) -> contextlib.AbstractContextManager[None]:
    """A context in which calls are traced for this back end.

    Args:
        name: `"auto"` compiles with LLVM on a tested platform, and leaves to XLA exported
            programs, large systems on a GPU, and whatever XLA alone can compile. `"native"`
            compiles with LLVM or raises, and `"xla"` never does. `MPRK_BACKEND` in the
            environment sets the default, which is otherwise `"auto"`.
    """
    return _CHOICE(_checked(name, "the back end"))


def chosen_backend() -> Name:
    return _checked(_CHOICE.value, "MPRK_BACKEND")


def is_native_by_default() -> bool:
    with _LOCK:  # So that threads warn once between them.
        return _starts()


@functools.cache
def _starts() -> bool:
    """An error inside LLVM ends the process, so only where the test suite has run on it."""
    if (sys.platform, platform.machine(), sys.maxsize) != ("linux", "x86_64", 2**63 - 1):
        return False
    try:
        runtime.start()
    except InterfaceError as error:
        logger.warning("XLA compiles everything, which takes longer: %s", error)
        return False
    except (ImportError, OSError, RuntimeError) as error:
        logger.info("XLA compiles everything, as llvmlite or JAX's CPU is missing: %s", error)
        return False
    return True


def prefers_native() -> bool:
    return chosen_backend() == "native" or (chosen_backend() == "auto" and is_native_by_default())


def map_unlike(function: Callable[[PyTree], Tree], members: PyTree) -> Tree:
    """`vmap`, for members that differ much in their work. XLA would give each that of them all."""
    return jax.vmap(function)(members) if prefers_native() else jax.lax.map(function, members)
