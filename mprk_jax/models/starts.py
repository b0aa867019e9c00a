"""From the values that a caller gives to the state and the constants at the start."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mprk_jax.core.arrays import is_concrete, take
from mprk_jax.core.types import Known
from mprk_jax.files.mistakes import listed
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import Expression, symbol
from mprk_jax.formulae.program import Program
from mprk_jax.models.equations import Equations

MOST_HINTS = 5


class Start(NamedTuple):
    """The variables at the start, before any event, and the values that never change."""

    y: Float[Array, " n"]
    constants: Float[Array, " constants"]


class Starts(dict[str, float]):
    """The file's start of each species. Called with values by id, it gives the whole `Start`."""

    def __init__(self, amounts: Iterable[tuple[str, float]], whole: Callable[..., Start]) -> None:
        super().__init__(amounts)
        self._whole = whole

    def __call__(self, values: Mapping[str, ArrayLike] | None = None, t0: ArrayLike = 0) -> Start:
        return self._whole(values, t0)

    def __reduce__(self) -> tuple[type, tuple[dict[str, float]]]:
        return dict, (dict(self),)


_AS_DICT: type[dict[str, float]] = Starts
jax.tree_util.register_pytree_node(
    _AS_DICT,
    lambda x: ([x[name] for name in sorted(x)], tuple(sorted(x))),
    lambda names, values: dict(zip(names, values, strict=True)),
)


class Plan:
    """Some formulae at the start, if the ids `names` are given.

    Each of `groups` becomes a program. An id with no value is NaN there, unless it is `needed`.
    """

    def __init__(
        self,
        equations: Equations,
        names: Sequence[str],
        needed: Sequence[Expression],
        *groups: Sequence[Expression],
    ) -> None:
        own = equations.description
        values = {name: ex.entry("given", i) for i, name in enumerate(names)}
        missing = dict.fromkeys(
            map(_stored_id, ex.ids(equations.at_start(needed, values, ex.TIME)))
        )
        if absent := [name for name in missing if name not in own.species or own.is_air]:
            raise _no_value(equations, absent)
        if missing:
            message = f"The model gives no start for {listed(missing)}, so 0 is used."
            warnings.warn(message, stacklevel=2)
        values |= dict.fromkeys(missing, ex.ZERO)
        self.programs = []
        for roots in (equations.at_start(x, values, ex.TIME) for x in groups):
            unknown = {symbol(name): ex.number(math.nan) for name in ex.ids(roots)}
            self.programs.append(Program(ex.replace(roots, unknown) if unknown else roots))

    def __call__(self, numbers: Sequence[Any], **others: Callable[[], Known]) -> list[Array]:
        """A program is given only what it reads, so that what is known now stays so."""
        found = []
        for program in self.programs:
            inputs = {name: get() for name, get in others.items() if program.reads(name)}
            read = [x if ("given", i) in program.inputs else 0.0 for i, x in enumerate(numbers)]
            found.append(program.sealed(given=_stacked(read), **inputs))
        return found


def _stored_id(name: str) -> str:
    return ex.owner(name) if ex.kind_of(name) == "amount" else name


def _no_value(equations: Equations, names: list[str]) -> ValueError:
    own, first = equations.description, ex.owner(names[0])
    hints = list(dict.fromkeys(own.origins[x] for x in names if x in own.origins))[:MOST_HINTS]
    cause = (
        f"no value for {listed(map(ex.owner, names))}. Give each one, as in "
        f"`inputs={{{first!r}: ...}}` or with `--set`. {' '.join(hints)}"
    ).rstrip()
    users = (x for x in own.reactions if x.place and symbol(names[0]) in ex.nodes([x.constant]))
    place = next((x.place for x in users), None)
    return place.mistake(f"there is {cause}") if place else ValueError(f"The model gives {cause}")


def _stacked(values: Sequence[Any]) -> Known:
    """Numbers as one array. Those that are known now cost no operation each."""
    traced = {i: x for i, x in enumerate(values) if not isinstance(x, float) and not is_concrete(x)}
    known = np.array([0 if i in traced else x for i, x in enumerate(values)], float)
    if not traced:
        return known
    places = np.arange(len(values))
    places[list(traced)] = len(values) + np.arange(len(traced))
    return take(jnp.concatenate([known, jnp.stack(list(traced.values()), dtype=float)]), places)
