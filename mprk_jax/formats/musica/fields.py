"""The values in a MUSICA file, each of the kind that it must be."""

import contextlib
import math
from pathlib import Path

from mprk_jax.files import documents
from mprk_jax.files import text as texts
from mprk_jax.files.documents import Entries

MAX_FILES = 1000


def document(path: Path) -> object:
    return documents.read(path, "chemistry")


def files(path: Path, owner: Entries, key: str) -> list[Path]:
    """Those that a list names, beside the file at `path`."""
    if len(names := items(owner, key)) > MAX_FILES:
        raise owner.mistake(f"{key!r} names over {MAX_FILES:,} files, the limit.", key)
    found = [beside(path, name, owner, key) for name in names]
    if sum(x.stat().st_size for x in found) > texts.MAX_BYTES:
        raise owner.mistake(f"these files hold over {texts.MAX_BYTES >> 20} MiB, the limit.", key)
    return found


def beside(path: Path, name: object, owner: Entries, key: str) -> Path:
    if found := texts.find(path.parent, str(name)):
        return found
    raise owner.mistake(f"there is no file {str(name)[:200]!r} beside this one.", key)


def as_number(value: object, what: str, owner: Entries, key: str = "") -> float:
    if isinstance(value, int | float | str) and not isinstance(value, bool):
        with contextlib.suppress(ValueError, OverflowError):
            if math.isfinite(found := float(value)):
                return found
    shown = "missing" if value is None else repr(value)[:60]
    raise owner.mistake(f"{what} must be a finite number, but is {shown}.", key)


def number(entries: Entries, key: str, default: float = math.nan) -> float:
    is_left_out = key not in entries and not math.isnan(default)
    return default if is_left_out else as_number(entries.get(key), repr(key), entries, key)


def amount(entries: Entries, key: str) -> float:
    if (value := number(entries, key)) < 0:
        raise entries.mistake(f"{key!r} must not be negative, but is {value:g}.", key)
    return value


def text(entries: Entries, key: str, default: str | None = None) -> str:
    value = default if entries.get(key) is None else entries[key]
    if not isinstance(value, str):
        shown = "missing" if value is None else repr(value)[:60]
        raise entries.mistake(f"{key!r} must be text, but is {shown}.", key)
    return value


def items(entries: Entries, key: str) -> list[object]:
    value = [] if entries.get(key) is None else entries[key]
    if not isinstance(value, list):
        raise entries.mistake(f"{key!r} must be a list, but is {repr(value)[:60]}.", key)
    return value


def mapping(entries: Entries, key: str) -> Entries:
    value = Entries((), entries.place) if entries.get(key) is None else entries[key]
    if not isinstance(value, Entries):
        raise entries.mistake(f"{key!r} must be a mapping, but is {repr(value)[:60]}.", key)
    return value


def as_entries(value: object, owner: Entries, key: str = "name") -> Entries:
    """A bare name stands for a mapping with only that."""
    return value if isinstance(value, Entries) else Entries([(key, value)], owner.place)
