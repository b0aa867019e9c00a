"""The rate laws that KPP and WRF-Chem build in.

KPP 2 and 3 define theirs in util/UserRateLaws.f90, and WRF-Chem in WRFUserRateLaws.f90. Where both
have a name, WRF-Chem's takes the temperature and the air as further arguments.
"""

import re
from collections.abc import Callable

from mprk_jax.formats.kinetics import arrhenius, falloff
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import ONE, ZERO, Expression, number
from mprk_jax.formulae.infix import law
from mprk_jax.formulae.operations import Supplied

Law = Callable[..., Expression]

WRF_CONSTANTS = """
INTEGER, PARAMETER :: vbs_alk4 = 1, vbs_alk5 = 2, vbs_ole1 = 3, vbs_ole2 = 4, vbs_aro1 = 5
INTEGER, PARAMETER :: vbs_aro2 = 6, vbs_isop = 7, vbs_sesq = 8, vbs_terp = 9
INTEGER, PARAMETER :: vbs_c1 = 1, vbs_c10 = 2, vbs_c100 = 3, vbs_c1000 = 4
"""
"""The places of precursors and of bins in its volatility basis set."""

WRF_AEROSOL = """
REAL :: aer_srf_area(3), aer_diam(3)
CALL aero_surfarea(aer_srf_area, aer_diam, rh, TEMP, aer_so4, aer_oc2, aer_bc2)
"""
"""What WRF-Chem does before the rates of a mechanism that holds this routine."""

WRF_FIXED = {"M": "C_M", "H2O": "C_H2O", "O2": "0.209 * C_M", "N2": "0.79 * C_M"}
"""The fixed species that it sets from its inputs."""


def _arr(t: Expression, a: Expression, b: Expression, c: Expression = ZERO) -> Expression:
    return arrhenius(a, ZERO if b.value == 0 else -b / t, t / number(300), c)


def _ep2(t: Expression, air: Expression, *x: Expression) -> Expression:
    k0, k2, k3 = (_arr(t, *x[i : i + 2]) for i in (0, 2, 4))
    return k0 + k3 * air / (ONE + k3 * air / k2)


def _ep3(t: Expression, air: Expression, *x: Expression) -> Expression:
    return _arr(t, *x[:2]) + _arr(t, *x[2:]) * air


def _fall(t: Expression, air: Expression, *x: Expression) -> Expression:
    width = x[7] * x[7] if x[7:] else ONE
    return falloff(_arr(t, *x[:3]) * air, _arr(t, *x[3:6]), x[6], width)


def _third(t: Expression, air: Expression, *x: Expression, iupac: bool = False) -> Expression:
    centre = x[4] if x[4:] else number(0.6)
    return falloff(
        law("low * (300 / t) ^ n * m", low=x[0], t=t, n=x[1], m=air),
        law("high * (300 / t) ^ k", high=x[2], t=t, k=x[3]),
        centre,
        law("(0.75 - 1.27 * log10(centre)) ^ 2", centre=centre) if iupac else ONE,
    )


_KPP: dict[tuple[str, int], Law] = {
    **dict.fromkeys((("arr", 3), ("arr_abc", 3), ("arr_ab", 2)), lambda t, _, *x: _arr(t, *x)),
    ("arr_ac", 2): lambda t, _, a, c: _arr(t, a, ZERO, c),
    ("arr2", 2): lambda t, _, a, b: _arr(t, a, -b),
    ("ep2", 6): _ep2,
    ("ep3", 4): _ep3,
    ("fall", 7): _fall,
    ("k3rd_jpl", 6): lambda t, _, *x: _third(t, *x),
    ("k3rd_iupac", 6): lambda t, _, *x: _third(t, *x, iupac=True),
}
"""By name and count of arguments, before which each takes `TEMP` and the air of `CFACTOR`."""

_WHOLE: dict[tuple[str, int], Law] = {
    ("k_3rd", 7): _third,
    ("k_3rd_iupac", 7): lambda *x: _third(*x, iupac=True),
    ("k_arr", 3): lambda k, b, t: law("k * exp(b * (1 / t - 3.354e-3))", k=k, b=b, t=t),
    **dict.fromkeys((("arr", 4), ("arr2", 3)), lambda *x: _arr(x[-1], *x[:-1])),
    ("ep2", 8): lambda *x: _ep2(*x[-2:], *x[:-2]),
    ("ep3", 6): lambda *x: _ep3(*x[-2:], *x[:-2]),
    **dict.fromkeys((("fall", 9), ("f2", 10)), lambda *x: _fall(*x[-2:], *x[:-2])),
    ("troe", 6): lambda *x: _third(*x[-2:], *x[:-2]),
    ("troee", 8): lambda *x: _arr(x[-2], *x[:2]) * _third(*x[-2:], *x[2:-2]),
    ("thermal_t2", 3): lambda c, d, t: t * t * _arr(t, c, d),
}
"""Those that read nothing but their arguments."""


def find(name: str, count: int, read: Callable[[str], Expression]) -> Law | None:
    key = re.sub("_[ds]p$", "", name.lower()), count
    if key in _KPP:
        return lambda *x: _KPP[key](read("TEMP"), number(1e6) * read("CFACTOR"), *x)
    if key not in _WHOLE and (counts := [n for x, n in (*_KPP, *_WHOLE) if x == key[0]]):
        raise ValueError(
            f"`{name}` takes {' or '.join(map(str, counts))} arguments, but has {count}."
        )
    return _WHOLE.get(key)


def supplied(function: Supplied, x: list[Expression]) -> Expression:
    """A whole number that is written in the call is passed as an `int`, as it may be an index."""
    if x and any(y.operation != "number" for y in x):
        return ex.apply(function, *x)
    given = [int(y.value) if abs(y.value) < 2**31 and y.value % 1 == 0 else y.value for y in x]
    return ex.apply(Supplied(function, lambda _: function.function(*given)), ex.ZERO)
