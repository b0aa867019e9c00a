"""Reading and replacing files, so that a command never writes over one that it reads."""

import contextlib
import contextvars
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

_outputs: contextvars.ContextVar[Sequence[Path]] = contextvars.ContextVar("outputs", default=())


@contextlib.contextmanager
def reserved(outputs: Sequence[Path]) -> Iterator[None]:
    """Set `outputs` aside for writing: inside, `read` refuses them under any name."""
    for i, path in enumerate(outputs):
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"{path} must be a file in a folder that exists.")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise ValueError(f"{path} cannot be written: there is no permission.")
        if any(_is_same(path, other) for other in outputs[:i]):
            raise ValueError(f"{path} is named twice, and would be overwritten.")
    token = _outputs.set(outputs)
    try:
        yield
    finally:
        _outputs.reset(token)


def protect(path: Path) -> None:
    """Raise if the input at `path` is also an output."""
    for output in _outputs.get():
        if _is_same(path, output):
            raise ValueError(
                f"The input {path} would be overwritten by the output {output}. "
                "Choose another name for the output."
            )


def read(path: Path, limit: int = -1) -> bytes:
    """The first `limit` bytes of an input. Every file that a user names is read through here."""
    protect(path)
    with path.open("rb") as file:
        return file.read(limit)


def is_plain(path: Path) -> bool:
    """Whether `path` may be replaced, unlike a pipe, a device or a link."""
    return not path.is_symlink() and (path.is_file() or not path.exists())


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Where to write `path`. A plain file is replaced in one step, so it is whole or as it was."""
    if not is_plain(path) or not os.access(path.parent, os.W_OK):
        yield path
        return
    draft = path.with_name(f".{secrets.token_hex(8)}{path.suffix}")
    draft.touch(exist_ok=False)
    try:
        yield draft
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _is_same(a: Path, b: Path) -> bool:
    if a.exists() and b.exists():  # A terminal or a pipe loses nothing by being written to.
        return a.is_file() and a.samefile(b)
    return a.resolve() == b.resolve()
