"""Writing tables of text and numbers, as CSV or TSV."""

import contextlib
import csv
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TextIO

from mprk_jax.files import access


@contextlib.contextmanager
def opened(path: Path | None) -> Iterator[TextIO]:
    """The file at `path`, ready for `write`, or standard output for `None`."""
    if path is None:
        yield sys.stdout
        sys.stdout.flush()
        return
    with access.replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        yield file


def write(
    file: TextIO, header: Iterable[str], rows: Iterable[Iterable[object]], delimiter: str = ","
) -> None:
    """Write numbers in full, and text so that no spreadsheet takes it for a formula."""
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    if not isinstance(value, str):
        return value.item() if hasattr(value, "item") else value
    risky = value.startswith(("\t", "\r", "\n")) or value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
