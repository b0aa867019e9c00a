"""Species by name: in mappings, in the labels of pandas, and in `free=`."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mprk_jax.core.types import Free

EVERY = (-1,)
"""`free=True`, until a state shows how many variables there are."""


def as_names(species: Iterable[str] | None) -> tuple[str, ...] | None:
    if species is None:
        return None
    names = tuple(species)
    if isinstance(species, str) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"`species` must be a list of names, but is {species!r}.")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"`species` names {twice!r} twice.")
    return names


def species_index(
    species: tuple[str, ...] | None, key: str, name: str, error: type[Exception]
) -> int:
    """The place of `key`, which came from the argument `name`, among the species."""
    if species is None:
        raise error(f"`{name}` names {key!r}, but the system was given no `species`.")
    if key not in species:
        raise error(f"`{name}` names {key!r}, but the species are {', '.join(species)}.")
    return species.index(key)


def is_pandas(value: Any) -> bool:
    return any(kind.__module__.partition(".")[0] == "pandas" for kind in type(value).__mro__)


def by_label(name: str, value: Any, species: tuple[str, ...] | None) -> dict[str, Any] | None:
    """What `value` gives each species, or `None` if it goes by place.

    A mapping may leave species out. So may the columns of a table of doses, but not a Series.
    """
    if is_pandas(value) and hasattr(value, "keys"):
        labels = list(value.keys())
        if species is None or labels == list(range(len(labels))):
            return None
        if len(set(labels)) < len(labels):
            twice = next(label for label in labels if labels.count(label) > 1)
            raise ValueError(f"`{name}` has the label {twice!r} twice.")
        for key in labels:
            species_index(species, key, name, ValueError)
        if name != "doses" and (missing := [key for key in species if key not in labels]):
            raise ValueError(f"`{name}` has no label for {', '.join(missing)}.")
        named = {key: np.asarray(value[key]) for key in labels}
        one_row = name != "doses" and value.ndim == 2 and len(value) == 1
        return {key: x[0] for key, x in named.items()} if one_row else named
    if not isinstance(value, Mapping):
        return None
    for key in value:
        species_index(species, key, name, ValueError)
    return dict(value)


def as_free(free: Free, species: tuple[str, ...] | None) -> tuple[int, ...]:
    """The indices of the free variables, from names, indices, a mask or one flag for all."""
    if free is None:
        return ()
    if np.asarray(free).dtype == bool:
        if np.ndim(free) == 0 and free:
            return EVERY if species is None else tuple(range(len(species)))
        if np.ndim(free) and species is not None and np.size(free) != len(species):
            raise ValueError(f"`free` has {np.size(free)} flags, for {len(species)} species.")
        return tuple(np.flatnonzero(free).tolist())
    keys = np.ravel(free).tolist() if hasattr(free, "shape") else free
    indices = set()
    for key in [keys] if isinstance(keys, str | numbers.Integral) else keys:
        if isinstance(key, str):
            indices.add(species_index(species, key, "free", ValueError))
        elif isinstance(key, numbers.Integral) and int(key) >= 0:
            indices.add(int(key))
        else:
            raise ValueError(f"`free` must list names, or indices from 0, but holds {key!r}.")
    return tuple(sorted(indices))
