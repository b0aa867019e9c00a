"""What a model's `simulate` and `steady_state` return."""

import abc
import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mprk_jax.api.solution import Solution
from mprk_jax.api.steady import SteadyState
from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.inputs import as_floats
from mprk_jax.core.types import Axes, DataFrame, Known, PyTree
from mprk_jax.formulae.expression import Expression, symbol
from mprk_jax.models.description import amount_of, concentration_of
from mprk_jax.models.dynamics import Dynamics
from mprk_jax.models.inputs import Timed

if TYPE_CHECKING:
    from mprk_jax.models.model import Model


class _ById(eqx.Module):
    """A result that gives any id of its model."""

    model: eqx.AbstractVar["Model"]
    _dynamics: eqx.AbstractVar[Dynamics]

    @abc.abstractmethod
    def _point(self) -> dict[str, Known | None]:
        """What formulae read."""

    def amount(self, name: str) -> Array:
        return self._read([amount_of(self._species(name, "`amount`"))])[..., 0]

    def concentration(self, name: str) -> Array:
        return self._read([concentration_of(self._species(name, "`concentration`"))])[..., 0]

    def table(self, ids: Iterable[str]) -> Float[Array, "... ids"]:
        """`result[id]` for several ids at once."""
        return self._read(symbol(self.model.find(x, "The result", error=KeyError)) for x in ids)

    def _species(self, name: str, user: str) -> str:
        if (
            found := self.model.find(name, user, error=KeyError)
        ) not in self.model.description.species:
            raise KeyError(f"{user} has {name!r}, which is not a species.")
        return found

    def _read(self, roots: Iterable[Expression], **others: Known | None) -> Float[Array, "... ids"]:
        program, point = self._dynamics.reader(*roots), self._point() | others
        inputs = {
            k: x for k, x in point.items() if x is not None and (k == "y" or program.reads(k))
        }
        y = inputs["y"]
        is_variable = [x.operation for x in program.roots] == ["input"] and program.reads("y")
        if is_variable and not is_concrete(y):  # It needs no call of its own.
            return jnp.asarray(y)[..., program.roots[0].value[1], None]
        return as_floats("values", program.sealed(**inputs), y.dtype)

    def _filled(self, y: Array, **others: Known | None) -> Array:
        """The states `y`, with the values of the variables that the caller holds."""
        held = self._dynamics.equations.held
        return jnp.asarray(y).at[..., list(held)].set(self._read(held.values(), y=y, **others))


class Run(_ById, Solution):
    """A `Solution` that gives any id of its model. `ys` holds `model.variables`.

    Attributes:
        constants: the values that never change, as in a `Start`.
    """

    constants: Float[Array, "*batch constants"]
    model: "Model" = eqx.field(static=True)
    _dynamics: Dynamics = eqx.field(static=True, repr=False)
    _inputs: Float[Array, "*batch times timed"] | None = eqx.field(repr=False)
    _timed: Timed | None = eqx.field(repr=False)

    def __getitem__(self, name: str) -> Float[Array, "*batch times"]:
        """The id at each time, as the model's formulae see it."""
        if not isinstance(name, str):
            return super().__getitem__(name)
        return self.table([name])[..., 0]

    def with_held(self, timed: Timed) -> "Run":
        if not self._dynamics.equations.held:
            return dataclasses.replace(self, _timed=None)
        reached = self._at(self.y_reached[None], self.t_reached[None], timed)[0]
        ys = jnp.where(jnp.isnan(self.ys), jnp.nan, self._filled(self.ys))
        return dataclasses.replace(self, ys=ys, y_reached=reached)

    def evaluate(self, t: ArrayLike) -> PyTree:
        """The dense output at a time, or an array of times. It needs `dense=True`."""
        y = super().evaluate(t)
        if self._timed is None:
            return y
        times = as_floats("t", t, y.dtype).ravel()
        return self._at(y.reshape(len(times), -1), times, self._timed).reshape(y.shape)

    def to_dataframe(self, ids: Iterable[str] | None = None) -> DataFrame:
        """`ids` against time. By default, `model.outputs`."""
        ids = list(self.model.outputs if ids is None else ids)
        shown = dataclasses.replace(self, ys=self.table(ids), species=tuple(ids))
        return Solution.to_dataframe(shown)

    def plot(
        self, species: Iterable[str | int] | str | int | None = None, **options: PyTree
    ) -> Axes:
        """Draw some ids against time: by default, `model.outputs`."""
        chosen = [species] if isinstance(species, str | int) else species
        given = self.model.outputs if chosen is None else chosen
        ids = tuple(x if isinstance(x, str) else self.model.variables[x] for x in given)
        shown = dataclasses.replace(self, ys=self.table(ids), species=ids)
        ax = Solution.plot(shown, None if chosen is None else ids, **options)
        ax.set_ylabel("concentration" if self.model.description.is_air else "value")
        return ax

    def _at(self, ys: Array, times: Array, timed: Timed) -> Array:
        return self._filled(ys, t=times, timed=timed.at(times))

    def _point(self) -> dict[str, Known | None]:
        constants = np.asarray(self.constants) if is_concrete(self.constants) else self.constants
        point = {"t": self.ts, "y": self.ys, "constants": constants[..., None, :]}
        return {**point, "timed": self._inputs}


class Rest(_ById, SteadyState):
    """A `SteadyState` that gives any id of its model. `y` holds `model.variables`."""

    constants: Float[Array, "*batch constants"]
    model: "Model" = eqx.field(static=True)
    _dynamics: Dynamics = eqx.field(static=True, repr=False)
    _time: Float[Array, "*batch"] = eqx.field(repr=False)
    _inputs: Float[Array, "*batch timed"] | None = eqx.field(repr=False)

    def __getitem__(self, name: str) -> Float[Array, "*batch"]:
        """The id as the model's formulae see it."""
        return self.table([name])[..., 0]

    def with_held(self) -> "Rest":
        if not self._dynamics.equations.held:
            return self
        return dataclasses.replace(
            self, y=jnp.where(jnp.isnan(self.y), jnp.nan, self._filled(self.y))
        )

    def _point(self) -> dict[str, Known | None]:
        return {"t": self._time, "y": self.y, "constants": self.constants, "timed": self._inputs}
