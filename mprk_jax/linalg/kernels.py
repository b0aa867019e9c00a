"""Three ways to run a list of operations: written out, one by one, and level by level."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import __version_info__, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float

from mprk_jax.linalg.operations import ONE, ZERO, Operations, spans

Rows = Float[Array, "places *lanes"]

WHOLE_LOOPS = __version_info__ >= (0, 11)
"""Whether XLA compiles a loop over whole rows as one kernel. Before, it did so for scalars only."""

MANY_LANES = 48
"""From this many members on, a kernel for each operation is the lesser evil."""


def run_unrolled(
    operations: Operations, x: list[Any], f: list[Any], inverse: Callable[[int], Any]
) -> None:
    """Update the list of scalars `x`. A zero that is known now is `None`."""
    ends = np.cumsum(operations.counts).tolist()
    for op, (target, end) in enumerate(zip(operations.targets.tolist(), ends, strict=True)):
        for term in range(end - operations.counts[op], end):
            a, b = f[operations.left[term]], x[operations.right[term]]
            product = a if isinstance(b, int) else a * b
            x[target] = -product if x[target] is None else x[target] - product
        if operations.divisors is not None and operations.divisors[op] != len(x) + ONE:
            x[target] = x[target] * inverse(operations.divisors[op])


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
def _levels(operations: Operations, size: int) -> tuple[np.ndarray, ...]:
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
        width = max(min(totals.max(), 4 * len(level) // depth + 256), 1)
        return totals, width

    depth = level.max() + 1
    (terms, wide), (ops, many) = layout(level[operations.owners], depth), layout(level, depth)
    sums = np.maximum(-(-terms // wide), 1)  # A level's divisions start in its last round of sums.
    rounds = sums + -(-ops // many) - 1
    starts = np.cumsum(rounds) - rounds

    def spread(level: Any, starts: Any, totals: Any, width: int, values: Any) -> np.ndarray:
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
    """A loop of wide gathers and scatters, for a device that pays for every launch."""

    def take(array: Rows, places: Array) -> Rows:
        return array.at[places].get(mode="clip")

    def one_round(x: Rows, table: Any) -> tuple[Rows, None]:
        terms = take(x if f is None else f, table[1]) * take(x, table[2])
        x = x.at[table[0]].subtract(terms, mode="drop")
        if f is None:
            x = x.at[table[3]].set(take(x, table[3]) / take(x, table[4]), mode="drop")
        return x, None

    return lax.scan(one_round, x, _levels(operations, len(x)))[0]


run_p = Primitive("run_operations")
"""`(x, f)` with the operations `which` of an `elimination`. Members are the last axes of both."""


def run(elimination: Any, which: str, x: Rows, *f: Rows) -> Rows:
    return run_p.bind(x, *f, elimination=elimination, which=which)


def _lower(kernel: Any, context: Any, *values: Any, elimination: Any, which: str) -> Any:
    def function(x: Rows, f: Rows | None = None) -> Rows:
        operations = getattr(elimination, which)
        return kernel(operations, x, f) if len(operations.targets) else x

    return mlir.lower_fun(function, multiple_results=False)(context, *values)


def _batch(arrays: Any, axes: Any, **params: Any) -> tuple[Rows, int]:
    size = next(x.shape[a] for x, a in zip(arrays, axes, strict=True) if a is not None)
    x, *f = (
        x[..., None] if a is None else jnp.moveaxis(x, a, -1)
        for x, a in zip(arrays, axes, strict=True)
    )
    return run_p.bind(jnp.broadcast_to(x, (*x.shape[:-1], size)), *f, **params), x.ndim - 1


run_p.def_impl(lambda *arrays, **params: jax.jit(functools.partial(run_p.bind, **params))(*arrays))
run_p.def_abstract_eval(lambda x, *_, **__: x)
mlir.register_lowering(run_p, functools.partial(_lower, _on_cpu), platform="cpu")
mlir.register_lowering(run_p, functools.partial(_lower, _level_by_level))
batching.primitive_batchers[run_p] = _batch
