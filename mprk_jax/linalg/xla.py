"""How XLA runs a sparse product and a list of operations.

A short list is written out. A longer one runs one operation at a time on a CPU, and level by
level on a device that pays for every launch.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import __version_info__, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array

from mprk_jax.core.arrays import take
from mprk_jax.core.types import PyTree
from mprk_jax.linalg.operations import ONE, ZERO, Operations, spans
from mprk_jax.linalg.running import Rows, run_p
from mprk_jax.linalg.table import Table, table_p

MAX_WRITTEN_OUT = 48
"""The most terms and rows that are written out."""

SHORT = 3
"""Rows of up to this many terms are summed term by term."""

WHOLE_LOOPS = __version_info__ >= (0, 11)
"""Whether XLA compiles a loop over whole rows as one kernel. Before, it did so for scalars only."""

MANY_LANES = 48
"""From this many members on, a kernel for each operation is the lesser evil."""

LAUNCH = 2**18
"""A round costs a GPU as much as so many terms do. A wide one is mostly padding."""


def _written_out(operations: Operations, x: Rows, f: Rows | None) -> Rows:
    rows, ends = list(jnp.unstack(x)), np.cumsum(operations.counts).tolist()
    factors = rows if f is None else jnp.unstack(f)
    for op, (target, end) in enumerate(zip(operations.targets.tolist(), ends, strict=True)):
        for term in range(end - operations.counts[op], end):
            rows[target] -= factors[operations.left[term]] * rows[operations.right[term]]
        if operations.divisors is not None and operations.divisors[op] != len(x) + ONE:
            rows[target] /= rows[operations.divisors[op]]
    return jnp.stack(rows)


@functools.lru_cache(maxsize=32)
def _tape(operations: Operations, places: int, wide: bool) -> np.ndarray:
    """One row an instruction: its target, its divisor, and the factors of a few terms."""
    counts, divisors = operations.counts, operations.divisors
    overhead = (1.5 if divisors is None else 2.5) if wide else 3

    def pieces(width: int) -> np.ndarray:
        return np.maximum(-(-counts // width), 1)

    width = min((1, 2, 3, 4, 6, 8), key=lambda w: pieces(w).sum() * (w + overhead))
    number = pieces(width)
    ends = np.cumsum(number)
    tape = np.empty((number.sum(), 2 + 2 * width), np.uint32)
    tape[:] = np.repeat(operations.targets, number)[:, None]
    tape[:, 1], tape[:, 2 : 2 + width] = places + ONE, places + ZERO
    if divisors is None:  # Padding reads what the operation reads anyway, and so spreads no NaN.
        tape[:, 2 + width :] = np.repeat(operations.right[np.cumsum(counts) - 1], number)[:, None]
    if divisors is not None:
        tape[ends - 1, 1], tape[:, 2 + width :] = divisors, places + ZERO
    row, slot = np.divmod(spans((ends - number) * width, counts), width)
    tape[row, 2 + slot], tape[row, 2 + width + slot] = operations.left, operations.right
    return tape


def one_by_one(operations: Operations, x: Rows, f: Rows | None, source: Rows | None = None) -> Rows:
    """A loop that reads and writes single rows. It holds no scatter, so it is one kernel."""
    wide = math.prod(x.shape[1:]) > 1
    tape = jnp.asarray(_tape(operations, len(x if f is None else f), wide))
    width = tape.shape[1] // 2 - 1

    def instruction(i: Array, x: Rows) -> Rows:
        def index(column: int) -> Array:
            place = i, np.uint32(column)
            return lax.dynamic_slice(tape, place, (1, 1), allow_negative_indices=False)[0, 0]

        def row(array: Rows, column: int) -> Rows:
            return lax.dynamic_slice_in_dim(array, index(column), 1, allow_negative_indices=False)

        terms = [
            row(x if f is None else f, 2 + k) * row(x if source is None else source, 2 + width + k)
            for k in range(width)
        ]
        while len(terms) > 1:
            terms = [*terms[2:], terms[0] + terms[1]]
        value = row(x, 0) - terms[0]
        if f is None:
            value = value / row(x, 1)
        if wide:  # Fused with the write, the arithmetic would not be vectorised.
            value = lax.optimization_barrier(value)
        return lax.dynamic_update_slice_in_dim(x, value, index(0), 0, allow_negative_indices=False)

    def turn(carry: tuple[Array, Rows]) -> tuple[Array, Rows]:
        return carry[0] + np.uint32(1), instruction(*carry)

    return lax.while_loop(lambda carry: carry[0] < len(tape), turn, (jnp.uint32(0), x))[1]


def _on_cpu(operations: Operations, x: Rows, f: Rows | None) -> Rows:
    if WHOLE_LOOPS or not 1 < math.prod(x.shape[1:]) < MANY_LANES:
        return one_by_one(operations, x, f)

    def members(rows: Rows) -> Rows:
        return jnp.broadcast_to(rows, (len(rows), *x.shape[1:])).reshape(len(rows), -1).T

    each = jax.tree.map(members, (x, f))
    return lax.map(lambda member: one_by_one(operations, *member), each).T.reshape(x.shape)


@functools.lru_cache(maxsize=8)
def _levels(operations: Operations, size: int, lanes: int) -> tuple[np.ndarray, ...]:
    """Rounds of terms and of divisions that need nothing of each other. Padding is out of range."""
    counts, divisors = operations.counts, operations.divisors
    written, read, levels = [0] * size, [0] * size, []
    lefts, rights, ends = operations.left.tolist(), operations.right.tolist(), np.cumsum(counts)
    for op, target in enumerate(operations.targets.tolist()):
        span = slice(ends[op] - counts[op], ends[op])
        inputs = rights[span] + ([] if divisors is None else [*lefts[span], divisors[op]])
        level = 1 + max(written[target], read[target], *(written[i] for i in inputs))
        written[target] = level
        for i in inputs:
            read[i] = max(read[i], level)
        levels.append(level - 1)
    level = np.array(levels)

    def layout(level: np.ndarray, depth: int) -> tuple[np.ndarray, Any]:
        totals = np.bincount(level, minlength=depth)
        widest = int(np.clip(totals.max(), 1, 4 * len(level) // depth + 256))
        widths = [-(-widest >> k) for k in range(widest.bit_length())]
        return totals, min(widths, key=lambda w: np.sum(-(-totals // w)) * (w * lanes + LAUNCH))

    depth = level.max() + 1
    (terms, wide), (ops, many) = layout(level[operations.owners], depth), layout(level, depth)
    sums = np.maximum(-(-terms // wide), 1)  # A level's divisions start in its last round of sums.
    rounds = sums + -(-ops // many) - 1
    starts = np.cumsum(rounds) - rounds

    def spread(
        level: np.ndarray, starts: np.ndarray, totals: np.ndarray, width: int, values: np.ndarray
    ) -> np.ndarray:
        table = np.full(rounds.sum() * width, np.iinfo(np.int32).max, np.int32)
        table[spans(starts * width, totals)] = values[np.argsort(level, kind="stable")]
        return table.reshape(-1, width)

    of_terms = operations.targets[operations.owners], operations.left, operations.right
    of_ops = () if divisors is None else (operations.targets, divisors)
    return (
        *(spread(level[operations.owners], starts, terms, wide, x) for x in of_terms),
        *(spread(level, starts + sums - 1, ops, many, x) for x in of_ops),
    )


def _level_by_level(operations: Operations, x: Rows, f: Rows | None) -> Rows:
    """A loop of wide gathers and scatters."""

    def read(array: Rows, places: Array) -> Rows:
        return array.at[places].get(mode="clip")

    def one_round(x: Rows, table: PyTree) -> tuple[Rows, None]:
        terms = read(x if f is None else f, table[1]) * read(x, table[2])
        x = x.at[table[0]].subtract(terms, mode="drop")
        if f is None:
            x = x.at[table[3]].set(read(x, table[3]) / read(x, table[4]), mode="drop")
        return x, None

    lanes = math.prod(n if isinstance(n, int) else MANY_LANES for n in x.shape[1:])
    return lax.scan(one_round, x, _levels(operations, len(x), lanes))[0]


def _run(on_cpu: bool, x: Rows, f: Rows | None = None, *, operations: Operations) -> Rows:
    if len(operations.left) + len(x) <= MAX_WRITTEN_OUT:
        return _written_out(operations, x, f)
    return (_on_cpu if on_cpu else _level_by_level)(operations, x, f)


def _product(on_cpu: bool, x: Rows, *, table: Table) -> Rows:
    matrix, lanes = table.matrix, (1,) * (x.ndim - 1)
    lengths, zeros = np.diff(matrix.indptr), jnp.zeros((matrix.shape[0], *x.shape[1:]), x.dtype)
    values, entries = matrix.data.astype(x.dtype).reshape(-1, *lanes), matrix.tocoo()

    def terms(slot: int) -> Rows:
        used = slot < lengths
        at = np.where(used, matrix.indptr[:-1] + slot, 0)
        taken = take(x, matrix.indices[at])
        taken = taken if np.all(values[at][used] == 1) else taken * values[at]
        return taken if used.all() else jnp.where(used.reshape(-1, *lanes), taken, 0)

    if matrix.nnz + len(lengths) <= MAX_WRITTEN_OUT:
        given, rows = jnp.unstack(x), list(jnp.unstack(zeros))
        for row, column, value in zip(entries.row, entries.col, entries.data.tolist(), strict=True):
            rows[row] += value * given[column]
        return jnp.stack(rows)
    if lengths.max() <= SHORT:
        return functools.reduce(jnp.add, map(terms, range(lengths.max())))
    if on_cpu and (WHOLE_LOOPS or x.size == len(x)):
        factors = np.concatenate([-values, np.ones_like(values[:1]), np.zeros_like(values[:1])])
        return one_by_one(_as_operations(table), zeros, jnp.asarray(factors), x)
    return zeros.at[entries.row.astype(np.int32)].add(
        take(x, matrix.indices) * values, indices_are_sorted=True, mode="promise_in_bounds"
    )


@functools.lru_cache(maxsize=32)
def _as_operations(table: Table) -> Operations:
    entries = table.matrix.tocoo()
    targets, owners = np.unique(entries.row, return_inverse=True)
    return Operations(targets, None, owners, np.arange(entries.nnz), entries.col)


def _enter(primitive: Primitive, function: Callable[..., Rows]) -> None:
    def run_now(*arrays: Rows, **params: object) -> Rows:
        with jax.disable_jit(False):
            return jax.jit(functools.partial(primitive.bind, **params))(*arrays)

    primitive.def_impl(run_now)
    for platform in ("cpu", None):
        lowering = mlir.lower_fun(functools.partial(function, platform == "cpu"), False)
        mlir.register_lowering(primitive, lowering, platform)


_enter(run_p, _run)
_enter(table_p, _product)
table_p.def_impl(functools.partial(_product, False))  # This compiles nothing new for each call.
