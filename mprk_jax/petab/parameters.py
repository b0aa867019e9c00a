"""The parameter table: values, scales, bounds and priors."""

import math
from typing import NamedTuple

from mprk_jax.fitting.densities import SCALES
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import Expression
from mprk_jax.petab import priors
from mprk_jax.petab.priors import Prior
from mprk_jax.petab.tables import Cell, Row, by_id

ROUNDING = 1e-14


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

    def __init__(self, rows: list[Row], version: int) -> None:
        self.rows, self.version = by_id(rows, "parameterId"), version
        self.estimated: dict[str, Estimated] = {}
        self.values: dict[str, Expression] = {}
        for name, row in self.rows.items():
            scale = row.cell("parameterScale").choice(SCALES) if version == 1 else None
            if _is_estimated(row.cell("estimate")):
                self.values[name] = ex.entry("p", len(self.estimated))
                self.estimated[name] = _in_format_1(row, scale) if scale else _in_format_2(row)
            else:
                self.values[name] = ex.number(row.cell("nominalValue").number(finite=False))

    def value(self, cell: Cell) -> Expression:
        """What a cell stands for that holds a number or the id of a parameter."""
        cell.refuse_comma()
        if cell.is_number and cell.text not in self.values:
            return ex.number(cell.number(finite=False))
        return self.values[cell.member(self.values, "a number or an id of the parameter table")]


def _is_estimated(cell: Cell) -> bool:
    if cell.is_number and cell.number() in (0, 1):
        return bool(cell.number())
    return cell.choice(("1", "0", "true", "false")) == "true"


def _bounds(row: Row) -> tuple[float, float]:
    ends = row.cell("lowerBound"), row.cell("upperBound")
    lower, upper = (cell.number(finite=False) for cell in ends)
    if not lower <= upper or lower == math.inf or upper == -math.inf:
        raise ends[0].mistake(f"the lower bound, {lower:g}, must be below the upper, {upper:g}.")
    return lower, upper


def _narrowed(prior: Prior | None, cell: Cell, lower: float, upper: float) -> tuple[float, float]:
    low, high = prior.support if prior else (lower, upper)
    if low > upper or high < lower:
        raise cell.mistake("the prior lies outside the bounds.")
    # A bound that a logarithm has only rounded stays as it is.
    return lower if low <= lower + ROUNDING * abs(lower) else low, (
        upper if high >= upper - ROUNDING * abs(upper) else high
    )


def _in_format_1(row: Row, scale: str) -> Estimated:
    lower, upper = _bounds(row)
    if scale != "lin" and (lower < 0 or upper == 0):
        raise row.cell("lowerBound").mistake(
            f"a parameter on the scale {scale} cannot go from {lower:g} to {upper:g}. Bounds are "
            "given on the linear scale."
        )
    prior, initial = (priors.of_format_1(row, x, scale) for x in ("objective", "initialization"))
    _narrowed(initial, row.cell("initializationPriorParameters"), lower, upper)
    bounds = _narrowed(prior, row.cell("objectivePriorParameters"), lower, upper)
    nominal = row.cell("nominalValue").number(math.nan)
    return Estimated(nominal, *bounds, scale != "lin", prior, initial)


def _in_format_2(row: Row) -> Estimated:
    """It has no scales, so a parameter that stays above zero is fitted by its logarithm."""
    given = priors.of_format_2(row)
    lower, upper = _narrowed(given, row.cell("priorParameters"), *_bounds(row))
    flat = Prior("uniform", 0, lower, upper - lower) if 0 < upper - lower < math.inf else None
    prior = given.cut_off(lower, upper) if given else flat
    if prior and not prior.mass > 0:
        raise row.cell("priorParameters").mistake("the prior lies outside the bounds.")
    nominal = row.cell("nominalValue").number(math.nan)
    return Estimated(nominal, lower, upper, lower > 0, prior, given)
