"""Evaluation of expressions. Those of one form are evaluated together, as an array."""

import functools
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.core import arrays
from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.types import Known
from mprk_jax.derivatives.calls import differentiable
from mprk_jax.formulae.expression import Expression, as_number, fold, nodes
from mprk_jax.formulae.operations import Supplied, compute

Group = tuple[Expression, ...]
"""Expressions of one form. A group of one is a scalar."""

_LONG_SUM = 8


class Program:
    """Expressions as a function of their inputs, which gives one value for each.

    Inputs that are known now are computed with NumPy, in float64, which compiles nothing.
    """

    def __init__(self, roots: Iterable[Expression]) -> None:
        self.roots = [as_number(x) for x in roots]
        self._traced: Callable[..., Any]
        self._sealed: Callable[..., Any]
        self._traced = self._sealed = functools.partial(_evaluate, jnp, self.roots)
        parts = nodes(self.roots)
        self.inputs = {x.value for x in parts if x.operation == "input"}
        """The name and the index of each entry that it reads."""
        # A user's function may read a global, and so is traced on every call.
        if not any(isinstance(x.operation, Supplied) for x in parts):
            self._traced = jax.jit(self._traced)
            self._sealed = jax.jit(functools.partial(differentiable, self._traced))

    def __call__(self, **inputs: Known) -> Float[Array, "... roots"]:
        """Each input but `t` has its entries along its last axis. Other axes are broadcast."""
        if is_concrete(inputs):
            return _evaluate(np, self.roots, {k: np.asarray(x, float) for k, x in inputs.items()})
        return self._traced(inputs)

    def reads(self, name: str) -> bool:
        return any(array == name for array, _ in self.inputs)

    def sealed(self, **inputs: Known) -> Float[Array, "... roots"]:
        """The same as one sealed call, for formulae that are read outside a solve."""
        if is_concrete(inputs) or not self.roots:
            return self(**inputs)
        return self._sealed(inputs)


def _evaluate(xp: ModuleType, roots: Sequence[Expression], inputs: dict[str, Known]) -> Any:
    dtype = xp.result_type(float, *inputs.values())
    batch = np.broadcast_shapes(*(x.shape[: x.ndim - (k != "t")] for k, x in inputs.items()))

    def entries_first(x: Known) -> Known:
        return xp.moveaxis(x.reshape((1,) * (len(batch) + 1 - x.ndim) + x.shape), -1, 0)

    inputs = {k: (x if k == "t" else entries_first(x)).astype(dtype) for k, x in inputs.items()}

    def take(array: Known, indices: list[int]) -> Known:
        first, count = indices[0], len(indices)
        if indices == list(range(first, first + count)):
            return array[first : first + count]
        return array[indices] if xp is np else arrays.take(jnp.asarray(array), np.array(indices))

    def join(groups: Sequence[Group], values: list[Known]) -> Known:
        pairs = zip(groups, values, strict=True)
        return xp.concatenate([xp.broadcast_to(x, (len(group), *batch)) for group, x in pairs])

    def combine(group: Group, below: list[Known]) -> Known:
        first = group[0]
        if len(group) > 1 and len(set(group)) == 1:
            return below[0]
        if first.operation == "number":
            values = np.array([x.value for x in group], bool if first.is_truth else dtype)
            return values[0] if len(group) == 1 else values.reshape(-1, *[1] * len(batch))
        if first.operation == "input":
            array, index = inputs[first.value[0]], first.value[1]
            if len(group) == 1:
                return array if index is None else array[index]
            return take(array, [x.value[1] for x in group])
        if _is_long_sum(group):
            return join(_children(group), below).sum(axis=0)
        return compute(xp, first.operation, below)

    if not roots:
        return xp.zeros((*batch, 0), dtype)
    groups = _groups(list(dict.fromkeys(roots)))
    place = {x: i for i, x in enumerate(x for group in groups for x in group)}
    with np.errstate(all="ignore"):
        values = join(groups, fold(groups, _children, combine))
    return xp.moveaxis(take(values, [place[x] for x in roots]), 0, -1)


def _groups(expressions: Sequence[Expression]) -> list[Group]:
    forms: dict[int, list[Expression]] = {}
    for x in expressions:
        forms.setdefault(x.form, []).append(x)
    return [tuple(group) for group in forms.values()]


def _is_long_sum(group: Group) -> bool:
    return len(group) == 1 and group[0].operation == "add" and len(group[0].operands) > _LONG_SUM


def _children(group: Group) -> Sequence[Group]:
    if len(group) > 1 and len(set(group)) == 1:
        return [group[:1]]
    if _is_long_sum(group):
        return _groups(group[0].operands)
    return list(zip(*(x.operands for x in group), strict=True))
