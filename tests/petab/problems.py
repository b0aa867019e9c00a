"""Small problems with closed forms. All measurements here are simulated or made up."""

import libsbml
import numpy as np

import mprk_jax as mj

YAML = """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
"""


def model(parameters, species=(), reactions=(), starts=(), rules=()):
    """SBML with concentrations in a compartment `cell` of size 2."""
    document = libsbml.SBMLDocument(2, 4)
    made = document.createModel()
    cell = made.createCompartment()
    cell.setId("cell")
    cell.setSize(2)
    for name, value in parameters.items():
        x = made.createParameter()
        x.setId(name)
        x.setConstant(name not in dict(rules))
        if value is not None:
            x.setValue(value)
    for name, value in dict(species).items():
        x = made.createSpecies()
        x.setId(name)
        x.setCompartment("cell")
        x.setInitialConcentration(value)
    for i, (reactant, product, law) in enumerate(reactions):
        x = made.createReaction()
        x.setId(f"reaction{i}")
        for name, create in ((reactant, x.createReactant), (product, x.createProduct)):
            if name:
                create().setSpecies(name)
        x.createKineticLaw().setMath(libsbml.parseL3Formula(law))
    for name, formula in dict(starts).items():
        x = made.createInitialAssignment()
        x.setSymbol(name)
        x.setMath(libsbml.parseL3Formula(formula))
    for name, formula in dict(rules).items():
        x = made.createAssignmentRule()
        x.setVariable(name)
        x.setMath(libsbml.parseL3Formula(formula))
    return libsbml.writeSBMLToString(document)


def tsv(text):
    """Rows of words, with a dot for an empty cell."""
    rows = (line.split() for line in text.strip().splitlines())
    return "".join("\t".join("" if x == "." else x for x in row) + "\n" for row in rows)


def write(folder, files, **changes):
    for name, text in (files | changes).items():
        path = folder / (name + {"model": ".xml", "problem": ".yaml"}.get(name, ".tsv"))
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / "problem.yaml"


def load(folder, files, **changes):
    return mj.petab.load(write(folder, files, **changes))


TS = np.arange(1.0, 13.0)
LEVELS = (1.5 + 0.4 * TS + 0.3 * np.random.default_rng(0).normal(size=12)).round(3)

LINE = {
    "problem": YAML,
    "model": model({"slope": 1, "dose": 1, "level": None}, rules={"level": "slope * dose * time"}),
    "parameters": tsv("""
        parameterId parameterScale lowerBound upperBound nominalValue estimate
        slope log10 0.01 100 1 1
        offset lin -10 10 0.5 1
        sd log 0.01 10 0.5 1
        one lin . . 1 0
    """),
    "conditions": tsv("conditionId dose \n plain 1.0"),
    "observables": tsv("""
        observableId observableFormula noiseFormula noiseDistribution
        seen observableParameter1_seen*level+observableParameter2_seen noiseParameter1_seen normal
    """),
    "measurements": tsv(
        "observableId simulationConditionId time measurement observableParameters noiseParameters\n"
        + "".join(f"seen plain {t} {x} one;offset sd\n" for t, x in zip(TS, LEVELS, strict=True))
    ),
}
"""A straight line, given by a rule, so that no solver is compiled."""
