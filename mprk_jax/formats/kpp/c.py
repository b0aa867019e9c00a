"""C as statements."""

import re

from mprk_jax.files.mistakes import Place
from mprk_jax.formats.kpp.code import (
    MAX_NESTING,
    Assign,
    Call,
    Declare,
    If,
    Include,
    Item,
    Jump,
    Loop,
    Routine,
    Statement,
    Unread,
    bracketed,
    split,
)

RESULT = "result__"

_NAME = r"[A-Za-z_]\w*+"
_REMARK = re.compile(r'"(?:[^"\\\n]|\\.)*+"|//[^\n]*+|/\*.*?\*/', re.DOTALL)
_TYPE = (
    r"((?:(?:static|const|extern|inline|unsigned|long)\s+)*)(double|float|int|long|void|KPP_REAL)\b"
)
_DECLARE = re.compile(rf"{_TYPE}(.*)", re.DOTALL)
_ROUTINE = re.compile(rf"{_TYPE}\s*({_NAME})\s*\(([^()]*)\)\s*")
_ITEM = re.compile(rf"(\*?)\s*({_NAME})\s*((?:\[[^][]*\]\s*)*)(?:=(.*))?", re.DOTALL)
_ASSIGN = re.compile(rf"({_NAME}\s*(?:\[.*?\]\s*)*)([-+*/]?)=(?!=)(.*)", re.DOTALL)
_COUNT = re.compile(rf"(\+\+|--)?\s*({_NAME})\s*(\+\+|--)?")
_FOR = re.compile(
    rf"\s*(?:int\s+)?({_NAME})\s*=([^;]*);\s*\1\s*<(=?)([^;]*);\s*(?:\1\s*\+\+|\+\+\s*\1|\1\s*\+=(.*))\s*"
)
_KEYWORD = re.compile(r"(if|for|while|switch)\s*\(|(else|do)\b")
_JUMPS = {"return": "return", "break": "exit", "continue": "cycle"}


def parse(text: str, place: Place, include: Include) -> list[Statement]:
    """`text` begins at `place`."""

    def blank(remark: re.Match[str]) -> str:
        is_name = text.endswith("include ", 0, remark.start())
        return remark[0] if is_name else " " + "\n" * remark[0].count("\n")

    return _Parser(_REMARK.sub(blank, text), place, include).block(0)


