"""`Model.simulate`, and what it returns."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.api.solution import Solution
from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.inputs import as_floats, require
from mprk_jax.formulae.expression import ONE, Expression, symbol
from mprk_jax.integrate.status import OverdrawnWarning, SolveError, Status, never_throw
from mprk_jax.sbml.equations import amount_of, concentration_of
from mprk_jax.sbml.errors import check_id

Values = Float[Array, "*batch times"]


class Run(Solution):
    """A `Solution` that gives any id of its model. `ys` holds `model.variables`.

    Attributes:
        constants: the values that never change, as in a `Start`.
    """

    constants: Float[Array, "*batch constants"]
    model: Any = eqx.field(static=True)

    def __getitem__(self, name: str) -> Values:
        """The id at each time, as the model's formulae see it."""
        if not isinstance(name, str):
            return super().__getitem__(name)
        return self.table([name])[..., 0]

    def amount(self, name: str) -> Values:
        check_id(name, "`amount`", self.model.species, "a species", KeyError)
        return self._read([amount_of(name)])[..., 0]

    def concentration(self, name: str) -> Values:
        check_id(name, "`concentration`", self.model.species, "a species", KeyError)
        return self._read([concentration_of(name)])[..., 0]

    def table(self, ids: Iterable[str]) -> Float[Array, "*batch times ids"]:
        """`run[id]` for several ids at once."""
        ids = list(ids)
        for name in ids:
            check_id(name, "`run[...]`", self.model.ids, "an id of the model", KeyError)
        return self._read(map(symbol, ids))

    def to_dataframe(self, ids: Iterable[str] | None = None) -> Any:
        """`ids` against time. By default, the species and whatever else varies."""
        ids = list(self.model.outputs if ids is None else ids)
        shown = dataclasses.replace(self, ys=self.table(ids), species=tuple(ids))
        return Solution.to_dataframe(shown)

    def plot(self, species: Any = None, **options: Any) -> Any:
        """Draw some ids against time: by default, the species and whatever else varies."""
        chosen = [species] if isinstance(species, str | int) else species
        ids = self.model.outputs if chosen is None else chosen
        ids = tuple(x if isinstance(x, str) else self.model.variables[x] for x in ids)
        shown = dataclasses.replace(self, ys=self.table(ids), species=ids)
        ax = Solution.plot(shown, None if chosen is None else ids, **options)
        ax.set_ylabel("value")
        return ax

    def _read(self, roots: Iterable[Expression]) -> Float[Array, "*batch times ids"]:
        constants = np.asarray(self.constants) if is_concrete(self.constants) else self.constants
        values = self.model.reader(*roots).sealed(
            t=self.ts, y=self.ys, constants=constants[..., None, :]
        )
        return as_floats("values", values, self.ys.dtype)


def simulate(model: Any, ts: Any, start: Any, scheme: Any, options: dict[str, Any]) -> Run:
    y0, constants = as_floats("start.y", start.y), as_floats("start.constants", start.constants)
    ts = as_floats("ts", ts, y0.dtype, ndim=1)
    if not len(ts):
        raise ValueError("`ts` is empty, but must hold a time.")
    order = "finite and never decreasing from 0, as the model starts at time 0"
    require("ts", ts, lambda t: (np.diff(t, prepend=0) >= 0) & np.isfinite(t), order)
    xp: Any = np if is_concrete(ts) else jnp
    from_zero = xp.concatenate([xp.zeros(1, ts.dtype), xp.asarray(ts)])
    throw = options.get("throw", True) and not never_throw.value
    if throw and is_concrete(y0):
        _check_start(model, np.asarray(y0))
    if options.get("atol") is not None:
        options["atol"] = _in_amounts(model, options["atol"], start)

    args = model.arguments(start.constants)
    solve = functools.partial(model.dynamics.solve, y0, from_zero, args, scheme, **options)
    solution = _following(solve, model.variables) if throw else solve()
    fields = {x.name: getattr(solution, x.name) for x in dataclasses.fields(solution)}
    fields |= {name: jax.tree.map(_later, fields[name]) for name in ("ts", "ys", "moved")}
    return Run(**fields, constants=constants, model=model)


def _following(solve: Callable[..., Solution], variables: tuple[str, ...]) -> Solution:
    """Solve again, with a warning, if the file's equations take some species below zero.

    That needs the result now. Under `jit` or `vmap`, `solve` warns at run time instead.
    """

    def quietly(**options: Any) -> Solution:
        with warnings.catch_warnings(action="ignore", category=OverdrawnWarning):
            return solve(**options)

    freed = np.zeros(len(variables), bool)
    while True:
        free = [name for name, is_freed in zip(variables, freed, strict=True) if is_freed]
        try:
            solution = quietly(free=free)
            found = np.asarray(solution.overdrawn) if is_concrete(solution.overdrawn) else freed
        except SolveError:
            failed = quietly(free=free, throw=False)
            found = np.asarray(failed.overdrawn)
            if failed.status == Status.BAD_UPDATE:
                found = found | (np.arange(len(found)) == int(failed._outcome.entry))
            if not np.any(found & ~freed):
                raise
        if not np.any(found & ~freed):
            break
        freed |= found
    if not free:
        return solution
    warnings.warn(
        f"The model's own equations take {', '.join(map(repr, free))} below zero, and the result "
        "follows them there. If that is meant, name them in `free` when you load the model.",
        OverdrawnWarning,
        stacklevel=4,
    )
    return dataclasses.replace(solution, overdrawn=jnp.asarray(freed))


def _later(x: Array) -> Array:
    return as_floats("ys", np.asarray(x)[1:]) if is_concrete(x) else x[1:]


def _check_start(model: Any, y0: np.ndarray) -> None:
    for name, value in zip(model.variables, y0, strict=True):
        if not np.isfinite(value):
            raise ValueError(f"{name!r} starts at {value}. Check the values that set it.")
        if value < 0 and name not in model.free:
            raise ValueError(
                f"The species {name!r} starts below zero. If it may be negative, load the model "
                f"with `free=[{name!r}]`."
            )


def _in_amounts(model: Any, atol: Any, start: Any) -> Any:
    """A tolerance on the ids as formulae see them, as one on the variables."""
    if hasattr(atol, "items"):
        atol = model.system.as_state("atol", dict(atol.items()))
    stored, sizes = model.equations.stored, model.equations.sizes
    scales = [
        sizes[x] if stored.get(x) is amount_of(x) and x in sizes else ONE for x in model.variables
    ]
    size = model.reader(*scales)(t=0.0, y=start.y, constants=start.constants)
    return as_floats("atol", atol) * abs(size)
