"""KPP's rate expressions, in Fortran's and C's spellings, and its standard rate laws.

The laws are those that KPP 2 and 3 define in util/UserRateLaws.f90 and util/UpdateSun.f90.
"""

import math
import re
from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jaxtyping import ArrayLike

from mprk_jax.chemistry.description import Place, arrhenius, falloff, law
from mprk_jax.core.types import Scalar
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae import infix
from mprk_jax.formulae.expression import ONE, ZERO, Expression, number, symbol
from mprk_jax.formulae.operations import Supplied

Functions = Mapping[str, Callable[..., ArrayLike]]

TEMP = symbol("TEMP")
NOON, HALF_DAY = 12.0, 7.5
"""In hours: KPP's sun rises at 4:30 and sets at 19:30."""

_LITERAL = re.compile(
    r"(?<![\w.])(\d++\.?\d*+|\.\d++)(?:[ed]([-+]?\d++))?(?:_\w++|[fl]\b)?", re.ASCII | re.IGNORECASE
)
_CAST = re.compile(r"\(\s*(double|float)\s*\)|(?<!&)&(?!&)|,\s*(kind\s*=\s*)?[ds]p\s*(?=\))", re.I)
_INTRINSIC = re.compile(r"(?:[da]|f(?=abs|max|min))?(exp|log|log10|sqrt|abs|pow|max|min)[1f]?")
_IDENTITIES = "dble", "real", "float", "sngl"


def sun(t: Scalar) -> Scalar:
    """KPP's daylight, from 0 at night to 1 at noon, at `t` seconds after a midnight."""
    x = (t % 86_400 / 3600 - NOON) / HALF_DAY
    return jnp.where(abs(x) < 1, jnp.cos(math.pi / 2 * x**2) ** 2, 0)


def _arr(a: Expression, b: Expression, c: Expression = ZERO) -> Expression:
    return arrhenius(a, ZERO if b.value == 0 else -b / TEMP, TEMP / number(300), c)


def _laws(air: Expression) -> dict[str, Callable[..., Expression]]:
    def ep2(k0: Expression, k2: Expression, k3: Expression) -> Expression:
        return k0 + k3 * air / (ONE + k3 * air / k2)

    def third(iupac: bool) -> Callable[..., Expression]:
        return lambda t, m, low, n, high, k, centre: falloff(
            law("low * (300 / t) ^ n * m", low=low, t=t, n=n, m=m),
            law("high * (300 / t) ^ k", high=high, t=t, k=k),
            centre,
            law("(0.75 - 1.27 * log10(centre)) ^ 2", centre=centre) if iupac else ONE,
        )

    return {
        **dict.fromkeys(("arr", "arr_abc"), lambda a, b, c: _arr(a, b, c)),
        "arr_ab": lambda a, b: _arr(a, b),
        "arr_ac": lambda a, c: _arr(a, ZERO, c),
        "arr2": lambda a, b: _arr(a, -b),
        "ep2": lambda a, b, c, d, e, f: ep2(_arr(a, b), _arr(c, d), _arr(e, f)),
        "ep3": lambda a, b, c, d: _arr(a, b) + _arr(c, d) * air,
        "fall": lambda a, b, c, d, e, f, g: falloff(_arr(a, b, c) * air, _arr(d, e, f), g, ONE),
        "k_3rd": third(False),
        "k_3rd_iupac": third(True),
        "k3rd_jpl": lambda m, a, b, c, d, e: third(False)(TEMP, m, a, b, c, d, e),
        "k3rd_iupac": lambda m, a, b, c, d, e: third(True)(TEMP, m, a, b, c, d, e),
        "k_arr": lambda k, b, t: law("k * exp(b * (1 / t - 3.354e-3))", k=k, b=b, t=t),
        **dict.fromkeys(_IDENTITIES, lambda x: x),
        **dict.fromkeys(("mod", "fmod"), lambda a, b: ex.apply("fmod", a, b)),
    }


def _supplied(function: Supplied, x: list[Expression]) -> Expression:
    """A whole number that is written in the call is passed as an `int`, as it may be an index."""
    if any(y.operation != "number" for y in x):
        return ex.apply(function, *x)
    given = [int(y.value) if abs(y.value) < 2**31 and y.value % 1 == 0 else y.value for y in x]
    return ex.apply(Supplied(function, lambda _: function.function(*given)), ex.ZERO)


class Rates:
    """Reads the expressions of one mechanism, whose names ignore case.

    Attributes:
        known: the meaning of each name that is no input, in capitals.
        constants: those of the reactions so far, which `RCONST(n)` reads.
    """

    def __init__(self, functions: Functions, species: Callable[[str], Expression]) -> None:
        self.known: dict[str, Expression] = {"TIME": ex.TIME, "CFACTOR": ONE}
        self.constants: list[Expression] = []
        self._inputs = {name: symbol(name) for name in ("TEMP", "SUN", "PI")}
        self._supplied = {name.lower(): Supplied(name, x) for name, x in functions.items()}
        self._species = species

    def parse(self, text: str, place: Place) -> Expression:
        text = _LITERAL.sub(lambda x: x[1] + (f"e{x[2]}" if x[2] else ""), _CAST.sub(" ", text))
        text = re.sub(r"(?i)\bRCONST\s*\[", "RCONST(1+", text).replace("[", "(").replace("]", ")")
        try:
            formula = infix.parse(text.strip(), self._call)
        except ValueError as error:
            raise place.mistake(str(error)) from None
        names = (name for name in ex.ids([formula]) if not name.startswith("["))
        return ex.as_number(ex.replace([formula], {symbol(x): self._meaning(x) for x in names})[0])

    def _meaning(self, name: str) -> Expression:
        return self.known.get(name.upper()) or self._inputs.setdefault(name.upper(), symbol(name))

    def _call(self, name: str, x: list[Expression]) -> Expression | None:
        key, first = name.lower(), x[0].value if len(x) == 1 else None
        if key in self._supplied:
            return _supplied(self._supplied[key], x)
        if key in ("c", "var", "fix") and re.match(r"(?i)indf?_", str(first)):
            return self._species(str(first).partition("_")[2])
        if key == "rconst" and first in range(1, len(self.constants) + 1):
            return self.constants[int(first or 0) - 1]
        if (plain := _INTRINSIC.fullmatch(key)) and plain[1] != key:
            return infix.called(plain[1], x, f"call of {name}")
        if build := _laws(number(1e6) * self.known["CFACTOR"]).get(re.sub("_[ds]p$", "", key)):
            if len(x) != (count := build.__code__.co_argcount):
                raise ValueError(f"`{name}` takes {count} arguments, but has {len(x)}.")
            return build(*x)
        if not infix.is_function(name):
            raise ValueError(
                f"the function {name!r} is not one of KPP's own, and inline code is never run. "
                f"Supply it, as in `load(path, functions={{{name!r}: f}})`."
            )
        return None
