"""A reaction network in BioNetGen's `.net` format, with the rate laws of its `run_network`."""

import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mprk_jax.files import text as texts
from mprk_jax.files.mistakes import Place, listed, suggest
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae import infix
from mprk_jax.formulae.expression import ONE, Expression, apply, number, symbol
from mprk_jax.formulae.infix import law
from mprk_jax.formulae.operators import OPERATORS
from mprk_jax.models.description import (
    MAX_ORDER,
    Branch,
    Description,
    Reaction,
    changes_of,
    check_counts,
)

_BLOCKS = "parameters", "functions", "species", "reactions", "groups"
_REMARKS = "molecule types", "observables", "reaction rules", "reactions_text", "compartments"
"""The network already holds all that these say. So do the commands that may stand outside."""
_COMMAND = re.compile(r"(substanceUnits|version|setOption|setModelName)\s*\(.*\)\s*;?")

_DEFINITION = re.compile(r"(?:\d+\s+)?([A-Za-z_]\w*)(?:\s*\(\s*\))?(?:\s*=|\s)\s*(\S.*)", re.ASCII)
_SPECIES = re.compile(r"(\d+)\s+(\S+)\s+(\S.*)", re.ASCII)
_INDICES = r"\d+(?:\s*,\s*\d+)*"
_REACTION = re.compile(rf"\d+\s+({_INDICES})\s+({_INDICES})\s+(\S.*)", re.ASCII)
_GROUP = re.compile(r"(?:\d+\s+)?([A-Za-z_]\w*)(\s.*)?", re.ASCII)
_MEMBER = re.compile(r"\s*(?:([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*\*\s*)?(\d+)\s*", re.ASCII)
_LAW = re.compile(r"(?:(\S+)\*)?(Ele|Sat|MM|Hill)\s+([\w.].*)")
_IS_FIXED = re.compile(r"(@\w+::?)?\$")
_CONSTANTS = {"time": ex.TIME, "t": ex.TIME, "_pi": number(math.pi), "_e": number(math.e)}


class _Line(NamedTuple):
    text: str
    place: Place

    def parts(self, pattern: re.Pattern[str], form: str) -> tuple[str, ...]:
        if not (match := pattern.fullmatch(self.text)):
            raise self.place.mistake(f"{self.text[:60]!r} is not of the form `{form}`.")
        return match.groups("")


def read(path: Path) -> Description:
    blocks = _blocks(texts.read(path), path.name)
    for name in ("species", "reactions"):
        if name not in blocks:
            raise Place(path.name, 1).mistake(f"there is no block `{name}`. Is it cut short?")
    check_counts(Place(path.name, 1), species=len(blocks["species"]))
    return _Network({name: blocks.get(name, []) for name in _BLOCKS}).found


def _lines(text: str, file: str) -> Iterator[_Line]:
    pending, first = "", 0
    for number_, line in enumerate(text.split("\n"), 1):
        line, first = pending + line.partition("#")[0].strip(), first if pending else number_
        pending = line[:-1] if line.endswith("\\") else ""
        if line and not pending:
            yield _Line(line, Place(file, first))


def _blocks(text: str, file: str) -> dict[str, list[_Line]]:
    blocks, name, opened = dict[str, list[_Line]](), "", Place(file, 1)
    for line in _lines(text, file):
        if not line.text[0].isdigit() and (words := line.text.lower().split())[0] in (
            "begin",
            "end",
        ):
            title = " ".join(words[1:]).removeprefix("seed ")
            if title == "model":
                continue
            if (words[0] == "end") != (title == name) or (words[0] == "begin" and name):
                wanted = f"`end {name}`" if name else "`begin`"
                raise line.place.mistake(f"{line.text[:60]!r} stands where {wanted} should.")
            if title not in _BLOCKS + _REMARKS:
                hint = suggest(title, _BLOCKS + _REMARKS)
                raise line.place.mistake(f"there is no block {title[:60]!r} in a network.{hint}")
            name, opened = title if words[0] == "begin" else "", line.place
            blocks.setdefault(title, [])
        elif name in _REMARKS and (_REACTION.fullmatch(line.text) and "->" not in line.text):
            raise line.place.mistake(f"{line.text[:60]!r} is a reaction, but stands in `{name}`.")
        elif name:
            blocks[name].append(line)
            check_counts(line.place, reactions=len(blocks[name]) * (name == "reactions"))
        elif not _COMMAND.fullmatch(line.text):
            raise line.place.mistake(f"{line.text[:60]!r} is in no block, such as `begin species`.")
    if name:
        raise opened.mistake(f"the block `{name}` has no end. Is the file cut short?")
    return blocks


