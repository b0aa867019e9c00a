"""libsbml's part: parsing, checking, and flattening `comp`."""

import re
import tempfile
import urllib.parse
from collections.abc import Callable
from pathlib import Path

import libsbml

from mprk_jax.files.mistakes import Unsupported
from mprk_jax.formats.sbml import text
from mprk_jax.formats.sbml.errors import describe, unsupported

MAX_SUBMODELS = 2_000
MAX_SUBMODEL_DEPTH = 50

_UNCHECKED = (
    libsbml.LIBSBML_CAT_UNITS_CONSISTENCY,
    libsbml.LIBSBML_CAT_SBO_CONSISTENCY,
    libsbml.LIBSBML_CAT_MODELING_PRACTICE,
    libsbml.LIBSBML_CAT_OVERDETERMINED_MODEL,
    libsbml.LIBSBML_CAT_MATHML_CONSISTENCY,  # Translation checks what matters of it.
)
_HARMLESS = (
    *(10302, 10307, 10308, 10309, 10311, 10313),  # The ids of units, metaids and SBO terms.
    *range(10401, 10405),  # Annotations.
    *range(10501, 10600),  # Units.
    *range(10701, 10806),  # SBO terms and notes.
    *range(20401, 20422),  # Definitions of units.
    *(20502, 20507, 20508, 20509, 20608, 20701),  # The units of elements.
    *range(21001, 21010),  # Constraints, which change no result.
    21202,  # A trigger is a number, as every function is in the copy that is checked.
    21131,  # A stoichiometry reads a species that is not listed as a modifier.
    *(20203, 21103, 21123, 21203),  # Empty lists.
    *(20202, 21102, 21122, 21205),  # Parts out of order.
    *(20903, 20904, 21213),  # A rule or an event changes what is called constant.
    20603,  # The units of a species in a compartment with no dimensions.
    *(20504, 20505, 20510, 20612, 99925),  # `outside`, and types of compartments and species.
)
_LEFT_OUT = re.compile(
    r"required attribute '(constant|reversible|fast|boundaryCondition|hasOnlySubstanceUnits)' is "
)
"""They are then false, as in libroadrunner. A misspelt attribute is an error of its own."""


def parse(source: str, path: Path | None, read: Callable[[Path], str]) -> libsbml.SBMLDocument:
    """The checked and flat `SBMLDocument` in the text `source`, which was `read` from `path`."""
    document = _read(source)
    if document.getPlugin("comp") is None:
        _check(document)
        return document
    # libsbml would open whatever a reference names. It is given screened copies instead.
    with tempfile.TemporaryDirectory() as folder:
        copies = _Copies(Path(folder), read)
        copies.redirect(document, path, 0)
        copies.count(document, document.getModel(), 0)
        document.setLocationURI((Path(folder) / "model.xml").as_uri())
        options = libsbml.ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        options.addOption("abortIfUnflattenable", "none")
        failed = document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS
    _raise_errors(document)
    if failed:
        raise ValueError("libsbml could not flatten the submodels.")
    _check(document)
    return document


def _read(source: str) -> libsbml.SBMLDocument:
    document = libsbml.readSBMLFromString(text.screen(source))
    if document.getLevel() == 1:
        raise Unsupported("SBML Level 1 is not supported. Convert the file to Level 2 or 3.")
    _refuse_packages(document)
    _raise_errors(document)
    if document.getModel() is None:
        raise ValueError(f"The <sbml> element at line {document.getLine()} holds no model.")
    return document


def _refuse_packages(document: libsbml.SBMLDocument) -> None:
    model, spaces = document.getModel(), document.getNamespaces()
    if model is None or document.getLevel() < 3:
        return
    if (fbc := model.getPlugin("fbc")) is not None:
        lawless = [x for x in model.getListOfReactions() if not x.isSetKineticLaw()]
        if parts := [*fbc.getListOfObjectives(), *fbc.getListOfFluxBounds(), *lawless]:
            raise unsupported("flux balance (the package fbc)", parts[0])
    for i in range(spaces.getNumNamespaces()):
        uri = spaces.getURI(i)
        name = uri.split("/")[-2] if uri.count("/") > 2 else uri
        known = name in ("comp", "fbc") or not spaces.getPrefix(i)
        if not known and not uri.endswith("/core") and document.getPackageRequired(uri):
            raise unsupported(f"the package {name}", model)


