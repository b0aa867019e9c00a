"""How the native back end runs a sparse product and a list of operations.

A short list is written out, so that its numbers stay in registers. One that is long or seldom
run would not repay its compiling, and is data for a loop that all such lists share.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from mprk_jax.backends.native.addresses import Index, Position, lanes_of, position_of
from mprk_jax.backends.native.arrays import Array, Buffer, Kind, indices
from mprk_jax.backends.native.builder import Builder
from mprk_jax.backends.native.code import Variable
from mprk_jax.backends.native.numbers import INDEX, Number
from mprk_jax.backends.native.rules import FLOATS, rule
from mprk_jax.linalg.abreast import ABREAST, in_groups, rounds_of
from mprk_jax.linalg.operations import ONE, Operations
from mprk_jax.linalg.table import Table

MAX_INLINE = 64
"""More terms than this make a function of their own, which all uses share."""

MAX_WRITTEN_OUT, HOT = 1500, 4
"""The most terms and rows, which take LLVM about a tenth of a second. A list that runs over `HOT`
times less often than the hottest is allowed fewer in proportion."""

PIECE = 64
"""LLVM's time grows with the square of the terms among which it may move loads and stores."""


class _Rows:
    """One column of an array: its rows at the index `tail` of the other axes."""

    def __init__(self, array: Any, tail: Index) -> None:
        self.array = array
        self.tail = tuple(0 if n == 1 else p for p, n in zip(tail, array.shape[1:], strict=False))

    def __getitem__(self, row: Position) -> Number:
        read = self.array.load if isinstance(self.array, Buffer) else self.array.at
        return read((row, *self.tail))

    def __setitem__(self, row: Position, value: Number) -> None:
        self.array.put((row, *self.tail), value)

    def number(self, row: Position) -> Number:
        return self[row].to(INDEX)

    def place(self, row: Position) -> Position:
        return position_of(self[row])


def _by_column(kind: Kind, write: Callable[..., None]) -> Callable[..., None]:
    def body(builder: Builder, *buffers: Buffer) -> None:
        with builder.loops(kind.shape[1:], vector=not kind.wide) as tail:
            write(builder, *(_Rows(x, tail) for x in buffers))

    return body


def _written_out(
    builder: Builder,
    kind: Kind,
    operands: Sequence[Array],
    key: Hashable,
    terms: int,
    write: Callable[..., None],
) -> Array | None:
    """Unless it is too long. `write` takes a builder, the result's column and the operands'."""
    size = terms + kind.shape[0]
    is_small = max(kind.size, *(x.size for x in operands)) <= builder.small
    if not is_small and size > MAX_WRITTEN_OUT * min(1, HOT * builder.heat):
        return None
    if is_small or size * math.prod(kind.shape[1:]) <= MAX_INLINE:
        builder.settle(operands)
        result = builder.blank(kind)
        for tail in indices(kind.shape[1:]):
            write(builder, *(_Rows(x, tail) for x in (result, *operands)))
        return result
    return builder.outlined(key, kind, operands, _by_column(kind, write))


def _looped(
    builder: Builder,
    kind: Kind,
    operands: Sequence[Array],
    columns: Sequence[Any],
    write: Callable[..., None],
) -> Buffer:
    """`write` also takes these `columns` of integers, ahead of the operands."""
    tables = [builder.table(np.asarray(x, np.uint32)) for x in columns]
    return builder.outlined(
        write, kind, [*tables, *operands], _by_column(kind, write), lengths=False
    )


@contextlib.contextmanager
def _counting(builder: Builder, start: Number, stop: Number, step: int = 1) -> Iterator[Position]:
    with builder.code.when(start < stop), builder.code.count(start, stop, step) as counter:
        yield position_of(counter)


def _totals(
    builder: Builder,
    result: _Rows,
    firsts: Sequence[Number],
    bounds: _Rows,
    group: Position,
    add: Callable[[Number, Position], Number],
) -> list[Number]:
    """The `firsts`, after `add(total, term)` for each term of the group's sums."""
    lanes = max(builder.lanes_for(result.array.kind), lanes_of(result.tail))
    totals = [Variable(builder.code, x.dtype, lanes) for x in firsts]
    for total, first in zip(totals, firsts, strict=True):
        total.set(first)
    for stretch in range(ABREAST):
        (start, stop), left = (
            (bounds.number(group + stretch + i) for i in (0, 1)),
            ABREAST - stretch,
        )
        with _counting(builder, start, stop, left) as term:
            for i, total in enumerate(totals[:left]):
                total.set(add(total.get(), term + i))
    return [total.get() for total in totals]


