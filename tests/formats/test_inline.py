"""KPP's inline code and WRF-Chem's laws, against values worked out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.formats.test_kpp import load, troe
from tests.models import each


def with_code(folder, rate, **blocks):
    text = (
        f"#DEFVAR A = IGNORE; B = IGNORE;\n#EQUATIONS A = B : {rate};\n#INITVALUES A = 2; B = 5;\n"
    )
    return load(
        folder, text + "".join(f"#INLINE {k}\n{x}\n#ENDINLINE\n" for k, x in blocks.items())
    )


LOOP = "REAL :: w(3) = (/ 1., 2., 4. /)\nK = 0\nDO i = 1, 3\n K = K + w(i) * i\nEND DO"
CHOICE = "IF (TEMP < 200) THEN\n K = 1\nELSE IF (TEMP < 300 .AND. .NOT. TEMP < 0) THEN\n K = 2\n"
ROUTINE = "SUBROUTINE twice(x, y)\n REAL :: x, y\n y = 2 * x\n IF (x > 0) RETURN\n y = 0\nEND"
OWN_LAW = "REAL FUNCTION ARR2(a, b)\n ARR2 = a * EXP(-b / TEMP)\nEND FUNCTION"
IMPLICIT = "FUNCTION f(x)\nIMPLICIT REAL*8 (A-H,O-Z)\nI = x / 2\nf = I\nEND"
IN_C = "double f(double x) { if (x > 0) { return 2 * x; } else return 0; } /* done */"


@each(
    case={
        "loop over an array": ("K", {"F90_RCONST": LOOP}, 17),
        "branches": ("K", {"F90_RCONST": CHOICE + "ELSE\n K = 3\nENDIF"}, 2),
        "whole numbers": ("K", {"F90_RCONST": "K = 7 / 2 + 1 / 2."}, 3.5),
        "in order": ("K", {"F90_RCONST": "K = C(ind_A); L = K\nK = K * C(ind_B) + L"}, 12),
        "subroutine": ("K", {"F90_RATES": ROUTINE, "F90_RCONST": "CALL twice(TEMP, K)"}, 500),
        "own law": ("ARR2(3., 250.)", {"F90_RATES": OWN_LAW}, 3 / np.e),
        "a start": ("C(ind_B)", {"F90_INIT": "C(ind_B) = 3 * C(ind_A)"}, 6),
        "overridden": ("K", {"F90_INIT": "TEMP = 1\nK = 2 * TEMP"}, 500),
        "own sun": ("SUN", {"F90_RATES": "SUBROUTINE Update_SUN()\nSUN = .25\nEND"}, 0.25),
        "implicit": ("f(5.)", {"F90_RATES": IMPLICIT}, 2),
        "macro": ("SQ(1 + K)", {"C_GLOBAL": "#define K (1+2)\n#define SQ(x) ((x)*(x))"}, 16),
        "Fortran 77": ("K", {"F77_RCONST": "C a comment\n      K = 1 +\n     &  2"}, 3),
        "C": ("f(K)", {"C_RATES": IN_C, "C_RCONST": "K = C[ind_A];\nK += TEMP > 0 ? 1 : 9;"}, 6),
        "MATLAB": (
            "K",
            {"MATLAB_RCONST": "K = 2^3; % a comment\nif TEMP > 0\n K = K + 1;\nend"},
            9,
        ),
    }
)
def test_code_is_read_as_formulae(tmp_path, case):
    air = with_code(tmp_path, f"{case[0]} + 0 * TEMP", **case[1])
    assert_allclose(air.rate_constants(0, {"TEMP": 250}), [case[2]], 1e-14)


def test_what_an_absent_routine_sets_is_an_input(tmp_path):
    air = with_code(tmp_path, "KMT01 * J(2) * K", F90_RCONST="CALL constants()\nK = 2 * M")
    with pytest.raises(ValueError, match=r"(?=.*'KMT01')(?=.*'J\(2\)')(?=.*'M')"):
        air.simulate([0, 1])
    assert_allclose(air.rate_constants(0, {"KMT01": 3, "j(2)": 5, "M": 7}), [210])
    assert_allclose(air.rate_constants(0, {"KMT01": 3, "j(2)": 5, "K": 1}), [15])


@each(
    code={
        "input": {"F90_INIT": "READ(10, *) C(ind_A)"},
        "jump": {"F90_RCONST": "K = 1\nGOTO 10\nK = 2\n10 CONTINUE"},
        "bare macro": {"C_RCONST": "#define L 1+2\nK = L * 2;"},
        "hidden": {"C_RCONST": "double L = 1; { double L = 2; } K = L;"},
        "exclusive or": {"C_RCONST": "K = 2 ^ 3;"},
        "placeholder": {"F90_INIT": "K = 0.", "F90_RCONST": "CALL constants()"},
        "saved": {
            "F90_RATES": "FUNCTION f()\nREAL :: n = 0\nn = n + 1\nf = n\nEND",
            "F90_RCONST": "K = f()",
        },
        "endless": {"F90_RCONST": "K = 0\nDO i = 1, 1000000000\nK = K + i\nENDDO"},
        "deep": {"F90_RCONST": "IF (TEMP > 0) THEN\n" * 99 + "K = 1\n" + "ENDIF\n" * 99},
    }
)
def test_code_that_cannot_be_followed_is_refused_with_its_line(tmp_path, code):
    with pytest.raises(ValueError, match=r"air.def, line \d"):
        with_code(tmp_path, "K", **code).rate_constants(0, {"TEMP": 1})


T, AIR, E = 250, 2e19, np.exp(-100 / 250)
FALLING = troe(1e-30 * 1.2**2 * AIR, 1e-11 * 1.2**0.5, 0.6)


@each(
    case={
        "ARR2": ("ARR2(2., 100., TEMP)", 2 * E),
        "ARR": ("ARR(2., 100., -2., TEMP)", 2 * E * 1.44),
        "TROE": ("TROE(1e-30, 2., 1e-11, .5, TEMP, C_M)", FALLING),
        "TROEE": ("TROEE(3., 100., 1e-30, 2., 1e-11, .5, TEMP, C_M)", 3 * E * FALLING),
        "THERMAL_T2": ("THERMAL_T2(2., 100., TEMP)", 2 * E * T**2),
    }
)
def test_the_laws_of_wrf_chem(tmp_path, case):
    air = with_code(tmp_path, f"{case[0]} + 0 * C_M")
    assert_allclose(air.rate_constants(0, {"TEMP": T, "C_M": AIR}), [case[1]], 1e-13)
