"""Text as people save it, and the YAML or JSON in it."""

import codecs
import json
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from mprk_jax.core.optional import import_extra

if TYPE_CHECKING:
    import yaml

MAX_ITEMS, MAX_DEPTH = 2_000_000, 100
"""Of a document. Aliases count each time, as they can make a small file a huge document."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a")) | {0x2212: "-", 0xA0: " "}
_JSON_MARKS = re.compile(r'"(?:[^"\\\n]|\\.)*+"|([][{}\n])')
_PLAIN = {"true": True, "false": False, "null": None, "~": None, "": None}


class Entries(dict[str, Any]):
    """A mapping that knows the `line` on which it begins, and refuses a key that comes twice."""

    def __init__(self, pairs: Iterable[tuple[str, Any]], file: str, line: int) -> None:
        super().__init__()
        self.file, self.line = file, line
        for key, value in pairs:
            if key in self and not key.startswith("__"):
                raise self.mistake(f"the key {key!r} is given twice.")
            self[key] = value

    def mistake(self, cause: str) -> ValueError:
        return ValueError(f"{self.file}, line {self.line}: {cause}")


def encoding_of(data: bytes) -> str | None:
    """The wide encoding that the first bytes show, if any."""
    unmarked = ("utf-16-le" if data[0] else "utf-16-be") if 0 in data[:2] else None
    return next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)


def decode(data: bytes, file: str) -> str:
    """The text of a file. Ids and numbers are ASCII, so a wrong code page can spoil only a name."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{file} is a workbook or an archive. Save it as plain text.")
    encoding = encoding_of(data) or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"{file} begins as {encoding}, but is damaged or cut short.") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    return text.translate(_INVISIBLE).replace("\r\n", "\n").replace("\r", "\n")


def from_json(text: str, file: str) -> object:
    line, opened, in_closing_order = 1, list[int](), list[int]()
    for mark in _JSON_MARKS.findall(text):
        if mark == "\n":
            line += 1
        elif mark in ("{", "["):
            opened.append(line)
            _check_depth(len(opened), file, line)
        elif mark and opened:
            start = opened.pop()
            in_closing_order += [start] * (mark == "}")
    lines = iter(in_closing_order)
    try:
        return json.loads(text, object_pairs_hook=lambda x: Entries(x, file, next(lines)))
    except json.JSONDecodeError as error:
        raise ValueError(f"{file}, line {error.lineno}, is not valid JSON: {error.msg}.") from None


def from_yaml(text: str, file: str, extra: str) -> object:
    """Numbers are left as text, and so is `NO`, which YAML 1.1 would take for false."""
    library, count = import_extra("yaml", extra), 0

    def build(node: "yaml.Node", depth: int) -> object:
        nonlocal count
        line, count = node.start_mark.line + 1, count + 1
        _check_depth(depth, file, line)
        if count > MAX_ITEMS:
            raise ValueError(f"{file} has over {MAX_ITEMS:,} items with its aliases, the limit.")
        if isinstance(node, library.ScalarNode):
            return node.value if node.style else _PLAIN.get(node.value.lower(), node.value)
        if isinstance(node, library.SequenceNode):
            return [build(x, depth + 1) for x in node.value]
        if not all(isinstance(key.value, str) for key, _ in node.value):
            raise ValueError(f"{file}, line {line}: a key must be plain text.")
        entries = Entries(((k.value, build(x, depth + 1)) for k, x in node.value), file, line)
        merged = entries.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, Entries):
                raise entries.mistake("`<<` must merge a mapping.")
            entries.update({key: x for key, x in other.items() if key not in entries})
        return entries

    loader, depth = getattr(library, "CSafeLoader", library.SafeLoader), 0
    try:
        for event in library.parse(text, loader):  # The compiled reader would overflow its stack.
            depth += isinstance(event, library.CollectionStartEvent)
            depth -= isinstance(event, library.CollectionEndEvent)
            _check_depth(depth, file, event.start_mark.line + 1)
        root = library.compose(text, loader)
    except library.YAMLError as error:
        mark, cause = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        place = f", line {mark.line + 1}," if mark else ""
        raise ValueError(f"{file}{place} is not valid YAML: {cause}.") from None
    return None if root is None else build(root, 0)


def _check_depth(depth: int, file: str, line: int) -> None:
    if depth > MAX_DEPTH:
        raise ValueError(f"{file}, line {line}, is nested over {MAX_DEPTH} deep, the limit.")
