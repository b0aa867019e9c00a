"""The global variables of inline code, and the ids of the model that they become.

KPP runs the code of `INIT` once, and that of `RCONST` before every evaluation of the rates. Each
assignment makes a new version of its variable. The last is the id, so that a caller can replace it.
One that the code does not settle is a required input.
"""

import itertools
import math
from collections.abc import Collection, Mapping

import jax.numpy as jnp

from mprk_jax.core.types import Scalar
from mprk_jax.files.mistakes import Place
from mprk_jax.formats.kpp.values import unreadable
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import TIME, ZERO, Expression, derived, number, symbol
from mprk_jax.models.description import Description

NOON, HALF_DAY = 12.0, 7.5
"""In hours: KPP's sun rises at 4:30 and sets at 19:30."""


def sun(t: Scalar) -> Scalar:
    """KPP's daylight, from 0 at night to 1 at noon, at `t` seconds after a midnight."""
    x = (t % 86_400 / 3600 - NOON) / HALF_DAY
    return jnp.where(abs(x) < 1, jnp.cos(math.pi / 2 * x**2) ** 2, 0)


def key_of(species: str) -> str:
    """The variable that holds its amount. No other's key begins like this."""
    return f"[{species}]"


class Variables:
    """They go by keys, which are their names in capitals.

    Args:
        moving: the species that are integrated.
    """

    def __init__(self, species: Collection[str], moving: Collection[str]) -> None:
        self.names = {name: name for name in ("TEMP", "SUN")}
        self.aliases: dict[str, str] = {}
        self._species, self._moving = {key_of(x): x for x in species}, set(moving)
        self._meaning, self._places = dict[Expression, Expression](), dict[Expression, Place]()
        self._phases, self._serial = list[Mapping[str, Expression]](), itertools.count()

    @property
    def is_repeating(self) -> bool:
        """Whether the code at hand is that of `RCONST`."""
        return len(self._phases) == 1

    def end_phase(self, versions: Mapping[str, Expression]) -> None:
        """`INIT` ends, and then `RCONST`. KPP sets `SUN` anew between them."""
        self._phases.append({k: x for k, x in versions.items() if k != "SUN" or self._phases})

    def version(self, key: str, value: Expression, place: Place) -> Expression:
        new = derived(key, f"version {next(self._serial)}")
        self._meaning[new], self._places[new] = value, place
        return new

    def before(self, key: str) -> Expression:
        """Its value before the code at hand sets it."""
        return derived(key, "carried") if self.is_repeating else self._latest(key)

    def kept(self, key: str, condition: Expression) -> Expression:
        """Its value if it is set only under a `condition`, which it would remember in `RCONST`."""
        if not self.is_repeating:
            return self._latest(key)
        (test,) = ex.expand([condition], self._meaning)
        is_deadline = test.operation.startswith("greater") and test.operands[0] is TIME
        leaves = ex.nodes(test.operands[1:] if is_deadline else [test])
        keys = (ex.owner(x.value) for x in leaves if x.operation == "id")
        moves = TIME in leaves or any(
            x == "SUN" or self._species.get(x) in self._moving for x in keys
        )
        return self.before(key) if moves else self._latest(key)

    def placeholders(self, state: Mapping[str, object]) -> list[str]:
        """The variables that have been set to a plain zero."""
        versions = ((name, state.get(key) or self._latest(key)) for key, name in self.names.items())
        return [name for name, x in versions if self._meaning.get(x) is ZERO]  # type: ignore[call-overload]

    def is_open(self, key: str) -> bool:
        """Whether no earlier phase has set it."""
        return not any(key in x for x in self._phases)

    def _latest(self, key: str) -> Expression:
        return next((x[key] for x in self._phases[::-1] if key in x), derived(key, "unset"))

    def describe(
        self, roots: list[Expression], reacting: Collection[str]
    ) -> tuple[Description, list[Expression]]:
        """The species and the inputs, and `roots` in terms of them."""
        found = Description(is_air=True, ignores_case=True, is_signed=False)
        spellings = {name.upper(): name for name in self._species.values()}
        ids = self._species | {
            key: derived(spellings[key], "input").value if key in spellings else name
            for key, name in self.names.items()
        }
        meaning, formulae = self._resolved(ids)
        roots, values = ex.expand(roots, meaning), ex.expand(formulae.values(), meaning)
        formulae, rules = dict(zip(formulae, values, strict=True)), dict[Expression, Expression]()
        for key, formula in formulae.items():
            causes = [ex.owner(x) for x in ex.ids([formula]) if ex.kind_of(x) == "unreadable"]
            found.origins |= dict.fromkeys([ids[key]], causes[0]) if causes else {}
            rules |= {} if causes else {symbol(ids[key]): formula}
        read = _reached([*roots, *map(symbol, reacting)], rules)
        labels = {x for x in self.aliases if x in self.names and ids[x] not in read}
        ids = {key: name for key, name in ids.items() if key not in labels}

        for key, name in ids.items():
            if key in self._species:
                if name not in read:
                    continue
                found.add_species(name, integrated=name in self._moving)
            value = rules.get(symbol(name), _DEFAULTS.get(key) if key not in formulae else None)
            if key in self._species and key not in formulae:
                found.store(name, ZERO)
            elif name in read and value is not None and self._is_rule(key, value):
                found.define(name, value)
            else:
                found.store(name, value if name in read or not ex.ids([value or ZERO]) else None)
        found.functions |= {"SUN": sun} if "SUN" in read and "SUN" not in formulae else {}
        if (day := derived("SUN", "day")).value in read:
            found.stored[day.value], found.functions[day.value] = day, sun
        found.aliases = {alias: ids[key] for alias, key in self.aliases.items() if key in ids}
        found.positive = {ids["TEMP"]}
        return found, roots

    def _resolved(
        self, ids: Mapping[str, str]
    ) -> tuple[dict[Expression, Expression], dict[str, Expression]]:
        """The meaning of each version, and by key the last value of each variable that has one."""
        (first, last), meaning, formulae = self._phases, dict(self._meaning), {}
        for key, name in ids.items():
            unset, carried = derived(key, "unset"), derived(key, "carried")
            meaning[unset], meaning[carried] = symbol(name), first.get(key, unset)
            if (version := last.get(key) or first.get(key)) is None:
                continue
            formulae[key], meaning[version] = meaning[version], symbol(name)
            stale = self._places[version].mistake(
                f"the code reads {ex.owner(name)!r} before it has set it, or keeps it from one "
                "evaluation to the next."
            )
            meaning[unset] = ZERO if key in self._species else _DEFAULTS.get(key, unreadable(stale))
            if key in last:
                meaning[carried] = derived(key, "day") if key == "SUN" else unreadable(stale)
        return meaning, formulae

    def _is_rule(self, key: str, value: Expression) -> bool:
        """What `INIT` works out from inputs follows them. From the time or the state, it stays."""
        if self._species.get(key) in self._moving or value.operation == "number":
            return False
        is_moment = TIME in ex.nodes([value]) or not self._moving.isdisjoint(ex.ids([value]))
        return key in self._phases[1] or not is_moment


_DEFAULTS = {"PI": number(math.pi), "M_PI": number(math.pi)}


def _reached(roots: list[Expression], rules: Mapping[Expression, Expression]) -> set[str]:
    parts = ex.nodes(roots, lambda x: (rules[x],) if x in rules else x.operands)
    return {x.value for x in parts if x.operation == "id"}
