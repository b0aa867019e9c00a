"""KPP's language. The mechanisms here are made up."""

import contextlib
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mprk_jax as mj
from tests.models import each

TEXT = """#INCLUDE atoms.kpp
#LANGUAGE Fortran90 { a comment; A = B : 1; }
#DEFVAR A = IGNORE; B = 2C + O; Unused = IGNORE;
  PROD2 = IGNORE; // and; another
#DEFFIX M = IGNORE;
#EQUATIONS
<R1> a + hv = .5B + 0.25 prod2 + PROD : 1.d-4 * SUN ;
     B + M
       = 2A + M : ARR_ab(3.0e-24_dp, - 50.) ;
#INITVALUES A = 2.; ALL_SPEC = 1e-3; CFACTOR = 1.0D10; M = 2.5E9;
#INLINE F90_INIT
  TEMP = 270 ! { never run // ;
#ENDINLINE
"""


def load(folder, text=TEXT, **options):
    (folder / "air.def").write_bytes(text if isinstance(text, bytes) else text.encode())
    return mj.chemistry.load(folder / "air.def", **options)


def with_rate(folder, rate, **options):
    text = (
        f"#DEFVAR A = IGNORE;\n#EQUATIONS\nA = PROD : {rate};\n#INITVALUES A = 1; CFACTOR = 2e13;"
    )
    return load(folder, text, **options)


def test_what_is_read(tmp_path):
    air = load(tmp_path)
    assert (air.species, air.fixed, len(air.reactions)) == (("A", "B", "PROD2"), ("M",), 2)
    assert air.start == {"A": 2e10, "B": 1e7, "PROD2": 1e7, "M": 2.5e19}
    assert air.inputs["TEMP"] == 270 and air.inputs["SUN"](43_200.0) == 1
    assert air.system.stoichiometry.tolist() == [[-1, 2], [0.5, -1], [0.25, 0]]
    with pytest.raises(ValueError, match=r"line 8: there is no value for 'TEMP'.*inputs="):
        load(tmp_path, TEXT.partition("#INLINE")[0]).simulate([0, 1])


def test_ten_days_of_sun_and_warmth_against_scipy(tmp_path):
    def warmth(t, xp=jnp):
        return 280 + 10 * xp.sin(t / 86_400 * math.tau)

    def slope(t, y):
        x = (t / 3600 % 24 - 12) / 7.5
        light = 1e-4 * (1 + np.cos(np.pi * x**2)) / 2 * (abs(x) < 1) * y[0]
        dark = 3e-24 * np.exp(50 / warmth(t, np)) * 2.5e19 * y[1]
        return [2 * dark - light, light / 2 - dark, light / 4]

    ts = np.array([0, 40_000, 864_000])
    want = scipy.integrate.solve_ivp(
        slope, ts[::2], [2e10, 1e7, 1e7], t_eval=ts, rtol=1e-9, max_step=900
    )
    run = load(tmp_path).simulate(ts, {"temp": warmth})
    assert_allclose(run.ys, want.y.T, rtol=1e-4)
    assert list(run.to_dataframe().columns) == ["A", "B", "PROD2"]


def test_derivatives_in_inputs_starts_and_rate_constants(tmp_path):
    air = load(tmp_path)

    def left(temperature, start, factors):
        given = {"TEMP": temperature, "SUN": 0}, {"B": start[0], "M": start[1]}
        return jnp.log(air.simulate([0, 1e4], *given, factors=factors)["B"][-1])

    temperatures, start = np.array([250.0, 300]), np.array([4.0, 2e19])
    slopes = jax.jit(jax.vmap(jax.grad(left, (0, 1, 2)), (0, None, None)))(
        temperatures, start, np.ones(2)
    )
    loss = 0.6 * np.exp(50 / temperatures)
    assert_allclose(slopes[0], loss * 50 / temperatures**2, rtol=1e-4)
    assert_allclose(slopes[1] * start, np.c_[[1, 1], -loss], rtol=1e-4)
    assert_allclose(slopes[2], np.c_[[0, 0], -loss], rtol=1e-4, atol=1e-12)


def test_the_system_takes_inputs_or_rate_constants(tmp_path):
    air, inputs = load(tmp_path), {"TEMP": 290.0, "SUN": 1.0}
    want = air.simulate([0, 1e4], inputs).ys
    for args in (inputs, air.rate_constants(0, inputs), air.arguments(inputs)):
        y0 = {x: air.start[x] for x in air.species}
        assert_allclose(mj.solve(air.system, mj.Auto(), y0, [0, 1e4], args).ys, want, rtol=1e-12)


def troe(low, high, centre, width=1):
    return low / (1 + low / high) * centre ** (1 / (1 + (np.log10(low / high) / width) ** 2))


