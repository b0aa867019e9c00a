"""How a file is refused."""

from typing import Any


class Unsupported(ValueError):
    """The file uses a part of SBML that cannot be simulated here."""


def describe(element: Any) -> str:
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


def unsupported(feature: str, element: Any) -> Unsupported:
    return Unsupported(f"The model uses {feature}, which is not supported: {describe(element)}.")
