"""What a model's `simulate` and `steady_state` return."""

import abc
import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.api.solution import Solution
from mprk_jax.api.steady import SteadyState
from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.inputs import as_floats
from mprk_jax.core.types import Axes, DataFrame, PyTree
from mprk_jax.formulae.expression import Expression, symbol
from mprk_jax.sbml.equations import amount_of, concentration_of
from mprk_jax.sbml.errors import check_id

if TYPE_CHECKING:
    from mprk_jax.sbml.model import Model


class _ById(eqx.Module):
    """A result that gives any id of its model."""

    model: eqx.AbstractVar["Model"]

    @abc.abstractmethod
    def _read(self, roots: Iterable[Expression]) -> Float[Array, "... ids"]: ...

    def amount(self, name: str) -> Array:
        check_id(name, "`amount`", self.model.species, "a species", KeyError)
        return self._read([amount_of(name)])[..., 0]

    def concentration(self, name: str) -> Array:
        check_id(name, "`concentration`", self.model.species, "a species", KeyError)
        return self._read([concentration_of(name)])[..., 0]

    def table(self, ids: Iterable[str]) -> Float[Array, "... ids"]:
        """`result[id]` for several ids at once."""
        ids = list(ids)
        for name in ids:
            check_id(name, "`run[...]`", self.model.ids, "an id of the model", KeyError)
        return self._read(map(symbol, ids))


class Run(_ById, Solution):
    """A `Solution` that gives any id of its model. `ys` holds `model.variables`.

    Attributes:
        constants: the values that never change, as in a `Start`.
    """

    constants: Float[Array, "*batch constants"]
    model: "Model" = eqx.field(static=True)

    def __getitem__(self, name: str) -> Float[Array, "*batch times"]:
        """The id at each time, as the model's formulae see it."""
        if not isinstance(name, str):
            return super().__getitem__(name)
        return self.table([name])[..., 0]

    def to_dataframe(self, ids: Iterable[str] | None = None) -> DataFrame:
        """`ids` against time. By default, the species and whatever else varies."""
        ids = list(self.model.outputs if ids is None else ids)
        shown = dataclasses.replace(self, ys=self.table(ids), species=tuple(ids))
        return Solution.to_dataframe(shown)

    def plot(
        self, species: Iterable[str | int] | str | int | None = None, **options: PyTree
    ) -> Axes:
        """Draw some ids against time: by default, the species and whatever else varies."""
        chosen = [species] if isinstance(species, str | int) else species
        given = self.model.outputs if chosen is None else chosen
        ids = tuple(x if isinstance(x, str) else self.model.variables[x] for x in given)
        shown = dataclasses.replace(self, ys=self.table(ids), species=ids)
        ax = Solution.plot(shown, None if chosen is None else ids, **options)
        ax.set_ylabel("value")
        return ax

    def _read(self, roots: Iterable[Expression]) -> Float[Array, "*batch times ids"]:
        constants = np.asarray(self.constants) if is_concrete(self.constants) else self.constants
        reader = self.model.reader(*roots)
        values = reader.sealed(t=self.ts, y=self.ys, constants=constants[..., None, :])
        return as_floats("values", values, self.ys.dtype)


class Rest(_ById, SteadyState):
    """A `SteadyState` that gives any id of its model. `y` holds `model.variables`."""

    constants: Float[Array, "*batch constants"]
    model: "Model" = eqx.field(static=True)

    def __getitem__(self, name: str) -> Float[Array, "*batch"]:
        """The id as the model's formulae see it."""
        return self.table([name])[..., 0]

    def _read(self, roots: Iterable[Expression]) -> Float[Array, "*batch ids"]:
        reader = self.model.reader(*roots)
        values = reader.sealed(t=self._outcome.t, y=self.y, constants=self.constants)
        return as_floats("values", values, self.y.dtype)
