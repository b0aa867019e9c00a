"""How a file or an id is refused."""

import difflib
from collections.abc import Sequence

import libsbml


class Unsupported(ValueError):
    """The file uses a part of SBML that cannot be simulated here."""


def describe(element: libsbml.SBase) -> str:
    """A libsbml element's kind, id and line, as a message names them."""
    kind, line = element.getElementName(), element.getLine()
    place = f" (line {line})" if line else ""
    if name := element.getId() or element.getIdAttribute():
        return f"{kind} {name!r}{place}"
    owner = element.getParentSBMLObject()
    while owner is not None and not owner.getId():
        owner = owner.getParentSBMLObject()
    if owner is not None and owner.getElementName() != "model":
        return f"{kind} of {owner.getElementName()} {owner.getId()!r}{place}"
    return f"{kind} {element.getMetaId()!r}{place}" if element.isSetMetaId() else kind + place


def unsupported(feature: str, element: libsbml.SBase) -> Unsupported:
    return Unsupported(f"The model uses {feature}, which is not supported: {describe(element)}.")


def check_id(
    name: object, user: str, known: Sequence[str], kind: str, error: type[Exception] = ValueError
) -> None:
    if name not in known:
        local = [x for x in known if x.partition(".")[2] == name]
        close = local[:3] or difflib.get_close_matches(str(name), known)
        hint = f" Did you mean {' or '.join(map(repr, close))}?" if close else ""
        raise error(f"{user} names {name!r}, which is not {kind}.{hint}")
