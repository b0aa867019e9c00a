"""Gases and their reactions, as both versions of the format give them."""

import math
import warnings
from collections.abc import Sequence
from fractions import Fraction

from mprk_jax.files.documents import Entries
from mprk_jax.files.mistakes import suggest
from mprk_jax.formats.musica import fields
from mprk_jax.formats.musica.laws import AIR, KINDS, TEMPERATURE, Values, branching
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import ZERO, Expression, number, symbol
from mprk_jax.models.description import (
    Branch,
    Description,
    Reaction,
    changes_of,
    coefficient,
    factors_of,
)

Side = dict[str, Fraction | int]

CONCENTRATION, RATIO = "constant concentration [mol m-3]", "constant mixing ratio [mol mol-1]"
WEIGHT, DIFFUSION = "molecular weight [kg mol-1]", "diffusion coefficient [m2 s-1]"
PROPERTIES = "name", "tracer type", "absolute tolerance", WEIGHT, DIFFUSION
"""Of a species in either version."""


class Mechanism:
    def __init__(self, gases: dict[str, Entries]) -> None:
        self.gases, self._fixed = gases, dict[str, Expression]()
        self._reactions: list[tuple[Reaction, Sequence[Side]]] = []
        for name, entries in gases.items():
            tracer = fields.text(entries, "tracer type", "")
            if tracer not in ("", "THIRD_BODY", "AEROSOL", "CONSTANT"):
                raise entries.mistake(f"there is no tracer type {tracer[:60]!r}.", "tracer type")
            if not isinstance(is_air := entries.get("is third body", False), bool):
                raise entries.mistake("'is third body' must be true or false.", "is third body")
            if is_air or tracer == "THIRD_BODY":
                self._fixed[name] = AIR
            elif RATIO in entries:
                self.fix(name, fields.amount(entries, RATIO), entries)
            elif CONCENTRATION in entries:
                self._fixed[name] = number(fields.amount(entries, CONCENTRATION))

    def fix(self, name: str, ratio: float, owner: Entries) -> None:
        self._fixed.setdefault(self._known(name, owner), number(ratio) * AIR)

    def add_term(self, side: Side, name: str, size: float, owner: Entries) -> None:
        side[name] = side.get(self._known(name, owner), 0) + coefficient(size, owner.place)

    def add(
        self, kind: str, name: str, entries: Entries, sides: Sequence[Side], **scales: float
    ) -> None:
        """A reaction, with its reactants first among the `sides`. Some numbers have `scales`."""
        (reactants, *products), defaults = sides, KINDS[kind].defaults
        if entries.get("Ea") and fields.number(entries, "Ea") and fields.number(entries, "C", 0):
            raise entries.mistake("`Ea` and `C` say the same thing, so only one may be given.")
        if bool(reactants) == (kind == "EMISSION") and kind not in ("USER_DEFINED", "ARRHENIUS"):
            raise entries.mistake(f"{kind} must have {'no ' * bool(reactants)}reactants.")
        given = {
            key: fields.number(entries, key, x) * scales.get(key, 1) for key, x in defaults.items()
        }
        values = {key: number(x) for key, x in given.items()}
        values |= _derived(kind, entries, [self.gases[x] for x in reactants])
        label = f"{_spelt(reactants)} -> {' or '.join(map(_spelt, products))}".strip()
        shares = branching(values) if len(products) > 1 else (ex.ONE,)
        reaction = Reaction(
            name,
            f"<{name}> {label}" if name else label,
            entries.place,
            KINDS[kind].constant(values, name),
            factors_of(_whole(reactants, entries), entries.place),
            tuple(Branch({}, x) for x in shares),
        )
        self._reactions.append((reaction, products))

    def described(self) -> Description:
        found, fixed = Description(is_air=True, positive={"temperature", "pressure"}), self._fixed
        for name in self.gases:
            found.add_species(name, integrated=name not in fixed)
            start = fixed.get(name, ZERO)
            (found.define if ex.ids([start]) else found.store)(name, start)
        read = ex.ids(x.constant for x, _ in self._reactions)
        for name in dict.fromkeys(["temperature", "pressure", *read]):
            if name in self.gases:
                raise self.gases[name].mistake(
                    f"{name!r} is an input, and so no name for a species."
                )
            found.store(name)

        def complete(reaction: Reaction, sides: Sequence[Side]) -> Reaction:
            changes = (changes_of(reaction.reactants or (), x, fixed) for x in sides)
            pairs = zip(changes, reaction.branches, strict=True)
            return reaction._replace(branches=tuple(Branch(x, old.share) for x, old in pairs))

        found.add_reactions([complete(*x) for x in self._reactions])
        if not any(part.changes for x in found.reactions for part in x.branches):
            raise ValueError("There is no reaction that changes a species.")
        return found

    def _known(self, name: str, owner: Entries) -> str:
        if name not in self.gases:
            hint = suggest(name, self.gases)
            raise owner.mistake(f"the species {name[:60]!r} is not in the gas phase.{hint}", name)
        return name


def by_name(listed: list[Entries], kind: str) -> dict[str, Entries]:
    found: dict[str, Entries] = {}
    for entries in listed:
        if found.setdefault(name := fields.text(entries, "name"), entries) is not entries:
            raise entries.mistake(f"the {kind} {name!r} is given twice.")
    return found


def _derived(kind: str, entries: Entries, reactants: list[Entries]) -> Values:
    if kind == "TAYLOR_SERIES":
        series = ZERO
        for x in reversed(fields.items(entries, "taylor coefficients") or [1.0]):
            term = number(fields.as_number(x, "a Taylor coefficient", entries))
            series = term if series is ZERO else term + series * TEMPERATURE
        return {"series": series}
    if kind == "SURFACE":
        gas, keys = reactants[0], {"weight": WEIGHT, "diffusion": DIFFUSION}
        return {  # One that the file leaves out is an input.
            name: number(fields.amount(gas, key)) if key in gas else symbol(f"{gas['name']}.{key}")
            for name, key in keys.items()
        }
    return {}


def _whole(reactants: Side, entries: Entries) -> Side:
    for name, order in reactants.items():
        cause = f"the reactant {name!r} has the coefficient {float(order):g}"
        if order < 0:
            raise entries.mistake(f"{cause}, which is no order.")
        if order.denominator > 1:
            message = str(entries.mistake(f"{cause}. It is rounded up, as in musica."))
            warnings.warn(message, stacklevel=2)
    return {name: math.ceil(order) for name, order in reactants.items()}


def _spelt(side: Side) -> str:
    return " + ".join(name if x == 1 else f"{float(x):g} {name}" for name, x in side.items())
