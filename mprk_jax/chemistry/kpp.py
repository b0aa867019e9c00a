"""A mechanism in KPP's language, after the chapter on input in its manual."""

import math
import re
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

from mprk_jax.chemistry.description import (
    Branch,
    Description,
    Input,
    Place,
    Reaction,
    amount,
    as_coefficient,
    suggest,
)
from mprk_jax.chemistry.kpp_rates import Functions, Rates, sun
from mprk_jax.chemistry.kpp_text import Reader, Statement
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import Expression
from mprk_jax.systems.parser import Side

_NAME = r"[A-Za-z_][A-Za-z0-9_]*+"
_ASSIGNMENT = re.compile(rf"({_NAME})\s*=([^=]*)")
_EQUATION = re.compile(r"(<[^>]*+>)?([^=:]*+)=([^=:]*+):([^:]*+)")
_DUMMIES = "HV", "PROD"
_GROUPS = {"ALL_SPEC": (False, True), "VAR_SPEC": (False,), "FIX_SPEC": (True,)}
"""Which species each stands for, by whether they are fixed."""

_AMOUNT = re.compile(rf"(?:C|VAR|FIX)[(\[]indf?_({_NAME})[)\]]", re.IGNORECASE)
_BRANCHES = re.compile(r"\b(if|do|for|while|select|switch|where|goto)\b", re.IGNORECASE)


def read(path: Path, functions: Functions) -> Description:
    statements = list(Reader().statements(path))
    is_declared = any(x.section.startswith("DEF") for x in statements)
    if not is_declared and path.with_suffix(".spc").is_file():
        statements = [*Reader().statements(path.with_suffix(".spc")), *statements]

    def section(*prefixes: str) -> list[Statement]:
        return [x for x in statements if x.section.startswith(prefixes)]

    species = _Species(section("DEF", "SET"))
    rates, hints = Rates(functions, lambda name: amount(species.find(name))), dict[str, str]()
    start = _start(section("INITVALUES"), species, rates, hints)
    for block in section("INLINE"):
        _read_inline(block, species, rates, hints)
    reactions = [_reaction(x, species, rates) for x in section("EQUATIONS")]

    sides = (side for x in reactions for side in (x.reactants, x.branches[0].products))
    reacting, seen = set[str]().union(*sides), set(ex.nodes(x.constant for x in reactions))
    used = [name for name in species.is_fixed if name in reacting or amount(name) in seen]
    fixed = dict.fromkeys(x for x in used if species.is_fixed[x] or x not in reacting)
    variable = tuple(name for name in used if name not in fixed)
    defaults: dict[str, Input | None] = {"TEMP": None, "SUN": sun, "PI": math.pi}
    return Description(
        variable, fixed, {x: start[x] for x in used}, reactions, defaults, hints, True
    )


class _Species:
    """Those that are declared, as they are spelt there."""

    def __init__(self, statements: list[Statement]) -> None:
        self.is_fixed: dict[str, bool] = {}
        self._spellings: dict[str, str] = {}
        for section, text, place in statements:
            if section.startswith("SET"):
                self.is_fixed |= dict.fromkeys(self.group(text, place), section == "SETFIX")
                continue
            name, _ = _assignment(text if "=" in text else f"{text} = IGNORE", place)
            if name.upper() in self._spellings:
                raise place.mistake(f"the species {name!r} is declared twice.")
            self._spellings[name.upper()], self.is_fixed[name] = name, section == "DEFFIX"

    def __contains__(self, name: str) -> bool:
        return name.upper() in self._spellings

    def find(self, name: str, place: Place | None = None) -> str:
        if name in self:
            return self._spellings[name.upper()]
        cause = f"the species {name[:60]!r} is in neither #DEFVAR nor #DEFFIX."
        cause += suggest(name, self.is_fixed)
        raise place.mistake(cause) if place else ValueError(cause)

    def group(self, name: str, place: Place) -> list[str]:
        if name.upper() not in _GROUPS:
            return [self.find(name, place)]
        return [x for x, is_fixed in self.is_fixed.items() if is_fixed in _GROUPS[name.upper()]]


def _assignment(text: str, place: Place) -> tuple[str, str]:
    if not (match := _ASSIGNMENT.fullmatch(text)):
        raise place.mistake(f"{text[:60]!r} is not of the form `NAME = value;`. Is a `;` missing?")
    return match[1], match[2]


