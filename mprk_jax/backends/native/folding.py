"""Operations whose result is known without running them.

Indexing with constants comes with arithmetic on those constants, which NumPy does here. Floats
are only moved, so no rounding depends on what is known.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mprk_jax.backends.jaxprs import Shaped
from mprk_jax.backends.parameters import Params, Shortcuts
from mprk_jax.backends.rearranging import REARRANGED

MAX_ENTRIES = 4096
"""No constant larger than this, and than its operands, is made."""

_operand = Shortcuts()
"""`function(*operands)` is the one that the result equals, if it has the same shape and type."""

_constant = Shortcuts()
"""`function(*arrays)` is the result, but for its type."""


def is_all(value: Any, number: int) -> bool:
    known = value.known if value.spread is None else value.spread
    return known is not None and bool(np.all(known == number))


_operand("convert_element_type", "new_dtype")(lambda x: x)
_operand("slice", "start_indices strides")(lambda x: x)
_operand("reshape")(lambda x, *, dimensions: x if dimensions is None else None)


@_operand("broadcast_in_dim", "shape")
def _not_spread(x: Any, *, broadcast_dimensions: Sequence[int]) -> Any:
    return x if list(broadcast_dimensions) == sorted(broadcast_dimensions) else None


@_operand("select_n")
def _chosen(which: Any, *cases: Any) -> Any:
    if all(case is cases[0] for case in cases):
        return cases[0]
    return next((case for i, case in enumerate(cases) if is_all(which, i)), None)


def _beside(neutral: int, a: Any, b: Any) -> Any:
    return a if is_all(b, neutral) else b if is_all(a, neutral) else None


_operand("add add_any or")(functools.partial(_beside, 0))
_operand("mul", "out_dtype")(functools.partial(_beside, 1))
_operand("and")(lambda a, b: _beside(1, a, b) if a.dtype == bool else None)

_constant("iota")(lambda *, shape, dimension: np.indices(shape)[dimension])
_constant("row")(lambda rows, place: rows[place])
_constant("squeeze")(lambda x: x)
_constant("mul", "out_dtype")(lambda a, b: None if a.any() or b.any() else a * b)


@_constant("select_n")
def _select(which: np.ndarray, first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    for place, case in enumerate(others, 1):
        first = np.where(which >= place, case, first)
    return first


def _of_whole_numbers(function: Callable[..., Any], *arrays: np.ndarray) -> Any:
    return None if any(x.dtype.kind == "f" for x in arrays) else function(*arrays)


_constant("convert_element_type", "new_dtype")(functools.partial(_of_whole_numbers, np.asarray))
for _name, _function in {
    "add": np.add,
    "and": np.bitwise_and,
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
}.items():
    _constant(_name)(functools.partial(_of_whole_numbers, _function))


def folded(name: str, inputs: Sequence[Any], like: Shaped, params: Params) -> Any:
    """The result as an array or as one of the `inputs`, or else `None`."""
    same = _operand.apply(name, params, *inputs)
    if same is not None and (same.shape, same.dtype) == (tuple(like.shape), like.dtype):
        return same
    known = [x.known for x in inputs if x.known is not None]
    if len(known) < len(inputs):
        return None
    if math.prod(like.shape) > max([MAX_ENTRIES, *(x.size for x in known)]):
        return None
    function = _constant.find(name, params) or REARRANGED.find(name, params)
    result = None if function is None else function(*known)
    return None if result is None else np.asarray(result).astype(like.dtype).reshape(like.shape)
