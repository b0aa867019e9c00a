"""Which entries of the state each result of a program can depend on.

The pattern is never too small: an operation that is not known here makes each of its results
depend on all that any of its operands does.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from mprk_jax.backends.jaxprs import ELEMENTWISE, Jaxpr, callee, opened
from mprk_jax.tracing.program import Op, Program

Pattern: TypeAlias = scipy.sparse.csr_array
"""One row for each entry of a value, and one column for each entry of the state."""

MAX_ENTRIES = 30_000_000

_MOVES = frozenset(
    (
        *("broadcast_in_dim", "concatenate", "dynamic_slice", "dynamic_update_slice", "gather"),
        *("pad", "reshape", "rev", "slice", "split", "squeeze", "stack", "tile", "transpose"),
        "unstack",
    )
)
_LINEAR = _MOVES.union(("add", "sub", "neg", "reduce_sum", "scatter", "scatter-add", "table"))


@functools.lru_cache(maxsize=8)
def jacobian_pattern(program: Program) -> Pattern:
    """The pattern of the derivative of the first result in `y`."""
    reader = _Reader(program)
    with jax.core.eval_context():
        for op in program.ops:
            if any(slot in reader.patterns for slot in op.inputs):
                reader.follow(op)
    return reader.of(program.outputs[0])


def is_linear(program: Program) -> bool:
    """Whether the results can be seen to be linear in `y`, but for a term without it."""
    of_state = program.depending_on([1])

    def keeps(op: Op) -> bool:
        moving = [slot in of_state for slot in op.inputs]
        if op.name in ("mul", "dot_general"):
            return not all(moving)
        if op.name in ("div", "select_n"):
            return not moving[op.name == "div"]
        return not any(moving) or op.name in _LINEAR

    return all(map(keeps, program.ops))


def _check(entries: int, columns: int) -> None:
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"The Jacobian of the rates in {columns:,} species would have {entries:,} entries, "
            f"above the limit of {MAX_ENTRIES:,}. A sum over all species, a matrix product, a "
            "loop or a traced index in a rate makes it dense: write the rates with slices and "
            "constant indices, or use MPRK43I(), which needs no Jacobian."
        )


def _combine(rows: np.ndarray, sources: np.ndarray, count: int, pattern: Pattern) -> Pattern:
    """`count` rows, in which each of `rows` takes in that of `sources` from `pattern`."""
    _check(int(np.diff(pattern.indptr)[sources].sum()), pattern.shape[1])
    links = np.ones(len(rows), bool), (rows, sources)
    return Pattern(links, shape=(count, pattern.shape[0])) @ pattern


def _pick(pattern: Pattern, sources: np.ndarray) -> Pattern:
    """The rows `sources` of `pattern`. A negative one is empty."""
    sources = np.ravel(sources)
    if len(sources) == pattern.shape[0] and np.array_equal(sources, np.arange(len(sources))):
        return pattern
    rows = np.flatnonzero(sources >= 0)
    return _combine(rows, sources[rows], len(sources), pattern)


def _numbered(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _along(
    pattern: Pattern, shape: tuple[int, ...], axes: Sequence[int]
) -> tuple[Pattern, np.ndarray]:
    """The union along `axes`, and the row of it for each entry, with those axes of length 1."""
    groups = _numbered(tuple(1 if axis in axes else n for axis, n in enumerate(shape)))
    rows = np.broadcast_to(groups, shape).ravel()
    return _combine(rows, np.arange(len(rows)), groups.size, pattern), groups


def _is_entrywise(program: Jaxpr) -> bool:
    return all(
        eqn.primitive.name in ELEMENTWISE
        or (eqn.primitive.name == "broadcast_in_dim" and not eqn.invars[0].aval.shape)
        or (eqn.primitive.name in ("jit", "custom_jvp_call") and _is_entrywise(callee(eqn.params)))
        for eqn in opened(program)[0].eqns
    )


def _reads_entries(gather: Op, x: np.ndarray, starts: np.ndarray) -> bool:
    """Whether it is `x[starts]` of a vector, within range."""
    plain = x.ndim == 1 and gather.params["dimension_numbers"][:3] == ((), (0,), (0,))
    return plain and bool(np.all((starts >= 0) & (starts < len(x))))


class _Reader:
    def __init__(self, program: Program) -> None:
        self.program, self.size = program, program.kinds[1].size
        self.patterns = {1: scipy.sparse.eye_array(self.size, dtype=bool, format="csr")}
        self.known = dict(program.fixed)

    def shape(self, slot: int) -> tuple[int, ...]:
        return self.program.kinds[slot].shape

    def of(self, slot: int) -> Pattern:
        if slot in self.patterns:
            return self.patterns[slot]
        return Pattern((self.program.kinds[slot].size, self.size), dtype=bool)

    def constants(self, slots: tuple[int, ...]) -> list[Any] | None:
        """The values of `slots`, if the program fixes them."""
        if not all(slot in self.known for slot in slots):
            for op in (self.program.ops[place] for place in self.program.needed_for(slots)):
                if not op.outputs or op.outputs[0] in self.known:
                    continue
                if not all(slot in self.known for slot in op.inputs):
                    return None
                self.known.update(
                    zip(op.outputs, op([self.known[s] for s in op.inputs]), strict=True)
                )
        return [self.known[s] for s in slots] if all(s in self.known for s in slots) else None

    def follow(self, op: Op) -> None:
        # Flags and whole numbers have no derivative.
        smooth = [jnp.issubdtype(self.program.kinds[s].dtype, jnp.inexact) for s in op.outputs]
        if any(smooth):
            results = self.results(op) or self.everything(op)
            for slot, pattern, keep in zip(op.outputs, results, smooth, strict=True):
                if keep and pattern.nnz:
                    self.patterns[slot] = pattern

    def everything(self, op: Op) -> list[Pattern]:
        stacked = scipy.sparse.vstack([self.of(slot) for slot in op.inputs], format="csr")
        union = _along(stacked, stacked.shape[:1], (0,))[0]
        return [_pick(union, np.zeros(self.shape(slot), int)) for slot in op.outputs]

    def results(self, op: Op) -> list[Pattern] | None:
        name, first, shape = op.name, op.inputs[0], self.shape(op.outputs[0])
        wrapped = name in ("custom_jvp_call", "custom_vjp_call") and len(op.outputs) == 1
        if name in ELEMENTWISE or (wrapped and _is_entrywise(callee(op.params))):
            parts = [
                _pick(self.patterns[slot], np.broadcast_to(_numbered(self.shape(slot)), shape))
                for slot in op.inputs
                if slot in self.patterns
            ]
            return [functools.reduce(operator.add, parts)]
        if name.startswith("reduce_") and "axes" in op.params:
            return [_along(self.of(first), self.shape(first), op.params["axes"])[0]]
        if name.startswith("cum"):
            union, groups = _along(self.of(first), shape, (op.params["axis"],))
            return [_pick(union, np.broadcast_to(groups, shape))]
        if name == "dot_general":
            return [self.product(op)]
        if name == "table" and len(shape) == 1:
            matrix = op.params["table"].matrix.tocoo()
            return [_combine(matrix.row, matrix.col, shape[0], self.of(first))]
        indices = self.constants(op.indices)
        if indices is not None and name.startswith("scatter"):
            return [self.scattered(op, indices[0])]
        if indices is not None and name in _MOVES:
            return self.moved(op, indices)
        return None

    def moved(self, op: Op, indices: list[Any]) -> list[Pattern]:
        """Run the operation on the numbers of the entries, to see where each goes."""
        data = op.inputs[: len(op.inputs) - len(indices)]
        starts = np.cumsum([0, *(self.program.kinds[slot].size for slot in data)])
        numbers = [
            _numbered(self.shape(s)) + np.int32(i) for s, i in zip(data, starts, strict=False)
        ]
        parts = [self.of(slot) for slot in data]
        stacked = parts[0] if len(parts) == 1 else scipy.sparse.vstack(parts, format="csr")
        params, x = op.params, numbers[0]
        if op.name == "squeeze" or (op.name == "reshape" and params["dimensions"] is None):
            return [stacked]
        # NumPy spares the common ones a compilation each.
        if op.name == "slice":
            steps = params["strides"] or [1] * x.ndim
            sources = [
                x[tuple(map(slice, params["start_indices"], params["limit_indices"], steps))]
            ]
        elif op.name == "concatenate":
            sources = [np.concatenate(numbers, params["dimension"])]
        elif op.name == "broadcast_in_dim":
            new = [
                i for i in range(len(params["shape"])) if i not in params["broadcast_dimensions"]
            ]
            sources = [np.broadcast_to(np.expand_dims(x, tuple(new)), params["shape"])]
        elif op.name == "stack":
            sources = [np.stack(numbers, params["axis"])]
        elif op.name == "unstack":
            sources = list(np.moveaxis(x, params["axis"], 0))
        elif op.name == "gather" and _reads_entries(op, x, np.asarray(indices[0])):
            sources = [x[np.asarray(indices[0])[..., 0]]]
        else:
            filled = params | {"fill_value": -1} if op.name == "gather" else params
            sources = op._replace(params=filled)([*numbers, *indices])
        return [_pick(stacked, np.asarray(x)) for x in sources]

    def scattered(self, op: Op, indices: Array) -> Pattern:
        whole, _, updates = op.inputs
        numbers, mode = op.params["dimension_numbers"], op.params["mode"]

        def add(values: Array) -> Array:
            zeros = jnp.zeros(self.shape(whole), values.dtype)
            return jax.lax.scatter_add(zeros, indices, values, numbers, mode=mode)

        # The transpose reads, for each update, the number of the entry that it goes to.
        count = self.program.kinds[whole].size
        dtype = jnp.result_type(float)
        if count >= 1 / jnp.finfo(dtype).eps:
            return self.everything(op)[0]
        back = jax.linear_transpose(add, jax.ShapeDtypeStruct(self.shape(updates), dtype))
        rows = np.asarray(back((_numbered(self.shape(whole)) + 1).astype(dtype))[0]).ravel()
        landed = np.flatnonzero(rows)
        return self.of(whole) + _combine(
            rows[landed].astype(int) - 1, landed, count, self.of(updates)
        )

    def product(self, op: Op) -> Pattern:
        summed, batched = op.params["dimension_numbers"]
        shape, parts, place = self.shape(op.outputs[0]), [], len(batched[0])
        for slot, inner, batch in zip(op.inputs, summed, batched, strict=True):
            union, groups = _along(self.of(slot), self.shape(slot), inner)
            free = [axis for axis in range(groups.ndim) if axis not in (*inner, *batch)]
            view = [1] * len(shape)
            for axis in (*range(len(batch)), *range(place, place + len(free))):
                view[axis] = shape[axis]
            groups = groups.transpose(*batch, *free, *inner).reshape(view)
            parts.append(_pick(union, np.broadcast_to(groups, shape)))
            place += len(free)
        return parts[0] + parts[1]


def colour_columns(pattern: Pattern) -> np.ndarray:
    """A colour for each column, such that no row meets a colour twice."""
    by_column = pattern.tocsc()
    rows, ends = by_column.indices.tolist(), by_column.indptr.tolist()
    taken, colours = [0] * pattern.shape[0], []
    for start, end in zip(ends, ends[1:], strict=False):  # noqa: RUF007
        met = functools.reduce(operator.or_, (taken[row] for row in rows[start:end]), 0)
        bit = ~met & (met + 1)
        for row in rows[start:end]:
            taken[row] |= bit
        colours.append(bit.bit_length() - 1)
    return np.array(colours)
