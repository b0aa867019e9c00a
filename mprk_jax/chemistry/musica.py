"""A mechanism in version 1 of MUSICA's format, alone or inside a MusicBox file."""

import math
import warnings
from fractions import Fraction
from pathlib import Path

from mprk_jax.chemistry import fields, music_box
from mprk_jax.chemistry.description import (
    Branch,
    Description,
    Input,
    Place,
    Reaction,
    as_coefficient,
    suggest,
)
from mprk_jax.chemistry.musica_rates import AIR, KINDS, TEMPERATURE, Values, branching
from mprk_jax.files.documents import Entries
from mprk_jax.formulae.expression import ZERO, Expression, number
from mprk_jax.systems.parser import Side

_CONCENTRATION, _RATIO = "constant concentration [mol m-3]", "constant mixing ratio [mol mol-1]"
_FIXING = _CONCENTRATION, _RATIO, "is third body"
_SIDES = {
    "BRANCHED_NO_RO2": ("reactants", "alkoxy products", "nitrate products"),
    "SURFACE": ("gas-phase species", "gas-phase products"),
}
_PARTS = "version", "name", "species", "phases", "reactions"


def read(path: Path) -> Description:
    whole = fields.document(path)
    root = whole.get("mechanism", whole) if isinstance(whole, Entries) else None
    if not isinstance(whole, Entries) or not isinstance(root, Entries):
        raise ValueError(f"{path.name}, line 1: this is no mapping with a MUSICA mechanism in it.")
    if (version := str(root.get("version"))).partition(".")[0] != "1":
        said = f"is {version[:20]}" if "version" in root else "is missing"
        raise root.mistake(f"only version 1 of MUSICA's format is read, but `version` {said}.")
    for key, value in root.items():
        if key == "emissions" and value:
            cause = "the section 'emissions' is passed over, as in MICM. Give the `EMIS.` inputs."
            warnings.warn(str(root.mistake(cause)), stacklevel=3)
        elif key not in _PARTS and not key.startswith("__") and value:
            hint = suggest(key, _PARTS)
            raise root.mistake(f"the section {key[:60]!r} is not supported, only gases.{hint}")

    gas = _gas(_section(root, "species", path), _section(root, "phases", path), root)
    fixed, start = dict[str, Expression | None](), dict[str, float]()
    for name, entries in gas.items():
        if entries.get("is third body") is True:
            fixed[name] = AIR
        elif _RATIO in entries:
            fixed[name] = number(_amount(entries, _RATIO)) * AIR
        elif _CONCENTRATION in entries:
            fixed[name], start[name] = None, _amount(entries, _CONCENTRATION)
        else:
            start[name] = 0.0
    reactions = [_reaction(x, gas) for x in _section(root, "reactions", path)]
    defaults: dict[str, Input | None] = dict.fromkeys(("temperature", "pressure"))
    species = tuple(name for name in gas if name not in fixed)
    found = Description(species, fixed, start, reactions, defaults, {}, False)
    return found if root is whole else music_box.with_conditions(found, whole, path)


def _section(root: Entries, key: str, path: Path) -> list[Entries]:
    """It may stand in files of its own."""
    owner, listed = root.get(key), list[object]()
    if not isinstance(owner, Entries) or "files" not in owner:
        return [fields.as_entries(x, root) for x in fields.items(root, key)]
    for name in fields.items(owner, "files"):
        part = fields.document(fields.beside(path, name, owner))
        listed += fields.items(fields.as_entries(part, owner, key), key)
    return [fields.as_entries(x, root) for x in listed]


def _amount(entries: Entries, key: str) -> float:
    if (value := fields.number(entries, key)) < 0:
        raise entries.mistake(f"{key!r} must not be negative, but is {value:g}.")
    return value


def _by_name(listed: list[Entries], kind: str) -> dict[str, Entries]:
    found: dict[str, Entries] = {}
    for entries in listed:
        if found.setdefault(name := fields.text(entries, "name"), entries) is not entries:
            raise entries.mistake(f"the {kind} {name!r} is given twice.")
    return found


