"""KPP's files as statements: comments are dropped, includes followed, inline code set aside."""

import collections
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mprk_jax.files import text as texts
from mprk_jax.files.mistakes import Place, suggest
from mprk_jax.files.text import MAX_BYTES
from mprk_jax.models.description import check_counts

MAX_DEPTH, MAX_INCLUDES = 32, 1000

_SECTIONS = "DEFFIX", "DEFRAD", "DEFVAR", "EQUATIONS", "INITVALUES", "SETFIX", "SETRAD", "SETVAR"
_REMARKS = {
    **dict.fromkeys(("ATOMS", "CHECK", "LOOKAT", "MONITOR", "TRANSPORT", "USES"), r"[\w ,.]+"),
    "FAMILIES": r"\w+ ?:[\w +*.-]+",
}
"""The sections that change no equation, and the form of what stands in them."""
_COMMANDS = (
    *("AUTOREDUCE", "DECLARE", "DOUBLE", "DRIVER", "DUMMYINDEX", "EQNTAGS", "FLUX", "FUNCTION"),
    *("GRAPH", "HESSIAN", "INTEGRATOR", "INTFILE", "JACOBIAN", "MEX", "MINVERSION", "REORDER"),
    *("STOCHASTIC", "STOICMAT", "UPPERCASEF90", "XGRID", "YGRID", "ZGRID"),
)
_FLAGS = (
    *("CHECKALL", "LOOKATALL", "TRANSPORTALL"),
    *("WRITE_ATM", "WRITE_MAT", "WRITE_OPT", "WRITE_SPC"),
)
"""These two kinds choose how KPP writes its code. Only the first takes an argument."""
_USED = "INCLUDE", "MODEL", "LANGUAGE", "USE", "WRFCONFORM"

_PIECE = re.compile(
    r"(?P<comment>\{[^}]*+\}|//[^\n]*+)|(?P<inline>#INLINE\b.*?(?:#ENDINLINE\b|\Z))"
    r"|#[ \t]*+(?P<command>\w*+)|(?P<end>;)|(?P<brace>[{}])|(?P<text>[^{}#;/]++|/)",
    re.DOTALL | re.IGNORECASE,
)
_ARGUMENT = re.compile(r"""[ \t]*+("[^"\n]*+"|'[^'\n]*+'|(?:(?!//)[^\s{;#])*+)""")


class Statement(NamedTuple):
    """One item of a section. Inline code is one, and so are `#LANGUAGE` and `#WRFCONFORM`."""

    section: str
    text: str
    place: Place


class Reader:
    def __init__(self) -> None:
        self._open: list[Path] = []
        self._section, self._files, self._size = "", 0, 0
        self._counts = collections.Counter[str]()

    def statements(self, path: Path) -> Iterator[Statement]:
        text = texts.read(path)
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
                words = words if pending else re.sub(r"\A(\s*),", r"\1", words)  # Between comments.
                if not pending and words.strip():
                    start = Place(path.name, line - words.lstrip().count("\n"))
                pending += [words] if pending or words.strip() else []
            elif kind == "end":
                if pending and (found := self._statement("".join(pending), start)):
                    yield found
                pending = []
            elif pending:
                break
            elif kind == "inline":
                if not piece[0].upper().endswith("#ENDINLINE"):
                    raise here.mistake("this #INLINE has no #ENDINLINE.")
                yield Statement("INLINE", piece[0][len("#INLINE") : -len("#ENDINLINE")], here)
            elif (name := piece["command"].upper()) in (*_SECTIONS, *_REMARKS):
                self._section = name
            elif name == "WRFCONFORM":
                yield Statement(name, "", here)
            elif name not in _FLAGS and (argument := _ARGUMENT.match(text, position)):
                position = argument.end()
                yield from self._command(name, argument[1], path, here)
        if pending:
            last = " ".join("".join(pending).split())
            raise start.mistake(f"{last[:60]!r} does not end with `;`. Is the file cut short?")
        self._open.pop()

    def _statement(self, text: str, place: Place) -> Statement | None:
        text = " ".join(text.split())
        if not re.search(r"[\w=:]", text):  # Such as a bracket too many after an equation.
            return None
        if not self._section:
            raise place.mistake(f"{text[:60]!r} is in no section, such as #DEFVAR or #EQUATIONS.")
        if form := _REMARKS.get(self._section):
            if not re.fullmatch(form, text):
                raise place.mistake(f"{text[:60]!r} does not belong in #{self._section}.")
            return None
        self._counts[self._section[:3]] += 1
        check_counts(place, species=self._counts["DEF"], reactions=self._counts["EQU"])
        return Statement(self._section, text, place)

    def _command(self, name: str, argument: str, path: Path, place: Place) -> Iterator[Statement]:
        if name in ("LANGUAGE", "USE"):
            yield Statement("LANGUAGE", argument, place)
        if name in (*_COMMANDS, "LANGUAGE", "USE"):
            return
        if name not in _USED:
            hint = suggest(name, [*_SECTIONS, *_REMARKS, *_COMMANDS, *_FLAGS, *_USED, "INLINE"])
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
        return next(filter(None, (texts.find(folder, name) for folder in folders)), None)
