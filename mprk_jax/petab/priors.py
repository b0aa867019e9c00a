"""The priors of the parameter table, in either format."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, Float

from mprk_jax.core.types import Scalar
from mprk_jax.fitting.densities import SCALES, log_stretch, on_scale, surprise
from mprk_jax.petab.tables import Cell, Row

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

Scores = Float[Array, " priors"]

FLATTEST = 1e-6
"""The least curvature that a fit ascribes to a prior."""

_FORMAT_1 = {
    "uniform": ("uniform", "lin"),
    "normal": ("norm", "lin"),
    "laplace": ("laplace", "lin"),
    "logNormal": ("norm", "log"),
    "logLaplace": ("laplace", "log"),
    "parameterScaleUniform": ("uniform", None),
    "parameterScaleNormal": ("norm", None),
    "parameterScaleLaplace": ("laplace", None),
}
_FORMAT_2 = {
    **{name: _FORMAT_1[name] for name in ("uniform", "normal", "laplace")},
    **{f"log-{name}": (_FORMAT_1[name][0], "log") for name in ("uniform", "normal", "laplace")},
    **{name: (name, "lin") for name in ("cauchy", "gamma", "rayleigh")},
    **dict.fromkeys(("chisquare", "exponential"), ("gamma", "lin")),
}


class Prior(NamedTuple):
    """A standard distribution, by its name in SciPy, of (x on the `scale` - `centre`) / `width`."""

    family: str
    scale: float
    centre: float
    width: float
    stretched: bool = True
    """Whether its density is in the parameter itself, and not on the scale."""
    shape: float = 1.0
    mass: float = 1.0
    """The part of it that is kept, where it is cut off at the bounds."""

    def linear(self, x: float | np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(x * self.scale) if self.scale else x)

    @property
    def support(self) -> tuple[float, float]:
        is_bounded = self.family in ("uniform", "gamma", "rayleigh")
        high = self.centre + self.width if self.family == "uniform" else math.inf
        low, high = self.linear(np.array([self.centre if is_bounded else -math.inf, high]))
        return float(low), float(high)

    def _tail(self, lower: float, upper: float) -> tuple[float, float, Callable[..., np.ndarray]]:
        """The bounds as probabilities, counted from the nearer end, and the way back."""
        import scipy.stats  # It takes a second to import.

        shape = [self.shape] * (self.family == "gamma")
        law: rv_frozen = getattr(scipy.stats, self.family)(*shape, self.centre, self.width)
        with np.errstate(divide="ignore"):
            ends = np.maximum([lower, upper], 0 if self.scale else -np.inf)
            ends = np.asarray(on_scale(ends, np.array(self.scale), np))
        forth, back = (law.cdf, law.ppf) if ends[0] < law.median() else (law.sf, law.isf)
        return forth(ends[0]), forth(ends[1]), back

    def cut_off(self, lower: float, upper: float) -> "Prior":
        """With a density that sums to 1 between the bounds."""
        if lower == upper or (lower <= self.support[0] and upper >= self.support[1]):
            return self
        low, high, _ = self._tail(lower, upper)
        return self._replace(mass=abs(high - low))

    def quantiles(self, shares: np.ndarray, lower: float, upper: float) -> np.ndarray:
        """Those of the distribution cut off at the bounds."""
        low, high, back = self._tail(lower, upper)
        return np.clip(self.linear(back(low + shares * (high - low))), lower, upper)


def of_format_1(row: Row, use: str, own_scale: str) -> Prior | None:
    """The "objective" or the "initialization" prior."""
    kind = row.cell(f"{use}PriorType").choice(_FORMAT_1, "parameterScaleUniform")
    cell, (family, scale) = row.cell(f"{use}PriorParameters"), _FORMAT_1[kind]
    if cell.blank and kind == "parameterScaleUniform":
        return None
    first, second = _numbers(row, cell, kind, family)
    width = second - first if family == "uniform" else second
    return Prior(family, SCALES[scale or own_scale], first, width, scale is not None)


def of_format_2(row: Row) -> Prior | None:
    if row.cell("priorDistribution").blank:
        return None
    kind, cell = row.cell("priorDistribution").choice(_FORMAT_2), row.cell("priorParameters")
    family, scale = _FORMAT_2[kind]
    *_, last = numbers = _numbers(row, cell, kind, family)
    if kind in ("gamma", "log-uniform") and numbers[0] <= 0:
        raise cell.mistake(f"the first number of a {kind} prior must be positive.")
    match kind:
        case "chisquare":
            return Prior(family, 0, 0, 2, shape=last / 2)
        case "exponential" | "rayleigh" | "gamma":
            return Prior(family, 0, 0, last, shape=numbers[0] if kind == "gamma" else 1)
    first, second = map(math.log, numbers) if kind == "log-uniform" else numbers
    return Prior(family, SCALES[scale or "lin"], first, second - first * (family == "uniform"))


def _numbers(row: Row, cell: Cell, kind: str, family: str) -> list[float]:
    numbers = [part.number() for part in cell.parts()]
    if cell.blank and family == "uniform":
        numbers = [row.cell(end).number() for end in ("lowerBound", "upperBound")]
    is_single = kind in ("chisquare", "exponential", "rayleigh")
    if len(numbers) != 2 - is_single:
        needed = "one number" if is_single else "two numbers, as in 0;1"
        raise cell.mistake(f"a {kind} prior needs {needed}, but has {cell.text!r}.")
    if numbers[-1] <= (numbers[0] if family == "uniform" else 0):
        rule = "above the first" if family == "uniform" else "positive"
        raise cell.mistake(
            f"the {'second ' * (not is_single)}number of a {kind} prior must be {rule}."
        )
    return numbers


class Priors:
    """Those of the estimated parameters. Flat ones are in the bounds, and only add a constant."""

    def __init__(self, priors: Sequence[Prior | None]) -> None:
        given = {i: x for i, x in enumerate(priors) if x}
        uneven = {i: x for i, x in given.items() if x.family != "uniform" or x.scale * x.stretched}
        self.places = np.array(list(uneven), int)
        self._families = np.array([x.family for x in uneven.values()], str)
        self._table = np.reshape([x[1:6] for x in uneven.values()], (-1, 5)).T
        self._constant = sum(
            math.log(x.width * x.mass) + math.lgamma(x.shape) for x in given.values()
        )

    def scores(self, p: Float[Array, " estimated"]) -> Scores:
        """How many widths each parameter is from its centre."""
        scales, centres, widths, *_ = self._table.astype(p.dtype)
        return (on_scale(p[self.places], scales) - centres) / widths

    def _by_family(self, scores: Scores, **formulae: Callable[[Scores], Scores]) -> Scores:
        found = jnp.zeros_like(scores)
        for family in sorted(formulae.keys() & set(self._families)):
            is_its = self._families == family
            found = jnp.where(is_its, formulae[family](jnp.where(is_its, scores, 1)), found)
        return found

    def loss(self, scores: Scores, corner: float = 0) -> Scalar:
        """Minus the log-density. Laplace's is rounded within `corner`."""
        scales, centres, widths, stretched, shapes = self._table.astype(scores.dtype)
        standard = self._by_family(
            scores,
            norm=lambda z: surprise(z, np.array(False)),
            laplace=lambda z: surprise(z, np.array(True), corner),
            cauchy=lambda z: jnp.log1p(z**2) + math.log(math.pi),
            gamma=lambda z: z - xlogy(shapes - 1, jnp.where(shapes == 1, 1, z)),
            rayleigh=lambda z: z**2 / 2 - jnp.log(z),
        )
        stretch = log_stretch(centres + widths * scores, scales * stretched)
        return (standard + stretch).sum() + self._constant

    def curvature(self, scores: Scores, corner: float) -> Scores:
        """That of the loss, or of a parabola that lies above it and touches it."""
        shapes = self._table[-1].astype(scores.dtype)
        found = self._by_family(
            scores,
            norm=jnp.ones_like,
            laplace=lambda z: 1 / jnp.maximum(abs(z), corner),
            cauchy=lambda z: 2 / (1 + z**2),
            gamma=lambda z: (shapes - 1) / z**2,
            rayleigh=lambda z: 1 + 1 / z**2,
        )
        return jnp.fmax(found, FLATTEST)

    def weights(self, scores: Scores) -> Scores:
        """The square root of what each tells of its score."""
        return jnp.where(self._families == "laplace", 1, self.curvature(scores, 1) ** 0.5)