def _gas(species: list[Entries], phases: list[Entries], root: Entries) -> dict[str, Entries]:
    """The species of the gas phase, each with what the file says of it in either place."""
    known, named = _by_name(species, "species"), _by_name(phases, "phase")
    if "gas" not in named and len(named) != 1:
        raise root.mistake("there must be a phase named 'gas'.")
    phase, found = named.get("gas", phases[0]), {}
    members = [fields.as_entries(x, phase) for x in fields.items(phase, "species")]
    for name, member in _by_name(members, "species").items():
        if name not in known:
            raise member.mistake(f"the species {name!r} is not declared.{suggest(name, known)}")
        own = known[name]
        for key in own:
            if key.startswith(("constant", "is ")) and key not in _FIXING:
                raise own.mistake(f"a species has no key {key!r}.{suggest(key, _FIXING)}")
        if not isinstance(own.get("is third body", False), bool):
            raise own.mistake("'is third body' must be true or false.")
        found[name] = Entries((own | member).items(), own.file, own.line)
    return found


def _reaction(entries: Entries, gas: dict[str, Entries]) -> Reaction:
    kind, name = fields.text(entries, "type"), fields.text(entries, "name", "")
    if kind not in KINDS:
        hint = suggest(kind, KINDS)
        raise entries.mistake(f"the reaction type {kind[:60]!r} is not supported.{hint}")
    defaults, keys = KINDS[kind].defaults, _SIDES.get(kind, ("reactants", "products"))
    extra = {"TAYLOR_SERIES": "taylor coefficients", "SURFACE": "condensed phase"}.get(kind, "type")
    fields.check_keys(entries, ["type", "name", "gas phase", extra, *keys, *defaults], kind)
    if entries.get("Ea") and fields.number(entries, "Ea") and fields.number(entries, "C", 0):
        raise entries.mistake("`Ea` and `C` say the same thing, so only one may be given.")
    values = {key: number(fields.number(entries, key, x)) for key, x in defaults.items()}
    reactants, *products = (_side(entries, key, gas) for key in keys)
    if bool(reactants) == (kind == "EMISSION") and kind not in ("USER_DEFINED", "ARRHENIUS"):
        raise entries.mistake(f"{kind} must have {'no ' * bool(reactants)}{keys[0]}.")
    values |= _derived(kind, entries, [gas[x] for x in reactants])

    branches = (
        (Branch(products[0]),) if len(products) == 1 else map(Branch, products, branching(values))
    )
    label = f"{_spelt(reactants)} -> {' or '.join(map(_spelt, products))}".strip()
    constant, place = KINDS[kind].constant(values, name), Place(entries.file, entries.line)
    label = f"<{name}> {label}" if name else label
    return Reaction(place, label, _whole(reactants, place), tuple(branches), constant)


def _derived(kind: str, entries: Entries, reactants: list[Entries]) -> Values:
    if kind == "TAYLOR_SERIES":
        series = ZERO
        for x in reversed(fields.items(entries, "taylor coefficients") or [1.0]):
            term = number(fields.as_number(x, "a Taylor coefficient", entries))
            series = term if series is ZERO else term + series * TEMPERATURE
        return {"series": series}
    if kind == "SURFACE":
        keys = {
            "weight": "molecular weight [kg mol-1]",
            "diffusion": "diffusion coefficient [m2 s-1]",
        }
        return {name: number(_amount(reactants[0], key)) for name, key in keys.items()}
    return {}


def _side(entries: Entries, key: str, gas: dict[str, Entries]) -> Side:
    is_single, side = key == "gas-phase species" and not isinstance(entries.get(key), list), Side()
    for item in [entries.get(key)] if is_single else fields.items(entries, key):
        term = fields.as_entries(item, entries, "species name")
        fields.check_keys(term, ("species name", "name", "coefficient"), f"an item of {key!r}")
        if (name := fields.text(term, "name" if "name" in term else "species name")) not in gas:
            hint = suggest(name, gas)
            raise term.mistake(f"the species {name[:60]!r} is not in the gas phase.{hint}")
        size = as_coefficient(fields.number(term, "coefficient", 1), Place(term.file, term.line))
        side[name] = side.get(name, Fraction(0)) + size
    return side


def _whole(reactants: Side, place: Place) -> Side:
    for name, order in reactants.items():
        cause = f"the reactant {name!r} has the coefficient {float(order):g}"
        if order < 0:
            raise place.mistake(f"{cause}, which is no order.")
        if order.denominator > 1:
            warnings.warn(
                str(place.mistake(f"{cause}. It is rounded up, as in musica.")), stacklevel=2
            )
    return {name: Fraction(math.ceil(order)) for name, order in reactants.items()}


def _spelt(side: Side) -> str:
    return " + ".join(name if x == 1 else f"{float(x):g} {name}" for name, x in side.items())
