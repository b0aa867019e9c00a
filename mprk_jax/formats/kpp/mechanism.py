"""A mechanism in KPP's language, after the chapter on input in its manual."""

import functools
import math
import re
from collections.abc import Callable, Mapping
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from jaxtyping import ArrayLike

from mprk_jax.files.mistakes import Place, listed, suggest
from mprk_jax.formats.kpp import inline, laws
from mprk_jax.formats.kpp.interpreter import MAX_STATEMENTS, Interpreter, TooLong
from mprk_jax.formats.kpp.scopes import Memory, State
from mprk_jax.formats.kpp.text import Reader, Statement
from mprk_jax.formats.kpp.variables import key_of
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import Expression
from mprk_jax.models.description import (
    Branch,
    Description,
    Reaction,
    changes_of,
    coefficient,
    factors_of,
)

Side = dict[str, Fraction | int]

_NAME = r"[A-Za-z_][A-Za-z0-9_]*+"
_ASSIGNMENT = re.compile(rf"({_NAME})\s*=([^=]*)")
_COMPOSITION = re.compile(r"[\w +.-]*[A-Za-z][\w +.-]*")
_EQUATION = re.compile(r"(?:<([^>]*+)>)?([^=:]*+)=([^=:]*+):(.*)")
_DUMMIES = "HV", "PROD", "DUMMY", "RR"
"""They stand for nothing. The last two do so unless they are declared."""
_GROUPS = {"ALL_SPEC": (False, True), "VAR_SPEC": (False,), "FIX_SPEC": (True,)}
"""Which species each stands for, by whether they are fixed."""


class _Equation(NamedTuple):
    tag: str
    label: str
    place: Place
    reactants: tuple[str, ...]
    products: Side
    rate: str


def read(path: Path, functions: Mapping[str, Callable[..., ArrayLike]]) -> Description:
    statements = list(Reader().statements(path))
    is_declared = any(x.section.startswith("DEF") for x in statements)
    if not is_declared and path.with_suffix(".spc").is_file():
        statements = [*Reader().statements(path.with_suffix(".spc")), *statements]

    def section(*prefixes: str) -> list[Statement]:
        return [x for x in statements if x.section.startswith(prefixes)]

    species, is_wrf = _Species(section("DEF", "SET")), bool(section("WRFCONFORM"))
    equations = [_equation(x, species) for x in section("EQUATIONS")]
    species.require_all()
    reacting = {name for x in equations for name in (*x.reactants, *x.products)}
    moves = {name: name in reacting and not fixed for name, fixed in species.is_fixed.items()}
    program = inline.program(statements, path.parent, is_wrf)
    reader = Interpreter(Memory(moves, program.language, is_wrf), program.language, functions)
    reader.routines = program.routines
    try:
        start = _start(section("INITVALUES"), species, reader, is_wrf)
        reader.phase(program.declarations + program.once, start)
        reader.phase(program.always, {})
        for x in equations:
            reader.constants.append(reader.formula(x.rate, x.place))
    except TooLong as error:
        limit = f"the code takes over {MAX_STATEMENTS:,} statements with its loops, the limit."
        raise error.args[0].mistake(limit) from None

    found, constants = reader.memory.variables.describe(reader.constants, reacting)
    fixed = {name: None for name in found.species if not moves[name]}
    found.add_reactions([_reaction(*x, fixed) for x in zip(equations, constants, strict=True)])
    _require_functions(found)
    if not any(x.branches[0].changes for x in found.reactions):
        raise Place(path.name, 1).mistake("there is no reaction that changes a species.")
    return found


def _require_functions(found: Description) -> None:
    """Name all that the rates call and that nothing defines, and with them the inputs."""
    meaning = found.formulae | found.initial
    roots = [x.constant for x in found.reactions] + list(map(ex.symbol, found.species))
    parts = ex.nodes(roots, lambda x: (meaning[x],) if x in meaning else x.operands)
    names = [x.value for x in parts if x.operation == "id" and x not in meaning]
    for name in (x for x in names if ex.kind_of(x) == "unreadable"):
        raise ValueError(ex.owner(name))
    if not (calls := [x for x in names if ex.kind_of(x).startswith("function")]):
        return
    missing = list({ex.owner(x).upper(): ex.owner(x) for x in calls}.values())
    inputs = [ex.owner(x) for x in names if x in found.stored and x not in found.functions]
    _, line, file = ex.kind_of(calls[0]).split(" ", 2)
    raise Place(file, int(line)).mistake(
        f"the function{'s' * (len(missing) > 1)} {listed(missing)} must be supplied, as in "
        f"`load(path, functions={{{missing[0]!r}: f}})`: neither KPP nor these files define that."
        + (f" A run also needs values for {listed(inputs)}." if inputs else "")
    )


