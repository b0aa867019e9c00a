"""MUSICA's format, against the formulae, KPP and the musica package. The mechanisms are made up."""

import json

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mprk_jax as mj
from tests.models import each

T, P = 270.0, 8e4
M = P / (8.31446261815324 * T)
RADIUS, COUNT = "SURF.r.effective radius [m]", "SURF.r.particle number concentration [# m-3]"


def terms(side):
    return [{"species name": name, "coefficient": x} for name, x in side.items()]


def mechanism(*reactions, names=("NO", "B", "C")):
    species = [{"name": x, "molecular weight [kg mol-1]": 0.1} for x in names]
    species += [{"name": "M", "is third body": True, "__note": "air"}]
    species += [{"name": "O2", "constant mixing ratio [mol mol-1]": 0.2}]
    species += [{"name": "H2O", "constant concentration [mol m-3]": 0.4}]
    gas = [{"name": x["name"], "diffusion coefficient [m2 s-1]": 1e-5} for x in species]
    phases = [{"name": "gas", "species": gas}]
    return {
        "version": "1.0.0",
        "name": "made up",
        "species": species,
        "phases": phases,
        "reactions": list(reactions),
    }


def reaction(kind, left=("NO",), right=None, **values):
    sides = {"reactants": terms(dict.fromkeys(left, 1)), "products": terms(right or {"B": 0.8})}
    if kind == "SURFACE":
        sides = {"gas-phase species": "NO", "gas-phase products": sides["products"]}
    elif kind == "BRANCHED_NO_RO2":
        sides |= {"alkoxy products": sides.pop("products"), "nitrate products": terms({"C": 1})}
    return {
        "type": kind,
        "name": "r",
        "gas phase": "gas",
        **{k: x for k, x in sides.items() if x},
        **values,
    }


def load(folder, content, name="air.json"):
    (folder / name).write_text(
        content if isinstance(content, str) else json.dumps(content, indent=1)
    )
    return mj.chemistry.load(folder / name)


def fall(low, high, centre=0.6, width=1):
    return low / (1 + low / high) * centre ** (1 / (1 + np.log10(low / high) ** 2 / width))


TROE = fall(1e-3 * M * 0.9**-2, 0.02 * np.exp(-30 / T))
JPL = fall(1e-3 * M * (T / 298) ** -2, 0.02 * np.exp(-30 / T))
LIMITS = {"k0_A": 1e-3, "k0_B": -2, "kinf_A": 0.02, "kinf_C": -30}
SPEED = np.sqrt(8 * 8.31446261815324 * T / (np.pi * 0.1))
KINDS = {
    "arrhenius": (reaction("ARRHENIUS", A=0.01, B=2, C=-27, D=135, E=1e-5), 0.072 * np.exp(-0.1)),
    "energy": (reaction("ARRHENIUS", A=0.1, Ea=1.380649e-23 * T), 0.1 / np.e),
    "fixed reactants": (reaction("ARRHENIUS", ("NO", "M", "O2", "H2O"), A=1e-4), 8e-6 * M**2),
    "taylor": (reaction("TAYLOR_SERIES", A=1e-3, **{"taylor coefficients": [1, 0.1]}), 0.028),
    "troe": (reaction("TROE", **LIMITS), TROE),
    "ternary": (reaction("TERNARY_CHEMICAL_ACTIVATION", **LIMITS), TROE / M),
    "jpl19": (
        reaction("TERNARY_CHEMICAL_ACTIVATION_JPL19", **LIMITS, kint_A=0.01),
        JPL + 0.01 * (1 - JPL / (0.02 * np.exp(-30 / T))),
    ),
    "tunneling": (reaction("TUNNELING", A=0.1, B=540, C=T**3), 0.1 / np.e),
    "branched": (reaction("BRANCHED_NO_RO2", X=0.1, Y=T, a0=0.2, n=6), 0.1 / np.e),
    "surface": (
        reaction("SURFACE", **{"reaction probability": 0.2}),
        4e-4 * np.pi / (0.1 + 20 / SPEED),
    ),
    "photolysis": (reaction("PHOTOLYSIS", **{"scaling factor": 2}), 0.02),
    "loss": (reaction("FIRST_ORDER_LOSS"), 0.02),
    "user": (reaction("USER_DEFINED"), 0.03),
    "emission": (reaction("EMISSION", ()), 0),
}
INPUTS = {"temperature": T, "pressure": P, RADIUS: 1e-6, COUNT: 1e8}
INPUTS |= {"PHOTO.r": 0.01, "LOSS.r": 0.02, "USER.r": 0.03, "EMIS.r": 0.04}


def run(air, **options):
    return air.simulate([0, 10], {x: INPUTS[x] for x in air.inputs}, {"NO": 1.0}, **options)


