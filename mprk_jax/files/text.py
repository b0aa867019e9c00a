"""From a file's bytes to its text. Every reader decodes here."""

import contextlib
from pathlib import Path

import charset_normalizer
from charset_normalizer.utils import any_specified_encoding

from mprk_jax.files import access

MAX_BYTES = 64 * 2**20

_ENCODINGS = "ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"
"""Besides one that the file declares. Ids and numbers are ASCII, so a wrong code page spoils only
a name. A wrong encoding of several bytes a letter could swallow the bracket after that name."""

_TYPOGRAPHY = dict.fromkeys(map(ord, "\ufeff\u200b\x1a")) | {0x2212: "-", 0xA0: " "}


def decode(data: bytes, file: str) -> str:
    encodings = [*_ENCODINGS, any_specified_encoding(data) or "ascii"]
    text = charset_normalizer.from_bytes(data, threshold=1, cp_isolation=encodings).best()
    if text is None:
        raise ValueError(
            f"{file} is not text: it may be a workbook, an archive or a picture, or be damaged. "
            "Save it as plain text, in UTF-8."
        )
    return str(text).translate(_TYPOGRAPHY).replace("\r\n", "\n").replace("\r", "\n")


def read(path: Path) -> str:
    data = access.read(path, MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path.name} is larger than {MAX_BYTES >> 20} MiB, which is the limit.")
    return decode(data, path.name)


def find(folder: Path, name: str) -> Path | None:
    """A file that another one names, perhaps in Windows' way."""
    for spelling in (name, name.replace("\\", "/")):
        with contextlib.suppress(OSError, ValueError):
            if (folder / spelling).is_file():
                return folder / spelling
    return None
