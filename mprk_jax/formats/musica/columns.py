"""The columns of MusicBox's conditions: which id each heading means, and in what unit."""

import re
from collections.abc import Callable
from typing import NamedTuple

from mprk_jax.files.mistakes import suggest
from mprk_jax.formats.musica.laws import AVOGADRO
from mprk_jax.models.description import Description


class Unit(NamedTuple):
    """A value times the `factor`, plus the `offset`, is in SI units, or else a part `of_air`."""

    factor: float = 1.0
    offset: float = 0.0
    of_air: bool = False


class Column(NamedTuple):
    name: str
    unit: Unit


TIME, COMPUTED = "\0time", "\0computed"

_SECONDS = {"s": 1, "sec": 1, "min": 60, "h": 3600, "hr": 3600, "hour": 3600, "day": 86_400}
_AMOUNTS = {"mol m-3": Unit(), "mol cm-3": Unit(1e6)}
_AMOUNTS |= {
    f"{x} {volume}": Unit(size / AVOGADRO)
    for x in ("molec", "molecule")
    for volume, size in (("m-3", 1), ("cm-3", 1e6))
}
_RATIOS = {"mol mol-1": 1, "ppth": 1e-3, "ppm": 1e-6, "ppb": 1e-9, "ppt": 1e-12}
_PER_TIME = {f"{name}-1": Unit(1 / x) for name, x in _SECONDS.items()}
_PASCALS = {"pa": 1, "hpa": 100, "mbar": 100, "kpa": 1000, "bar": 1e5, "atm": 101_325}
_UNITS = {
    TIME: {name: Unit(x) for name, x in _SECONDS.items()},
    "temperature": {"k": Unit(), "c": Unit(1, 273.15), "f": Unit(5 / 9, 273.15 - 160 / 9)},
    "pressure": {name: Unit(x) for name, x in _PASCALS.items()},
    "CONC": _AMOUNTS | {name: Unit(x, of_air=True) for name, x in _RATIOS.items()},
    "PHOTO": _PER_TIME,
    "LOSS": _PER_TIME,
    "EMIS": _PER_TIME
    | {
        f"{amount} {time}": Unit(a.factor * b.factor)
        for amount, a in _AMOUNTS.items()
        for time, b in _PER_TIME.items()
    },
    "USER": _PER_TIME | dict.fromkeys(("mol m-3 s-1", "m3 mol-1 s-1", "m6 mol-2 s-1"), Unit()),
    "effective radius [m]": {"m": Unit()},
    "particle number concentration [# m-3]": {"# m-3": Unit()},
}
"""The first of each is the one meant if none is named."""
_KINDS = "TIME", "ENV", "CONC", "PHOTO", "EMIS", "LOSS", "USER", "SURF", "SURFACE"
_DENSITY = re.compile(r"(?i)air[ _](number )?density|number_density_air")


def kind_of(heading: str) -> str | None:
    begins = re.split(r"[.\[]", heading)[0].strip().upper()
    return begins if begins in _KINDS else None


def column(heading: str, found: Description, mistake: Callable[[str], ValueError]) -> Column:
    """A heading is `KIND.name`, with its unit after a dot or in brackets, if it has one."""
    if (kind := kind_of(heading)) is None:
        raise mistake(f"the column {heading[:60]!r} begins with none of {', '.join(_KINDS[:-1])}.")
    dotted = re.sub(r"\s*\[\s*([^][]*?)\s*\]$", r".\1", heading.strip())
    rest = dotted.partition(".")[2]
    if kind == "ENV" and _DENSITY.match(rest):
        return Column(COMPUTED, Unit())
    name, dot, unit = rest.rpartition(".")
    for name, unit in ((rest, ""), (name, unit)) if dot else ((rest, ""),):  # noqa: B020
        for key, units, wanted in _candidates(kind, name, unit, found):
            if key == TIME or key in found.ids:
                wanted = " ".join(wanted.lower().split()) or next(iter(units))
                if wanted not in units:
                    raise mistake(
                        f"the unit of {heading[:80]!r} must be one of {', '.join(units)}."
                    )
                return Column(key, units[wanted])
    known = [f"CONC.{x}" for x in found.species] + [
        "ENV.temperature",
        "ENV.pressure",
        *found.stored,
    ]
    hint = suggest(f"{kind}.{name}", known)
    raise mistake(f"the column {heading[:80]!r} names nothing in the mechanism.{hint}")


def _candidates(
    kind: str, name: str, unit: str, found: Description
) -> list[tuple[str, dict[str, Unit], str]]:
    if kind == "TIME":
        return [(TIME, _UNITS[TIME], name)]
    if kind == "ENV":
        return [(x, _UNITS[x], unit) for x in ("temperature", "pressure") if x == name.lower()]
    if kind == "CONC":
        return [(name, _UNITS[kind], unit)] * (name in found.species)
    if kind not in ("SURF", "SURFACE"):
        return [(f"{kind}.{name}", _UNITS[kind], unit)]
    properties = [x for x in _UNITS if x.endswith("]")]
    if kind == "SURFACE":  # An older heading, whose unit says which of the two it is.
        return [(f"SURF.{name}.{x}", _UNITS[x], unit) for x in properties if unit in _UNITS[x]]
    reaction, _, own = name.rpartition(".")
    return [
        (f"SURF.{reaction}.{x}", _UNITS[x], unit) for x in properties if x.startswith(f"{own} [")
    ]
