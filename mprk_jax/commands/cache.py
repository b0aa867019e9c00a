"""The folder in which the command keeps what XLA compiles."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

MAX_BYTES = 2**28
"""Beyond this, JAX drops the programs that have gone unused for longest."""

_FAULT = "Error (reading|writing) persistent compilation cache entry"


def keep_programs() -> None:
    """Configure JAX's persistent cache. This belongs within `warnings.catch_warnings`.

    A folder that the user has named may serve other programs too, and so is left as it is.
    """
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or (folder := _own_folder()) is None:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
        jax.config.update("jax_compilation_cache_max_size", MAX_BYTES)
    _empty_at_a_fault(folder)


def _own_folder() -> Path | None:
    """`None` with no home, or one that cannot be written to."""
    with contextlib.suppress(OSError, RuntimeError):
        if (folder := platformdirs.user_cache_path("mprk_jax", appauthor=False)).is_absolute():
            folder.mkdir(0o700, parents=True, exist_ok=True)
            return folder if os.access(folder, os.W_OK) else None
    return None


def _empty_at_a_fault(folder: Path) -> None:
    """JAX warns of a damaged entry, and compiles. It writes the entry anew only if that is gone."""
    show = warnings.showwarning

    def heal(message: Warning | str, *details: Any, **more: Any) -> None:
        if not (re.match(_FAULT, str(message)) and _emptied(folder)):
            show(message, *details, **more)

    warnings.filterwarnings("always", _FAULT)
    warnings.showwarning = heal


def _emptied(folder: Path) -> bool:
    """Whether there were entries, and all are gone. If not, the fault lies elsewhere."""
    entries = [*folder.glob("*-cache"), *folder.glob("*-atime")]
    try:
        for path in entries:
            path.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)
