"""A caller's values by id: found under any of their spellings, checked, and sorted by kind."""

import collections
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.inputs import as_floats
from mprk_jax.files.mistakes import listed, suggest
from mprk_jax.formulae import expression as ex
from mprk_jax.models.description import Description, Function
from mprk_jax.models.inputs import from_series
from mprk_jax.systems.names import is_pandas

Values = Mapping[str, Any]
"""By id: a number, a function of time, or a pandas Series over time."""


class Given(NamedTuple):
    numbers: Mapping[str, ArrayLike]
    functions: dict[str, Function]


class Names:
    """Finds ids. An input may have the name of a species, and is then `derived` from it."""

    def __init__(self, description: Description) -> None:
        self._description = description

    def find(
        self,
        name: object,
        user: str,
        *,
        as_input: bool = False,
        error: type[Exception] = ValueError,
    ) -> str:
        """The id for a `name` in the argument `user`."""
        if (found := self.get(name, as_input=as_input)) is not None:
            return found
        ids = list(map(ex.owner, self._description.ids))
        local = [x for x in ids if x.partition(".")[2] == name][:3]
        hint = f" There is {listed(local)}." if local else suggest(str(name), ids)
        raise error(f"{user} has {name!r}, which is not an id of the model.{hint}")

    def get(self, name: object, *, as_input: bool = False) -> str | None:
        own, text = self._description, str(name)
        found = text if text in own.ids else self._spellings.get(own.folded(text))
        twin = ex.derived(str(found), "input").value
        return twin if as_input and twin in own.ids else found

    @functools.cached_property
    def _spellings(self) -> dict[str, str]:
        own = self._description
        labels = collections.Counter(own.folded(x.label) for x in own.reactions)
        found = {own.folded(x.label): x.id for x in own.reactions}
        found = {key: name for key, name in found.items() if labels[key] == 1}
        found |= {own.folded(key): name for key, name in own.aliases.items()}
        found |= {own.folded(ex.owner(name)): name for name in own.ids if ex.kind_of(name)}
        return found | {own.folded(name): name for name in own.ids}

    def sorted(self, values: Values | None, start: Values | None, user: str = "`values`") -> Given:
        own, found = self._description, dict[str, Any]()
        for argument, mapping in ((user, values), ("`start`", start)):
            if mapping is not None and not hasattr(mapping, "items"):
                raise TypeError(f"{argument} must map ids to values, but is {mapping!r}.")
            for key, value in () if mapping is None else mapping.items():
                name = self.find(key, argument, as_input=argument == user)
                if name in found:
                    raise ValueError(f"{argument} has {key!r}, which is given twice.")
                found[name] = _as_value(key, value)
        numbers = {name: x for name, x in found.items() if not callable(x)}
        for name in own.positive.intersection(numbers):
            if isinstance(x := numbers[name], float) and not 0 < x < math.inf:
                raise ValueError(f"{name!r} must be finite and above 0, but is {x:g}.")
        functions = {name: x for name, x in own.functions.items() if name not in found}
        return Given(numbers, functions | {name: x for name, x in found.items() if callable(x)})


def _as_value(name: str, value: Any) -> Any:
    if isinstance(value, float) or callable(value):
        return value
    if is_pandas(value) and getattr(value, "ndim", 0) == 1:
        return from_series(name, value)
    if isinstance(value, str | bytes) or value is None or np.ndim(value):
        raise ValueError(
            f"The value of {name!r} must be a single number, a function of time or a pandas "
            f"Series, but is {value!r}."
        )
    return float(np.asarray(value)) if is_concrete(value) else as_floats(name, value)
