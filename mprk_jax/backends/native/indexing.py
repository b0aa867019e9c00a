"""Rules for operations whose indices are data. Every index is clamped before it is used."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.lax import GatherScatterMode

from mprk_jax.backends.jaxprs import Jaxpr
from mprk_jax.backends.native.addresses import Index, Position, position_of
from mprk_jax.backends.native.arrays import Array, Buffer, Kind, Shape
from mprk_jax.backends.native.builder import Builder
from mprk_jax.backends.native.movement import place, view
from mprk_jax.backends.native.numbers import BOOL, Number
from mprk_jax.backends.native.rules import UnsupportedError, rule
from mprk_jax.backends.parameters import INDEXING_HINTS

_MODES = GatherScatterMode.CLIP, GatherScatterMode.FILL_OR_DROP, GatherScatterMode.PROMISE_IN_BOUNDS


def _clamped(start: Number, last: int) -> Number:
    return start.max(0).min(min(last, np.iinfo(start.dtype).max)) if last else start.like(0)


def _offset(starts: Sequence[Array], whole: Shape, part: Shape) -> Callable[[Index], Index]:
    limits = zip(starts, whole, part, strict=True)
    corner = [position_of(_clamped(start.at(()), n - size)) for start, n, size in limits]
    return lambda index: tuple(map(operator.add, index, corner))


@rule("dynamic_slice", ignored="slice_sizes")
def _dynamic_slice(builder: Builder, kind: Kind, x: Array, *starts: Array) -> Array:
    """It is read at once, so that `x` may then be updated in place."""
    part = view(builder, kind, x, _offset(starts, x.shape, kind.shape))
    return builder.stored(part) if kind.size > builder.small else part


@rule("dynamic_update_slice", reading="in place")
def _dynamic_update(builder: Builder, kind: Kind, x: Array, part: Array, *starts: Array) -> Array:
    part = builder.stored(part) if part.size > builder.small else part
    whole = builder.copy_of(x, kind)
    place(builder, whole, part, _offset(starts, x.shape, part.shape))
    return whole


@rule("row")
def _row(builder: Builder, kind: Kind, rows: Array, turn: Array) -> Array:
    """What a scan reads in one turn."""
    position = position_of(turn.at(()))
    return view(builder, kind, rows, lambda index: (position, *index))


@rule("with_row", reading="in place")
def _with_row(builder: Builder, kind: Kind, rows: Array, row: Array, turn: Array) -> Array:
    whole, position = builder.copy_of(rows, kind), position_of(turn.at(()))
    place(builder, whole, row, lambda index: (position, *index))
    return whole


class _Windows:
    """The windows of an array that a gather reads, or a scatter writes.

    The `window_axes` of the result or the update run along one window, and its other axes choose
    a row of `starts`. That gives the window's corner on the `started` axes of the array. The array
    has one entry of each window on its `flat` axes, and its `batched` axes follow `starts`.
    """

    def __init__(
        self, shape: Shape, starts: Array, other: Shape, numbers: Any, mode: lax.GatherScatterMode
    ) -> None:
        if mode not in _MODES or len(numbers) != 5:
            raise UnsupportedError(f"indexing in the mode `{mode}`")
        self.window_axes, flat, self.started, batched, followed = map(tuple, numbers)
        self.starts, self.rank = starts, len(shape)
        self.batched = dict(zip(batched, followed, strict=True))
        kept = [axis for axis in range(len(shape)) if axis not in (*flat, *batched)]
        self.along = dict(zip(kept, self.window_axes, strict=True))
        self.lasts = [shape[a] - (other[self.along[a]] if a in kept else 1) for a in self.started]
        known = starts.known if isinstance(starts, Buffer) else None
        self.in_range = known is not None and bool(np.all((known >= 0) & (known <= self.lasts)))
        self.contiguous = self.along.get(len(shape) - 1) == len(other) - 1

    def locate(self, index: Index) -> tuple[Index, Number]:
        """The array's entry for this one, and whether the window lay inside without clamping."""
        row = tuple(p for axis, p in enumerate(index) if axis not in self.window_axes)
        inside = self.starts.builder.code.constant(True, BOOL)
        found: list[Position] = [0] * self.rank
        for axis, other in self.along.items():
            found[axis] = index[other]
        for axis, other in self.batched.items():
            found[axis] = row[other]
        for column, (axis, last) in enumerate(zip(self.started, self.lasts, strict=True)):
            start = self.starts.at((*row, column))
            clamped = start if self.in_range else _clamped(start, last)
            inside = inside if self.in_range else inside & clamped.equals(start)
            found[axis] += position_of(clamped)
        return tuple(found), inside


@rule("gather", ignored=f"slice_sizes {INDEXING_HINTS}")
def _gather(
    builder: Builder,
    kind: Kind,
    x: Array,
    starts: Array,
    *,
    dimension_numbers: Any,
    mode: lax.GatherScatterMode,
    fill_value: Any,
) -> Array:
    windows = _Windows(x.shape, starts, kind.shape, dimension_numbers, mode)

    def compute(index: Index) -> Number:
        source, inside = windows.locate(index)
        fills = mode == GatherScatterMode.FILL_OR_DROP
        return inside.where(x.at(source), fill_value) if fills else x.at(source)

    return builder.make(kind, compute, x, contiguous=windows.contiguous)


def _scatter(
    combine: Callable[[Number, Number], Number],
    builder: Builder,
    kind: Kind,
    x: Array,
    starts: Array,
    updates: Array,
    *,
    dimension_numbers: Any,
    mode: lax.GatherScatterMode,
) -> Array:
    """The updates are applied in order, each to what the earlier ones left."""
    windows = _Windows(x.shape, starts, updates.shape, dimension_numbers, mode)
    whole = builder.copy_of(x, kind, in_memory=updates.size > builder.small)
    for index in builder.each(updates.shape):
        target, inside = windows.locate(index)
        old = whole.load(target)
        new = combine(old, updates.at(index))
        whole.put(target, new if mode == GatherScatterMode.CLIP else inside.where(new, old))
    return whole


_HINTS = f"{INDEXING_HINTS} update_consts"


@rule("scatter", ignored=_HINTS)
def _set(
    *operands: Any, dimension_numbers: Any, mode: lax.GatherScatterMode, update_jaxpr: Jaxpr | None
) -> Array:
    if update_jaxpr is not None:
        raise UnsupportedError("`scatter` with a function to apply")
    return _scatter(lambda _, new: new, *operands, dimension_numbers=dimension_numbers, mode=mode)


for _names, _combine in {
    "scatter-add scatter_add": lambda a, b: a | b if a.dtype == BOOL else a + b,
    "scatter-sub scatter_sub": operator.sub,
    "scatter-mul scatter_mul": operator.mul,
    "scatter-min scatter_min": Number.min,
    "scatter-max scatter_max": Number.max,
}.items():
    rule(_names, ignored=f"{_HINTS} update_jaxpr")(functools.partial(_scatter, _combine))
