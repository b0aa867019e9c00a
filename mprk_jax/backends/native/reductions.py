"""Rules for reductions and matrix products.

A sum takes its terms in order, so a member's result does not depend on how the lanes are used.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mprk_jax.backends.native.addresses import Index, lanes_of, number_of, position_of
from mprk_jax.backends.native.arrays import Array, Buffer, Kind, Shape, indices
from mprk_jax.backends.native.builder import Builder
from mprk_jax.backends.native.code import Variable
from mprk_jax.backends.native.numbers import DOUBLE, Number
from mprk_jax.backends.native.rules import ANY, BITS, NUMBERS, rule

State = Sequence[Number]

MAX_SINGLE = 128
"""The rounding of a total grows with its terms. One of more than so many is kept in doubles."""

TILE, LEAST_TILED = 8, 1024
"""A product of at least so many terms keeps several totals at once. They share an operand, and
none waits for another."""


BLOCK = 4, 3
"""The rows and the vectors of a tile, where there are enough. That fills sixteen registers."""


def total_type(dtype: np.dtype, terms: int) -> np.dtype:
    return DOUBLE if dtype.kind == "f" and terms > MAX_SINGLE else dtype


def _fold(
    builder: Builder,
    shape: Shape,
    lanes: int,
    first: State,
    step: Callable[[State, Index], State],
    vector: bool = False,
) -> State:
    """The state after a `step` at each index of `shape`."""
    if math.prod(shape) <= builder.small:
        return functools.reduce(step, indices(shape), first)
    variables = [Variable(builder.code, x.dtype, lanes) for x in first]
    for variable, x in zip(variables, first, strict=True):
        variable.set(x)
    for index in builder.each(shape, vector):
        for variable, x in zip(variables, step([v.get() for v in variables], index), strict=True):
            variable.set(x)
    return [variable.get() for variable in variables]


def _merged(outer: Index, inner: Index, axes: Sequence[int]) -> Index:
    """The index that has `inner` on these `axes`, and `outer` on the others."""
    rest, own = iter(outer), dict(zip(axes, inner, strict=True))
    return tuple(own[a] if a in own else next(rest) for a in range(len(outer) + len(inner)))


def _bounds(dtype: np.dtype) -> tuple[Any, Any]:
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (-math.inf, math.inf) if dtype.kind == "f" else (False, True)


def _reduce(
    combine: Callable[[Number, Number], Number],
    neutral: Callable[[np.dtype], Any],
    any_order: bool,
    builder: Builder,
    kind: Kind,
    x: Array,
    *,
    axes: Sequence[int],
) -> Array:
    """With `any_order`, neither the order of the entries matters nor whether one comes twice."""
    axes = sorted(axes)
    shape, along_last = tuple(x.shape[axis] for axis in axes), len(x.shape) - 1 in axes
    vector = along_last and x.contiguous and not x.wide and math.prod(shape) > builder.small
    if vector and not any_order:
        builder.settle([x])  # The terms at least are computed as vectors.
    width = builder.stride_for(shape[-1]) if vector and any_order else 0
    dtype = kind.dtype if any_order else total_type(kind.dtype, math.prod(shape))
    first = builder.code.constant(neutral(dtype), dtype)

    def compute(outer: Index) -> Number:
        def step(state: State, inner: Index) -> State:
            entry = x.at(_merged(outer, inner, axes)).to(dtype)
            return [entry if state[0] is first else combine(state[0], entry)]

        lanes = width or max(builder.lanes_for(kind), lanes_of(outer))
        (total,) = _fold(builder, shape, lanes, [first], step, width > 0)
        parts = map(total.lane, range(width)) if width else [total]
        return functools.reduce(combine, parts).to(kind.dtype)

    return builder.make(kind, compute, x, contiguous=not along_last)


def _enter(
    name: str,
    kinds: str,
    combine: Callable[[Number, Number], Number],
    neutral: Callable[[np.dtype], Any],
    any_order: bool = False,
) -> None:
    write = functools.partial(_reduce, combine, neutral, any_order)
    rule(name, kinds, "out_sharding", "once")(write)


_enter("reduce_sum", NUMBERS, operator.add, lambda _: 0)
_enter("reduce_prod", NUMBERS, operator.mul, lambda _: 1)
_enter("reduce_xor", BITS, operator.xor, lambda _: 0)
_enter("reduce_or", BITS, operator.or_, lambda _: 0, any_order=True)
_enter("reduce_and", BITS, operator.and_, lambda x: np.invert(np.zeros((), x)), any_order=True)
_enter("reduce_max", ANY, Number.max, lambda dtype: _bounds(dtype)[0], any_order=True)
_enter("reduce_min", ANY, Number.min, lambda dtype: _bounds(dtype)[1], any_order=True)


def _best(
    beats: Callable[[Number, Number], Number],
    builder: Builder,
    kind: Kind,
    x: Array,
    *,
    axes: Sequence[int],
) -> Array:
    """The place of the first best entry. NaN beats every number."""

    def compute(outer: Index) -> Number:
        def step(state: State, inner: Index) -> State:
            (best, where), place = state, inner[0] + 1
            entry = x.at(_merged(outer, (place,), axes))
            wins = beats(entry, best) | (entry.differs(entry) & best.equals(best))
            number = number_of(builder.code, place).to(kind.dtype)
            return wins.where(entry, best), wins.where(number, where)

        first = x.at(_merged(outer, (0,), axes)), builder.code.constant(0, kind.dtype)
        return _fold(builder, (x.shape[axes[0]] - 1,), builder.lanes_for(kind), first, step)[1]

    return builder.make(kind, compute, x, contiguous=False)


rule("argmax", ignored="index_dtype")(functools.partial(_best, operator.gt))
rule("argmin", ignored="index_dtype")(functools.partial(_best, operator.lt))


@rule("dot_general", ignored="precision preferred_element_type out_sharding")
def _product(builder: Builder, kind: Kind, a: Array, b: Array, *, dimension_numbers: Any) -> Array:
    """The result has the batch axes, then the free axes of `a`, then those of `b`."""
    summed, batch = dimension_numbers
    shape, count = tuple(a.shape[axis] for axis in summed[0]), len(batch[0])
    dtype = total_type(kind.dtype, math.prod(shape))
    places = []  # For each axis of an operand, its place among the result's and the summed ones.
    for x, own_summed, own_batch in zip((a, b), summed, batch, strict=True):
        free = [axis for axis in range(len(x.shape)) if axis not in (*own_summed, *own_batch)]
        found = {axis: i for i, axis in enumerate(own_batch)}
        found |= {axis: count + i for i, axis in enumerate(free)}
        found |= {axis: len(kind.shape) + i for i, axis in enumerate(own_summed)}
        places.append([found[axis] for axis in range(len(x.shape))])
        count += len(free)

    def totals(builder: Builder, operands: Sequence[Array], outers: Sequence[Index]) -> State:
        def step(state: State, inner: Index) -> State:
            def plus(total: Number, both: Index) -> Number:
                pairs = zip(operands, places, strict=True)
                left, right = (x.at(tuple(both[i] for i in own)).to(dtype) for x, own in pairs)
                return left.times_plus(right, total)

            return [plus(x, (*outer, *inner)) for x, outer in zip(state, outers, strict=True)]

        lanes, zero = max(builder.lanes_for(kind), lanes_of(outers[0])), builder.code.constant
        found = _fold(builder, shape, lanes, [zero(0, dtype)] * len(outers), step)
        return [x.to(kind.dtype) for x in found]

    contiguous = all(len(kind.shape) - 1 not in own[:-1] for own in places)
    fills_vector = builder.width > 1 and kind.shape[-1:] >= (builder.width,)
    vector = contiguous and not kind.wide and fills_vector
    long = [axis for axis, n in enumerate(kind.shape[: len(kind.shape) - vector]) if n >= TILE]
    if not long or math.prod(shape) == 1 or kind.size * math.prod(shape) < LEAST_TILED:
        return builder.make(
            kind, lambda outer: totals(builder, (a, b), [outer])[0], a, b, contiguous=contiguous
        )

    def tiled(inner: Builder, result: Buffer, *operands: Buffer) -> None:
        tile, last = [1] * len(kind.shape), len(kind.shape) - 1
        tile[long[-1]], widths = TILE, [1] * last + [builder.width if vector else 1]
        if vector and kind.shape[-1] >= TILE * builder.width:
            tile[long[-1]], tile[-1] = BLOCK
        sizes = [n * width for n, width in zip(tile, widths, strict=True)]
        counts = [-(-n // size) for n, size in zip(kind.shape, sizes, strict=True)]
        turned = np.argsort([axis == long[-1] for axis in range(len(tile))], kind="stable")
        with inner.loops(tuple(counts[axis] for axis in turned)) as index:
            corner = []
            for n, size, turn in zip(kind.shape, sizes, np.argsort(turned), strict=True):
                first = number_of(inner.code, index[turn] * size)
                corner.append(position_of(first.intrinsic("smin", n - size) if n % size else first))
            if vector:
                corner[-1] += position_of(inner.code.ramp(builder.width))
            outers = [
                tuple(p + i * width for p, i, width in zip(corner, place, widths, strict=True))
                for place in indices(tile)
            ]
            for outer, total in zip(outers, totals(inner, operands, outers), strict=True):
                result.put(outer, total)

    return builder.outlined(("product", repr(places)), kind, (a, b), tiled)
