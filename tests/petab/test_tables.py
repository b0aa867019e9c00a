"""Tables as people save them, and as they get them wrong."""

import pickle

import numpy as np
import pytest
import scipy.stats

import mprk_jax as mj
from tests.models import each
from tests.petab.problems import LEVELS, LINE, TS, YAML, load, model, write

TABLES = "parameters", "conditions", "observables", "measurements"
EXPECTED = scipy.stats.norm.logpdf(LEVELS, TS + 0.5, 0.5).sum()


def with_delimiter(mark):
    return lambda text: text.replace("one;offset", '"one;offset"').replace("\t", mark)


@each(
    save={
        "a mark and Windows lines": lambda x: x.replace("\n", "\r\n").encode("utf-8-sig"),
        "UTF-16": lambda x: x.encode("utf-16"),
        "empty rows and columns": lambda x: x.replace("\n", "\t\t\n") + "\t\t\t\n\n",
        "spaces": lambda x: x.replace("\t", " \t\xa0").replace(";", " ; "),
        "a title in a code page": lambda x: f"Größe\n\n{x}".encode("cp1252"),
        "commas": with_delimiter(","),
        "semicolons": with_delimiter(";"),
    }
)
def test_a_table_as_saved_gives_the_same_result(tmp_path, save):
    problem = load(tmp_path, LINE, **{name: save(LINE[name]) for name in TABLES})
    assert problem.log_likelihood() == pytest.approx(EXPECTED, rel=1e-12)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        (
            "measurements",
            "\t3.0\t",
            "\t3,0\t",
            "row 4, column time: '3,0' may have a decimal comma",
        ),
        ("measurements", "\t3.0\t", "\t-3\t", "row 4, column time: the model starts"),
        ("measurements", "plain\t2.0", "plan\t2.0", "row 3, column simulationCond.*mean 'plain'"),
        ("measurements", "one;offset", "one", "row 2, column observableParameters.*take 2"),
        ("measurements", "\tsd\n", "\tsdd\n", "row 2, column noiseParameters.*mean 'sd'"),
        ("measurements", "\tsd\n", "\tsd\t7\n", "row 2, column 7.*no heading"),
        ("measurements", "\t", ";", "row 2, has 7 cells.*needs quotes"),
        ("measurements", "\ttime", "\ttim", "row 1, lacks the column time"),
        ("measurements", "plain\t2.0", '"plain\t2.0', "row 3, opens a quote"),
        ("parameters", "log10", "log2", "row 2, column parameterScale: one of lin"),
        ("parameters", "0.01\t100", "-2\t2", "row 2, column lowerBound.*linear scale"),
        ("parameters", "-10\t10", "10\t-10", "row 3, column lowerBound.*below the upper"),
        ("parameters", "offset", "slope", "row 3, column parameterId.*already in row 2"),
        ("parameters", "1\t0\n", "\t0\n", "row 5, column nominalValue.*empty"),
        ("conditions", "dose", "doze", "row 2, column doze.*mean 'dose'"),
        ("conditions", "dose", "level", "row 2, column level.*a rule"),
        ("observables", "*level", "*levl", "row 2, column observableFormula.*mean 'level'"),
        ("observables", "*level", "*seen", "row 2, column observableFormula.*itself"),
        ("observables", "*level", "*exit(1)", "row 2, column observableFormula.*unknown function"),
        ("observables", "*level", "*level.real", "row 2, column observableFormula.*no meaning"),
        ("problem", "conditions.tsv]", "conditions.tsv", "line 6, is not valid YAML"),
        ("problem", "  observable_files: [observables.tsv]\n", "", "'observable_files' is a req"),
    ],
)
def test_a_mistake_names_its_place(tmp_path, name, old, new, message):
    with pytest.raises(ValueError, match=rf"^{name}\.\w+, .*{message}"):
        load(tmp_path, LINE, **{name: LINE[name].replace(old, new)})


def test_a_later_version_is_refused_by_name(tmp_path):
    with pytest.raises(mj.sbml.Unsupported, match=r"version 3\.0\.0"):
        load(tmp_path, LINE, problem=YAML.replace("version: 1", "version: 3.0.0"))


def test_a_likely_slip_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="row 2, column parameterId.*'slop'.*mean 'slope'"):
        load(tmp_path, LINE, parameters=LINE["parameters"].replace("slope", "slop"))
    with pytest.raises(ValueError, match="meant to be noiseDistribution"):
        load(tmp_path, LINE, observables=LINE["observables"].replace("Distribution", "Distrib"))


def test_an_id_with_no_value(tmp_path):
    unset = model({"slope": 1, "dose": None, "level": None}, rules={"level": "slope * dose"})
    with pytest.raises(ValueError, match="'dose' has no value in 'plain'"):
        load(tmp_path, LINE, model=unset, conditions="conditionId\nplain\n")


def test_mistakes_in_a_call(tmp_path):
    problem = pickle.loads(pickle.dumps(load(tmp_path, LINE)))
    with pytest.raises(ValueError, match=r"'slop', which is not an estimated.*mean 'slope'"):
        problem.simulate({"slop": 1})
    with pytest.raises(ValueError, match=r"row 2, .*noise of 'seen' must be above 0"):
        problem.log_likelihood({"sd": -1})
    with pytest.raises(TypeError, match="no option `tol`"):
        problem.simulate(tol=1)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.sweep
def test_a_problem_of_the_petab_library_and_its_own_likelihood(tmp_path):
    import petab.v1

    theirs = petab.v1.Problem.from_yaml(write(tmp_path, LINE))
    problem = mj.petab.load(theirs)
    simulated = theirs.measurement_df.rename(columns={"measurement": "simulation"})
    simulated["simulation"] = np.asarray(problem.simulate())
    tables = theirs.measurement_df, simulated, theirs.observable_df, theirs.parameter_df
    assert problem.log_likelihood() == pytest.approx(petab.v1.calculate_llh(*tables))
    assert problem.measurements["time"].tolist() == TS.tolist()