class _Species:
    """Those that are declared, as they are spelt there."""

    def __init__(self, statements: list[Statement]) -> None:
        self.is_fixed: dict[str, bool] = {}
        self._spellings, self._unknown = dict[str, str](), dict[str, Place]()
        for section, text, place in statements:
            if section.startswith("SET"):
                self.is_fixed |= dict.fromkeys(self.group(text, place), section == "SETFIX")
                continue
            if re.fullmatch(r"(?i)= ?IGNORE", text):  # The MCM wrote one for "no products".
                continue
            name, atoms = _assignment(text if "=" in text else f"{text} = IGNORE", place)
            if not _COMPOSITION.fullmatch(atoms) or re.fullmatch(
                r"(?i) ?[\d.]+[ed][-+]?\d+", atoms
            ):
                raise place.mistake(f"{text[:60]!r} is no declaration, such as `A = IGNORE;`.")
            if name.upper() in self._spellings:
                raise place.mistake(f"the species {name!r} is declared twice.")
            self._spellings[name.upper()], self.is_fixed[name] = name, section == "DEFFIX"

    def __contains__(self, name: str) -> bool:
        return name.upper() in self._spellings

    def find(self, name: str, place: Place) -> str:
        if name not in self:
            self._unknown.setdefault(name[:60], place)
        return self._spellings.get(name.upper(), name)

    def require_all(self) -> None:
        """Name every species that was looked for in vain."""
        for first, place in self._unknown.items():
            verb = "are" if len(self._unknown) > 1 else "is"
            cause = f"the species {listed(self._unknown)} {verb} in neither #DEFVAR nor #DEFFIX."
            raise place.mistake(cause + suggest(first, self.is_fixed))

    def group(self, name: str, place: Place) -> list[str]:
        if name.upper() not in _GROUPS:
            found = self.find(name, place)
            return [found] if name in self else []
        return [x for x, is_fixed in self.is_fixed.items() if is_fixed in _GROUPS[name.upper()]]


def _assignment(text: str, place: Place) -> tuple[str, str]:
    if not (match := _ASSIGNMENT.fullmatch(text)):
        raise place.mistake(f"{text[:60]!r} is not of the form `NAME = value;`. Is a `;` missing?")
    return match[1], match[2]


def _start(
    statements: list[Statement], species: _Species, reader: Interpreter, is_wrf: bool
) -> State:
    """What `#INITVALUES` sets. `CFACTOR` comes first, and then the groups, wherever they stand."""

    def turn(statement: Statement) -> tuple[bool, bool]:
        name = _assignment(statement.text, statement.place)[0].upper()
        return name != "CFACTOR", name not in _GROUPS

    state, variables = State(), reader.memory.variables
    for name in species.is_fixed if is_wrf else ():
        if species.is_fixed[name] and (source := laws.WRF_FIXED.get(name.upper())):
            value = reader.formula(source, place := Place("WRF-Chem", 0))
            state[key_of(name)] = variables.version(key_of(name), value, place)
    for _, text, place in sorted(statements, key=turn):
        name, formula = _assignment(text, place)
        value, is_factor = reader.formula(formula, place, {}), name.upper() == "CFACTOR"
        value = value if is_factor else value * reader.read("CFACTOR", state)
        is_known = value.operation == "number"
        if (is_factor and not is_known) or (is_known and not 0 <= value.value < math.inf):
            raise place.mistake(f"{name} must be a finite number from 0, but is {formula.strip()}.")
        if is_factor:
            state["CFACTOR"] = reader.memory.constants["CFACTOR "] = value
        for member in () if is_factor else species.group(name, place):
            state[key_of(member)] = variables.version(key_of(member), value, place)
    species.require_all()
    return state


def _equation(statement: Statement, species: _Species) -> _Equation:
    _, text, place = statement
    match = _EQUATION.fullmatch(text)
    if not match or re.search(r"(?<![<>=/!])=(?!=).*:", match[4]):
        raise place.mistake(
            f"{text[:60]!r} is not of the form `reactants = products : rate;`. Is a `;` missing?"
        )
    reactants, products = (_side(x, species, place) for x in match.group(2, 3))
    for name, order in reactants.items():
        if order < 0 or order.denominator > 1:
            raise place.mistake(
                f"the reactant {name!r} has the coefficient {float(order):g}, which is no order. "
                "To use it up without entering the rate, subtract it from the products."
            )
    tag, label = (match[1] or "").strip(), text[: match.end(3)].strip()
    return _Equation(tag, label, place, factors_of(reactants, place), products, match[4])


def _reaction(x: _Equation, constant: Expression, fixed: Mapping[str, None]) -> Reaction:
    changes = changes_of(x.reactants, x.products, fixed)
    if changes and constant.operation == "number" and not 0 <= constant.value < math.inf:
        raise x.place.mistake(
            f"the rate constant of `{x.label[:80]}` is {constant.value:g}, but must be finite and "
            "not negative."
        )
    return Reaction(x.tag, x.label, x.place, constant, x.reactants, (Branch(changes),))


@functools.cache
def _term(has_e: bool) -> re.Pattern[str]:
    # With a species E, `2E-3A` is a difference. And `2E1` is twice E1 unless a name follows.
    signed = "" if has_e else r"[eEdD][-+]\d++|"
    number = rf"(?:\d++\.?\d*+|\.\d++)(?:{signed}[eEdD]\d++(?= [A-Za-z]))?"
    return re.compile(rf" ?((?:\+ ?)?-|\+|^) ?({number})? ?\*? ?({_NAME}) ?", re.ASCII)


def _side(text: str, species: _Species, place: Place) -> Side:
    term, side, position, text = _term("E" in species or "D" in species), Side(), 0, text.strip()
    while position < len(text):
        if not (match := term.match(text, position)):
            raise place.mistake(f"{text[position:][:60]!r} is not a sum such as `A + 2 B`.")
        position, size = match.end(), float((match[2] or "1").lower().replace("d", "e"))
        if match[3].upper() not in _DUMMIES[: 2 if match[3] in species else None]:
            name = species.find(match[3], place)
            change = coefficient(-size if "-" in match[1] else size, place)
            side[name] = side.get(name, 0) + change
    return side
