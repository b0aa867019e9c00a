"""The rate constants of MUSICA's reaction types, as MICM computes them, in mol, m, s, K and Pa."""

import math
from collections.abc import Callable
from typing import NamedTuple

from mprk_jax.formats.kinetics import arrhenius, falloff
from mprk_jax.formulae.expression import ONE, ZERO, Expression, apply, number, symbol
from mprk_jax.formulae.infix import law

BOLTZMANN, AVOGADRO = 1.380649e-23, 6.02214076e23
GAS = number(BOLTZMANN * AVOGADRO)

TEMPERATURE, PRESSURE = symbol("temperature"), symbol("pressure")
AIR = PRESSURE / (GAS * TEMPERATURE)

Values = dict[str, Expression]


class Kind(NamedTuple):
    """The numbers that a reaction of this type may give, with their defaults, and its constant."""

    defaults: dict[str, float]
    constant: Callable[[Values, str], Expression]
    """Of those numbers and of the reaction's name."""


def _defaults(*prefixes: str) -> dict[str, float]:
    usual = {"A": 1.0, "B": 0.0, "C": 0.0, "D": 300.0}
    return {prefix + key: x for prefix in prefixes for key, x in usual.items()}


def _arr(x: Values, prefix: str = "") -> Expression:
    a, b, c, d = (x[prefix + key] for key in "ABCD")
    return arrhenius(a, ZERO if c.value == 0 else c / TEMPERATURE, TEMPERATURE / d, b)


def _arrhenius(x: Values, name: str) -> Expression:
    x = x | {"C": x["C"] - x["Ea"] / number(BOLTZMANN)}
    return _arr(x) * (ONE if x["E"].value == 0 else ONE + x["E"] * PRESSURE)


def _troe(x: Values, name: str) -> Expression:
    return falloff(_arr(x, "k0_") * AIR, _arr(x, "kinf_"), x["Fc"], x["N"])


def _jpl19(x: Values, name: str) -> Expression:
    """`abs` changes nothing, but shows that the constant is not negative."""
    troe = _troe(x, name)
    rest = ONE - troe / _arr(x, "kinf_")
    return troe + _arr(x, "kint_") * (apply("abs", rest) if x["Fc"].value <= 1 else rest)


def _scaled(prefix: str) -> Kind:
    return Kind({"scaling factor": 1}, lambda x, name: x["scaling factor"] * symbol(prefix + name))


def _surface(x: Values, name: str) -> Expression:
    radius = symbol(f"SURF.{name}.effective radius [m]")
    count = symbol(f"SURF.{name}.particle number concentration [# m-3]")
    speed = law(
        "sqrt(8 * R * T / (pi * W))", R=GAS, T=TEMPERATURE, pi=number(math.pi), W=x["weight"]
    )
    uptake = radius / x["diffusion"] + number(4) / (speed * x["reaction probability"])
    return number(4 * math.pi) * radius * radius * count / uptake


def branching(x: Values) -> tuple[Expression, Expression]:
    """The shares of the alkoxy and the nitrate products, after Wennberg and others (2018)."""

    def weight(temperature: Expression, molecules: Expression) -> Expression:
        low = law("2e-22 * exp(n) * m", n=x["n"], m=molecules)
        return falloff(low, law("0.43 * (T / 298) ^ -8", T=temperature), number(0.41), ONE)

    nitrate = x["a0"] * weight(TEMPERATURE, AIR * number(AVOGADRO * 1e-6))
    alkoxy = (ONE - x["a0"]) * weight(number(293), number(2.45e19))
    return alkoxy / (alkoxy + nitrate), nitrate / (alkoxy + nitrate)


_ARRHENIUS = _defaults("") | {"E": 0, "Ea": 0}
_TROE = _defaults("k0_", "kinf_") | {"Fc": 0.6, "N": 1}
_JPL19 = _TROE | _defaults("kint_") | dict.fromkeys(("k0_D", "kinf_D", "kint_D"), 298.0)

KINDS = {
    "ARRHENIUS": Kind(_ARRHENIUS, _arrhenius),
    "TAYLOR_SERIES": Kind(_ARRHENIUS, lambda x, name: _arrhenius(x, name) * x["series"]),
    "TROE": Kind(_TROE, _troe),
    "TERNARY_CHEMICAL_ACTIVATION": Kind(_TROE, lambda x, name: _troe(x, name) / AIR),
    "TERNARY_CHEMICAL_ACTIVATION_JPL19": Kind(_JPL19, _jpl19),
    "TUNNELING": Kind(
        {"A": 1, "B": 0, "C": 0}, lambda x, _: law("A * exp(C / T^3 - B / T)", T=TEMPERATURE, **x)
    ),
    "BRANCHED_NO_RO2": Kind(
        dict.fromkeys(("X", "Y", "a0", "n"), math.nan),
        lambda x, _: law("X * exp(-Y / T)", T=TEMPERATURE, **x),
    ),
    "SURFACE": Kind({"reaction probability": 1}, _surface),
    "PHOTOLYSIS": _scaled("PHOTO."),
    "EMISSION": _scaled("EMIS."),
    "FIRST_ORDER_LOSS": _scaled("LOSS."),
    "USER_DEFINED": _scaled("USER."),
}
"""A default of NaN is none."""
