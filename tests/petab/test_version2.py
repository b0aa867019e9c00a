"""Format 2, and the corners of format 1. All measurements here are made up."""

import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import mprk_jax as mj
from tests.models import each
from tests.petab.problems import LINE, YAML, load, tsv, write
from tests.sbml import files as f

YAML2 = """format_version: 2.0.0
model_files: {main: {location: model.xml, language: sbml}}
parameter_files: [parameters.tsv]
observable_files: [observables.tsv]
measurement_files: [measurements.tsv]
condition_files: [conditions.tsv]
experiment_files: [experiments.tsv]
mapping_files: [mapping.tsv]
"""
HEADER = "parameterId lowerBound upperBound nominalValue estimate priorDistribution priorParameters"


def fed(*more):
    """A' = feed - k A in a cell of size 2. What leaves is W."""
    parts = f.compartment(size=2), f.species("A", 0), f.species("W", 0), f.variable("feed", 1)
    out = f.reaction("out", "A -> W", "cell * k * A", local={"k": 5})
    return f.sbml(*parts, f.reaction("in", "-> A", "cell * feed"), out, *more)


def rows(*pairs):
    lines = "".join(f"seen {name} {t} 1 2\n" for name, t in pairs)
    return tsv(f"observableId experimentId time measurement observableParameters\n{lines}")


FED = {
    "problem": YAML2,
    "model": fed(),
    "mapping": tsv("petabEntityId modelEntityId \n rate out.k \n off ."),
    "parameters": tsv(f"{HEADER} \n rate 0.1 10 1 true . . \n dose 0 9 3 true . ."),
    "conditions": tsv("""
        conditionId targetId targetValue
        off feed 0
        high feed 2*dose
        bolus A A+dose
        swell cell 2*cell
    """),
    "experiments": tsv("""
        experimentId time conditionId
        pulses 2 bolus
        pulses -1 off
        pulses 0 bolus
        pulses 2 swell
        washout -inf high
        washout 0 bolus
        washout 1 off
        late 0 .
        late 1e6 high
    """),
    "observables": tsv("""
        observableId observableFormula noiseFormula noiseDistribution observablePlaceholders
        seen gain*A/2 0.5 normal gain
    """),
    "measurements": rows(
        ("pulses", 0), ("pulses", 2), ("pulses", 3), ("washout", 2), (".", 1), ("late", "inf")
    ),
}


def exact(rate, dose):
    second = dose * (1 + np.exp(-2 * rate))
    washed = (2 * dose / rate + dose * np.exp(-rate)) * np.exp(-rate)
    plain = -np.expm1(-rate) / rate
    return np.array([dose, second, second * np.exp(-rate), washed, plain, 2 * dose / rate])


@pytest.mark.sweep
def test_the_gradient_through_periods(tmp_path):
    def log_likelihood(*p):
        return scipy.stats.norm.logpdf(1, exact(*p), 0.5).sum()

    problem = load(tmp_path, FED)
    slopes = jax.grad(problem.log_likelihood)({"rate": 1.0, "dose": 3.0})
    differences = [
        (log_likelihood(*np.add([1, 3], h)) - log_likelihood(*np.subtract([1, 3], h))) / 2e-5
        for h in 1e-5 * np.eye(2)
    ]
    assert_allclose([slopes["rate"], slopes["dose"]], differences, rtol=1e-5)


def test_periods_with_a_rest_before_and_after(tmp_path):
    assert_allclose(load(tmp_path, FED).simulate(), exact(1, 3), rtol=1e-6)


def test_periods_that_change_nothing(tmp_path):
    changes = {"experiments": tsv("experimentId time conditionId \n idle 0 . \n idle 0.5 .")}
    problem = load(tmp_path, FED, **changes, measurements=rows(("idle", 1)))
    assert_allclose(problem.simulate(), 1 - 1 / np.e, rtol=1e-6)


def test_an_event_comes_after_the_condition_and_remembers_the_rest(tmp_path):
    events = [
        f.event("copy", "time >= 2", seen_then="A"),
        f.event("tally", "A > 0.5", count="count + 1"),
    ]
    changes = {
        "model": fed(f.variable("seen_then", 0), f.variable("count", 0), *events),
        "observables": tsv(
            "observableId observableFormula noiseFormula\n then seen_then 1\n n count 1"
        ),
        "measurements": tsv(
            "observableId experimentId time measurement\n then pulses 2 1\n n washout 1 1"
        ),
    }
    assert_allclose(load(tmp_path, FED, **changes).simulate(), [exact(1, 3)[1], 1], rtol=1e-6)


@pytest.mark.sweep
def test_a_problem_of_the_petab_library(tmp_path):
    import petab.v2

    source = petab.v2.Problem.from_yaml(write(tmp_path, FED))
    assert_allclose(mj.petab.load(source).simulate(), exact(1, 3), rtol=1e-6)


PRIORS = {
    "uniform 1;8": scipy.stats.uniform(1, 7),
    "normal 4;2": scipy.stats.norm(4, 2),
    "laplace 4;2": scipy.stats.laplace(4, 2),
    "cauchy 3;5": scipy.stats.cauchy(3, 5),
    "log-normal 1;2": scipy.stats.lognorm(2, scale=np.e),
    "log-laplace 1;2": scipy.stats.loglaplace(0.5, scale=np.e),
    "log-uniform 1;8": scipy.stats.loguniform(1, 8),
    "chisquare 4": scipy.stats.chi2(4),
    "exponential 3": scipy.stats.expon(scale=3),
    "gamma 3;2": scipy.stats.gamma(3, scale=2),
    "rayleigh 3": scipy.stats.rayleigh(scale=3),
    ". .": scipy.stats.uniform(2, 4),
}


