"""KPP's files as statements: comments are dropped, includes followed, inline code set aside."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mprk_jax.chemistry.description import MAX_BYTES, Place, read_text, suggest

MAX_DEPTH, MAX_INCLUDES = 32, 1000

_SECTIONS = """ATOMS CHECK DEFFIX DEFRAD DEFVAR EQUATIONS FAMILIES INITVALUES LOOKAT MONITOR SETFIX
SETRAD SETVAR TRANSPORT"""
_COMMANDS = """AUTOREDUCE CHECKALL DECLARE DOUBLE DRIVER DUMMYINDEX EQNTAGS FLUX FUNCTION GRAPH
HESSIAN INTEGRATOR INTFILE JACOBIAN LANGUAGE LOOKATALL MEX MINVERSION REORDER STOCHASTIC STOICMAT
TRANSPORTALL UPPERCASEF90 USE USES WRITE_ATM WRITE_MAT WRITE_OPT WRITE_SPC XGRID YGRID ZGRID"""
"""They choose how KPP writes its code, and change no equation."""

_PIECE = re.compile(
    r"(?P<comment>\{[^}]*+\}|//[^\n]*+)|(?P<inline>#INLINE\b.*?(?:#ENDINLINE\b|\Z))"
    r"|#(?P<command>\w*+)|(?P<end>;)|(?P<brace>[{}])|(?P<text>[^{}#;/]++|/)",
    re.DOTALL | re.IGNORECASE,
)
_ARGUMENT = re.compile(r"[ \t]*+((?:(?!//)[^\s{;#])*+)")


class Statement(NamedTuple):
    """One item of a section. Inline code is one statement of the section INLINE."""

    section: str
    text: str
    place: Place


class Reader:
    def __init__(self) -> None:
        self._open: list[Path] = []
        self._section, self._files, self._size = "", 0, 0

    def statements(self, path: Path) -> Iterator[Statement]:
        text = read_text(path)
        self._open.append(path.resolve())
        self._size += len(text)
        position, line, pending, start = 0, 1, list[str](), Place(path.name, 1)
        while piece := _PIECE.match(text, position):
            here, position, kind = Place(path.name, line), piece.end(), piece.lastgroup
            line += piece[0].count("\n")
            if kind == "brace":
                raise here.mistake(f"this {piece[0]} has no partner, as a comment needs.")
            if kind in ("comment", "text"):
                words = piece[0] if kind == "text" else " "
                if not pending and words.strip():
                    start = Place(path.name, line - words.lstrip().count("\n"))
                pending += [words] if pending or words.strip() else []
            elif kind == "end":
                if pending:
                    yield self._statement("".join(pending), start)
                pending = []
            elif pending:
                break
            elif kind == "inline":
                if not piece[0].upper().endswith("#ENDINLINE"):
                    raise here.mistake("this #INLINE has no #ENDINLINE.")
                yield Statement("INLINE", piece[0][len("#INLINE") : -len("#ENDINLINE")], here)
            elif piece["command"].upper() in _SECTIONS.split():
                self._section = piece["command"].upper()
            elif argument := _ARGUMENT.match(text, position):
                position = argument.end()
                yield from self._command(piece["command"].upper(), argument[1], path, here)
        if pending:
            last = self._statement("".join(pending), start)
            raise start.mistake(f"{last.text[:60]!r} does not end with `;`. Is the file cut short?")
        self._open.pop()

    def _statement(self, text: str, place: Place) -> Statement:
        text = " ".join(text.split())
        if not self._section:
            raise place.mistake(f"{text[:60]!r} is in no section, such as #DEFVAR or #EQUATIONS.")
        return Statement(self._section, text, place)

    def _command(self, name: str, argument: str, path: Path, place: Place) -> Iterator[Statement]:
        if name in _COMMANDS.split():
            return
        if name not in ("INCLUDE", "MODEL"):
            hint = suggest(name, f"{_SECTIONS} {_COMMANDS} INCLUDE INLINE MODEL".split())
            raise place.mistake(f"#{name[:60]} is not a command that can be read.{hint}")
        file = argument.strip("\"'") + ".def" * (name == "MODEL")
        if (found := self._locate(file, path)) is None:
            if Path(file).name in ("atoms", "atoms.kpp"):  # Only KPP's check of balances needs it.
                return
            raise place.mistake(
                f"the included file {file[:200]!r} is neither beside this one nor under KPP_HOME."
            )
        if found.resolve() in self._open:
            raise place.mistake(f"{file!r} includes itself, through a loop of includes.")
        self._files += 1
        if len(self._open) > MAX_DEPTH or self._files > MAX_INCLUDES or self._size > MAX_BYTES:
            raise place.mistake(
                f"the includes pass a limit: {MAX_DEPTH} deep, {MAX_INCLUDES:,} in number, and "
                f"{MAX_BYTES >> 20} MiB in all."
            )
        try:
            yield from self.statements(found)
        except OSError as error:
            raise place.mistake(f"{file!r} cannot be read: {error.strerror}.") from None

    def _locate(self, name: str, path: Path) -> Path | None:
        folders = [path.parent, self._open[0].parent]
        if home := os.environ.get("KPP_HOME"):
            folders += [Path(home, x) for x in ("models", "util", "int", "")]
        for folder in folders:
            with contextlib.suppress(OSError):
                if (found := folder / name.replace("\\", "/")).is_file():
                    return found
        return None