def _start(
    statements: list[Statement], species: _Species, rates: Rates, hints: dict[str, str]
) -> dict[str, float]:
    """One that only inline code could work out is NaN."""

    def turn(statement: Statement) -> tuple[bool, bool]:
        name = _assignment(statement.text, statement.place)[0].upper()
        return name != "CFACTOR", name not in _GROUPS

    start = dict.fromkeys(species.is_fixed, 0.0)
    for _, text, place in sorted(statements, key=turn):
        name, formula = _assignment(text, place)
        value, is_factor = rates.parse(formula, place), name.upper() == "CFACTOR"
        value = value if is_factor else value * rates.known["CFACTOR"]
        is_known = value.operation == "number"
        if (is_factor and not is_known) or (is_known and not 0 <= value.value < math.inf):
            raise place.mistake(f"{name} must be a finite number from 0, but is {formula.strip()}.")
        if is_factor:
            rates.known["CFACTOR"] = value
            continue
        for member in species.group(name, place):
            start[member] = value.value if is_known else math.nan
            hints[amount(member).value] = str(place.mistake(f"{text[:60]!r} gives no number."))
    return start


def _read_inline(block: Statement, species: _Species, rates: Rates, hints: dict[str, str]) -> None:
    """Take the sums of species, such as the MCM's RO2, and note what else the code would set."""
    sums: dict[str, Expression | None] = {}
    is_straight = "RCONST" in "".join(block.text.upper().split()[:1])
    for line in _lines(block.text):
        is_straight &= not _BRANCHES.search(line)
        for name, formula in re.findall(rf"\b({_NAME})\s*=(?!=)(.*)", line):
            key, terms = name.upper(), "".join(formula.split()).split("+")
            parts = [_term(x, sums, species) for x in terms]
            is_sum = is_straight and None not in parts
            sums[key] = ex.apply("add", *filter(None, parts)) if is_sum else None
            cause = f"inline code would set it to {formula.strip()[:40]!r}, but is never run."
            hints.setdefault(key, str(block.place.mistake(cause)))
    for key, value in sums.items():
        if value is not None and ex.ids([value]):
            rates.known[key] = value
        elif key not in ("TIME", "CFACTOR") and "RCONST" in block.text.upper().split()[0]:
            rates.known.pop(key, None)


def _lines(code: str) -> Iterator[str]:
    language, *rest = code.split(None, 1) or [""]
    code = re.sub(r"/\*.*?(\*/|\Z)|(!|//)[^\n]*+", " ", "".join(rest), flags=re.DOTALL)
    if language.upper().startswith("C_"):
        code = code.replace("\n", " ")
    yield from re.split(
        r"[;\n]", re.sub(r"&\s*+&?|\n {5}[^\s0]" if "77" in language else r"&\s*+&?", " ", code)
    )


def _term(text: str, sums: dict[str, Expression | None], species: _Species) -> Expression | None:
    if match := _AMOUNT.fullmatch(text):
        return amount(species.find(match[1])) if match[1] in species else None
    return ex.ZERO if re.fullmatch(r"(?i)0\.?0*(d0|_dp)?", text) else sums.get(text.upper())


def _reaction(statement: Statement, species: _Species, rates: Rates) -> Reaction:
    _, text, place = statement
    if not (match := _EQUATION.fullmatch(text)):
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
    rates.constants.append(rates.parse(match[4], place))
    label = text[: match.end(3)].strip()
    return Reaction(place, label, reactants, (Branch(products),), rates.constants[-1])


def _side(text: str, species: _Species, place: Place) -> Side:
    # With a species E, `2E-3A` is a difference. And `2E1` is twice E1 unless a name follows.
    signed = "" if "E" in species or "D" in species else r"[eEdD][-+]\d++|"
    number = rf"(?:\d++\.?\d*+|\.\d++)(?:{signed}[eEdD]\d++(?= [A-Za-z]))?"
    term = re.compile(rf" ?((?:\+ ?)?-|\+|^) ?({number})? ?\*? ?({_NAME}) ?", re.ASCII)
    side, position, text = dict[str, Fraction](), 0, text.strip()
    while position < len(text):
        if not (match := term.match(text, position)):
            raise place.mistake(f"{text[position:][:60]!r} is not a sum such as `A + 2 B`.")
        position, size = match.end(), float((match[2] or "1").lower().replace("d", "e"))
        if match[3].upper() not in _DUMMIES:
            name = species.find(match[3], place)
            change = as_coefficient(-size if "-" in match[1] else size, place)
            side[name] = side.get(name, Fraction(0)) + change
    return side