T, AIR, E = 250, 2e19, np.exp(-100 / 250)
THIRD = 1e-30 * 1.2**2 * AIR, 1e-11 * 1.2**0.5, 0.45


@each(
    case={
        "fortran": ("2.5D-3*DEXP(-100._dp/temp)*(TEMP/300.)**(-2)", 2.5e-3 * E * 1.44),
        "c": ("(double)2.5e-3f*exp(-100/TEMP)*pow(TEMP/300.0, -2)", 2.5e-3 * E * 1.44),
        "doubles": ("2.59e-54 * 1/2 * REAL(3, dp)", 2.59e-54 * 1.5),
        "continued": ("1 + &\n ALOG10(100.) + MAX(1, CFACTOR / 1e13) + time", 12),
        "ARR_abc": ("ARR_abc(2., 100., -2.)", 2 * E * 1.44),
        "ARR_ac": ("ARR_ac(2., -2.)", 2.88),
        "EP2": ("EP2(1., 100., 2., 0., 1e-19, -100.)", E + 2 / E / (1 + 1 / E)),
        "EP3": ("EP3(1., 100., 1e-19, 0.)", E + 2),
        "FALL": ("FALL(1e-30, 0., -2., 1e-11, 0., -.5, .45)", troe(*THIRD)),
        "JPL": ("k_3rd(TEMP, 2e19, 1e-30, 2, 1e-11, .5, .45)", troe(*THIRD)),
        "IUPAC": (
            "k3rd_iupac(2e19, 1e-30, 2, 1e-11, .5, .45)",
            troe(*THIRD, 0.75 - 1.27 * np.log10(0.45)),
        ),
        "supplied": ("J(2) * own(TEMP, 5)", 30 * 50),
    }
)
def test_rate_laws(tmp_path, case):
    air = with_rate(tmp_path, case[0], functions={"J": [10, 20, 30].__getitem__, "OWN": jnp.divide})
    assert_allclose(air.rate_constants(7, {"TEMP": T}), [case[1]], rtol=1e-13)


def test_the_sum_of_peroxy_radicals_follows_the_state(tmp_path):
    text = """#DEFVAR P = IGNORE; Q = IGNORE;
    #INLINE F90_RCONST
      ! RO2 = C(ind_P)
      RO2 = C(ind_P) + & ! the first
          C(ind_Q)
      CALL constants()
    #ENDINLINE
    #EQUATIONS P = PROD : half(K) * RO2; Q = PROD : half(K * RO2);
    #INITVALUES P = 1; Q = 3;"""
    air = load(tmp_path, text, functions={"half": lambda x: x / 2})
    assert air.inputs == {"K": None}
    assert_allclose(air.simulate([0, 1], {"K": 2}).ys[-1], [0.2, 0.6], rtol=1e-5)
    scaled = load(
        tmp_path, text.replace("CALL constants()", "RO2 = 2 * RO2"), functions={"half": abs}
    )
    assert_allclose(scaled.rate_constants(0, {"K": 2}), [16, 16])


def test_a_product_after_a_minus_is_used_up_without_entering_the_rate(tmp_path):
    text = (
        "#DEFVAR A = IGNORE; B = IGNORE; #EQUATIONS A = PROD - 0.5 B : 1; #INITVALUES ALL_SPEC = 2;"
    )
    assert_allclose(load(tmp_path, text).simulate([0, 1]).ys[-1], [2 / np.e, 1 + 1 / np.e], 1e-5)


def test_includes_beside_the_file_and_under_kpp_home(tmp_path, monkeypatch):
    declarations, _, rest = TEXT.partition("#EQUATIONS")
    (tmp_path / "kpp/models").mkdir(parents=True)
    (tmp_path / "kpp/models/mine.def").write_text(declarations)
    (tmp_path / "rest").write_text(rest)
    monkeypatch.setenv("KPP_HOME", str(tmp_path / "kpp"))
    assert (
        load(tmp_path, "#MODEL mine\n#EQUATIONS\n#include rest {!}").start == load(tmp_path).start
    )


@each(
    data={
        "windows": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        "old mac": TEXT.replace("\n", "\r").encode(),
        "utf-16": TEXT.encode("utf-16"),
        "latin-1": TEXT.replace("comment", "µ°").encode("latin-1"),
        "lower case": TEXT.replace("#DEFVAR", "#defvar").replace(" ", "\t").encode(),
    }
)
def test_files_as_people_save_them(tmp_path, data):
    air, plain = load(tmp_path, data), load(tmp_path)
    assert (air.reactions, air.start) == (plain.reactions, plain.start)