@pytest.mark.sample(every=3)
@each(case=KINDS)
def test_each_type_against_its_formula(tmp_path, case):
    assert_allclose(run(load(tmp_path, mechanism(case[0])))["NO"][-1], np.exp(-10 * case[1]), 1e-5)


@pytest.mark.sweep
@each(case={k: x for k, x in KINDS.items() if k != "taylor"})  # musica drops its higher terms.
def test_each_type_against_musica(tmp_path, case):
    musica = pytest.importorskip("musica")
    air = load(tmp_path, mechanism(case[0]) | {"version": "1.4.0"})
    parameters = musica.micm.RosenbrockSolverParameters(relative_tolerance=1e-9)
    solver = musica.MICM(config_path=str(tmp_path / "air.json"), solver_parameters=parameters)
    state = solver.create_state(1)
    state.set_conditions([T], [P])
    state.set_user_defined_rate_parameters({x: [INPUTS[x]] for x in air.inputs if "." in x})
    state.set_concentrations({"NO": [1.0]})
    solver.solve(state, 10.0)
    want = [state.get_concentrations()[x][0] for x in air.species]
    assert_allclose(run(air).ys[-1], want, rtol=1e-3)


def test_yaml_keeps_the_name_no_and_reads_every_number(tmp_path):
    content = mechanism(reaction("ARRHENIUS", A=1e-2, Ea=123.0), reaction("TUNNELING", C=1e8))
    text = yaml.safe_dump(content).replace("'NO'", "NO").replace("100000000.0", "1.0e8")
    air = load(tmp_path, text, "air.yaml")
    assert air.species == ("NO", "B", "C") and air.fixed == ("M", "O2", "H2O")
    assert_allclose(air.rate_constants(0, {"temperature": T}), [0, np.exp(1e8 / T**3)])


LIGHT = "time.s,PHOTO.r.s-1,CONC.NO.mol m-3\n0,0.1,2\n4,0.3,\n"


def box(tmp_path, table):
    (tmp_path / "light.csv").write_text(table)
    warmth = {"headers": ["time.s", "ENV.temperature.K"], "rows": [[0, T]]}
    both = {"data": [warmth], "filepaths": ["light.csv"]}
    return load(tmp_path, {"conditions": both, "mechanism": mechanism(reaction("PHOTOLYSIS"))})


@each(
    table={
        "plain": LIGHT,
        "semicolons": LIGHT.replace(",", ";"),
        "tabs": LIGHT.replace(",", "\t"),
        "blank rows": "\n" + LIGHT.replace("\n", "\n  \n,,\n"),
        "spaces": LIGHT.replace(",", " , "),
        "decimal commas": LIGHT.replace(",", ";").replace("0.", "0,"),
        "a title": "\nA day\n" + LIGHT,
        "no unit": LIGHT.replace(".mol m-3", ""),
        "other units": "time.min,PHOTO.r [hr-1],CONC.NO.mol cm-3\n0,360,2e-6\n.0666666666,1080,\n",
        "other cases": LIGHT.replace("time.s", "Time.S").replace("CONC", "conc"),
    }
)
def test_a_music_box_file_gives_the_start_and_the_inputs(tmp_path, table):
    assert_allclose(box(tmp_path, table).simulate([0, 10])["NO"], [2, 2 * np.exp(-2.2)], rtol=1e-5)


@each(
    case={
        "no times": (LIGHT.replace("time.s", "CONC.B"), "row 3.*two values at 0 s"),
        "a time left out": (LIGHT.replace("4,", ","), "row 3, column time.s"),
        "unknown unit": (LIGHT.replace("time.s", "time.week"), "must be one of s,"),
        "unknown column": (LIGHT.replace("CONC", "CON"), "'CON.NO.mol m-3' begins with none"),
        "unknown name": (LIGHT.replace("O.r", "O.q"), "names nothing.*'PHOTO.r'"),
        "empty": ("", "is empty"),
    }
)
def test_a_mistake_in_a_table_of_conditions(tmp_path, case):
    with pytest.raises(ValueError, match=f"light.csv.*{case[1]}"):
        box(tmp_path, case[0])


def test_a_rate_is_zero_before_its_first_row_and_an_amount_is_set_at_its_time(tmp_path):
    run = box(tmp_path, LIGHT.replace("0.1", "") + "6,,5\n7,,1\n").simulate([0, 5, 6.5, 10])
    assert_allclose(run["NO"], [2, 2, 5, 1] * np.exp([0, -0.3, -0.15, -0.9]), rtol=1e-5)


def test_a_start_is_that_of_the_latest_row_in_the_callers_air(tmp_path):
    air = box(tmp_path, "time.s,CONC.NO.ppb\n0,1\n10,5\n")
    assert_allclose(air.start["NO"], 1e-9 * M * 101_325 / P)
    assert_allclose(air.simulate([10, 11], {"pressure": P})["NO"], 5e-9 * M)


