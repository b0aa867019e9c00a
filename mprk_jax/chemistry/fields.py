"""The values in a MUSICA file, each of the kind that it must be."""

import contextlib
import math
from collections.abc import Collection
from pathlib import Path

from mprk_jax.chemistry.description import read_text, suggest
from mprk_jax.files import documents
from mprk_jax.files.documents import Entries


def document(path: Path) -> object:
    content = read_text(path)
    if path.suffix.lower() == ".json":
        return documents.from_json(content, path.name)
    return documents.from_yaml(content, path.name, "chemistry")


def beside(path: Path, name: object, owner: Entries) -> Path:
    with contextlib.suppress(OSError):
        if (found := path.parent / str(name).replace("\\", "/")).is_file():
            return found
    raise owner.mistake(f"there is no file {str(name)[:200]!r} beside this one.")


def as_number(value: object, what: str, owner: Entries) -> float:
    if isinstance(value, int | float | str) and not isinstance(value, bool):
        with contextlib.suppress(ValueError, OverflowError):
            if math.isfinite(found := float(value)):
                return found
    shown = "missing" if value is None else repr(value)[:60]
    raise owner.mistake(f"{what} must be a finite number, but is {shown}.")


def number(entries: Entries, key: str, default: float = math.nan) -> float:
    is_left_out = key not in entries and not math.isnan(default)
    return default if is_left_out else as_number(entries.get(key), repr(key), entries)


def text(entries: Entries, key: str, default: str | None = None) -> str:
    value = default if entries.get(key) is None else entries[key]
    if not isinstance(value, str):
        shown = "missing" if value is None else repr(value)[:60]
        hint = " YAML 1.1 reads a bare NO as false: put it in quotes." * isinstance(value, bool)
        raise entries.mistake(f"{key!r} must be text, but is {shown}.{hint}")
    return value


def items(entries: Entries, key: str) -> list[object]:
    value = [] if entries.get(key) is None else entries[key]
    if not isinstance(value, list):
        raise entries.mistake(f"{key!r} must be a list, but is {repr(value)[:60]}.")
    return value


def as_entries(value: object, owner: Entries, key: str = "name") -> Entries:
    """A bare name stands for a mapping with only that."""
    return value if isinstance(value, Entries) else Entries([(key, value)], owner.file, owner.line)


def check_keys(entries: Entries, known: Collection[str], what: str) -> None:
    for key in entries:
        if key not in known and not key.startswith("__"):
            raise entries.mistake(f"{what} has no key {key[:60]!r}.{suggest(key, known)}")
