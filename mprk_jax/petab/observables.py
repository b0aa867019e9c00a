"""The observable table: the formulae of what is measured, and of its noise."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from mprk_jax.files.mistakes import suggest
from mprk_jax.fitting.densities import SCALES
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae import infix
from mprk_jax.formulae.expression import Expression, symbol
from mprk_jax.models.model import Model
from mprk_jax.petab.tables import Cell, Row, by_id

_COLUMNS = "observableFormula", "noiseFormula"
_KINDS = "observable", "noise"
_NOISES = [scale + x for scale in ("", "log-", "log10-") for x in ("normal", "laplace")]
_PLACEHOLDER = re.compile(r"(observable|noise)Parameter([1-9]\d{0,3})_(\w+)")


class Observable(NamedTuple):
    """What is measured.

    Attributes:
        formulae: its value and the width of its noise, in ids.
        placeholders: for each of two columns of the measurement table, the ids that it fills.
    """

    row: Row
    formulae: list[Expression]
    placeholders: dict[str, list[Expression]]
    scale: float
    laplace: bool


def read(
    rows: list[Row],
    measurements: list[Row],
    model: Model,
    names: Collection[str],
    aliases: Mapping[str, str],
    version: int,
) -> dict[str, Observable]:
    """The observables by id. Besides the model's ids, their formulae may read `names`."""
    table, known = by_id(rows, "observableId"), {*model.ids, *names, *aliases}
    parsed = {name: [row.cell(x).formula() for x in _COLUMNS] for name, row in table.items()}
    meaning = {symbol(name): x for name, x in infix.CONSTANTS.items() if name not in known}
    meaning |= {symbol(name): pair[0] for name, pair in parsed.items() if name not in known}
    meaning |= {symbol(name): symbol(x) for name, x in aliases.items()}
    filled = {
        (row.cell("observableId").text, kind)
        for row in measurements
        for kind in _KINDS
        if not row.cell(f"{kind}Parameters").is_unset(names)
    }
    found = {}
    for name, row in table.items():
        cells = [row.cell(x) for x in _COLUMNS]
        formulae = [_written_out(*x, meaning) for x in zip(cells, parsed[name], strict=True)]
        if version == 1:
            declared = {kind: () if (name, kind) in filled else model.ids for kind in _KINDS}
            listed = _numbered(name, ex.ids(formulae), declared)
        else:
            listed = {x: [y.id() for y in row.cell(f"{x}Placeholders").parts()] for x in _KINDS}
        own = {symbol(x): symbol(f"{x} placeholder") for xs in listed.values() for x in xs}
        for cell, formula in zip(cells, formulae, strict=True):
            for other in ex.ids([formula]):
                if other not in known and symbol(other) not in own:
                    raise _unknown(cell, other, known, name if version == 1 else None)
        placeholders = {f"{k}Parameters": [own[symbol(x)] for x in xs] for k, xs in listed.items()}
        found[name] = Observable(
            row, ex.replace(formulae, own), placeholders, *_noise(row, version)
        )
    return found


def _written_out(
    cell: Cell, formula: Expression, meaning: dict[Expression, Expression]
) -> Expression:
    try:
        return ex.expand([formula], meaning)[0]
    except ex.Circular:
        raise cell.mistake("the observable is defined in terms of itself.") from None


def _numbered(
    name: str, ids: list[str], declared: Mapping[str, Collection[str]]
) -> dict[str, list[str]]:
    """The placeholders of format 1, but for those `declared`, which are ordinary ids."""
    counts = dict.fromkeys(_KINDS, 0)
    for match in filter(None, map(_PLACEHOLDER.fullmatch, ids)):
        if match[3] == name and match[0] not in declared[match[1]]:
            counts[match[1]] = max(counts[match[1]], int(match[2]))
    return {x: [f"{x}Parameter{i + 1}_{name}" for i in range(n)] for x, n in counts.items()}


def _unknown(cell: Cell, name: str, known: Collection[str], ending: str | None) -> ValueError:
    hint = suggest(name, known)
    if _PLACEHOLDER.fullmatch(name):
        hint = f" A placeholder here must {f'end in _{ending}' if ending else 'be listed'}."
    return cell.mistake(f"{name!r} is in neither the model nor the parameter table.{hint}")


def _noise(row: Row, version: int) -> tuple[float, bool]:
    """Its scale, and whether it is Laplace's."""
    scale, _, family = row.cell("noiseDistribution").choice(_NOISES, "normal").rpartition("-")
    own = (cell := row.cell("observableTransformation")).choice(SCALES, "lin")
    if own not in ("lin", scale) and (scale or version > 1):
        wanted = f"{own}-{family}"
        raise cell.mistake(f"version 2 has no such column. Give the noiseDistribution {wanted!r}.")
    return SCALES[scale or own], family == "laplace"
