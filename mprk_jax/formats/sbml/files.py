"""From a file, which may be compressed or an archive, to the description of its model."""

import gzip
import io
import tempfile
import zlib
from pathlib import Path

from mprk_jax.files import access
from mprk_jax.files import text as texts
from mprk_jax.formats import combine
from mprk_jax.formats.sbml import document, meaning, text
from mprk_jax.models.description import Description


def content(path: Path) -> bytes:
    return access.read(path, text.MAX_BYTES + 1)


def read(source: str | bytes, path: Path | None, member: str | None) -> Description:
    """`source` is the text, or the content of the file at `path`."""
    text.check_size(len(source))
    if isinstance(source, bytes) and source.startswith(combine.MARK):
        with tempfile.TemporaryDirectory() as folder:
            inside = combine.unpacked(source, Path(folder), member, text.MAX_BYTES)
            try:
                return _described(decode(content(inside)), inside)
            except ValueError as error:
                raise type(error)(f"In {inside.name}: {error}") from None
    if member is not None:
        raise ValueError("`member` is for a COMBINE archive.")
    return _described(source if isinstance(source, str) else decode(source), path)


def decode(data: bytes) -> str:
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(text.MAX_BYTES + 1)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"The gzip file is damaged or cut short: {error}.") from None
    text.check_size(len(data))
    return texts.decode(data, "The file")


def _described(source: str, path: Path | None) -> Description:
    owner = document.parse(source, path, lambda other: decode(content(other)))
    return meaning.described(owner.getModel())  # The model is freed with its owner.