def with_priors(folder, noise="normal"):
    names = [f"p{i}" for i in range(len(PRIORS))]
    lines = "".join(f"{x} 2 6 5 true {prior}\n" for x, prior in zip(names, PRIORS, strict=True))
    changes = {
        "model": f.sbml(*(f.parameter(x, 1) for x in names)),
        "parameters": tsv(f"{HEADER}\n{lines}"),
        "observables": tsv(
            f"observableId observableFormula noiseFormula noiseDistribution\n seen p11 2 {noise}"
        ),
        "measurements": tsv("observableId time measurement \n seen 0 3"),
    }
    return load(
        folder, FED | dict.fromkeys(("conditions", "experiments", "mapping"), ""), **changes
    )


def test_priors_are_cut_off_at_the_bounds(tmp_path):
    problem = with_priors(tmp_path)
    densities = [x.logpdf(5) - np.log(x.cdf(6) - x.cdf(2)) for x in PRIORS.values()]
    assert_allclose(problem.log_prior(), sum(densities), rtol=1e-12)
    for law, draws in zip(list(PRIORS.values())[:-1], problem.sample(2000).values(), strict=False):
        shares = (law.cdf(draws) - law.cdf(2)) / (law.cdf(6) - law.cdf(2))
        assert scipy.stats.kstest(shares, "uniform").pvalue > 1e-3


@pytest.mark.sweep
def test_a_fit_finds_the_mode_of_every_prior(tmp_path):
    result = with_priors(tmp_path).fit()
    assert_allclose(
        list(map(result.params.get, (f"p{i}" for i in range(1, 12)))),
        [4, 4, 3, 2, 2, 2, 2, 2, 4, 3, 3],
        rtol=2e-2,
    )


@each(
    case={
        "log-normal": ("log-normal", scipy.stats.lognorm(2, scale=5)),
        "laplace": ("laplace", scipy.stats.laplace(5, 2)),
        "log-laplace": ("log-laplace", scipy.stats.loglaplace(0.5, scale=5)),
    }
)
def test_noise(tmp_path, case):
    assert_allclose(with_priors(tmp_path, case[0]).log_likelihood(), case[1].logpdf(3))


@each(
    case={
        "twice at once": ({"experiments": FED["experiments"] + "late\t1e6\toff\n"}, "set twice"),
        "too early": ({"measurements": rows(("pulses", -2))}, "starts at time -1"),
        "no experiment": ({"measurements": rows(("puls", 1))}, "Did you mean 'pulses'"),
        "estimated": ({"conditions": FED["conditions"] + "off\trate\t1\n"}, "'out.k' is estimated"),
        "no such entity": ({"mapping": tsv("petabEntityId modelEntityId\n rate out.q")}, "row 2"),
        "key twice": (
            {"problem": YAML2 + "measurement_files: []\n"},
            "'measurement_files' is given twice",
        ),
        "language": ({"problem": YAML2.replace("sbml", "pysb")}, "pysb"),
    }
)
def test_mistakes_are_named(tmp_path, case):
    with pytest.raises(ValueError, match=case[1]):
        load(tmp_path, FED, **case[0])


@each(case={"waste grows": ((), 6), "late event": ((f.event("up", "time > 1e8", feed="3"),), 3)})
def test_a_rest_in_format_1(tmp_path, case):
    files = {
        "problem": YAML,
        "model": fed(*case[0]).replace('value="5"', 'value="1"'),
        "parameters": tsv(
            "parameterId parameterScale lowerBound upperBound estimate\n q lin 0 9 1"
        ),
        "conditions": tsv("conditionId feed \n plain q"),
        "observables": tsv("observableId observableFormula noiseFormula \n seen A 1"),
        "measurements": tsv(
            "observableId simulationConditionId time measurement\n seen plain inf 1"
        ),
    }
    value, slope = jax.value_and_grad(lambda p: load(tmp_path, files).simulate(p)[0])({"q": 6.0})
    assert_allclose([value, slope["q"]], [case[1], case[1] == 6], atol=1e-6)


def test_a_declared_placeholder_and_a_further_column_change_nothing(tmp_path):
    want = load(tmp_path, LINE).log_likelihood()
    declared = '<listOfParameters><parameter id="noiseParameter1_seen" value="9"/>'
    header, *lines = LINE["measurements"].splitlines()
    changes = {
        "model": LINE["model"].replace("<listOfParameters>", declared),
        "measurements": "\n".join([f"Time\t{header}", *(f"noon\t{x}" for x in lines)]),
    }
    assert load(tmp_path, LINE, **changes).log_likelihood() == want


@pytest.mark.parametrize(
    "prior", ["uniform -50;50", "normal 30;40", "parameterScaleUniform -9;9", "logLaplace 9;5"]
)
def test_starts_lie_within_the_bounds(tmp_path, prior):
    header, *lines = LINE["parameters"].replace("\t\t\t", " . . ").splitlines()
    table = [
        f"{header} initializationPriorType initializationPriorParameters",
        *(f"{x} {prior}" for x in lines),
    ]
    problem = load(tmp_path, LINE, parameters=tsv("\n".join(table)))
    for name, draws in problem.sample(200).items():
        assert problem.bounds[name][0] < draws.min() < draws.max() < problem.bounds[name][1]


def test_comparisons_and_logic_are_read_from_the_left():
    formulae = {
        "3 > 2 > 1": 0,
        "1 < 3 < 2": 1,
        "true || true && false": 0,
        "2^3^2": 512,
        "-2^2": -4,
    }
    model = mj.sbml.load(f.decay())
    assert model.formulae(formulae)(0, *model.start()).tolist() == list(formulae.values())
