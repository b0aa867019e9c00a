"""How an element is named in a message."""

import libsbml

from mprk_jax.files.mistakes import Unsupported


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
