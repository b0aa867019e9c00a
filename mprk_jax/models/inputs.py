"""Inputs that follow the time: users' functions, and tables."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.core.arrays import is_concrete, pick
from mprk_jax.core.inputs import as_floats
from mprk_jax.core.types import Known
from mprk_jax.formulae.expression import owner
from mprk_jax.models.description import Function


class Table(eqx.Module):
    """Columns of values, with a line between rows or else a step at each. Its ends hold outside."""

    times: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, "rows *columns"]
    is_line: bool = eqx.field(static=True)

    def __call__(self, t: Known) -> Known:
        """Under a trace, `t` is one time."""
        is_known = is_concrete((t, self))
        xp = np if is_known else jnp
        row: Callable[..., Known] = operator.getitem if is_known else pick
        t = np.asarray(t, float) if is_known else t
        times, values = (xp.asarray(x, t.dtype) for x in (self.times, self.values))
        after = xp.searchsorted(times, t, side="right")
        low, high = xp.maximum(after - 1, 0), xp.minimum(after, len(times) - 1)
        if not self.is_line:
            return row(values, low)
        start, width = row(times, low), row(times, high) - row(times, low)
        part = xp.where(width > 0, (t - start) / xp.where(width > 0, width, 1), 0)
        part = part.reshape(part.shape + (1,) * (values.ndim - 1))
        return (1 - part) * row(values, low) + part * row(values, high)


def line_through(name: str, times: np.ndarray, values: np.ndarray) -> Table:
    """A row whose value is NaN is a gap. Two rows at one time make a jump."""
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    if not len(times) or not np.isfinite(times).all() or not np.isfinite(values).all():
        raise ValueError(f"The series for {name!r} must have a row, and finite times and values.")
    order = np.argsort(times, kind="stable")
    if (again := (np.diff(times[order]) == 0) & (np.diff(order) > 1)).any():
        raise ValueError(
            f"The series for {name!r} comes back to the time {times[order][1:][again][0]:g}. If it "
            "holds several days or sites, give one, or let the times run on."
        )
    return Table(times[order], values[order], True)


def from_series(name: str, series: Any) -> Table:
    if series.index.dtype.kind not in "iuf" or series.dtype.kind not in "iufb":
        raise TypeError(
            f"The series for {name!r} must hold numbers, with the model's times as its index, but "
            f"has {series.dtype} by {series.index.dtype}. For dates, take `.total_seconds()` of "
            "the index less its start."
        )
    return line_through(name, series.index.to_numpy(float), series.to_numpy(float, na_value=np.nan))


class Timed(eqx.Module):
    """Functions of time, as one that gives a value for each of `names`."""

    names: tuple[str, ...] = eqx.field(static=True)
    functions: tuple[Function, ...]
    tables: tuple[Table, ...]

    @staticmethod
    def of(given: Mapping[str, Function]) -> "Timed":
        """Tables with the same times become one, whose row is then found once."""
        groups: dict[object, dict[str, Table]] = {}
        for name, x in given.items():
            if isinstance(x, Table):
                groups.setdefault((x.is_line, x.times.tobytes()), {})[name] = x
        plain = {name: x for name, x in given.items() if not isinstance(x, Table)}
        names = (*plain, *(name for group in groups.values() for name in group))
        tables = (_side_by_side(list(group.values())) for group in groups.values())
        return Timed(names, tuple(plain.values()), tuple(tables))

    @staticmethod
    def steady(names: tuple[str, ...], value: float) -> "Timed":
        return Timed(names, (), (Table(np.zeros(1), np.full((1, len(names)), value), False),))

    def __call__(self, t: Known) -> Float[Array, " names"]:
        parts = [*self._of_functions(t), *(x(t) for x in self.tables)]
        return (np if is_concrete(parts) else jnp).concatenate(parts)  # type: ignore[return-value]

    def at(self, times: Known) -> Float[Array, "times names"] | None:
        if not self.names:
            return None
        parts = jax.vmap(self._of_functions)(times) if self.functions else []
        parts += [x(times) if is_concrete(times) else jax.vmap(x)(times) for x in self.tables]
        xp = np if is_concrete(parts) else jnp
        return as_floats("inputs", xp.concatenate(parts, axis=1), times.dtype)

    def signs(self, of_functions: float) -> list[float]:
        """For each, 1 if it is never negative, or else NaN."""
        lowest = [x for table in self.tables for x in np.fmin.reduce(table.values, axis=0)]
        return [of_functions] * len(self.functions) + [np.nan if x < 0 else 1 for x in lowest]

    def _of_functions(self, t: Known) -> list[Known]:
        values = []
        for name, function in zip(map(owner, self.names), self.functions, strict=False):
            try:
                values.append(as_floats(f"{name}(t)", function(jnp.asarray(t)), t.dtype, ndim=0))
            except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as e:
                raise TypeError(
                    f"JAX traces the function for {name!r}, so `t` has no value yet. Write it with "
                    "`jax.numpy` in place of `numpy` or `math`, and `jnp.where` in place of `if`."
                ) from e
        return [jnp.stack(values)] if values else []


def _side_by_side(tables: Sequence[Table]) -> Table:
    return Table(tables[0].times, np.column_stack([x.values for x in tables]), tables[0].is_line)
