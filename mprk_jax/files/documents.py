"""YAML and JSON, as mappings that know their lines."""

import json
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mprk_jax.core.optional import import_extra
from mprk_jax.files import text as texts
from mprk_jax.files.mistakes import Place, suggest

if TYPE_CHECKING:
    import yaml

MAX_ITEMS, MAX_DEPTH = 2_000_000, 100
"""Of a document. Aliases count each time, as they can make a small file a huge document."""

_JSON_MARKS = re.compile(r'"(?:[^"\\\n]|\\.)*+"|([][{}:\n])')
_PLAIN = {"true": True, "false": False, "null": None, "~": None, "": None}


class Entries(dict[str, Any]):
    """A mapping that knows the `place` where it begins, and refuses a key that comes twice."""

    def __init__(
        self, pairs: Iterable[tuple[str, Any]], place: Place, lines: Iterable[int] = ()
    ) -> None:
        super().__init__()
        self.place, self._lines, lines = place, dict[str, int](), iter(lines)
        for key, value in pairs:
            self._lines[key] = next(lines, place.line)
            if key in self and not key.startswith("__"):
                raise self.mistake(f"the key {key!r} is given twice.", key)
            self[key] = value

    def mistake(self, cause: str, key: str = "") -> ValueError:
        return self.place._replace(line=self._lines.get(key, self.place.line)).mistake(cause)

    def allow(self, known: Collection[str], what: str) -> None:
        """Refuse any other key. One that begins with `__` is a comment."""
        for key in self:
            if key not in known and not key.startswith("__"):
                raise self.mistake(f"{what} has no key {key[:60]!r}.{suggest(key, known)}", key)


def read(path: Path, extra: str) -> object:
    """YAML needs a library, which the package's `extra` installs."""
    text = texts.read(path)
    is_json = path.suffix.lower() == ".json"
    return _from_json(text, path.name) if is_json else _from_yaml(text, path.name, extra)


def _from_json(text: str, file: str) -> object:
    line, opened, in_closing_order = 1, list[list[int]](), list[list[int]]()
    for mark in _JSON_MARKS.findall(text):
        if mark == "\n":
            line += 1
        elif mark in ("{", "["):
            opened.append([line])
            _check_size(len(opened), len(in_closing_order), Place(file, line))
        elif mark == ":" and opened:
            opened[-1].append(line)
        elif mark and opened:
            in_closing_order += [opened.pop()] * (mark == "}")
    mappings = iter(in_closing_order)

    def entries(pairs: list[tuple[str, Any]]) -> Entries:
        first, *lines = next(mappings)
        return Entries(pairs, Place(file, first), lines)

    try:
        return json.loads(text, object_pairs_hook=entries)
    except json.JSONDecodeError as error:
        raise ValueError(f"{file}, line {error.lineno}, is not valid JSON: {error.msg}.") from None


def _from_yaml(text: str, file: str, extra: str) -> object:
    """Numbers are left as text, and so is `NO`, which YAML 1.1 would take for false."""
    library, count = import_extra("yaml", extra), 0

    def build(node: "yaml.Node", depth: int) -> object:
        nonlocal count
        place, count = Place(file, node.start_mark.line + 1), count + 1
        _check_size(depth, count, place)
        if isinstance(node, library.ScalarNode):
            return node.value if node.style else _PLAIN.get(node.value.lower(), node.value)
        if isinstance(node, library.SequenceNode):
            return [build(x, depth + 1) for x in node.value]
        if not all(isinstance(key.value, str) for key, _ in node.value):
            raise place.mistake("a key must be plain text.")
        lines = (key.start_mark.line + 1 for key, _ in node.value)
        entries = Entries(((k.value, build(x, depth + 1)) for k, x in node.value), place, lines)
        merged = entries.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, Entries):
                raise entries.mistake("`<<` must merge a mapping.")
            entries.update({key: x for key, x in other.items() if key not in entries})
        return entries

    loader, depth = getattr(library, "CSafeLoader", library.SafeLoader), 0
    try:
        # The compiled reader would overflow its stack on a deep document.
        for events, event in enumerate(library.parse(text, loader)):
            depth += isinstance(event, library.CollectionStartEvent)
            depth -= isinstance(event, library.CollectionEndEvent)
            _check_size(depth, events // 2, Place(file, event.start_mark.line + 1))
        root = library.compose(text, loader)
    except library.YAMLError as error:
        mark, cause = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        place = f", line {mark.line + 1}," if mark else ""
        raise ValueError(f"{file}{place} is not valid YAML: {cause}.") from None
    return None if root is None else build(root, 0)


def _check_size(depth: int, count: int, place: Place) -> None:
    if depth > MAX_DEPTH:
        raise place.mistake(f"this is nested over {MAX_DEPTH} deep, the limit.")
    if count > MAX_ITEMS:
        raise place.mistake(f"there are over {MAX_ITEMS:,} items with their aliases, the limit.")
