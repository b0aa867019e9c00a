"""One subject's predictions: a `solve` for each occasion."""

import dataclasses
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.api.solve import solve
from mprk_jax.api.steady import steady_state
from mprk_jax.core.arrays import pick
from mprk_jax.core.inputs import as_floats
from mprk_jax.core.types import Flag, PyTree, Scalar, Species
from mprk_jax.files.mistakes import listed, suggest
from mprk_jax.models.model import Model as Loaded
from mprk_jax.population.layout import Doses, Layout, Occasion
from mprk_jax.schemes.auto import Auto
from mprk_jax.systems.base import AbstractSystem
from mprk_jax.systems.names import by_label
from mprk_jax.systems.ode import ODE

ByArgs = Callable[[PyTree], PyTree] | None

JUST_BEFORE = 4
"""An output is read so many units in the last place early, and so before a dose at its time."""


@dataclasses.dataclass(frozen=True, eq=False)
class Parts:
    """What the user gives to `Model`."""

    system: AbstractSystem | Loaded
    subject: Callable[[PyTree, Mapping[str, Scalar], Mapping[str, Scalar]], PyTree]
    observe: Callable[[Scalar, Species, PyTree], PyTree]
    effects: tuple[str, ...]
    lag: ByArgs
    fraction: ByArgs
    start: ByArgs

    @property
    def species(self) -> tuple[str, ...] | None:
        return self.system.variables if isinstance(self.system, Loaded) else self.system.species

    def by_species(self, name: str, args: PyTree, default: float | Array, size: int) -> Species:
        """What the function `name` gives, for every species."""
        defaults = jnp.broadcast_to(jnp.asarray(default, float), size)
        if (function := getattr(self, name)) is None:
            return defaults
        values, name = function(args), f"{name}(args)"
        if (named := by_label(name, values, self.species)) is not None:
            values = [named.get(*x) for x in zip(self.species or (), defaults, strict=True)]
        if (values := as_floats(name, values, defaults.dtype)).shape not in ((), (size,)):
            raise ValueError(f"`{name}` must map species to values, but has shape {values.shape}.")
        return jnp.broadcast_to(values, size)


