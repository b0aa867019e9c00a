"""Observations by label: a model's outputs are matched to them by name and by time."""

from collections.abc import Hashable, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.api.solution import Solution
from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.inputs import as_floats
from mprk_jax.core.types import PyTree

TIME = ("time", "Time", "t")


def _is_pandas(value: PyTree, ndim: int) -> bool:
    return hasattr(value, "iloc") and value.ndim == ndim


def _has_names(series: PyTree) -> bool:
    return all(isinstance(label, str) for label in series.index)


def as_mapping(value: PyTree) -> PyTree:
    """A DataFrame, or a Series whose index holds names, as a dict. Anything else as it is."""
    if not (_is_pandas(value, 2) or (_is_pandas(value, 1) and _has_names(value))):
        return value
    labels = list(value.keys())
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"The label {repeated[0]!r} appears twice. Give each once.")
    return dict(value.items())


class Rows(eqx.Module):
    """The index of a column. One that may only number the rows is `optional`."""

    times: Float[Array, " rows"]
    optional: bool = eqx.field(static=True)

    def pick(self, name: str, ts: Array, values: Array) -> Array:
        """The `values` at these times. They are NaN where `ts` has no such time."""
        near = jnp.clip(jnp.searchsorted(ts, self.times)[:, None] - jnp.arange(2), 0, len(ts) - 1)
        gaps = abs(ts[near] - self.times[:, None])
        found = gaps.min(1) <= 16 * jnp.finfo(ts.dtype).eps * abs(self.times)
        places = jnp.where(gaps[:, 0] <= gaps[:, 1], near[:, 0], near[:, 1])
        if self.optional and len(ts) == len(self.times):
            return jnp.where(found.all(), values[places], values)
        if is_concrete(found) and not found.all():
            raise ValueError(
                f"`observed` has {name!r} at time {self.times[found.argmin()]}, which is not one "
                "of the solution's `ts`. Its times are its column `time`, or else its index."
            )
        return jnp.where(found, values[places], jnp.nan)


class Labels(eqx.Module):
    """What is known of the observations apart from their values.

    Attributes:
        rows: the times of each column that has them.
        columns: the order of a table's columns, for a model that returns a plain array.
        parts: those of each experiment, where the observations are a mapping of tables.
    """

    rows: dict[Hashable, Rows]
    columns: tuple[Hashable, ...] | None = eqx.field(static=True)
    parts: dict[Hashable, "Labels"] = eqx.field(default_factory=dict)

    def match(self, predicted: PyTree, observed: PyTree) -> PyTree:
        """The part of `predicted` that was observed, in the structure of `observed`."""
        if not isinstance(observed, Mapping):
            if isinstance(predicted, Solution):
                raise TypeError(
                    '`model` must return arrays, such as `solution.ys` or `solution["A"]`, unless '
                    "`observed` is a DataFrame or maps names to values."
                )
            return predicted
        if isinstance(predicted, list | tuple) or eqx.is_array(predicted):
            return self._by_position(as_floats("model(params)", predicted))
        matched = {}
        for name, values in observed.items():
            try:
                output = predicted[name]
            except (KeyError, TypeError) as error:
                raise ValueError(
                    f"`observed` has {name!r}, but what `model` returns does not: {error}"
                ) from error
            if isinstance(predicted, Solution) and name in self.rows:
                output = self.rows[name].pick(name, predicted.ts, output)
            matched[name] = self.part(name).match(output, values)
        return matched

    def part(self, name: Hashable) -> "Labels":
        return self.parts.get(name) or Labels({}, None)

    def _by_position(self, array: Array) -> PyTree:
        if self.columns is not None and array.shape[-1:] == (len(self.columns),):
            return {name: array[..., i] for i, name in enumerate(self.columns)}
        if self.columns is not None and len(self.columns) == 1:
            return {self.columns[0]: array}
        return array


def _rows(index: PyTree) -> Rows | None:
    if index.dtype.kind not in "iuf":
        return None
    optional = index.dtype.kind != "f" and index.name is None
    return Rows(as_floats("observed", np.asarray(index)), optional)


def _by_time(table: PyTree) -> PyTree:
    """`table` with its column of times, if it has one, as its index."""
    names = [name for name in TIME if _is_pandas(table, 2) and name in table.columns]
    return table.set_index(names[0]) if names else table


def _numbers(value: PyTree) -> PyTree:
    if not _is_pandas(value, 1):
        return value
    try:
        return value.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"The column {value.name!r} must be made of numbers: {error}") from error


def read(observed: PyTree, sigma: PyTree, what: str = "sigma") -> tuple[PyTree, PyTree, Labels]:
    """The observations and their `sigma` or `limit` without pandas, and their labels."""
    observed, sigma = _by_time(observed), _by_time(sigma)
    if _is_pandas(observed, 1) and not _has_names(observed) and isinstance(observed.name, str):
        observed = observed.to_frame()
    table, observed = observed, as_mapping(observed)
    if not isinstance(observed, Mapping):
        return _numbers(observed), _numbers(sigma), Labels({}, None)

    if table is observed and any(map(_has_table, observed.values())):
        return _read_each(observed, as_mapping(sigma), what)
    columns = tuple(observed) if table is not observed else None
    sigma = as_mapping(sigma)
    if isinstance(sigma, Mapping):
        if missing := [name for name in observed if name not in sigma]:
            raise ValueError(f"`{what}` has nothing for {missing[0]!r}, which is in `observed`.")
        sigma = {name: _aligned(sigma[name], column) for name, column in observed.items()}
    elif columns is not None and _is_pandas(sigma, 1):
        sigma = {name: _aligned(sigma, column) for name, column in observed.items()}
    elif columns is not None and np.ndim(sigma):
        sigma = as_floats(what, sigma)
        sigma = Labels({}, columns)._by_position(sigma)
        sigma = sigma if isinstance(sigma, dict) else dict.fromkeys(columns, sigma.squeeze())
    indexed = {name: _rows(x.index) for name, x in observed.items() if _is_pandas(x, 1)}
    rows = {name: index for name, index in indexed.items() if index is not None}
    values = {name: _numbers(column) for name, column in observed.items()}
    plain = table is observed and not indexed
    return observed if plain else values, sigma, Labels(rows, columns)


def _has_table(value: PyTree) -> bool:
    if isinstance(value, Mapping):
        return any(_is_pandas(x, 1) or _has_table(x) for x in value.values())
    return _is_pandas(value, 2)


def _read_each(
    observed: Mapping[Hashable, PyTree], sigma: PyTree, what: str
) -> tuple[PyTree, PyTree, Labels]:
    """Several experiments. `sigma` is for each of them, or the same for all."""
    is_own = isinstance(sigma, Mapping) and not sigma.keys().isdisjoint(observed)
    if missing := [name for name in observed if is_own and name not in sigma]:
        raise ValueError(f"`{what}` has nothing for {missing[0]!r}, which is in `observed`.")
    parts = {name: read(x, sigma[name] if is_own else sigma, what) for name, x in observed.items()}
    values, widths, labels = ({name: x[i] for name, x in parts.items()} for i in range(3))
    return values, widths, Labels({}, None, labels)


def _aligned(sigma: PyTree, column: PyTree) -> PyTree:
    if _is_pandas(sigma, 1) and _is_pandas(column, 1) and not sigma.index.equals(column.index):
        sigma = sigma.reindex(column.index)
    return _numbers(sigma)