def _check(original: libsbml.SBMLDocument) -> None:
    # libsbml's search for circles takes minutes on a chain of 1,000 rules. It is given a copy
    # without formulae, which are checked as they are translated.
    document, zero = original.clone(), libsbml.parseL3Formula("0")
    model = document.getModel()
    laws = [x.getKineticLaw() for x in model.reactions if x.isSetKineticLaw()]
    for element in (*model.rules, *model.initial_assignments, *laws):
        element.setMath(zero)
    for function in model.function_definitions:
        function.setMath(libsbml.parseL3Formula("lambda(0)"))
    for category in _UNCHECKED:
        document.setConsistencyChecks(category, False)
    # libsbml stops at the first kind of check that finds an error, though it be harmless.
    kinds = libsbml.LIBSBML_CAT_IDENTIFIER_CONSISTENCY, libsbml.LIBSBML_CAT_GENERAL_CONSISTENCY
    for chosen in kinds:
        for kind in kinds:
            document.setConsistencyChecks(kind, kind == chosen)
        document.getErrorLog().clearLog()
        document.checkConsistency()
        _raise_errors(document)


def _raise_errors(document: libsbml.SBMLDocument) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        harmless = error.getErrorId() in _HARMLESS or _LEFT_OUT.search(error.getMessage())
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not harmless:
            general, _, rest = error.getMessage().partition("\nReference:")
            detail = " ".join((rest.partition("\n")[2].strip() or general).split())
            cause = error.getShortMessage().rstrip(".")
            raise ValueError(f"Line {error.getLine()} is not valid SBML. {cause}: {detail}")


class _Copies:
    """Screened copies, in one folder, of the files that a model refers to."""

    def __init__(self, folder: Path, read: Callable[[Path], str]) -> None:
        self.folder, self.read, self.submodels = folder, read, 0
        self.names: dict[Path, str] = {}
        self.documents: dict[str, libsbml.SBMLDocument] = {}

    def redirect(self, document: libsbml.SBMLDocument, path: Path | None, depth: int) -> None:
        """Copy what `document` refers to, and point it at the copies."""
        comp = document.getPlugin("comp")
        for reference in () if comp is None else comp.getListOfExternalModelDefinitions():
            _check_depth(depth, reference)
            target = _locate(reference, path)
            if target not in self.names:
                name = self.names[target] = f"{len(self.names)}.xml"
                try:
                    other = self.documents[name] = _read(self.read(target))
                except ValueError as error:
                    raise type(error)(f"In {target.name}: {error}") from None
                self.redirect(other, target, depth + 1)
                (self.folder / name).write_text(libsbml.writeSBMLToString(other), "utf-8")
            reference.setSource(self.names[target])
            reference.unsetMd5()

    def count(self, document: libsbml.SBMLDocument, model: libsbml.Model, depth: int) -> None:
        """Refuse submodels that multiply beyond the limit, before libsbml builds them."""
        _check_depth(depth, model)
        if model.getElementName() == "externalModelDefinition":
            other = self.documents[model.getSource()]
            name = model.getModelRef() or other.getModel().getId()
            return self.count(other, _definition(other, name, model), depth + 1)
        comp = model.getPlugin("comp")
        for submodel in () if comp is None else comp.getListOfSubmodels():
            self.submodels += 1
            if self.submodels > MAX_SUBMODELS:
                raise ValueError(f"The model has over {MAX_SUBMODELS:,} submodels, the limit.")
            self.count(document, _definition(document, submodel.getModelRef(), submodel), depth + 1)


def _definition(document: libsbml.SBMLDocument, name: str, user: libsbml.SBase) -> libsbml.Model:
    if document.getModel().getId() == name:
        return document.getModel()
    comp = document.getPlugin("comp")
    found = comp and (comp.getModelDefinition(name) or comp.getExternalModelDefinition(name))
    if found is None:
        raise ValueError(f"The {describe(user)} names the unknown model {name!r}.")
    return found


def _check_depth(depth: int, element: libsbml.SBase) -> None:
    if depth > MAX_SUBMODEL_DEPTH:
        raise ValueError(
            f"The {describe(element)} contains itself, or lies more than {MAX_SUBMODEL_DEPTH} "
            "submodels deep, which is the limit."
        )


def _locate(reference: libsbml.SBase, path: Path | None) -> Path:
    source = reference.getSource()
    problem = f"The {describe(reference)} names {source!r}"
    if path is None:
        raise ValueError(f"{problem}, but text has no folder. Load the model from its path.")
    address, folder = urllib.parse.urlsplit(source), path.parent.resolve()
    local = address.scheme in ("", "file") and not address.netloc
    target = (folder / urllib.parse.unquote(address.path)).resolve() if local else None
    if target is None or not target.is_relative_to(folder):
        raise ValueError(f"{problem}, but may name only a local file beside the model or below.")
    if not target.is_file():
        raise ValueError(f"{problem}, but there is no such file.")
    return target
