"""Methods of results that `jax.jit` accepts."""

from collections.abc import Callable

import jax

from mprk_jax.core.types import PyTree


class jittable:  # A decorator, like `property`.
    """A module's bound method hashes the module's arrays, which fails. This one hashes itself."""

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: object, owner: type) -> Callable[..., PyTree]:
        return self.function if instance is None else jax.tree_util.Partial(self.function, instance)