@each(
    case={
        "species": (("2A + M", "2Z + M"), "line 8: the species 'Z'"),
        "function": (("ARR_ab", "GCARR"), "line 8: the function 'GCARR'.*functions="),
        "arguments": (("ARR_ab", "ARR_abc"), "line 8: `ARR_abc` takes 3"),
        "include": (("atoms.kpp", "gone.spc"), "line 1: the included file 'gone.spc'"),
        "loop": (("atoms.kpp", "air.def"), "line 1: .*loop of includes"),
        "negative": (("1.d-4 * SUN", "-1.d-4"), "line 7: the rate constant .* is -0.0001"),
        "infinite": (("1.d-4 * SUN", "1/0."), "line 7: the rate constant .* is inf"),
        "semicolon": (("SUN ;", "SUN"), "line 7: .*`;` missing"),
        "cut short": ((TEXT[TEXT.index(" : ARR") :], ""), "line 8: .*cut short"),
        "comment": (("B : 1; }", "B : 1;"), "line 2: this { has no partner"),
        "inline": (("#ENDINLINE", ""), "line 11: .*no #ENDINLINE"),
        "command": (("#LANGUAGE", "#LUMP"), "line 2: #LUMP"),
        "twice": (("Unused", "b"), "line 3: .*declared twice"),
        "order": (("B + M\n", "0.5 B + M\n"), "line 8: .*no order"),
        "high order": (("B + M\n", "999999999 B\n"), "line 8: .*limit of 8"),
        "start": (("A = 2.", "A = -2."), "line 10: A must be"),
        "nesting": (("SUN", "(" * 999 + "1" + ")" * 999), "line 7: .*nested too deeply"),
    }
)
def test_mistakes_name_their_line(tmp_path, case):
    with pytest.raises(ValueError, match=f"air.def, {case[1]}"):
        load(tmp_path, TEXT.replace(*case[0]))


@each(inputs={"at once": {"K": -1.0}, "later": {"K": lambda t: 5 - t}, "NaN": {"K": math.nan}})
def test_an_input_that_spoils_a_rate_constant(tmp_path, inputs):
    with pytest.raises(ValueError, match="line 3: the rate constant of `A = PROD`"):
        with_rate(tmp_path, "K").simulate([0, 10], inputs)


def test_unknown_names_are_refused(tmp_path):
    with pytest.raises(ValueError, match="Did you mean 'TEMP'"):
        load(tmp_path).simulate([0, 1], {"TEMPS": 1})
    with pytest.raises(ValueError, match="`start` has 'Z'"):
        load(tmp_path).simulate([0, 1], {"TEMP": 1}, {"Z": 1})


WORDS = [
    *"{}();:=+-*/<>#&,.[]\n\0é٣",
    "#INLINE",
    "#ENDINLINE",
    "#SETFIX ",
    "#INCLUDE ",
    "#EQUATIONS",
]
WORDS += [
    "1e999",
    "C(ind_A)",
    "RCONST(1)",
    "ARR(",
    "**",
    "CFACTOR",
    " ALL_SPEC",
    "F90_RCONST",
    "max()",
]
EDITS = st.tuples(
    st.integers(0, len(TEXT)), st.integers(0, 12), st.sampled_from(WORDS) | st.text(max_size=3)
)


@settings(max_examples=1500)
@given(st.lists(EDITS, min_size=1, max_size=4))
def test_the_parser_raises_nothing_but_value_errors(tmp_path_factory, edits):
    text = TEXT
    for place, cut, word in edits:
        text = text[:place] + word + text[place + cut :]
    with contextlib.suppress(ValueError):
        air = load(tmp_path_factory.getbasetemp(), text)
        assert air.system.stoichiometry.shape[0] == len(air.species) > 0


@pytest.mark.parametrize("options", [{}, {"dt": 0.25}], ids=["adaptive", "fixed"])
def test_a_product_after_a_minus_never_limits_its_reaction(tmp_path, options):
    text = """#DEFVAR A = IGNORE; B = IGNORE; P = IGNORE;
    #EQUATIONS A = B - 0.5 P : 1; #INITVALUES A = 1; P = 0.2;"""
    ts = np.array([0, 0.3, 0.6, 2])
    with pytest.warns(mj.OverdrawnWarning, match="P"):
        run = load(tmp_path, text).simulate(ts, **options)
    assert_allclose(run["B"], 1 - np.exp(-ts), atol=1e-5)
    assert_allclose(run["A"] + run["B"], 1, rtol=1e-14)
    assert_allclose(run["P"], np.maximum(0.2 - run["B"] / 2, 0), atol=1e-14)


def test_a_function_that_is_given_is_read_at_each_call(tmp_path):
    text = "#DEFVAR A = IGNORE; B = IGNORE; #EQUATIONS A = B : J(1.0); #INITVALUES A = 1;"
    scale = [1.0]
    air = load(tmp_path, text, functions={"J": lambda x: scale[0] * x})
    for scale[0] in (1.0, 2.0):
        assert_allclose(air.simulate([0, 1])["A"][-1], np.exp(-scale[0]), rtol=1e-5)
