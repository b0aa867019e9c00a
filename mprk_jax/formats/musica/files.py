"""Which of MUSICA's kinds of file this is."""

from pathlib import Path

from mprk_jax.files.documents import Entries
from mprk_jax.files.mistakes import Place
from mprk_jax.formats.musica import fields, music_box, version0, version1
from mprk_jax.formats.musica.mechanism import Mechanism
from mprk_jax.models.description import Description


def read(path: Path) -> Description:
    whole = _mapping(path)
    if not whole.keys() & music_box.SECTIONS:
        return _mechanism(whole, path).described()
    whole.allow(music_box.SECTIONS, "a MusicBox file")
    components = [fields.as_entries(x, whole) for x in fields.items(whole, "model components")]
    if len(components) + bool(whole.get("mechanism")) != 1:
        raise whole.mistake("there must be one mechanism: as 'mechanism', or as a model component.")
    mechanism = (
        _component(components[0], path)
        if components
        else _mechanism(fields.mapping(whole, "mechanism"), path)
    )
    return music_box.with_conditions(mechanism.described(), whole, path)


def _mapping(path: Path) -> Entries:
    if not isinstance(whole := fields.document(path), Entries):
        raise Place(path.name, 1).mistake("this is no mapping with a MUSICA mechanism in it.")
    return whole


def _mechanism(root: Entries, path: Path) -> Mechanism:
    return (version0 if root.keys() & version0.SECTIONS else version1).read(root, path)


def _component(entries: Entries, path: Path) -> Mechanism:
    entries.allow(("type", "configuration file", "override species", "suppress output"), "it")
    if fields.text(entries, "type") != "CAMP":
        raise entries.mistake("the only model component is of the type 'CAMP'.", "type")
    key = "configuration file"
    file = fields.beside(path, fields.text(entries, key), entries, key)
    mechanism, overrides = (
        _mechanism(_mapping(file), file),
        fields.mapping(entries, "override species"),
    )
    for name in overrides:
        (override := fields.mapping(overrides, name)).allow(
            ["mixing ratio mol mol-1"], "an override"
        )
        if name in mechanism.gases or name != "M":  # The site writes M into every file.
            mechanism.fix(name, fields.amount(override, "mixing ratio mol mol-1"), overrides)
    return mechanism
