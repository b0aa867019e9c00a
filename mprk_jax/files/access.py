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
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise ValueError(f"{path} must be a file in a folder that exists.")
        _check_writable(path)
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
    """Whether `path` may be replaced, unlike a pipe, a device or an open descriptor."""
    is_descriptor = path.absolute().parts[1:3] in (("dev", "fd"), ("proc", "self"))
    is_stream = is_descriptor or str(path.absolute()) in ("/dev/stdout", "/dev/stderr")
    return not is_stream and (path.is_file() or not path.exists())


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Where to write `path`. A plain file is replaced in one step, so it is whole or as it was."""
    if not is_plain(path):
        yield path
        return
    with _draft(path) as draft:
        yield draft
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path.resolve())  # A link stays, and leads to the new file.


@contextlib.contextmanager
def _draft(path: Path) -> Iterator[Path]:
    draft = path.resolve().with_name(f".{secrets.token_hex(8)}{path.suffix}")
    draft.touch(exist_ok=False)
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def _check_writable(path: Path) -> None:
    if path.exists() and not os.access(path, os.W_OK):
        raise ValueError(f"{path} cannot be written: there is no permission.")
    try:
        with _draft(path) if is_plain(path) else contextlib.nullcontext():
            return
    except OSError as error:
        raise ValueError(f"{path} cannot be written in its folder: {error.strerror}.") from None


def _is_same(a: Path, b: Path) -> bool:
    if a.exists() and b.exists():  # A terminal or a pipe loses nothing by being written to.
        return a.is_file() and a.samefile(b)
    return a.resolve() == b.resolve()