class _Network:
    def __init__(self, blocks: dict[str, list[_Line]]) -> None:
        self.found = found = Description()
        self._own, self._missing = dict[str, Place](), dict[str, Place]()
        named: dict[str, list[tuple[Any, ...]]] = {
            kind: [(x, *x.parts(pattern, form)) for x in blocks[kind]]
            for kind, pattern, form in (
                ("parameters", _DEFINITION, "1 name value"),
                ("functions", _DEFINITION, "1 name() formula"),
                ("groups", _GROUP, "1 name 2,3*4"),
            )
        }
        groups = {name for _, name, _ in named["groups"]}
        self._twins = {x: ex.derived(x, "input") for _, x, _ in named["parameters"] if x in groups}
        """The parameters that have a group's name. Only a function means the group by it."""
        named["parameters"] = [
            (line, self._twins[name].value if name in groups else name, text)
            for line, name, text in named["parameters"]
        ]
        for line, name, _ in (x for kind in named.values() for x in kind):
            if self._own.setdefault(name, line.place) is not line.place:
                raise line.place.mistake(
                    f"{ex.owner(name)!r} is already defined in line {self._own[name].line}."
                )
            found.origins[name] = f"See {line.place.file}, line {line.place.line}."
        self._species, self._fixed = dict[int, str](), dict[str, None]()
        for line in blocks["species"]:
            self._add_species(line)
        for line, name, members in named["groups"]:
            found.define(name, self._group(members, line))
        varying = {name for kind in ("functions", "groups") for _, name, _ in named[kind]}
        for line, name, text in named["parameters"]:
            value = self._formula(text, line.place)
            if ex.TIME in ex.nodes([value]) or varying.intersection(ex.ids([value])):
                varying.add(name)
            (found.define if name in varying else found.store)(name, value)
        for line, name, text in named["functions"]:
            found.define(name, self._formula(text, line.place, is_function=True))
        self._side, self._rates = functools.cache(self._listed), dict[str, Expression]()
        self._numbers: dict[str, _Line] = {}
        found.add_reactions(list(map(self._reaction, blocks["reactions"])))
        if self._missing:
            first, place = next(iter(self._missing.items()))
            raise place.mistake(
                f"nothing defines {listed(self._missing)}.{suggest(first, self._own)}"
            )

    def _add_species(self, line: _Line) -> None:
        index, pattern, start = line.parts(_SPECIES, "1 A(b) amount")
        if int(index) in self._species or not int(index) or not re.search(r"[A-Za-z]", pattern):
            raise line.place.mistake(
                f"{line.text[:60]!r} needs a number of its own, and a pattern."
            )
        name = f"S{int(index)}"
        while name in self._own:
            name = f"_{name}"
        self._species[int(index)], self.found.names[name] = name, pattern
        self._fixed |= dict.fromkeys([name] if _IS_FIXED.match(pattern) else [])
        for spelling in {pattern, pattern.replace("$", "")}:
            if self.found.aliases.setdefault(spelling, name) != name:
                raise line.place.mistake(f"the species {pattern[:60]!r} is listed twice.")
        self.found.add_species(name, integrated=name not in self._fixed)
        self.found.store(name, self._formula(start, line.place))

    def _listed(self, indices: str) -> tuple[str, ...]:
        numbers = [int(x) for x in indices.split(",")]
        return tuple(self._species[i] for i in numbers if i)

    def _group(self, members: str, line: _Line) -> Expression:
        terms = []
        for member in members.split(",") if members.strip() else ():
            if not (match := _MEMBER.fullmatch(member)) or int(match[2]) not in self._species:
                raise line.place.mistake(f"{member.strip()[:60]!r} is not the number of a species.")
            weight = self._formula(match[1], line.place) if match[1] else ONE
            terms.append(weight * symbol(self._species[int(match[2])]))
        return apply("add", *terms)

    def _formula(self, text: str, place: Place, *, is_function: bool = False) -> Expression:
        try:
            formula = infix.parse(text, self._call, infix.C_LIKE)
        except ValueError as error:
            raise place.mistake(str(error)) from None
        others = [name for name in ex.ids([formula]) if name not in self._own]
        for name in (x for x in others if x not in _CONSTANTS):
            self._missing.setdefault(name, place)
        known = {symbol(name): _CONSTANTS[name] for name in others if name in _CONSTANTS}
        known |= {} if is_function else {symbol(name): x for name, x in self._twins.items()}
        return ex.as_number(ex.replace([formula], known)[0])

    def _call(self, name: str, x: list[Expression]) -> Expression | None:
        if not x and (name in self._own or name in _CONSTANTS):
            return symbol(name)
        if name == "if" and len(x) == 3:
            return OPERATORS["FUNCTION_PIECEWISE"][1](x[1], x[0], x[2])
        if name == "rint" and len(x) == 1:
            return law("floor(x + 0.5)", x=x[0])
        if name in ("sum", "avg") and x:
            return apply("add", *x) / number(len(x) if name == "avg" else 1)
        return None

    def _reaction(self, line: _Line) -> Reaction:
        left, right, rate = line.parts(_REACTION, "1 2,3 4 rate")
        try:
            reactants, products = self._side(left), self._side(right)
        except KeyError as error:
            raise line.place.mistake(f"there is no species {error}.") from None
        if len(reactants) > MAX_ORDER:
            raise line.place.mistake(f"the reaction's order is past the limit of {MAX_ORDER}.")
        changes = changes_of(reactants, {x: products.count(x) for x in products}, self._fixed)
        label, branches = (
            f"{' + '.join(reactants)} -> {' + '.join(products)}".strip(),
            (Branch(changes),),
        )
        name = f"R{int(line.text.split(None, 1)[0])}"
        if self._numbers.setdefault(name, line) is not line:
            raise line.place.mistake(f"the reaction's number {name[1:]} is given twice.")
        if rate not in self._rates and (match := _LAW.fullmatch(rate)):
            factor, *given = (
                self._formula(x, line.place) for x in (match[1] or "1", *match[3].split())
            )
            whole = factor * _law(match[2], given, list(map(symbol, reactants)), line.place)
            return Reaction(name, label, line.place, whole, None, branches)
        if rate not in self._rates:
            self._rates[rate] = self._formula(rate, line.place)
        return Reaction(name, label, line.place, self._rates[rate], reactants, branches)


def _law(kind: str, given: list[Expression], x: list[Expression], place: Place) -> Expression:
    """The rate of a reaction whose reactants are `x`."""
    k, *others = given
    if kind == "Ele" and not others:
        return math.prod(x, start=k)
    if kind == "Sat" and len(others) <= len(x):
        saturated = [s / (half + s) for s, half in zip(x, others, strict=False)]
        return math.prod([*saturated, *x[len(others) :]], start=k) if others else k
    if kind == "Hill" and len(others) == 2 and x:
        rate = law("k * s^n / (half^n + s^n)", k=k, s=x[0], half=others[0], n=others[1])
        return math.prod(x[1:], start=rate)
    if kind == "MM" and len(others) == 1 and len(x) == 2:
        # The complex at quasi-equilibrium, in the form of the quadratic's root that cannot cancel.
        root = "sqrt((s - e)^2 + km * (km + 2 * (s + e)))"
        return law(f"2 * k * s * e / (s + e + km + {root})", k=k, km=others[0], s=x[0], e=x[1])
    raise place.mistake(f"`{kind}` cannot take {len(given)} constants and {len(x)} reactants.")
