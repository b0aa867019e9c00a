"""Rules for operations that move entries to places that are known beforehand."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from mprk_jax.backends.native.addresses import Index, number_of
from mprk_jax.backends.native.arrays import Array, Buffer, Kind, Recipe, Registers, Shape, Unset
from mprk_jax.backends.native.builder import Builder
from mprk_jax.backends.native.rules import rule

Map = Callable[[Index], Index]


def view(
    builder: Builder,
    kind: Kind,
    x: Array,
    source: Map,
    contiguous: bool = True,
) -> Array:
    """The array that has at each index the entry `source(index)` of `x`."""
    return builder.make(kind, lambda i: x.at(source(i)), x, costly=False, contiguous=contiguous)


def place(builder: Builder, whole: Registers | Buffer, part: Array, target: Map) -> None:
    """Put each entry of `part` at `target(index)`."""
    for index in builder.each(part.shape, vector=part.contiguous and not whole.wide):
        whole.put(target(index), part.at(index))


def _long_axes(shape: Shape) -> list[int]:
    return [axis for axis, size in enumerate(shape) if size != 1]


@rule("squeeze", ignored="dimensions", reading="once")
def _same_entries(builder: Builder, kind: Kind, x: Array) -> Array:
    if isinstance(x, Registers):
        return Registers(builder, kind, x.entries)
    old, new = _long_axes(x.shape), _long_axes(kind.shape)
    unstored = isinstance(x, Recipe) and x.buffer is None
    if not unstored or [x.shape[a] for a in old] != [kind.shape[a] for a in new]:
        return builder.reshaped(x, kind.shape)
    axes = dict(zip(old, new, strict=True))
    return view(
        builder,
        kind,
        x,
        lambda i: tuple(i[axes[a]] if a in axes else 0 for a in range(len(x.shape))),
    )


@rule("reshape", ignored="new_sizes sharding", reading="once")
def _reshape(builder: Builder, kind: Kind, x: Array, *, dimensions: Sequence[int] | None) -> Array:
    in_order = x if dimensions is None else transposed(builder, x, dimensions)
    return _same_entries(builder, kind, in_order)


@rule("broadcast_in_dim", ignored="sharding", reading="once")
def _broadcast(
    builder: Builder,
    kind: Kind,
    x: Array,
    *,
    shape: Sequence[int],
    broadcast_dimensions: Sequence[int],
) -> Array:
    order = sorted(range(len(x.shape)), key=broadcast_dimensions.__getitem__)
    if order != sorted(order):
        x = transposed(builder, x, order)
    if x.size == kind.size:
        return _same_entries(builder, kind, x)
    builder.settle([x])
    axes = list(zip(sorted(broadcast_dimensions), x.shape, strict=True))
    return view(builder, kind, x, lambda i: tuple(0 if size == 1 else i[a] for a, size in axes))


@rule("transpose", reading="once")
def _transpose(builder: Builder, kind: Kind, x: Array, *, permutation: Sequence[int]) -> Array:
    back = [list(permutation).index(axis) for axis in range(len(permutation))]
    stays = not back or back[-1] == len(back) - 1
    return view(builder, kind, x, lambda i: tuple(i[axis] for axis in back), stays)


def transposed(builder: Builder, x: Array, order: Sequence[int]) -> Array:
    kind = x.kind._replace(shape=tuple(x.shape[axis] for axis in order))
    return _transpose(builder, kind, x, permutation=order)


@rule("rev", reading="once")
def _reverse(builder: Builder, kind: Kind, x: Array, *, dimensions: Sequence[int]) -> Array:
    def source(index: Index) -> Index:
        return tuple(
            p * -1 + (x.shape[a] - 1) if a in dimensions else p for a, p in enumerate(index)
        )

    return view(builder, kind, x, source, len(x.shape) - 1 not in dimensions)


def _strided(starts: Sequence[int], strides: Sequence[int]) -> Map:
    return lambda index: tuple(p * d + s for p, s, d in zip(index, starts, strides, strict=True))


def _shifted(axis: int, start: int) -> Map:
    return lambda index: (*index[:axis], index[axis] + start, *index[axis + 1 :])


def _inserted(axis: int, position: int) -> Map:
    return lambda index: (*index[:axis], position, *index[axis:])


@rule("slice", ignored="limit_indices", reading="once")
def _slice(
    builder: Builder,
    kind: Kind,
    x: Array,
    *,
    start_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> Array:
    strides = strides or [1] * len(x.shape)
    return view(
        builder, kind, x, _strided(start_indices, strides), all(d == 1 for d in strides[-1:])
    )


@rule("split", reading="once")
def _split(
    builder: Builder, kinds: list[Kind], x: Array, *, sizes: Sequence[int], axis: int
) -> list[Array]:
    starts = itertools.accumulate(map(int, sizes), initial=0)
    return [view(builder, k, x, _shifted(axis, s)) for k, s in zip(kinds, starts, strict=False)]


@rule("unstack", reading="once")
def _unstack(builder: Builder, kinds: list[Kind], x: Array, *, axis: int) -> list[Array]:
    contiguous = axis < len(x.shape) - 1
    return [view(builder, k, x, _inserted(axis, i), contiguous) for i, k in enumerate(kinds)]


def _joined(builder: Builder, kind: Kind, parts: Sequence[Array], targets: Any) -> Array:
    shapes = [x.shape for x in parts]
    builder.settle(x for x in parts if shapes.count(x.shape) > 1)  # They may share their work.
    whole = builder.blank(kind)
    for part, target in zip(parts, targets, strict=False):
        place(builder, whole, part, target)
    return whole


@rule("concatenate", reading="in place")
def _concatenate(builder: Builder, kind: Kind, *parts: Array, dimension: int) -> Array:
    starts = itertools.accumulate((x.shape[dimension] for x in parts), initial=0)
    return _joined(builder, kind, parts, (_shifted(dimension, start) for start in starts))


@rule("stack", reading="in place")
def _stack(builder: Builder, kind: Kind, *parts: Array, axis: int) -> Array:
    return _joined(builder, kind, parts, (_inserted(axis, i) for i in itertools.count()))


def _padded(builder: Builder, kind: Kind, x: Array, padding: Sequence[Shape]) -> tuple[Array, Map]:
    """What a negative padding leaves of `x`, and where that goes."""
    starts, strides, skipped, counts = [], [], [], []
    for (low, _, gap), old, new in zip(padding, x.shape, kind.shape, strict=True):
        places = range(int(low), int(low + old * (gap + 1)), int(gap + 1))
        skipped.append(len(range(places.start, min(places.stop, 0), places.step)))
        counts.append(len(range(places.start, min(places.stop, new), places.step)) - skipped[-1])
        starts.append(places.start + skipped[-1] * places.step)
        strides.append(places.step)
    kept = x.kind._replace(shape=tuple(counts))
    return view(builder, kept, x, _strided(skipped, [1] * len(skipped))), _strided(starts, strides)


@rule("pad", reading="in place")
def _pad(
    builder: Builder, kind: Kind, x: Array, value: Array, *, padding_config: Sequence[Shape]
) -> Array:
    whole = builder.blank(kind)
    place(builder, whole, view(builder, kind, value, lambda _: ()), lambda index: index)
    place(builder, whole, *_padded(builder, kind, x, padding_config))
    return whole


@rule("add_at", reading="in place")
def _add_at(
    builder: Builder, kind: Kind, x: Array, part: Array, *, padding_config: Sequence[Shape]
) -> Array:
    """`x` plus `part` padded with zeros."""
    whole = builder.copy_of(x, kind)
    part, target = _padded(builder, kind, part, padding_config)
    for index in builder.each(part.shape):
        whole.put(target(index), whole.load(target(index)) + part.at(index))
    return whole


@rule("iota", ignored="dtype sharding")
def _iota(builder: Builder, kind: Kind, *, shape: Sequence[int], dimension: int) -> Array:
    return builder.make(
        kind, lambda i: number_of(builder.code, i[dimension]).to(kind.dtype), costly=False
    )


@rule("empty empty2", ignored="shape dtype out_sharding memory_space")
def _zeros(builder: Builder, kind: Kind) -> Array:
    return builder.make(kind, lambda _: builder.code.constant(0, kind.dtype), costly=False)


@rule("unset")
def _unset(builder: Builder, kind: Kind) -> Array:
    return Unset(builder, kind)
