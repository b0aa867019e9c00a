"""Code that knows what a primitive means lists the parameters that it understands.

Those are its keyword-only arguments, and some that it names as having no bearing on it. An equation
with any other is not for that code, so a later JAX cannot change a meaning in silence.
"""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

from mprk_jax.backends.jaxprs import ELEMENTWISE

F = TypeVar("F", bound=Callable[..., Any])
Params = Mapping[str, Any]

_BESIDE_THE_PROGRAM = {
    name: frozenset(keys.split())
    for names, keys in {
        "jit pjit": "in_shardings out_shardings in_layouts out_layouts donated_invars ctx_mesh "
        "name keep_unused inline compiler_options_kvs",
        "remat2 checkpoint": "prevent_cse differentiated policy",
        "closed_call core_call eval_jaxpr": "name",
        "custom_jvp_call": "jvp_jaxpr_fun num_consts symbolic_zeros",
        "custom_vjp_call": "fwd_jaxpr_thunk num_consts bwd out_trees symbolic_zeros",
        "custom_vmap_call": "rule in_tree out_tree",
        "scan": "unroll num_consts num_carry ft_in ft_out linear _split_transpose",
    }.items()
    for name in names.split()
}
"""Of the primitives that hold a program: what changes no value, and so nobody need list."""

INDEXING_HINTS = "indices_are_sorted unique_indices out_sharding"
"""What changes no value of a gather or a scatter."""

_OF_ENTRIES = frozenset(
    (
        *("accuracy", "exponent_bits", "mantissa_bits", "new_dtype", "out_dtype"),
        *("rounding_method", "sharding", "weak_type", "y"),
    )
)
"""What may be said of an elementwise operation, and leaves it one."""


def keywords(function: Callable[..., Any]) -> tuple[str, ...]:
    parameters = inspect.signature(function).parameters.values()
    return tuple(p.name for p in parameters if p.kind == p.KEYWORD_ONLY)


def unlisted(name: str, given: Params, *listed: Collection[str]) -> list[str]:
    """The parameters of the primitive `name` that are not understood."""
    known = (*listed, _BESIDE_THE_PROGRAM.get(name, ()))
    return [key for key in given if not any(key in keys for keys in known)]


def is_elementwise(name: str, given: Params) -> bool:
    return name in ELEMENTWISE and not unlisted(name, given, _OF_ENTRIES)


class Shortcuts:
    """Quicker ways with some primitives, for a caller that also has a plain way with all."""

    def __init__(self) -> None:
        self._entries: dict[str, tuple[Callable[..., Any], tuple[str, ...], list[str]]] = {}

    def __call__(self, names: str, ignored: str = "") -> Callable[[F], F]:
        """Enter a function under `names`."""

        def enter(function: F) -> F:
            entry = function, keywords(function), ignored.split()
            self._entries.update(dict.fromkeys(names.split(), entry))
            return function

        return enter

    def find(self, name: str, given: Params) -> Callable[..., Any] | None:
        """The function for this equation, with its parameters, if one understands them."""
        if name not in self._entries:
            return None
        function, used, ignored = self._entries[name]
        if unlisted(name, given, used, ignored):
            return None
        return functools.partial(function, **{key: given[key] for key in used if key in given})

    def apply(self, name: str, given: Params, *operands: Any) -> Any:
        """The shortcut's result. That is `None` if there is no shortcut, or if it declines."""
        function = self.find(name, given)
        return None if function is None else function(*operands)
