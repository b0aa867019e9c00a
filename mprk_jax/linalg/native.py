"""How the native back end runs a sparse product and a list of operations.

A short list is written out, so that its numbers stay in registers. A long one is a loop over its
tables: written out, it would take a minute to compile and run no faster.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from mprk_jax.backends.native.addresses import Index, Position, lanes_of, position_of
from mprk_jax.backends.native.arrays import Array, Buffer, Kind, Registers, indices
from mprk_jax.backends.native.builder import SMALL, Builder
from mprk_jax.backends.native.code import INDEX, Number, Variable
from mprk_jax.backends.native.rules import FLOATS, rule
from mprk_jax.core.types import Indices
from mprk_jax.linalg.operations import ONE, Operations
from mprk_jax.linalg.table import Table

MAX_INLINE = 64
"""More terms than this make a function of their own, which all uses share."""
MAX_WRITTEN_OUT, MAX_IN_A_BATCH = 200, 1500
"""A batch is likely to run for long enough to repay more compiling."""


class _Rows:
    """One column of an array: its rows at the index `tail` of the other axes."""

    def __init__(self, array: Any, tail: Index) -> None:
        self.array = array
        self.tail = tuple(0 if n == 1 else p for p, n in zip(tail, array.shape[1:], strict=True))

    def __getitem__(self, row: Position) -> Number:
        read = self.array.load if isinstance(self.array, Buffer) else self.array.at
        return read((row, *self.tail))

    def __setitem__(self, row: Position, value: Number) -> None:
        self.array.put((row, *self.tail), value)


def _for_each_column(
    builder: Builder,
    kind: Kind,
    operands: Sequence[Array],
    key: Hashable,
    terms: int,
    written_out: Callable[..., None],
    looped: Callable[..., None],
) -> Registers | Buffer:
    """Either function takes a builder, the result's column and the operands' columns."""
    size = (terms + kind.shape[0]) * math.prod(kind.shape[1:])
    if size <= MAX_INLINE or max(kind.size, *(x.size for x in operands)) <= SMALL:
        builder.settle(operands)
        result = builder.blank(kind)
        for tail in indices(kind.shape[1:]):
            written_out(builder, *(_Rows(x, tail) for x in (result, *operands)))
        return result

    def body(inner: Builder, *buffers: Buffer) -> None:
        most = MAX_IN_A_BATCH if kind.wide else MAX_WRITTEN_OUT
        write = written_out if terms + kind.shape[0] <= most else looped
        with inner.loops(kind.shape[1:], vector=not kind.wide) as tail:
            write(inner, *(_Rows(x, tail) for x in buffers))

    return builder.outlined(key, kind, operands, body)


def _column(builder: Builder, values: Indices) -> Callable[[Position], Number]:
    table = builder.table(np.asarray(values, np.uint32))
    return lambda place: table.load((place,)).to(INDEX)


@contextlib.contextmanager
def _up_to(builder: Builder, count: int) -> Iterator[Position]:
    with builder.code.count(builder.integer(0), builder.integer(count)) as counter:
        yield position_of(counter)


def _accumulated(
    builder: Builder,
    result: _Rows,
    first: Number,
    bounds: Indices,
    row: Position,
    add: Callable[[Number, Position], Number],
) -> Number:
    """`first`, after `add(total, term)` for each term from `bounds[row]` to `bounds[row + 1]`."""
    code, bound = builder.code, _column(builder, bounds)
    lanes = max(builder.lanes_for(result.array.kind), lanes_of(result.tail))
    total, start, stop = Variable(code, first.dtype, lanes), bound(row), bound(row + 1)
    total.set(first)
    with code.when(start < stop), code.count(start, stop) as term:
        total.set(add(total.get(), position_of(term)))
    return total.get()


@rule("table", FLOATS, reading="in place")
def _product(builder: Builder, kind: Kind, x: Array, *, table: Table) -> Array:
    matrix, values = table.matrix, table.matrix.data.astype(kind.dtype)

    def written_out(builder: Builder, result: _Rows, x: _Rows) -> None:
        entry = functools.cache(x.__getitem__)
        for row, (start, stop) in enumerate(itertools.pairwise(matrix.indptr.tolist())):
            total = builder.code.constant(0, kind.dtype)
            for term in range(start, stop):
                value, number = values[term], entry(int(matrix.indices[term]))
                if term == start:
                    total = number if value == 1 else number * value
                else:
                    total = total + number if value == 1 else number.times_plus(value, total)
            result[row] = total

    def looped(builder: Builder, result: _Rows, x: _Rows) -> None:
        column, factors = _column(builder, matrix.indices), builder.table(values)

        def add(total: Number, term: Position) -> Number:
            return x[position_of(column(term))].times_plus(factors.load((term,)), total)

        with _up_to(builder, kind.shape[0]) as row:
            zero = builder.code.constant(0, kind.dtype)
            result[row] = _accumulated(builder, result, zero, matrix.indptr, row, add)

    return _for_each_column(builder, kind, [x], repr(table), matrix.nnz, written_out, looped)


@rule("run_operations", FLOATS, reading="in place")
def _run(builder: Builder, kind: Kind, *operands: Array, operations: Operations) -> Array:
    bounds, places = np.cumsum([0, *operations.counts]), kind.shape[0]
    divisors = operations.divisors

    def written_out(builder: Builder, result: _Rows, x: _Rows, f: _Rows | None = None) -> None:
        values: dict[int, Number] = {}

        def entry(place: int) -> Number:
            return values[place] if place in values else values.setdefault(place, x[place])

        factor = entry if f is None else f.__getitem__
        for op, target in enumerate(operations.targets.tolist()):
            total, terms = entry(target), slice(bounds[op], bounds[op + 1])
            for left, right in np.c_[operations.left[terms], operations.right[terms]].tolist():
                total = (-factor(left)).times_plus(entry(right), total)
            if divisors is not None and divisors[op] != places + ONE:
                total = total / entry(int(divisors[op]))
            values[target] = total
        for place in range(places):
            result[place] = entry(place)

    def looped(builder: Builder, result: _Rows, x: _Rows, f: _Rows | None = None) -> None:
        lefts, rights = (_column(builder, t) for t in (operations.left, operations.right))

        def subtract(total: Number, term: Position) -> Number:
            factor = (f or result)[position_of(lefts(term))]
            return (-factor).times_plus(result[position_of(rights(term))], total)

        with _up_to(builder, places) as place:
            result[place] = x[place]
        with _up_to(builder, len(operations.targets)) as op:
            target = position_of(_column(builder, operations.targets)(op))
            total = _accumulated(builder, result, result[target], bounds, op, subtract)
            result[target] = total
            if divisors is not None:
                divisor = _column(builder, divisors)(op)
                with builder.code.when(divisor.differs(places + ONE)):
                    result[target] = total / result[position_of(divisor)]

    return _for_each_column(builder, kind, operands, operations, bounds[-1], written_out, looped)
