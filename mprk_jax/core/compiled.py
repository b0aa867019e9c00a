"""`jit`, with a bound on the programs that it keeps.

JAX keeps what it compiles for as long as the function lives, which for ours is for ever. So each
structure of arguments gets a function of its own, and the least recently used is let go.
"""

import collections
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

KEPT, MOST_KEPT = 32, 512
"""The structures that a function keeps. Each that comes back after it was let go adds one, so
models that are used in turn all stay."""

Result = TypeVar("Result")


class Unkeyed:
    """What a pytree carries along, though no compiled code reads it. All are equal."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unkeyed)


class jittable:  # A decorator, like `property`.
    """A method that `jax.jit` accepts. A module's own hashes the module's arrays, which fails."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: object, owner: type) -> Callable[..., Any]:
        return self.function if instance is None else jax.tree_util.Partial(self.function, instance)


class _Recent:
    def __init__(self, make: Callable[[Any], Callable[..., Any]]) -> None:
        self._make, self._room, self._lock = make, KEPT, threading.RLock()
        self._kept: collections.OrderedDict[_Structure, Callable[..., Any]]
        self._kept = collections.OrderedDict()
        self._gone: collections.deque[int] = collections.deque(maxlen=MOST_KEPT)

    def __getitem__(self, key: "_Structure") -> Callable[..., Any]:
        with self._lock:
            if (found := self._kept.get(key)) is not None:
                self._kept.move_to_end(key)
                return found
            self._room = min(self._room + (key.mark() in self._gone), MOST_KEPT)
            found = self._kept[key] = self._make(key)
            if len(self._kept) > self._room:
                self._gone.append(self._kept.popitem(last=False)[0].mark())
            return found


class _Structure:
    """All of some arguments but their arrays. It is hashed once."""

    def __init__(self, tree: Any, leaves: list[Any]) -> None:
        self.tree = tree
        self.others = tuple(None if eqx.is_array(x) else (type(x), x) for x in leaves)
        self._hash = hash((tree, self.others))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        return self is other or (self.tree == other.tree and self.others == other.others)

    def mark(self) -> int:
        """A hash that takes in the static fields too, as that of a pytree's structure does not."""

        def of(tree: Any) -> int:
            try:
                own = hash(tree.node_data())
            except TypeError:
                own = 0
            return hash((own, *map(of, tree.children())))

        return hash((self._hash, of(self.tree)))

    def filled(self, arrays: list[Any]) -> Any:
        given = iter(arrays)
        return self.tree.unflatten(next(given) if x is None else x[1] for x in self.others)


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function`, traced in the arrays among its arguments. It returns only arrays."""

    def make(structure: _Structure) -> Callable[..., Result]:
        def flat(arrays: list[Any]) -> Result:
            arguments, options = structure.filled(arrays)
            return function(*arguments, **options)

        flat.__name__ = getattr(function, "__name__", "call")
        return jax.jit(flat)

    recent = _Recent(make)

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Result:
        leaves, tree = jax.tree.flatten((arguments, options))
        return recent[_Structure(tree, leaves)]([x for x in leaves if eqx.is_array(x)])

    return call
