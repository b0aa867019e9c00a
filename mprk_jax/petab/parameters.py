"""The parameter table: values, scales, bounds and priors."""

import math
from typing import Any, NamedTuple

import numpy as np

from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import Expression
from mprk_jax.petab.densities import SCALES, on_scale
from mprk_jax.petab.tables import Cell, Row, by_id

_PRIORS = {
    "uniform": ("uniform", "lin"),
    "normal": ("normal", "lin"),
    "laplace": ("laplace", "lin"),
    "logNormal": ("normal", "log"),
    "logLaplace": ("laplace", "log"),
    "parameterScaleUniform": ("uniform", None),
    "parameterScaleNormal": ("normal", None),
    "parameterScaleLaplace": ("laplace", None),
}


class Prior(NamedTuple):
    """A distribution on a scale, with its two ends or else its centre and its width.

    Attributes:
        stretched: whether its density is in the parameter itself, and not on the scale.
    """

    family: str
    scale: float
    first: float
    second: float
    stretched: bool

    def linear(self, x: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp(x * self.scale) if self.scale else x

    def quantiles(self, shares: np.ndarray, lower: float, upper: float) -> np.ndarray:
        """Those of the distribution cut off at the bounds."""
        import scipy.stats  # It takes a second to import.

        width = self.second - (self.first if self.family == "uniform" else 0)
        law = getattr(scipy.stats, self.family.replace("normal", "norm"))(self.first, width)
        with np.errstate(divide="ignore"):
            ends = np.maximum([lower, upper], 0 if self.scale else -np.inf)
            ends = on_scale(ends, np.array(self.scale), np)
        forth, back = (law.cdf, law.ppf) if ends[0] < self.first else (law.sf, law.isf)
        low, high = forth(ends)
        return np.clip(self.linear(back(low + shares * (high - low))), lower, upper)


class Estimated(NamedTuple):
    nominal: float
    lower: float
    upper: float
    logarithmic: bool
    prior: Prior | None
    initial: Prior | None

    @property
    def start(self) -> float:
        """The nominal value within the bounds, or else their middle on the parameter's scale."""
        value = min(max(self.nominal, self.lower), self.upper)
        if value > (0 if self.logarithmic else -math.inf):
            return value
        middle = (self.lower + self.upper) / 2
        middle = math.sqrt(self.lower * self.upper) or math.nan if self.logarithmic else middle
        return middle if math.isfinite(middle) else min(max(1.0, self.lower), self.upper)


class Parameters:
    """The parameters by id. In expressions, the estimated ones are the entries of the input `p`."""

    def __init__(self, rows: list[Row]) -> None:
        self.rows = by_id(rows, "parameterId")
        self.estimated: dict[str, Estimated] = {}
        self.values: dict[str, Expression] = {}
        for name, row in self.rows.items():
            scale = row.cell("parameterScale").choice(SCALES)
            if _is_estimated(row.cell("estimate")):
                self.values[name] = ex.entry("p", len(self.estimated))
                self.estimated[name] = _estimated(row, scale)
            else:
                self.values[name] = ex.number(row.cell("nominalValue").number(finite=False))

    def value(self, cell: Cell) -> Expression:
        """What a cell stands for that holds a number or the id of a parameter."""
        cell.refuse_decimal_comma()
        if cell.is_number and cell.text not in self.values:
            return ex.number(cell.number(finite=False))
        return self.values[cell.member(self.values, "a number or an id of the parameter table")]


def _is_estimated(cell: Cell) -> bool:
    if cell.is_number and cell.number() in (0, 1):
        return bool(cell.number())
    return cell.choice(("1", "0", "true", "false")) == "true"


def _estimated(row: Row, scale: str) -> Estimated:
    ends = row.cell("lowerBound"), row.cell("upperBound")
    lower, upper = (cell.number(finite=False) for cell in ends)
    if not lower <= upper or lower == math.inf or upper == -math.inf:
        raise ends[0].mistake(f"the lower bound, {lower:g}, must be below the upper, {upper:g}.")
    if scale != "lin" and (lower < 0 or upper == 0):
        raise ends[0].mistake(
            f"a parameter on the scale {scale} cannot go from {lower:g} to {upper:g}. Bounds are "
            "given on the linear scale."
        )
    prior, initial = (_prior(row, use, scale) for use in ("objective", "initialization"))
    for use, law in (("initialization", initial), ("objective", prior)):
        if law is None:
            continue
        low, high = (0 if law.scale else -math.inf), math.inf
        if law.family == "uniform":
            low, high = float(law.linear(law.first)), float(law.linear(law.second))
        if low > upper or high < lower:
            raise row.cell(f"{use}PriorParameters").mistake("the prior lies outside the bounds.")
        if use == "objective":
            lower, upper = max(lower, low), min(upper, high)
    nominal = row.cell("nominalValue").number(math.nan)
    return Estimated(nominal, lower, upper, scale != "lin", prior, initial)


def _prior(row: Row, use: str, own_scale: str) -> Prior | None:
    kind = row.cell(f"{use}PriorType").choice(_PRIORS, "parameterScaleUniform")
    cell, (family, scale) = row.cell(f"{use}PriorParameters"), _PRIORS[kind]
    if cell.blank and kind == "parameterScaleUniform":
        return None
    numbers = [part.number() for part in cell.parts()]
    if cell.blank and kind == "uniform":
        numbers = [row.cell(end).number() for end in ("lowerBound", "upperBound")]
    if len(numbers) != 2:
        raise cell.mistake(f"a {kind} prior needs two numbers, as in 0;1, but has {cell.text!r}.")
    if numbers[1] <= (numbers[0] if family == "uniform" else 0):
        rule = "above the first" if family == "uniform" else "positive"
        raise cell.mistake(f"the second number of a {kind} prior must be {rule}.")
    return Prior(family, SCALES[scale or own_scale], numbers[0], numbers[1], scale is not None)
