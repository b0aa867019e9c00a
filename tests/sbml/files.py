"""Small SBML files, written from a few words."""

import libsbml

_LISTS = {
    "functionDefinition": "FunctionDefinitions",
    "compartment": "Compartments",
    "species": "Species",
    "parameter": "Parameters",
    "initialAssignment": "InitialAssignments",
    "assignmentRule rateRule algebraicRule": "Rules",
    "reaction": "Reactions",
    "event": "Events",
}
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'


def tag(element, /, *inner, **attributes):
    """An element. An attribute that is `None` is left out."""
    values = {k: str(x).lower() if isinstance(x, bool) else x for k, x in attributes.items()}
    text = "".join(f' {k}="{x}"' for k, x in values.items() if x is not None)
    return f"<{element}{text}>{''.join(inner)}</{element}>\n"


def math(formula):
    """MathML for a formula. `$x` is the id x, even where x is a word such as `time`."""
    if formula.startswith("<"):
        return tag("math", formula, xmlns="http://www.w3.org/1998/Math/MathML")
    tree = libsbml.parseL3Formula(formula.replace("$", "id__"))
    assert tree is not None, libsbml.getLastParseL3Error()
    return libsbml.writeMathMLToString(tree).partition("\n")[2].replace("id__", "")


def body(*parts):
    lists = [
        tag(f"listOf{name}", *chosen)
        for kinds, name in _LISTS.items()
        if (chosen := [x for x in parts if x[1:].split()[0].partition(">")[0] in kinds.split()])
    ]
    return "".join(lists + [x for x in parts if x.startswith(("<comp:", "<fbc:"))])


def sbml(*parts, level=3, header="", after=""):
    space, version = ("level3/version2/core", 2) if level == 3 else ("level2/version4", 4)
    text = (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<sbml xmlns="http://www.sbml.org/sbml/{space}" level="{level}" version="{version}" '
        f"{header}>\n{tag('model', body(*parts), id='main')}{after}</sbml>\n"
    )
    if level == 2:
        text = text.replace(' initialValue="false"', "").replace(' persistent="true"', "")
        text = text.replace(' constant="true"></speciesReference>', "></speciesReference>")
    return text


def compartment(id="cell", size=1, constant=True):
    return tag("compartment", id=id, size=size, spatialDimensions=3, constant=constant)


def species(id, start=None, amount=None, **more):
    usual = {"compartment": "cell", "hasOnlySubstanceUnits": False, "boundaryCondition": False}
    more = usual | {"constant": False} | more
    return tag("species", id=id, initialConcentration=start, initialAmount=amount, **more)


def parameter(id, value=None, constant=True):
    return tag("parameter", id=id, value=value, constant=constant)


def variable(id, value=None):
    return parameter(id, value, constant=False)


def function(id, formula):
    return tag("functionDefinition", math(formula), id=id)


def initially(id, formula):
    return tag("initialAssignment", math(formula), symbol=id)


def always(id, formula):
    return tag("assignmentRule", math(formula), variable=id)


def rate(id, formula):
    return tag("rateRule", math(formula), variable=id)


def reaction(id, line, law, local=None, **more):
    """`line` is like "2 A + B -> C". A count that is a name is the id of the reference."""
    parts = []
    for name, side in zip(("listOfReactants", "listOfProducts"), line.split("->"), strict=True):
        references = []
        for term in filter(str.strip, side.split("+")):
            count, of = ["1", *term.split()][-2:]
            given = {"id": count} if count.isidentifier() else {"stoichiometry": count}
            fixed = not count.isidentifier()
            references.append(tag("speciesReference", species=of, **given, constant=fixed))
        parts += [tag(name, *references)] if references else []
    own = [tag("localParameter", id=k, value=x) for k, x in (local or {}).items()]
    parts.append(tag("kineticLaw", math(law), tag("listOfLocalParameters", *own) if own else ""))
    return tag("reaction", *parts, id=id, reversible=False, **more)


def event(id, trigger, *more, starts_true=False, persistent=True, latched=True, **assignments):
    updates = [tag("eventAssignment", math(x), variable=k) for k, x in assignments.items()]
    return tag(
        "event",
        tag("trigger", math(trigger), initialValue=starts_true, persistent=persistent),
        *more,
        tag("listOfEventAssignments", *updates),
        id=id,
        useValuesFromTriggerTime=latched,
    )


def decay(*more, **options):
    """A -> B at the rate k A, from concentrations (3, 0) in a cell of size 2, with k = 0.5."""
    parts = compartment(size=2), species("A", 3), species("B", 0), parameter("k", 0.5)
    return sbml(*parts, reaction("r", "A -> B", "cell * k * A"), *more, **options)


def submodel(id, model):
    inner = f'<comp:submodel comp:id="{id}" comp:modelRef="{model}"/>'
    return f"<comp:listOfSubmodels>{inner}</comp:listOfSubmodels>\n"


def including(source):
    """A model whose submodel `part` is the model in the file `source`."""
    inner = f'<comp:externalModelDefinition comp:id="other" comp:source="{source}"/>'
    after = tag("comp:listOfExternalModelDefinitions", inner)
    return sbml(submodel("part", "other"), header=COMP, after=after)
