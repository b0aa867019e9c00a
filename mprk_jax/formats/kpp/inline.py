"""The blocks of inline code that KPP would use, as the statements of its two phases."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mprk_jax.files import text as texts
from mprk_jax.files.mistakes import Place, suggest
from mprk_jax.formats.kpp import c, code, fortran, laws
from mprk_jax.formats.kpp.text import MAX_INCLUDES, Statement

_LANGUAGES = {
    "FORTRAN90": "F90",
    "FORTRAN77": "F77",
    "FORTRAN": "F77",
    "C": "C",
    "MATLAB": "MATLAB",
}
_KINDS = "GLOBAL", "DECL", "DATA", "UTIL", "RATES", "INIT", "RCONST_USE", "RCONST"
_EQUATION = re.compile(r"(?m)^(?![Cc] )[ \t]*+[\w<][\w<>.+ \t]*+=[\w.+ \t-]*+:[^;\n]*+;")


class Program(NamedTuple):
    language: str
    routines: dict[str, code.Routine]
    declarations: list[code.Statement]
    once: list[code.Statement]
    always: list[code.Statement]


def program(statements: Sequence[Statement], folder: Path, is_wrf: bool) -> Program:
    blocks = [(*_heading(x), x) for x in statements if x.section == "INLINE"]
    language = _language(statements, blocks)
    parser, parts = _Parser(language, folder), {kind: list[code.Statement]() for kind in _KINDS}
    for own, kind, text, block in blocks:
        if own == language:
            parts[kind] += parser.parse(text, block.place, kind)
        if own != "MATLAB" and (stray := _EQUATION.search(text)):
            place = block.place._replace(line=block.place.line + text.count("\n", 0, stray.start()))
            raise place.mistake(f"the equation {stray[0].strip()[:60]!r} stands in inline code.")
    routines: dict[str, code.Routine] = {}
    for x in (x for part in parts.values() for x in part if isinstance(x, code.Routine)):
        if routines.setdefault(x.name.upper(), x) is not x:
            raise x.place.mistake(f"the routine {x.name!r} is defined twice.")
    declarations = [x for kind in _KINDS[:5] for x in parts[kind]]
    always = parts["RCONST_USE"] + parts["RCONST"]
    if own_sun := routines.get("UPDATE_SUN"):  # KPP calls it before the rates.
        always.insert(0, code.Call(own_sun.place, own_sun.name, []))
    if is_wrf:
        built_in = laws.WRF_CONSTANTS + laws.WRF_AEROSOL * ("AERO_SURFAREA" in routines)
        always[:0] = fortran.parse(built_in, Place("WRF-Chem", 0), "F90", lambda *_: [])
    return Program(language, routines, declarations, parts["INIT"], always)


def _heading(block: Statement) -> tuple[str, str, str]:
    """The language, the kind and the code."""
    heading, text = re.fullmatch(r"(?s)[ \t]*(\w*)(.*)", block.text).groups()  # type: ignore[union-attr]
    language, _, kind = heading.upper().partition("_")
    if language not in _LANGUAGES.values() or kind not in _KINDS:
        known = [f"{x}_{y}" for x in _LANGUAGES.values() for y in _KINDS]
        hint = suggest(heading.upper(), known)
        raise block.place.mistake(f"there is no inline code of the kind {heading[:60]!r}.{hint}")
    return language, kind, re.sub(r"\A[ \t]*(\{[^}\n]*\}|//.*)", "", text)


def _language(
    statements: Sequence[Statement], blocks: list[tuple[str, str, str, Statement]]
) -> str:
    """That of `#LANGUAGE`. With none, it is the first that has any code, if that has all kinds."""
    if commands := [x for x in statements if x.section == "LANGUAGE"]:
        if (name := commands[-1].text.upper()) not in _LANGUAGES:
            cause = f"the language {name[:60]!r} is none of Fortran90, Fortran77, C and MATLAB."
            raise commands[-1].place.mistake(cause)
        return _LANGUAGES[name]
    used = [x for x in blocks if x[1] in ("RATES", "INIT", "RCONST")] or blocks
    language = next((x for x in _LANGUAGES.values() if any(y[0] == x for y in used)), "F90")
    kinds = {kind for own, kind, *_ in used if own == language}
    for own, kind, _, block in used:
        if kind not in kinds:
            raise block.place.mistake(
                f"there is {own}_{kind}, but no {language}_{kind}. Choose one with `#LANGUAGE`."
            )
    return language


class _Parser:
    def __init__(self, language: str, folder: Path) -> None:
        self._language, self._folder, self._files, self._depth = language, folder, 0, 0

    def parse(self, text: str, place: Place, kind: str) -> list[code.Statement]:
        def include(name: str, place: Place) -> list[code.Statement]:
            """What an absent file would set stays an input. But it might set a start."""
            if (path := texts.find(self._folder, name)) is None:
                return [code.Unread(place, f"include {name}")] * (kind == "INIT")
            self._files, self._depth = self._files + 1, self._depth + 1
            if self._files > MAX_INCLUDES or self._depth > code.MAX_NESTING // 4:
                raise place.mistake("the includes of inline code are too many, or too deep.")
            found = self.parse(texts.read(path), Place(path.name, 1), kind)
            self._depth -= 1
            return found

        if self._language == "C":
            return c.parse(text, place, include)
        return fortran.parse(text, place, self._language, include)
