"""Operations whose result is known without running them.

Indexing with constants comes with arithmetic on those constants, which NumPy does here. Floats
are only moved, so no rounding depends on what is known.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mprk_jax.backends.jaxprs import Shaped

MAX_ENTRIES = 4096
"""No constant larger than this, and than its operands, is made."""


def _broadcast(
    x: np.ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int]
) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "iota": lambda *, shape, dimension: np.indices(shape)[dimension],
    "row": lambda rows, place: np.asarray(rows[place]),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
    "squeeze": np.asarray,
}
_WHOLE: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "and": np.bitwise_and,
    "convert_element_type": np.asarray,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "ne": np.not_equal,
    "not": np.invert,
    "or": np.bitwise_or,
    "sub": np.subtract,
}


def is_all(value: Any, number: int) -> bool:
    return value.known is not None and bool(np.all(value.known == number))


def _operand(name: str, inputs: Sequence[Any], params: dict[str, Any]) -> Any:
    """The operand that the result equals, if it has the same shape and type."""
    if name in ("convert_element_type", "broadcast_in_dim", "slice"):
        return inputs[0]
    if name == "reshape" and params.get("dimensions") is None:
        return inputs[0]
    if name == "select_n":
        which, *cases = inputs
        if all(case is cases[0] for case in cases):
            return cases[0]
        return next((case for i, case in enumerate(cases) if is_all(which, i)), None)
    if name in ("add", "add_any", "mul") or (name in ("and", "or") and inputs[0].dtype == bool):
        neutral = int(name in ("mul", "and"))
        return next((a for a, b in (inputs, inputs[::-1]) if is_all(b, neutral)), None)
    return None


def folded(name: str, inputs: Sequence[Any], like: Shaped, params: dict[str, Any]) -> Any:
    """The result as an array or as one of the `inputs`, or else `None`."""
    same = _operand(name, inputs, params)
    if same is not None and (same.shape, same.dtype) == (tuple(like.shape), like.dtype):
        return same
    known = [x.known for x in inputs if x.known is not None]
    if len(known) < len(inputs):
        return None
    if math.prod(like.shape) > max([MAX_ENTRIES, *(x.size for x in known)]):
        return None
    if name in _MOVES:
        return _MOVES[name](*known, **params).astype(like.dtype).reshape(like.shape)
    if name == "mul" and all(is_all(x, 0) for x in inputs):
        return np.zeros(like.shape, like.dtype)
    if name in _WHOLE and all(x.dtype.kind != "f" for x in known):
        return np.asarray(_WHOLE[name](*known)).astype(like.dtype)
    return None
