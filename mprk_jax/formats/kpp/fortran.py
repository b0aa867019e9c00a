"""Fortran 90 and 77 as statements. MATLAB is respelt as Fortran first."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from mprk_jax.files.mistakes import Place
from mprk_jax.formats.kpp.code import (
    MAX_NESTING,
    Assign,
    Call,
    Data,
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


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text.replace("~", r"[A-Z_]\w*+"), re.IGNORECASE | re.ASCII)


_KIND = r"(?:\s*\*\s*\d+|\s*\((?:[^()]|\([^()]*\))*+\))?"
_TYPE = rf"(REAL|DOUBLE\s*PRECISION|KPP_REAL|INTEGER|LOGICAL)\b{_KIND}"
_PREFIXES = r"(?:(?:ELEMENTAL|PURE|RECURSIVE|IMPURE)\s+)*"
_ROUTINE = _pattern(
    rf"{_PREFIXES}(?:{_TYPE}\s*)?{_PREFIXES}(FUNCTION|SUBROUTINE)\s+(~)\s*(?:\(([^()]*)\))?"
    r"\s*(?:RESULT\s*\(\s*(~)\s*\))?"
)
_DECLARE = _pattern(rf"{_TYPE}(?:(\s*,.*?)?\s*::|(?=\s*[A-Z]))(.*)")
_ITEM = _pattern(r"(~)\s*(?:\(((?:[^()]|\([^()]*\))*+)\))?\s*(?:=(?!>)(.*))?")
_ASSIGN = _pattern(r"(~(?:%\w+)*\s*(?:\((?:[^()]|\([^()]*\))*+\))?)\s*=(?![=>])(.*)")
_END = _pattern(r"END(?:\s*(?:IF|DO|FUNCTION|SUBROUTINE)\b\s*\w*)?")
_ELSE = _pattern(r"ELSE(?:\s*(IF\s*\(.*))?")
_LOOP = _pattern(r"(?:~\s*:\s*)?DO\b\s*(?:(\d+)\s*,?\s*)?(?:(~)\s*=(.*)|.*)")
_SKIPPED_BLOCK = _pattern(r"(TYPE)\b(?!\s*\().*|(INTERFACE)\b\s*(\w*).*")
_INCLUDE = _pattern(r"\s*#?\s*INCLUDE\s*[\"'<]([^\"'>]+).*")
_HARMLESS = _pattern(
    r"(USE|IMPLICIT\s+NONE|COMMON|SAVE|PUBLIC|PRIVATE|EXTERNAL|INTRINSIC|CHARACTER|CONTAINS|CONTINUE|PRINT"
    r"|WRITE|FORMAT|NAMELIST|TYPE|INTENT|GLOBAL)\b.*"
)
_IMPLICIT = _pattern(r"(?:REAL|DOUBLEPRECISION|KPP_REAL)[^,]*\(A-(H,O-)?Z\)")
_QUOTED = r"'[^'\n]*+'|\"[^\"\n]*+\""
_FROM_MATLAB = {
    r"function\s+\[?\s*(~)\s*\]?\s*=\s*(~)\s*(\(.*\))?": r"FUNCTION \2\3 RESULT(\1)",
    r"if\b(.*)": r"IF (\1) THEN",
    r"elseif\b(.*)": r"ELSE IF (\1) THEN",
    r"for\s+(~)\s*=([^:]*):([^:]*):([^:]*)": r"DO \1 = \2, \4, \3",
    r"for\s+(~)\s*=([^:]*):([^:]*)": r"DO \1 = \2, \3",
    r"(while|switch)\b.*": r"DO WHILE (\g<0>)",
    r"break": "EXIT",
    r"continue": "CYCLE",
    r"(disp|fprintf)\b.*": "CONTINUE",
}


class _Line(NamedTuple):
    text: str
    place: Place


def parse(text: str, place: Place, language: str, include: Include) -> list[Statement]:
    """`text` begins at `place`."""
    lines = _joined(text, place, language)
    block = _Blocks(list(map(_from_matlab, lines) if language == "MATLAB" else lines), include)
    found, closer = block.until_end(0, ends_with_text=language == "MATLAB")
    if closer:
        raise closer.place.mistake(f"{closer.text[:60]!r} closes nothing.")
    return found


def _joined(text: str, place: Place, language: str) -> Iterator[_Line]:
    """Statements, without their comments and with `''` for each string."""
    comment, more = ("%", "...") if language == "MATLAB" else ("!", "&")
    remark = re.compile(rf"{_QUOTED}|{comment}.*")
    if language == "MATLAB":
        text = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", lambda x: "\n" * x[0].count("\n"), text)
    statements, continues = list[tuple[list[str], Place]](), False
    for number, line in enumerate(text.split("\n"), place.line):
        if language == "F77" and line[:1] in "Cc*":
            continue
        if language == "F77" and re.match(r" {5}[^\s0]", line):
            line, continues = line[6:], bool(statements)
        if not _INCLUDE.fullmatch(line):
            line = remark.sub(lambda x: "" if x[0][0] == comment else "''", line)
        if line := line.strip():
            if not continues:
                statements.append(([], Place(place.file, number)))
            if language == "MATLAB" and more in line:
                line = line.partition(more)[0] + more
            statements[-1][0].append(line.removesuffix(more).removeprefix("&"))
            continues = line.endswith(more)
    for parts, start in statements:
        for own in split(" ".join(parts), ";"):
            yield from (
                _Line(x, start) for x in (split(own) if language == "MATLAB" else [own]) if x
            )


def _from_matlab(line: _Line) -> _Line:
    for pattern, spelling in _FROM_MATLAB.items():
        if match := _pattern(pattern).fullmatch(line.text):
            return line._replace(text=match.expand(spelling))
    return line


class _Blocks:
    def __init__(self, lines: list[_Line], include: Include) -> None:
        self._lines, self._include, self._labels = lines[::-1], include, list[str]()

    def until_end(
        self, depth: int, ends_with_text: bool = False
    ) -> tuple[list[Statement], _Line | None]:
        """The statements before the next END or ELSE, and that."""
        found: list[Statement] = []
        while self._lines:
            line = self._lines.pop()
            if depth > MAX_NESTING:
                raise line.place.mistake(f"this is nested over {MAX_NESTING} deep, the limit.")
            label, text = re.fullmatch(r"(?s)(?:(\d+)\s+)?(.*)", line.text).groups()  # type: ignore[union-attr]
            if label and self._labels[-1:] == [label]:
                self._lines.append(line._replace(text="END DO"))
                self._lines.append(
                    line if self._labels[-2:] == [label] * 2 else line._replace(text=text)
                )
                self._labels.pop()
            elif _END.fullmatch(text) or _ELSE.fullmatch(text):
                return found, line._replace(text=text)
            elif ends_with_text and depth and _ROUTINE.fullmatch(text):
                self._lines.append(line)
                break
            else:
                found += self._statement(text, line.place, depth, ends_with_text)
        return found, None

    def _body(
        self, text: str, place: Place, depth: int, may_run_out: bool = False
    ) -> list[Statement]:
        body, closer = self.until_end(depth + 1, may_run_out)
        if not (_END.fullmatch(closer.text) if closer else may_run_out):
            raise place.mistake(f"{text[:60]!r} has no END.")
        return body

    def _statement(
        self, text: str, place: Place, depth: int, may_run_out: bool = False
    ) -> list[Statement]:
        if match := _ASSIGN.fullmatch(text):
            return [] if "''" in match[2] else [Assign(place, match[1], match[2])]
        if match := _ROUTINE.fullmatch(text):
            kind, word, name, arguments, result = match.groups("")
            result = (result or name) if word.upper() == "FUNCTION" else ""
            typed = [Declare(place, [Item(result, None, None)], kind.upper() == "INTEGER")] * bool(
                kind
            )
            body = [*typed, *self._body(text, place, depth, may_run_out)]
            return [Routine(place, name, split(arguments), result or None, body)]
        if re.match(r"(?i)IF\s*\(", text) and (parts := bracketed(text[2:])):
            return [self._condition(*parts, text, place, depth)]
        if match := _LOOP.fullmatch(text):
            self._labels += [match[1]] if match[1] else []
            bounds, body = split(match[3] or ""), self._body(text, place, depth)
            if len(bounds) not in (2, 3):
                return [Unread(place, text)]
            return [Loop(place, match[2], bounds[0], bounds[1], [*bounds, "1"][2], body)]
        if match := _SKIPPED_BLOCK.fullmatch(text):
            closer = _pattern(rf"END\s*{match[1] or match[2]}\b.*")
            while self._lines and not closer.fullmatch(self._lines.pop().text):
                pass
            return (
                [Routine(place, match[3], [], match[3], [Unread(place, text)])] if match[3] else []
            )
        if match := _INCLUDE.fullmatch(text):
            return self._include(match[1], place)
        return [] if _HARMLESS.fullmatch(text) else _simple(text, place)

    def _condition(self, condition: str, rest: str, text: str, place: Place, depth: int) -> If:
        if rest.upper() != "THEN":
            return If(place, condition, self._statement(rest, place, depth + 1), [])
        first = last = If(place, condition, [], [])
        while True:
            body, closer = self.until_end(depth + 1)
            last.then.extend(body)
            if closer is None:
                raise place.mistake(f"{text[:60]!r} has no END IF.")
            if not (match := _ELSE.fullmatch(closer.text)):
                return first
            if not match[1]:
                last.otherwise.extend(self._body(text, place, depth))
                return first
            if not (parts := bracketed(match[1][2:])) or parts[1].upper() != "THEN":
                raise closer.place.mistake(f"{closer.text[:60]!r} needs a condition and THEN.")
            last.otherwise.append(last := If(closer.place, parts[0], [], []))


def _simple(text: str, place: Place) -> list[Statement]:
    word, rest = re.fullmatch(r"(?s)(\w*)\s*(.*)", text).groups()  # type: ignore[union-attr]
    found: Statement | None = None
    if (word := word.lower()) == "stop" or (word in ("return", "exit", "cycle") and not rest):
        found = Jump(place, word)
    elif word == "call" and (match := _pattern(r"(~)\s*(?:\((.*)\))?").fullmatch(rest)):
        found = Call(place, match[1], split(match[2] or ""))
    elif word == "data":
        groups = re.findall(r"\s*,?([^/]+)/([^/]*)/", rest)
        if not re.sub(r"[^/]+/[^/]*/", "", rest).strip():
            return [
                Data(place, split(x), split(values)) for x, values in groups if "''" not in values
            ]
    elif word == "parameter" and (parts := bracketed(rest)) and not parts[1]:
        found = _declared(place, parts[0], None, ", PARAMETER")
    elif word == "implicit" and (match := _IMPLICIT.fullmatch(rest.replace(" ", ""))):
        found = Declare(place, [], bool(match[1]))
    elif word == "dimension":
        found = _declared(place, rest.removeprefix("::"), None, "")
    elif match := _DECLARE.fullmatch(text):
        found = _declared(place, match[3], match[1].upper() == "INTEGER", match[2] or "")
    return [found or Unread(place, text)]


def _declared(place: Place, names: str, is_whole: bool | None, attributes: str) -> Declare | None:
    shape, items = re.search(r"(?i)DIMENSION\s*(\(.*)", attributes), []
    shared = (bracketed(shape[1]) or ("", ""))[0] if shape else None
    for text in split(names):
        if not (match := _ITEM.fullmatch(text)):
            if "=>" in text:
                continue
            return None
        bounds = match[2] or shared
        items.append(Item(match[1], None if bounds is None else split(bounds), match[3]))
    return Declare(place, items, is_whole, bool(re.search(r"(?i)\bPARAMETER\b", attributes)))
