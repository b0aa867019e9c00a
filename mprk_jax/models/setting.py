"""All that one call sets: which equations are solved, from where, and with what arguments."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.inputs import as_floats
from mprk_jax.core.types import Known, Numbers
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import Expression, symbol
from mprk_jax.models.description import Description
from mprk_jax.models.dynamics import Arguments, Dynamics
from mprk_jax.models.equations import Changes, Equations, given
from mprk_jax.models.inputs import Timed
from mprk_jax.models.starts import Plan, Start
from mprk_jax.models.values import Given

Goal = Literal["state", "solve", "rate constants"]

SOME = 0.37
"""Where signs are read, it stands for a traced value that the file sets to zero or leaves open."""


class Setting(NamedTuple):
    """`typical` gives constants that are known now, and have the signs of those of the `start`."""

    start: Start
    args: Arguments
    typical: Callable[[], Sequence[np.ndarray]]

    @property
    def dynamics(self) -> Dynamics:
        return self.args.dynamics


class Variants:
    """A description under each choice of `Changes`, of which the last few are kept."""

    def __init__(self, description: Description, free: Iterable[str]) -> None:
        self.description, self.timed = description, Timed.of(description.functions)
        self._equations = functools.lru_cache(16)(functools.partial(Equations, description))
        self.unchanged = Changes(timed=self.timed.names)
        self.equations = equations = self._equations(self.unchanged)
        names = [name for name in description.stored if name not in description.functions]
        first = [x for table in self.timed.tables for x in table(np.zeros(())).tolist()]
        places = enumerate(first, len(self.timed.functions))
        inputs = {ex.entry("timed", i): ex.number(x) for i, x in places}
        values = ex.replace(equations.at_start(map(symbol, names), {}), inputs)
        self.defaults = {
            name: x.value if x.operation == "number" else np.nan
            for name, x in zip(names, values, strict=True)
        }
        """What each stored id starts at, as formulae see it."""
        self._free = {*free, *(name for name, x in self.defaults.items() if x < 0)}
        self.dynamics = functools.lru_cache(16)(self._dynamics)
        self._plan = functools.lru_cache(64)(self._planned)

    def _dynamics(self, changes: Changes) -> Dynamics:
        equations, own = self._equations(changes), self.description
        others = set(equations.states).difference(own.species)
        held = equations.replaced if own.is_signed and not own.is_air else ()
        return Dynamics(equations, self._free.union(others, held))

    def changes(self, values: Given, timed: Timed, **more: Any) -> Changes:
        replaced = sorted(name for name in values.numbers if name not in self.description.stored)
        return Changes(tuple(replaced), timed.names, **more)

    def evaluated(
        self,
        goal: Goal,
        changes: Changes,
        values: Given,
        timed: Timed,
        t0: ArrayLike,
        **more: Known,
    ) -> list[Array]:
        """The state, the state and the constants, or the rate constants."""
        names = tuple(given(x) if x in changes.replaced else x for x in values.numbers)
        times = functools.cache(lambda: as_floats("t0", t0, ndim=0))
        others: dict[str, Callable[[], Known]] = {"t": times}
        others["timed"] = lambda: timed.at(_one(times()))[0]  # type: ignore[index]
        others |= {name: functools.partial(lambda x: x, x) for name, x in more.items()}
        return self._plan(goal, changes, names)(list(values.numbers.values()), **others)

    def _planned(self, goal: Goal, changes: Changes, names: tuple[str, ...]) -> Plan:
        equations = self._equations(changes)
        y: list[Expression] = [equations.stored[name] for name in equations.states] or [ex.ZERO]
        if goal != "solve":
            roots = y if goal == "state" else equations.rate_constants
            return Plan(equations, names, roots, roots)
        constants = [equations.stored[name] for name in equations.constants]
        reads = [constants[i] for i in sorted(self.dynamics(changes).reads) if i < len(constants)]
        return Plan(equations, names, reads + y, y, constants)

    def setting(
        self,
        values: Given,
        t0: ArrayLike,
        factors: Numbers | None = None,
        dosed: Iterable[str] = (),
        *,
        replacing: bool = False,
    ) -> Setting:
        """The `factors` multiply the rate constants, or are `replacing` them."""
        timed, more = Timed.of(values.functions), dict[str, Known]()
        if factors is not None:
            more["factors"] = self._as_factors("args" if replacing else "factors", factors)
        use = None if factors is None else "replace" if replacing else "scale"
        changes = self.changes(values, timed, dosed=tuple(dosed), factors=use)

        def start(values: Given, timed: Timed, t0: ArrayLike, **more: Known) -> Start:
            y, constants = self.evaluated("solve", changes, values, timed, t0, **more)
            xp = np if is_concrete((constants, more)) else jnp
            return Start(y, xp.concatenate([constants, *more.values()]) if more else constants)

        found = start(values, timed, t0, **more)

        def typical() -> list[np.ndarray]:
            if is_concrete(found.constants):
                return [np.asarray(found.constants)]
            numbers = {k: self._like(k, x) for k, x in values.numbers.items()}
            known = {k: x if is_concrete(x) else np.ones(x.shape) for k, x in more.items()}
            steady = Timed.steady(timed.names, SOME)
            return [np.asarray(start(Given(numbers, {}), steady, 0, **known).constants)]

        return self._with(changes, found, timed, functools.cache(typical))

    def from_start(
        self, start: Start, typical: Callable[[], Sequence[np.ndarray]] | None = None
    ) -> Setting:
        def like_the_file() -> list[np.ndarray]:
            if is_concrete(start.constants):
                return [np.asarray(start.constants)]
            return [np.array([self._like(name) for name in self.equations.constants], float)]

        return self._with(self.unchanged, start, self.timed, typical or like_the_file)

    def _with(
        self,
        changes: Changes,
        start: Start,
        timed: Timed,
        typical: Callable[[], Sequence[np.ndarray]],
    ) -> Setting:
        args = self.dynamics(changes).arguments(start.constants, timed, lambda: typical()[0])
        return Setting(start, args, typical)

    def _like(self, name: str, value: ArrayLike | None = None) -> ArrayLike:
        """A traced value counts as a little less than the file's, so that nothing cancels it."""
        if value is not None and is_concrete(value):
            return value
        own = self.defaults.get(name, 0.0)
        return own * (1 - 1e-3 * SOME) if 0 < abs(own) < np.inf else SOME

    def _as_factors(self, name: str, numbers: Numbers) -> Array:
        factors, count = as_floats(name, numbers), len(self.description.reactions)
        if factors.shape != (count,):
            wanted = f"one number for each of the {count} reactions"
            raise ValueError(f"`{name}` must hold {wanted}, but has shape {factors.shape}.")
        return factors


def _one(t: Array) -> Array:
    return as_floats("t0", np.asarray(t)[None]) if is_concrete(t) else t[None]
