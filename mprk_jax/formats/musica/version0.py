"""A mechanism in version 0 of MUSICA's format, which is CAMP's. Its rates are in molecules/cm³."""

from collections.abc import Iterator
from pathlib import Path

from mprk_jax.files.documents import Entries
from mprk_jax.files.mistakes import suggest
from mprk_jax.formats.musica import fields
from mprk_jax.formats.musica.laws import AVOGADRO, KINDS
from mprk_jax.formats.musica.mechanism import PROPERTIES, Mechanism, Side, by_name
from mprk_jax.models.description import check_counts

SECTIONS = {"camp-files", "camp-data"}

_KINDS = {
    **{x: x for x in KINDS if x not in ("TAYLOR_SERIES", "BRANCHED_NO_RO2") and "JPL" not in x},
    **dict.fromkeys(("BRANCHED", "WENNBERG_NO_RO2"), "BRANCHED_NO_RO2"),
    "WENNBERG_TUNNELING": "TUNNELING",
}
"""By their names in version 1."""
_SIDES = {
    "BRANCHED_NO_RO2": ("reactants", "alkoxy products", "nitrate products"),
    "SURFACE": ("gas-phase reactant", "gas-phase products"),
    "EMISSION": ("", "species"),
    "FIRST_ORDER_LOSS": ("species", ""),
}
_MOLECULES = AVOGADRO * 1e-6
"""A cm³, in a mole a m³."""


def read(root: Entries, path: Path) -> Mechanism:
    root.allow(SECTIONS, "version 0")
    objects = list(_objects(root, "camp-data"))
    for file in fields.files(path, root, "camp-files"):
        (part := fields.as_entries(fields.document(file), root)).allow(["camp-data"], file.name)
        objects += _objects(part, "camp-data")
    species = [x for x in objects if x["type"] == "CHEM_SPEC"]
    reactions = [x for x in objects if x["type"] not in ("CHEM_SPEC", "RELATIVE_TOLERANCE")]
    check_counts(root.place, species=len(species), reactions=len(reactions))
    for entries in species:
        entries.allow(("type", *PROPERTIES), "a species")
    mechanism = Mechanism(by_name(species, "species"))
    for entries in reactions:
        _add_reaction(mechanism, entries)
    return mechanism


def _objects(owner: Entries, key: str) -> Iterator[Entries]:
    for item in fields.items(owner, key):
        if fields.text(entries := fields.as_entries(item, owner), "type") == "MECHANISM":
            entries.allow(("type", "name", "reactions"), "a mechanism")
            yield from _objects(entries, "reactions")
        else:
            yield entries


def _add_reaction(mechanism: Mechanism, entries: Entries) -> None:
    if (kind := _KINDS.get(entries["type"])) is None:
        cause = (
            f"the type {entries['type'][:60]!r} is not supported.{suggest(entries['type'], _KINDS)}"
        )
        raise entries.mistake(cause, "type")
    keys = _SIDES.get(kind, ("reactants", "products"))
    # The site adds `products` to an emission, to total it. MICM does not read them.
    entries.allow(("type", "MUSICA name", *keys, *KINDS[kind].defaults, "products"), kind)
    if "products" not in keys and any(
        not x.startswith("irr__") for x in fields.mapping(entries, "products")
    ):
        raise entries.mistake(f"{kind} has no key 'products'.", "products")
    sides = [_side(mechanism, entries, key, "yield" if i else "qty") for i, key in enumerate(keys)]
    order = float(sum(sides[0].values()))
    scales = dict.fromkeys(("A", "X", "kinf_A"), _MOLECULES ** (min(order, 9) - 1))
    is_named = "scaling factor" in KINDS[kind].defaults or kind == "SURFACE"
    name = fields.text(entries, "MUSICA name", None if is_named else "")
    mechanism.add(kind, name, entries, sides, **scales, k0_A=scales["A"] * _MOLECULES)


def _side(mechanism: Mechanism, entries: Entries, key: str, size: str) -> Side:
    side = Side()
    if key in ("species", "gas-phase reactant"):
        mechanism.add_term(side, fields.text(entries, key), 1, entries)
    elif key:
        for name in (terms := fields.mapping(entries, key)):
            (term := fields.mapping(terms, name)).allow([size], f"an item of {key!r}")
            mechanism.add_term(side, name, fields.number(term, size, 1), terms)
    return side
