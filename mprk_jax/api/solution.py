"""What `solve` returns."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mprk_jax.api.failures import announce
from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.compiled import compiled, jittable
from mprk_jax.core.inputs import as_floats, require
from mprk_jax.core.optional import import_extra
from mprk_jax.core.status import Outcome, Status
from mprk_jax.core.types import Axes, DataFrame, PyTree
from mprk_jax.derivatives.history import evaluate
from mprk_jax.integrate.history import History
from mprk_jax.integrate.ivp import IVP, since
from mprk_jax.systems.base import Moved
from mprk_jax.systems.names import species_index
from mprk_jax.systems.trees import Layout


class Stats(NamedTuple):
    """The numbers of accepted and rejected steps."""

    accepted: Int[Array, "*batch"]
    rejected: Int[Array, "*batch"]


class Fired(NamedTuple):
    """How often each event fired, and its first 64 times. The rest are NaN."""

    counts: Int[Array, "*batch events"]
    times: Float[Array, "*batch events 64"]


class Interpolant(eqx.Module):
    ivp: IVP
    history: History
    throw: bool = eqx.field(static=True)


@compiled
def _evaluate(interpolant: Interpolant, times: Float[Array, " times"]) -> Float[Array, "... n"]:
    ivp = interpolant.ivp
    if ivp.status.ndim:  # A batch of solutions, from `vmap`.
        return jax.vmap(_evaluate, (0, None))(interpolant, times)
    return evaluate(ivp, interpolant.history, since(ivp.origin, times))


class AbstractResult(eqx.Module):
    """What says how a solve ended."""

    species: eqx.AbstractVar[tuple[str, ...] | None]
    _outcome: eqx.AbstractVar[Outcome]

    @property
    def status(self) -> Int[Array, "*batch"]:
        """A value of `Status`."""
        return self._outcome.status

    @property
    def success(self) -> Bool[Array, "*batch"]:
        return self.status == Status.SUCCESS

    @property
    def message(self) -> Any:
        """The cause of the status and what to try, or a list of them for a batch."""
        rows = zip(*(np.ravel(x) for x in self._outcome), strict=True)
        texts = [Outcome(*row).describe(self.species) for row in rows]
        return np.reshape(np.array(texts, object), self.status.shape).tolist()


class Solution(AbstractResult):
    """The result of `solve`. From `vmap`, every array has the batch axes in front.

    Attributes:
        ts: the output times.
        ys: the state at each, with NaN at those that the solve did not reach.
        error: an estimate of the absolute error of each of `ys`. It is `None` with an `atol` or
            fixed steps.
        stats: `accepted` and `rejected` steps.
        moved: with `fluxes=True`, the running totals `fluxes`, `source` and `sink`.
        species: the system's names, if it has any. `solution[name]` is that column.
        t_reached: the end of the last accepted step, or the time of the event that ended it.
        y_reached: the state there.
        events: with `events`, their `counts` and first `times`.
        overdrawn: the species that the equations would have taken below zero.
        pilot_steps: the steps of all other passes, which find the scales and check the error.
        steps_by_scheme: the accepted steps, by the name of the scheme that took them.
    """

    ts: Float[Array, "*batch times"]
    ys: Float[Array, "*batch times n"]
    error: Float[Array, "*batch times n"] | None
    stats: Stats
    moved: Moved | None
    species: tuple[str, ...] | None = eqx.field(static=True)
    t_reached: Float[Array, "*batch"]
    y_reached: Float[Array, "*batch n"]
    events: Fired | None
    overdrawn: Bool[Array, "*batch n"]
    pilot_steps: Int[Array, "*batch"]
    steps_by_scheme: dict[str, Int[Array, "*batch"]]
    _outcome: Outcome = eqx.field(repr=False)
    _interpolant: Interpolant | None = eqx.field(repr=False)
    _layout: Layout | None = eqx.field(static=True, repr=False, default=None, kw_only=True)

    def _in_layout(self, layout: Layout) -> "Solution":
        flat = {x: getattr(self, x) for x in ("ys", "error", "y_reached", "overdrawn")}
        trees = jax.tree.map(layout.unflatten, flat)
        moved = self.moved and Moved(layout.unflatten(self.moved.fluxes))
        return dataclasses.replace(self, **trees, moved=moved, _layout=layout)

    def _as_columns(self) -> "Solution":
        """With one array for `ys`, and a name for each of its entries."""
        if self._layout is None:
            return self
        ys = self._layout.flatten("ys", self.ys, self.ts.dtype, self.ts.shape)
        return dataclasses.replace(self, ys=ys, species=self._layout.names, _layout=None)

    def __getitem__(self, name: str) -> Float[Array, "*batch times"]:
        if not isinstance(name, str):
            raise TypeError(
                f"`solution[...]` takes a species' name, not {name!r}. Index `solution.ys`, or "
                "take one member of a batch with `jax.tree.map(lambda x: x[i], batch)`."
            )
        if isinstance(self.ys, Mapping):
            return self.ys[name]
        self = self._as_columns()
        return self.ys[..., species_index(self.species, name, "solution[...]", KeyError)]

    @jittable
    def evaluate(self, t: ArrayLike) -> PyTree:
        """The dense output at a time, or an array of times. It needs `dense=True`."""
        if self._layout is not None:
            return self._layout.unflatten(self._as_columns().evaluate(t))
        if self._interpolant is None:
            raise ValueError("`evaluate` needs a solution from `solve(..., dense=True)`.")
        t = as_floats("t", t, self.ys.dtype)
        shape = (*self.status.shape, *t.shape, *self.ys.shape[self.ts.ndim :])
        if t.size == 0:
            return jnp.zeros(shape, t.dtype)
        if is_concrete(self.ts):
            start, end = np.asarray(self.ts)[..., 0].max(), np.asarray(self.ts)[..., -1].min()
            span = f"within the span solved, from {start} to {end}"
            require("t", t, lambda t: (t >= start) & (t <= end), span)
        t = t.ravel()
        values = _evaluate(self._interpolant, t).reshape(shape)
        if not self._interpolant.throw or is_concrete((t, self.ts)):
            return values
        outside = ~((t >= self.ts[..., 0].max()) & (t <= self.ts[..., -1].min()))
        status = outside.any().astype(jnp.int32) * int(Status.OUTSIDE_SPAN)
        return announce(Outcome(status, t[outside.argmax()], status), values)

    def to_dataframe(self) -> DataFrame:
        """A pandas DataFrame with time as its index. A batch adds a level for each of its axes."""
        pandas, self = import_extra("pandas", "pandas"), self._as_columns()
        ts, batch = np.asarray(self.ts), self.ts.ndim - 1
        index = pandas.Index(ts.ravel(), name="time")
        if batch:
            names = ["member"] if batch == 1 else [f"member {i}" for i in range(batch)]
            members = np.indices(ts.shape)[:-1].reshape(batch, -1)
            index = pandas.MultiIndex.from_arrays([*members, index], names=[*names, "time"])
        return pandas.DataFrame(
            np.reshape(self.ys, (ts.size, -1)), index, self.species and list(self.species)
        )

    def plot(
        self,
        species: Sequence[str | int] | str | int | None = None,
        *,
        ax: Axes | None = None,
        logx: bool = False,
        logy: bool = False,
    ) -> Axes:
        """Draw some or all `species`, by name or index, against time. Returns the axes."""
        ax = ax or import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        self = self._as_columns()
        ys = np.reshape(self.ys, (*self.ts.shape, -1))
        size, count = ys.shape[-1], self.ts.shape[-1]
        chosen = [species] if isinstance(species, str | int) else species
        ts = np.reshape(self.ts, (-1, count)).T
        for colour, key in enumerate(range(size) if chosen is None else chosen):
            i = (
                species_index(self.species, key, "species", KeyError)
                if isinstance(key, str)
                else key
            )
            values = np.reshape(ys[..., i], (-1, count)).T
            style = ("-", "--", ":", "-.")[colour // 10 % 4]
            lines = ax.plot(
                ts, values, style, color=f"C{colour}", alpha=max(0.1, ts.shape[1] ** -0.5)
            )
            lines[0].set_label(self.species[i] if self.species else f"y[{i}]")
        ax.set(xlabel="time", ylabel="amount")
        ax.set(xscale="log" if logx else "linear", yscale="log" if logy else "linear")
        if chosen is not None or size <= 24:
            beside: dict[str, PyTree] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
            for handle in filter(
                None, ax.legend(ncols=1 + (colour >= 12), **beside).legend_handles
            ):
                handle.set_alpha(1)
        return ax