def test_a_negative_constant_runs_its_reaction_backwards(tmp_path):
    air = load(tmp_path, mechanism(reaction("ARRHENIUS", A=-0.1)))
    assert_allclose(
        air.simulate([0, 10], {"NO": 1, "B": 5}).ys[-1], [np.e, 5.8 - 0.8 * np.e, 0], 1e-5
    )


VERSION_0 = {
    "camp-data": [
        *({"name": x, "type": "CHEM_SPEC"} for x in ("NO", "B")),
        {
            "name": "made up",
            "type": "MECHANISM",
            "reactions": [
                {
                    "type": "ARRHENIUS",
                    "A": 1e-19,
                    "reactants": {"NO": {"qty": 2}},
                    "products": {"B": {"yield": 0.5}},
                },
                {"type": "EMISSION", "species": "B", "MUSICA name": "source"},
            ],
        },
    ]
}


def test_version_0_has_its_rates_in_molecules(tmp_path):
    left = 1 / (1 + 20 * 1e-19 * 6.02214076e17)
    run = load(tmp_path, VERSION_0).simulate([0, 10], {"EMIS.source": 0.1, "NO": 1})
    assert_allclose(run.ys[-1], [left, 1 + (1 - left) / 4], 1e-5)


PLAIN = json.dumps(mechanism(reaction("ARRHENIUS", A=2.5)), indent=1)


@each(
    case={
        "type": (('"ARRHENIUS"', '"LAMBDA_RATE_CONSTANT"'), "type 'LAMBDA_RATE_CONSTANT'"),
        "key": (('"A": 2.5', '"a0": 2.5'), "ARRHENIUS has no key 'a0'"),
        "key twice": (('"A": 2.5', '"A": 1, "A": 2'), "'A' is given twice"),
        "not a number": (("2.5", '"2,5"'), "'A' must be a finite number"),
        "NaN": (("2.5", "NaN"), "'A' must be a finite number"),
        "species": (('"species name": "B"', '"species name": "Z"'), "'Z' is not in the gas"),
        "version": (("1.0.0", "2.0.0"), "version"),
        "aerosols": (('"phases"', '"aerosol processes": [1], "phases"'), "'aerosol processes'"),
        "cut short": ((PLAIN[-40:], ""), "not valid JSON"),
        "nesting": (("2.5", "[" * 10**5), "nested over 100 deep"),
    }
)
def test_mistakes_name_their_line(tmp_path, case):
    with pytest.raises(ValueError, match=rf"air.json, line \d+.*{case[1]}"):
        load(tmp_path, PLAIN.replace(*case[0]))


def test_aliases_cannot_blow_up_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr("mprk_jax.files.documents.MAX_ITEMS", 10_000)
    lines = ["a0: &a0 [1]", *(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]" for i in range(40))]
    with pytest.raises(ValueError, match="the limit"):
        load(tmp_path, "\n".join(lines), "air.yaml")


NAMES = ["NO", "E", "B2", "C_1"]
LEFT = st.dictionaries(st.sampled_from(NAMES), st.integers(1, 2), min_size=1, max_size=2)
RIGHT = st.dictionaries(st.sampled_from(NAMES), st.sampled_from([0.05, 0.25]), min_size=1)


@settings(max_examples=5)
@given(st.lists(st.tuples(LEFT, RIGHT, st.floats(0.01, 100)), min_size=4, max_size=8))
def test_both_formats_give_the_reaction_network(tmp_path_factory, reactions):
    def spelt(side, gap):
        return " + ".join(f"{x}{gap}{name}" for name, x in side.items())

    folder, start = tmp_path_factory.mktemp("air"), dict.fromkeys(NAMES, 0.5)
    network = mj.ReactionNetwork([f"{spelt(a, ' ')} -> {spelt(b, ' ')}" for a, b, _ in reactions])
    kpp = f"#DEFVAR {' '.join(f'{x} = IGNORE;' for x in NAMES)} #EQUATIONS\n"
    kpp += "".join(f"{spelt(a, '')} = {spelt(b, '')} : {k!r};\n" for a, b, k in reactions)
    listed = [
        reaction("ARRHENIUS", right=b, A=k) | {"reactants": terms(a)} for a, b, k in reactions
    ]
    start = {x: start[x] for x in network.species}
    want = mj.solve(network, mj.Auto(), start, [0, 1], [k for *_, k in reactions])
    for air in (load(folder, kpp, "air.kpp"), load(folder, mechanism(*listed, names=NAMES))):
        got = air.simulate([0, 1], start=start)
        assert (got.ys >= 0).all()
        assert_allclose([got[x] for x in network.species], want.ys.T, rtol=1e-4, atol=1e-12)