@rule("table", FLOATS, reading="in place")
def _product(builder: Builder, kind: Kind, x: Array, *, table: Table) -> Array:
    matrix, values = table.matrix, table.matrix.data.astype(kind.dtype)
    counts = np.diff(matrix.indptr)
    rows, bounds, terms = in_groups(counts, np.zeros(len(counts), int))

    def write(builder: Builder, result: _Rows, x: _Rows) -> None:
        entry, owners = functools.cache(x.__getitem__), np.arange(len(counts)).repeat(counts)
        totals: dict[int, Number] = {}
        for done, (term, row) in enumerate(np.c_[terms, owners[terms]].tolist(), 1):
            value, number = values[term], entry(int(matrix.indices[term]))
            if (total := totals.get(row)) is None:
                totals[row] = number if value == 1 else number * value
            else:
                totals[row] = total + number if value == 1 else number.times_plus(value, total)
            if term + 1 == matrix.indptr[row + 1]:
                result[row] = totals[row]
            if done % PIECE == 0:
                entry.cache_clear()
                builder.code.barrier()
        for row in np.flatnonzero(counts == 0).tolist():
            result[row] = builder.code.constant(0, kind.dtype)

    if found := _written_out(builder, kind, [x], repr(table), matrix.nnz, write):
        return found
    columns = [len(rows)], rows, bounds, matrix.indices[terms]
    return _looped(builder, kind, [builder.table(values[terms]), x], columns, _product_loop)


def _product_loop(builder: Builder, result: _Rows, *arrays: _Rows) -> None:
    sizes, rows, bounds, columns, factors, x = arrays

    def add(total: Number, term: Position) -> Number:
        return x[columns.place(term)].times_plus(factors[term], total)

    zeros = [builder.code.constant(0, result.array.dtype)] * ABREAST
    with _counting(builder, builder.integer(0), sizes.number(0), ABREAST) as group:
        totals = _totals(builder, result, zeros, bounds, group, add)
        for i in reversed(range(ABREAST)):
            result[rows.place(group + i)] = totals[i]


@rule("run_operations", FLOATS, reading="in place")
def _run(builder: Builder, kind: Kind, *operands: Array, operations: Operations) -> Array:
    bounds, places = np.cumsum([0, *operations.counts]), kind.shape[0]
    divisors, one = operations.divisors, kind.shape[0] + ONE

    def write(builder: Builder, result: _Rows, x: _Rows, f: _Rows | None = None) -> None:
        values: dict[int, Number] = {}
        changed: dict[int, Number] = {}
        stored: set[int] = set()

        def entry(place: int) -> Number:
            if place not in values:
                values[place] = (result if place in stored else x)[place]
            return values[place]

        factor = entry if f is None else f.__getitem__
        for op, target in enumerate(operations.targets.tolist()):
            total, terms = entry(target), slice(bounds[op], bounds[op + 1])
            for left, right in np.c_[operations.left[terms], operations.right[terms]].tolist():
                total = (-factor(left)).times_plus(entry(right), total)
            if divisors is not None and divisors[op] != one:
                total = total / entry(int(divisors[op]))
            values[target] = changed[target] = total
            if terms.start // PIECE < terms.stop // PIECE:
                for place, value in changed.items():
                    result[place] = value
                stored.update(changed)
                values, changed = {}, {}
                builder.code.barrier()
        for place in range(places):
            if place in changed or place not in stored:
                result[place] = entry(place)

    if found := _written_out(builder, kind, operands, operations, bounds[-1], write):
        return found
    divides = 0 if divisors is None else divisors != one
    ops, bounds, terms = in_groups(operations.counts, 2 * rounds_of(operations) + divides)
    factors = operations.left[terms], operations.right[terms]
    last = [] if divisors is None else divisors[ops]
    columns = [len(ops), places], operations.targets[ops], bounds, *factors, last
    return _looped(builder, kind, operands, columns, _run_loop)


def _run_loop(builder: Builder, result: _Rows, *arrays: _Rows) -> None:
    sizes, targets, bounds, lefts, rights, divisors, x, *f = arrays

    def subtract(total: Number, term: Position) -> Number:
        factor = (f[0] if f else result)[lefts.place(term)]
        return (-factor).times_plus(result[rights.place(term)], total)

    def store(group: Position, values: Sequence[Number]) -> None:
        for i in reversed(range(ABREAST)):
            result[targets.place(group + i)] = values[i]

    zero, places = builder.integer(0), sizes.number(1)
    with _counting(builder, zero, places) as place:
        result[place] = x[place]
    with _counting(builder, zero, sizes.number(0), ABREAST) as group:
        firsts = [result[targets.place(group + i)] for i in range(ABREAST)]
        store(group, totals := _totals(builder, result, firsts, bounds, group, subtract))
        if not f:
            with builder.code.when(divisors.number(group).differs(places + ONE)):
                store(group, [x / result[divisors.place(group + i)] for i, x in enumerate(totals)])