class _Parser:
    def __init__(self, text: str, place: Place, include: Include) -> None:
        self._text, self._at, self._place, self._include = text, 0, place, include
        self._scopes = list[set[str]]()

    def block(self, depth: int) -> list[Statement]:
        found, start = list[Statement](), self._place
        self._scopes.append(set())
        while self._ahead() not in ("", "}"):
            found += self._statement(depth)
        self._scopes.pop()
        if (self._ahead() == "}") != (depth > 0):
            raise (start if depth else self._place).mistake("a brace here has no partner.")
        self._take(1)
        return found

    def _ahead(self) -> str:
        """The next letter that is no space."""
        self._take(re.compile(r"\s*").match(self._text, self._at).end() - self._at)  # type: ignore[union-attr]
        return self._text[self._at : self._at + 1]

    def _take(self, count: int) -> str:
        taken, self._at = self._text[self._at : self._at + count], self._at + count
        self._place = self._place._replace(line=self._place.line + taken.count("\n"))
        return taken

    def _until(self, marks: str) -> str:
        """Up to one of the `marks` outside all brackets, or to the end."""
        depth, end = 0, self._at
        while end < len(self._text) and (depth or self._text[end] not in marks):
            depth += (self._text[end] in "([{") - (self._text[end] in ")]}")
            end += 1
        return self._take(end - self._at)

    def _statement(self, depth: int) -> list[Statement]:
        first, place = self._ahead(), self._place
        if depth > MAX_NESTING:
            raise place.mistake(f"this is nested over {MAX_NESTING} deep, the limit.")
        if first == "{":
            self._take(1)
            return self.block(depth + 1)
        if first == "#":
            return self._directive(self._until("\n").strip(), place)
        if keyword := _KEYWORD.match(self._text, self._at):
            self._take(len(keyword[0]))
            return [self._control(keyword[1] or keyword[2], place, depth)]
        if header := _ROUTINE.match(self._text, self._at):
            self._take(len(header[0]))
            if self._take(1) != "{":
                return []  # A prototype.
            declared = [
                x for part in split(header[4]) for x in _simple(part, place) if part != "void"
            ]
            names = [x.items[0].name if isinstance(x, Declare) else "" for x in declared]
            declared.append(
                Declare(place, [Item(RESULT, None, None)], header[2] in ("int", "long"))
            )
            result = None if header[2] == "void" else RESULT
            outer, self._scopes = self._scopes, [set(names)]
            body, self._scopes = self.block(depth + 1), outer
            return [Routine(place, header[3], names, result, declared + body)]
        text = self._until(";}").strip()
        if self._take(1) != ";":
            raise place.mistake(f"{text[:60]!r} does not end with `;`.")
        found = _simple(text, place)
        if new := {y.name for x in found if isinstance(x, Declare) for y in x.items}:
            is_kept = depth and re.match(r"static(?!\s+const)", text)
            if is_kept or any(new & x for x in self._scopes[:-1]):  # Or it hides another.
                return [Unread(place, text)]
            self._scopes[-1] |= new
        return found

    def _control(self, word: str, place: Place, depth: int) -> Statement:
        head = "" if word in ("else", "do") else self._until(")") + self._take(1)[:0]
        body = self._statement(depth + 1)
        if word == "if":
            has_else = self._ahead() and re.compile(r"else\b").match(self._text, self._at)
            self._take(4 if has_else else 0)
            return If(place, head, body, self._statement(depth + 1) if has_else else [])
        if word == "for" and (match := _FOR.fullmatch(head)):
            return Loop(place, match[1], match[2], match[4], match[5] or "1", body, not match[3])
        return Unread(place, f"{word} ({head})")

    def _directive(self, text: str, place: Place) -> list[Statement]:
        if match := re.fullmatch(r'#\s*include\s*(?:"([^"]*)"|<.*>)', text):
            return self._include(match[1], place) if match[1] else []
        if match := re.fullmatch(rf"#\s*define\s+({_NAME})\(([^()]*)\)(.*)", text):
            is_plain = _is_operand(match[3]) and all(
                _is_enclosed(name, match[3]) for name in split(match[2])
            )
            body: list[Statement] = [
                Assign(place, RESULT, match[3]) if is_plain else Unread(place, text)
            ]
            return [Routine(place, match[1], split(match[2]), RESULT, body)]
        match = re.fullmatch(rf"#\s*define\s+({_NAME})\s+(\S.*)", text)
        if match and _is_operand(match[2]):
            return [Declare(place, [Item(match[1], None, match[2])], match[2].isdigit(), True)]
        return [Unread(place, text)]


def _is_operand(text: str) -> bool:
    """A macro is pasted as text, so it has a value of its own only if it is one operand."""
    rest = re.sub(r"^\s*-?\s*(?:[\d.]+[eE][-+]|[\w.])*", "", text).strip()
    return not rest or (bracketed(rest) or ("", rest))[1] == ""


def _is_enclosed(name: str, text: str) -> bool:
    word = rf"\b{re.escape(name)}\b"
    return len(re.findall(word, text)) == len(re.findall(rf"[(,]\s*{word}(?=\s*[),])", text))


def _simple(text: str, place: Place) -> list[Statement]:
    word, rest = re.fullmatch(r"(?s)(\w*)\s*(.*)", text).groups()  # type: ignore[union-attr]
    if not text or word in ("char", "FILE", "printf", "fprintf", "puts"):
        return []
    if word in _JUMPS:
        return [*[Assign(place, RESULT, rest)] * bool(rest), Jump(place, _JUMPS[word])]
    if word in ("exit", "abort"):
        return [Jump(place, "stop")]
    if match := _DECLARE.fullmatch(text):
        items = [_ITEM.fullmatch(x) for x in split(match[3])]
        if items and all(items):
            is_whole, is_constant = match[2] in ("int", "long"), "const" in match[1]
            return [Declare(place, list(map(_item, items)), is_whole, is_constant)]  # type: ignore[arg-type]
    elif match := _ASSIGN.fullmatch(text):
        return [
            Assign(place, match[1], f"{match[1]} {match[2]} ({match[3]})" if match[2] else match[3])
        ]
    elif (match := _COUNT.fullmatch(text)) and (sign := match[1] or match[3]):
        return [Assign(place, match[2], f"{match[2]} {sign[0]} 1")]
    elif rest.startswith("(") and rest.endswith(")") and word:
        return [Call(place, word, [x.removeprefix("&") for x in split(rest[1:-1])])]
    return [Unread(place, text)]


def _item(match: re.Match[str]) -> Item:
    sizes = re.findall(r"\[([^][]*)\]", match[3]) or [""] * len(match[1])
    return Item(match[2], [f"0:({x})-1" if x.strip() else "0:" for x in sizes] or None, match[4])
