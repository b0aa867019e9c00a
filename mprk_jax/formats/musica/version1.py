"""A mechanism in version 1 of MUSICA's format."""

import warnings
from pathlib import Path

from mprk_jax.files.documents import Entries
from mprk_jax.files.mistakes import suggest
from mprk_jax.formats.musica import fields
from mprk_jax.formats.musica.laws import KINDS
from mprk_jax.formats.musica.mechanism import (
    CONCENTRATION,
    DIFFUSION,
    PROPERTIES,
    RATIO,
    Mechanism,
    Side,
    by_name,
)
from mprk_jax.models.description import check_counts

_PARTS = "version", "name", "species", "phases", "reactions"
_SIDES = {
    "BRANCHED_NO_RO2": ("reactants", "alkoxy products", "nitrate products"),
    "SURFACE": ("gas-phase species", "gas-phase products"),
}
_FURTHER = {"TAYLOR_SERIES": ["taylor coefficients"], "SURFACE": ["condensed phase"]}
_DENSITY = "density [kg m-3]"
_OF_AEROSOLS = _DENSITY, "HLC(298K) [mol m-3 Pa-1]", "HLC exponential factor [K]", "N star"
_SPECIES = *PROPERTIES, *_OF_AEROSOLS, CONCENTRATION, RATIO, "is third body"


def read(root: Entries, path: Path) -> Mechanism:
    if (version := str(root.get("version"))).partition(".")[0] != "1":
        said = f"`version` is {version[:20]}" if "version" in root else "it has no `version`"
        cause = (
            f"only versions 0 and 1 of MUSICA's format are read, but {said}, and no `camp-files`."
        )
        raise root.mistake(cause, "version")
    for key, value in root.items():
        if key == "emissions" and value:
            cause = "the section 'emissions' is passed over, as in MICM. Give the `EMIS.` inputs."
            warnings.warn(str(root.mistake(cause, key)), stacklevel=3)
        elif key not in _PARTS and not key.startswith("__") and value:
            hint = suggest(key, _PARTS)
            raise root.mistake(f"the section {key[:60]!r} is not supported, only gases.{hint}", key)
    species, phases, reactions = (_section(root, key, path) for key in _PARTS[2:])
    check_counts(root.place, species=len(species), reactions=len(reactions))
    phase, gases = _gas(by_name(species, "species"), by_name(phases, "phase"), root)
    mechanism = Mechanism(gases)
    for entries in reactions:
        _add_reaction(mechanism, entries, phase)
    return mechanism


def _section(root: Entries, key: str, path: Path) -> list[Entries]:
    """It may stand in files of its own."""
    owner, listed = root.get(key), list[object]()
    if not isinstance(owner, Entries):
        return [fields.as_entries(x, root) for x in fields.items(root, key)]
    owner.allow(["files"], f"the section {key!r}")
    for file in fields.files(path, owner, "files"):
        (part := fields.as_entries(fields.document(file), owner, key)).allow([key], file.name)
        listed += fields.items(part, key)
    return [fields.as_entries(x, root) for x in listed]


def _gas(
    species: dict[str, Entries], phases: dict[str, Entries], root: Entries
) -> tuple[str, dict[str, Entries]]:
    """The gas phase, and its species, each with what the file says of it in either place."""
    if "gas" not in phases and len(phases) != 1:
        raise root.mistake("there must be a phase named 'gas'.", "phases")
    chosen, found = "gas" if "gas" in phases else next(iter(phases)), {}
    (phase := phases[chosen]).allow(("name", "species"), "a phase")
    members = [fields.as_entries(x, phase) for x in fields.items(phase, "species")]
    for name, member in by_name(members, "species").items():
        if name not in species:
            raise member.mistake(f"the species {name!r} is not declared.{suggest(name, species)}")
        member.allow(("name", DIFFUSION, _DENSITY), "a species in a phase")
        species[name].allow(_SPECIES, "a species")
        found[name] = Entries((species[name] | member).items(), species[name].place)
    return chosen, found


def _add_reaction(mechanism: Mechanism, entries: Entries, phase: str) -> None:
    if (kind := fields.text(entries, "type")) not in KINDS:
        hint = suggest(kind, KINDS)
        raise entries.mistake(f"the reaction type {kind[:60]!r} is not supported.{hint}", "type")
    keys = _SIDES.get(kind, ("reactants", "products"))
    known = "type", "name", "gas phase", *_FURTHER.get(kind, ()), *keys, *KINDS[kind].defaults
    entries.allow(known, kind)
    if (own := fields.text(entries, "gas phase", phase)) != phase:
        raise entries.mistake(f"only the phase {phase!r} is integrated, not {own!r}.", "gas phase")
    sides = [_side(mechanism, entries, key) for key in keys]
    mechanism.add(kind, fields.text(entries, "name", ""), entries, sides)


def _side(mechanism: Mechanism, entries: Entries, key: str) -> Side:
    is_single, side = key == "gas-phase species" and not isinstance(entries.get(key), list), Side()
    for item in [entries.get(key)] if is_single else fields.items(entries, key):
        term = fields.as_entries(item, entries, "species name")
        spelling = "name" if "name" in term else "species name"
        term.allow((spelling, "coefficient"), f"an item of {key!r}")
        mechanism.add_term(
            side, fields.text(term, spelling), fields.number(term, "coefficient", 1), term
        )
    return side
