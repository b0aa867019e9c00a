"""The observable table: the formulae of what is measured, and of its noise."""

import re
from collections.abc import Collection
from typing import NamedTuple

from mprk_jax.formulae import expression as ex
from mprk_jax.formulae import infix
from mprk_jax.formulae.expression import Expression, symbol
from mprk_jax.petab.densities import SCALES
from mprk_jax.petab.tables import Cell, Row, by_id, suggest
from mprk_jax.sbml import Model

_COLUMNS = "observableFormula", "noiseFormula"
_PLACEHOLDER = re.compile(r"(observable|noise)Parameter([1-9]\d{0,3})_(\w+)")


class Observable(NamedTuple):
    """What is measured.

    Attributes:
        formulae: its value and the width of its noise, in `t`, `y`, `constants` and other ids.
        placeholders: for each of two columns of the measurement table, the ids that it fills.
    """

    row: Row
    formulae: list[Expression]
    placeholders: dict[str, list[Expression]]
    scale: float
    laplace: bool


def read(rows: list[Row], model: Model, names: Collection[str]) -> dict[str, Observable]:
    """The observables by id. Besides the model's ids, their formulae may read `names`."""
    table, known = by_id(rows, "observableId"), {*model.ids, *names}
    parsed = {name: [_parse(row.cell(x)) for x in _COLUMNS] for name, row in table.items()}
    meaning = {symbol(name): x for name, x in infix.CONSTANTS.items() if name not in known}
    meaning |= {symbol(name): pair[0] for name, pair in parsed.items() if name not in known}
    found = {}
    for name, row in table.items():
        formulae, counts = [], {"observable": 0, "noise": 0}
        for cell, formula in zip(map(row.cell, _COLUMNS), parsed[name], strict=True):
            try:
                (formula,) = ex.expand([formula], meaning)
            except ex.Circular:
                raise cell.mistake("the observable is defined in terms of itself.") from None
            for other in ex.ids([formula]):
                match = _PLACEHOLDER.fullmatch(other)
                if match and match[3] == name and other not in model.ids:
                    counts[match[1]] = max(counts[match[1]], int(match[2]))
                elif other not in known:
                    hint = f" A placeholder here must end in _{name}." if match else ""
                    raise cell.mistake(
                        f"{other!r} is in neither the model nor the parameter table."
                        + (hint or suggest(other, known))
                    )
            formulae.append(formula)
        placeholders = {
            f"{kind}Parameters": [symbol(f"{kind}Parameter{i + 1}_{name}") for i in range(count)]
            for kind, count in counts.items()
        }
        scale = SCALES[row.cell("observableTransformation").choice(SCALES, "lin")]
        laplace = row.cell("noiseDistribution").choice(("normal", "laplace"), "normal") != "normal"
        found[name] = Observable(
            row, model.equations.running(formulae), placeholders, scale, laplace
        )
    return found


def _parse(cell: Cell) -> Expression:
    if not cell.text or cell.text.lower() == "nan":
        raise cell.mistake("a formula or a number is needed, but the cell is empty.")
    cell.refuse_decimal_comma()
    try:
        return infix.parse(cell.text)
    except ValueError as error:
        hint = " Has it a decimal comma?" if re.search(r"\d,\d", cell.text) else ""
        raise cell.mistake(f"{error}{hint}") from None
