"""COMBINE archives: a zip with a manifest, of which one SBML file is read."""

import io
import posixpath
import re
import urllib.parse
import zipfile
import zlib
from pathlib import Path
from xml.parsers import expat

from mprk_jax.files.mistakes import listed, suggest

MARK = b"PK\x03\x04"
MAX_MEMBERS, MAX_MANIFEST = 10_000, 2**22

_IS_XML = re.compile(r"(?i)(^|/)[^./][^/]*\.(xml|sbml)$")
_SBML = re.compile(r"(specifications/sbml(\.level[\w.-]+)?|application/sbml\+xml)$")


def unpacked(data: bytes, folder: Path, member: str | None, limit: int) -> Path:
    """Unpack the archive's models, of `limit` bytes in all, and return the path of the chosen."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            entries = {_plain(x.filename): x for x in archive.infolist() if not x.is_dir()}
            if len(entries) > MAX_MEMBERS or sum(x.file_size for x in entries.values()) > limit:
                raise ValueError(
                    f"The archive passes a limit: {MAX_MEMBERS:,} files, and {limit >> 20} MiB "
                    "when it is unpacked."
                )
            models = _models(archive, entries)
            chosen = _chosen(models, member)
            for name in models.keys() - entries.keys():
                raise ValueError(f"The manifest lists {name!r}, but the archive lacks it.")
            wanted = [x for x in entries if x in models or _IS_XML.search(x)]  # For submodels.
            for name in wanted:
                entries[name].filename = name
            paths = {name: archive.extract(entries[name], folder) for name in wanted}
            return Path(paths[chosen])
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise ValueError(f"The archive is damaged, cut short or encrypted: {error}.") from None


def _plain(location: str) -> str:
    return posixpath.normpath(location.replace("\\", "/")).lstrip("/")


def _models(archive: zipfile.ZipFile, entries: dict[str, zipfile.ZipInfo]) -> dict[str, bool]:
    """Each SBML file, and whether it is a master. A folder may have been zipped with them."""
    manifests = sorted((x for x in entries if posixpath.basename(x) == "manifest.xml"), key=len)
    if not manifests:
        return {x: False for x in entries if _IS_XML.search(x)}
    if (manifest := entries[manifests[0]]).file_size > MAX_MANIFEST:
        raise ValueError(f"The manifest is larger than {MAX_MANIFEST >> 20} MiB, the limit.")
    parser, found = expat.ParserCreate(), dict[str, bool]()

    def enter(tag: str, attributes: dict[str, str]) -> None:
        if tag.rpartition(":")[2] == "content" and _SBML.search(attributes.get("format", "")):
            location = posixpath.join(
                posixpath.dirname(manifests[0]), attributes.get("location", "")
            )
            name = _plain(
                location if _plain(location) in entries else urllib.parse.unquote(location)
            )
            found[name] = attributes.get("master", "").strip().lower() in ("true", "1")

    def refuse_entities(*_: object) -> None:
        raise ValueError("The manifest defines entities, which are never expanded.")

    parser.StartElementHandler, parser.EntityDeclHandler = enter, refuse_entities
    try:
        parser.Parse(archive.read(manifest).lstrip(b" \t\r\n"), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise ValueError(
            f"manifest.xml, line {error.lineno}: it is not valid XML: {cause}."
        ) from None
    return found


def _chosen(models: dict[str, bool], member: str | None) -> str:
    if not models:
        raise ValueError("The archive holds no SBML model, or its manifest lists none.")
    if member is not None:
        wanted = _plain(member)
        found = [x for x in models if x == wanted] or [
            x for x in models if x.endswith(f"/{wanted}")
        ]
        if not found:
            raise ValueError(f"The archive has no model {member!r}.{suggest(member, models)}")
    else:
        found = [name for name, is_master in models.items() if is_master] or list(models)
    if len(found) > 1:
        raise ValueError(
            f"The archive holds the models {listed(found)}. Choose one, as in "
            f"`member={found[0]!r}` or with `--member`."
        )
    return found[0]