class Course:
    """From parameters and effects to the outputs of one subject of a `layout`."""

    def __init__(self, parts: Parts, layout: Layout, options: Mapping[str, PyTree]) -> None:
        self._parts, self._layout, self._options = parts, layout, dict(options)
        self._size = layout.occasions.just_given.shape[-1]

    def __call__(self, params: PyTree, eta: Array, own: Occasion) -> Float[Array, " outputs"]:
        if len(own.start) == 1:
            return self.occasion(params, eta, jax.tree.map(operator.itemgetter(0), own))
        return jax.vmap(lambda x: self.occasion(params, eta, x))(own).ravel()

    def occasion(self, params: PyTree, eta: Array, own: Any, throw: bool = False) -> Array:
        parts, options, t0 = self._parts, self._options | {"throw": throw}, own.start
        scheme: Any = options.pop("scheme", None) or Auto()
        effects, is_changing = dict(zip(parts.effects, eta, strict=True)), len(own.ends) > 1

        def args_in(stretch: Array | int) -> PyTree:
            values = {k: pick(x, jnp.asarray(stretch)) for k, x in own.covariates.items()}
            return parts.subject(params, effects, Covariates(values, self._layout.names))

        args = args_in(0)
        args_at = args_in if is_changing else lambda _: args
        system, events, y0 = self._begun(args, t0)

        def given(doses: Doses) -> tuple[Array, Array, Array]:
            """When each begins and ends, and what it gives each species: at once, or as a rate."""

            def one(place: Array, stretch: Array) -> tuple[Scalar, Scalar]:
                lags, fractions = self._changes(args_at(stretch))
                return pick(lags, place), pick(fractions, place)

            lags, fractions = jax.vmap(one)(*map(jnp.asarray, (doses.places, doses.stretches)))
            is_endless, is_slow = doses.amounts == np.inf, doses.rates > 0
            amounts = jnp.where(is_endless, 0, doses.amounts) * fractions
            begins = doses.times + jnp.where(is_endless, 0, lags)
            lasts = jnp.where(is_slow, amounts / jnp.where(is_slow, doses.rates, 1), 0)
            ends = begins + jnp.where(is_endless, own.period, lasts)
            sizes = jnp.where(is_slow, doses.rates, amounts)[:, None]
            sizes = jnp.where(doses.places[:, None] == np.arange(self._size)[None], sizes, 0)
            return begins, ends, sizes

        def driven(
            infusions: tuple[Array, Array, Array] | None, changes: bool
        ) -> tuple[Any, PyTree]:
            """The system and its `args`, with the infusions and the covariates that change."""
            if infusions is None and not changes:
                return system, args

            def slope(t: Scalar, y: Species, _: None) -> Species:
                now = args_in(jnp.searchsorted(own.ends[:-1], t)) if changes else args
                if infusions is None:
                    return system.vector_field(t, y, now)
                begins, ends, rates = infusions
                inflow = jnp.where(((begins <= t) & (t < ends))[:, None], rates, 0).sum(axis=0)
                return system.vector_field(t, y, now) + inflow

            free = system.on_arrays("y0", y0)[0].free
            return ODE(slope, species=system.species, free=free), args

        is_sound: Flag = jnp.ones((), bool)
        if own.steady is not None:
            begins, ends, sizes = given(own.steady)
            is_slow, is_steady = own.steady.rates[:, None] > 0, own.steady.amounts[0] > 0
            infusions = begins, ends, jnp.where(is_slow, sizes, 0)
            how, how_args = driven(infusions if self._layout.has_steady_infusions else None, False)
            bolus = begins[:1] - t0, jnp.where(is_slow, 0, sizes)[:1]
            shared = {k: options[k] for k in ("atol", "max_steps", "throw") if k in options}
            rest = steady_state(
                how, y0, how_args, t=t0, period=own.period, doses=bolus, events=events, **shared
            )
            y0 = jnp.where(is_steady, rest.y, y0)
            # The dose before the first of these must be over by the start.
            is_sound = ~is_steady | (ends[0] - own.period <= t0 + _nudge(t0, own.period))

        ts, doses = jnp.maximum(own.times - _nudge(own.times, t0), t0), None
        if own.boluses is not None:
            begins, _, sizes = given(own.boluses)
            counts = (
                (own.boluses.amounts > 0)
                & (begins >= t0 - _nudge(t0, own.period))
                & (begins <= ts[-1])
            )
            begins = jnp.where(counts, jnp.where(begins < t0, t0, begins), jnp.nan)
            doses = begins, jnp.where(counts[:, None], sizes, 0)
        how, how_args = driven(own.infusions and given(own.infusions), is_changing)
        times = jnp.append(t0, ts)
        ys = solve(how, scheme, y0, times, how_args, doses=doses, events=events, **options).ys[1:]

        def output(t: Scalar, y: Species, stretch: Array, kind: Array, just: Species) -> Scalar:
            lags, fractions = self._changes(now := args_at(stretch))
            y = jnp.where(t > t0, y, y0) + jnp.where(lags == 0, just * fractions, 0)
            is_right = is_sound & (lags >= 0).all() & (fractions >= 0).all()
            return pick(self._observed(t, y, now), kind) + jnp.where(is_right, 0, jnp.nan)

        return jax.vmap(output)(own.times, ys, own.stretches, own.kinds, own.just_given)

    def _begun(self, args: PyTree, t0: Scalar) -> tuple[AbstractSystem, PyTree, Species]:
        """The system, its events and its start."""
        system = self._parts.system
        if not isinstance(system, Loaded):
            return system, None, self._parts.by_species("start", args, 0, self._size)
        y0 = (
            system.simulate(t0[None], args, t0=t0, throw=False).ys[0]
            if system.events
            else system.start(args, t0).y
        )
        return (
            system.system,
            system.events or None,
            self._parts.by_species("start", args, y0, self._size),
        )

    def _changes(self, args: PyTree) -> tuple[Species, Species]:
        by_species = self._parts.by_species
        return by_species("lag", args, 0, self._size), by_species("fraction", args, 1, self._size)

    def _observed(self, t: Scalar, y: Species, args: PyTree) -> Float[Array, " kinds"]:
        found, kinds = self._parts.observe(t, y, args), self._layout.kinds
        if not isinstance(found, Mapping):
            if len(kinds) > 1:
                raise ValueError(
                    f"The observations are of the kinds {listed(kinds)}, by DVID or else by CMT. "
                    "So `observe` must return a mapping with a prediction for each."
                )
            return as_floats("observe(t, y, args)", found, y.dtype, 0)[None]
        found = {str(key): x for key, x in found.items()}
        numbered = {
            str(i): found[x] for i, x in enumerate(self._parts.species or (), 1) if x in found
        }
        if kinds == ("",) and len(found) == 1:
            kinds = tuple(found)
        if missing := [x for x in kinds if x not in numbered | found]:
            raise ValueError(
                f"`observe` gives {listed(found)}, but the table has the kind {listed(missing)}."
            )
        found = numbered | found
        return jnp.stack([as_floats("observe(t, y, args)", found[x], y.dtype, 0) for x in kinds])


def _nudge(a: Array, b: Array) -> Array:
    return JUST_BEFORE * jnp.finfo(a.dtype).eps * jnp.maximum(abs(a), abs(b))


class Covariates(Mapping[str, Scalar]):
    """Those of a row. With `values` for none of the `names`, it notes which are `asked` for."""

    def __init__(self, values: dict[str, Scalar], names: Sequence[str]) -> None:
        self.asked, self._names = values, names

    def __getitem__(self, name: str) -> Scalar:
        if name not in self._names:
            hint = suggest(str(name), self._names) or f" It has {list(self._names)}."
            raise KeyError(f"The table has no covariate {name!r}.{hint}")
        return self.asked.setdefault(name, jnp.ones(()))

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
