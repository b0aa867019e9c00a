"""Which entries of the state each result of a program can depend on.

The pattern is never too small: an operation that is not known here, or that has a parameter that is
not, makes each of its results depend on all that any of its operands does.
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

from mprk_jax.backends.jaxprs import Jaxpr, opened
from mprk_jax.backends.parameters import Shortcuts, is_elementwise
from mprk_jax.backends.rearranging import MOVES, REARRANGED
from mprk_jax.tracing.degrees import PRODUCTS, SCATTERS, beyond_products
from mprk_jax.tracing.program import Op, Program

Pattern: TypeAlias = scipy.sparse.csr_array
"""One row for each entry of a value, and one column for each entry of the state."""

MAX_ENTRIES = 30_000_000

GATED = 3
"""The most species that a flag may read and count as their gate."""

REARRANGING = ("broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze", "stack", "unstack")

_reads = Shortcuts()
"""`function(reader, operation)` is the pattern of each result."""


@functools.lru_cache(maxsize=8)
def _read(program: Program) -> tuple[Pattern, np.ndarray]:
    reader, of_state = _Reader(program), program.depending_on([1])
    beyond = np.zeros(reader.size, bool)
    with jax.core.eval_context():
        for op in program.ops:
            if any(slot in reader.patterns for slot in op.inputs):
                for slot in beyond_products(op, of_state):
                    if slot in reader.patterns:
                        beyond[reader.patterns[slot].indices] = True
                reader.follow(op)
    return reader.of(program.outputs[0]), beyond


def jacobian_pattern(program: Program) -> Pattern:
    """The pattern of the derivative of the first result in `y`."""
    return _read(program)[0]


def beyond_polynomials(program: Program) -> np.ndarray:
    """Marks the entries of `y` that enter the results by anything but sums and products."""
    return _read(program)[1]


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


_entrywise = Shortcuts()
"""`function()` tells whether each entry of the result reads only that entry of the operands."""

_entrywise("jit")(lambda *, jaxpr: _is_entrywise(jaxpr))
_entrywise("custom_jvp_call")(lambda *, call_jaxpr: _is_entrywise(call_jaxpr))
_entrywise("broadcast_in_dim", "shape sharding")(
    lambda *, broadcast_dimensions: not broadcast_dimensions
)


def _is_entrywise(program: Jaxpr) -> bool:
    operations = ((eqn.primitive.name, eqn.params) for eqn in opened(program)[0].eqns)
    return all(is_elementwise(*op) or _entrywise.apply(*op) for op in operations)


def _sources(op: Op, numbers: list[Any], indices: list[Any]) -> Sequence[Any]:
    """The results of one of the `MOVES`. NumPy spares the common ones a compilation each."""
    params, x = op.params, numbers[0]
    if (result := REARRANGED.apply(op.name, params, *numbers)) is not None:
        return [result]
    if op.name == "squeeze" or (op.name == "reshape" and params["dimensions"] is None):
        return [x]
    if op.name == "slice":
        steps = params["strides"] or [1] * x.ndim
        return [x[tuple(map(slice, params["start_indices"], params["limit_indices"], steps))]]
    if op.name == "stack":
        return [np.stack(numbers, params["axis"])]
    if op.name == "unstack":
        return list(np.moveaxis(x, params["axis"], 0))
    if op.name == "gather":
        starts = np.asarray(indices[0])
        is_plain = x.ndim == 1 and params["dimension_numbers"][:3] == ((), (0,), (0,))
        if is_plain and np.all((starts >= 0) & (starts < len(x))):
            return [x[starts[..., 0]]]
        params = params | {"fill_value": -1}
    return op._replace(params=params)(numbers + indices)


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
        """Flags and whole numbers have no derivative. But one that reads few species may be
        their gate, which takes the column of one that has run out."""
        smooth = [jnp.issubdtype(self.program.kinds[s].dtype, jnp.inexact) for s in op.outputs]
        plain = is_elementwise(op.name, op.params)
        if any(smooth) or plain or op.name in REARRANGING:
            found = self.entrywise(op) if plain else _reads.apply(op.name, op.params, self, op)
            results = found or self.everything(op)
            for slot, pattern, keep in zip(op.outputs, results, smooth, strict=True):
                if pattern.nnz and (keep or np.diff(pattern.indptr).max() <= GATED):
                    self.patterns[slot] = pattern

    def everything(self, op: Op) -> list[Pattern]:
        stacked = scipy.sparse.vstack([self.of(slot) for slot in op.inputs], format="csr")
        union = _along(stacked, stacked.shape[:1], (0,))[0]
        return [_pick(union, np.zeros(self.shape(slot), int)) for slot in op.outputs]

    def entrywise(self, op: Op) -> list[Pattern]:
        shape = self.shape(op.outputs[0])
        parts = [
            _pick(self.patterns[slot], np.broadcast_to(_numbered(self.shape(slot)), shape))
            for slot in op.inputs
            if slot in self.patterns
        ]
        return [functools.reduce(operator.add, parts)]

    @_reads("custom_jvp_call custom_vjp_call")
    def wrapped(self, op: Op, *, call_jaxpr: Jaxpr) -> list[Pattern] | None:
        """An operand that only the derivative's rule reads may have any shape."""
        if len(op.outputs) > 1 or not _is_entrywise(call_jaxpr):
            return None
        shape = self.shape(op.outputs[0])
        for own in (self.shape(slot) for slot in op.inputs if slot in self.patterns):
            pairs = zip(own, shape, strict=False)
            if own and (len(own) != len(shape) or any(a not in (1, b) for a, b in pairs)):
                return None
        return self.entrywise(op)

    @_reads("reduce_sum reduce_prod reduce_max reduce_min", "out_sharding")
    def reduced(self, op: Op, *, axes: Sequence[int]) -> list[Pattern]:
        return [_along(self.of(op.inputs[0]), self.shape(op.inputs[0]), axes)[0]]

    @_reads("cumsum cumprod cummax cummin cumlogsumexp", "reverse")
    def running(self, op: Op, *, axis: int) -> list[Pattern]:
        shape = self.shape(op.outputs[0])
        union, groups = _along(self.of(op.inputs[0]), shape, (axis,))
        return [_pick(union, np.broadcast_to(groups, shape))]

    @_reads("table")
    def tabled(self, op: Op, *, table: Any) -> list[Pattern] | None:
        if len(shape := self.shape(op.outputs[0])) != 1:
            return None
        matrix = table.matrix.tocoo()
        return [_combine(matrix.row, matrix.col, shape[0], self.of(op.inputs[0]))]

    def moved(self, op: Op) -> list[Pattern] | None:
        """Run the operation on the numbers of the entries, to see where each goes."""
        if (indices := self.constants(op.indices)) is None:
            return None
        data = op.inputs[: len(op.inputs) - len(indices)]
        starts = np.cumsum([0, *(self.program.kinds[slot].size for slot in data)])
        numbers = [
            _numbered(self.shape(s)) + np.int32(i) for s, i in zip(data, starts, strict=False)
        ]
        parts = [self.of(slot) for slot in data]
        stacked = parts[0] if len(parts) == 1 else scipy.sparse.vstack(parts, format="csr")
        return [_pick(stacked, np.asarray(x)) for x in _sources(op, numbers, indices)]

    @_reads(
        "scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max "
        "scatter_add scatter_sub scatter_mul scatter_min scatter_max",
        f"{SCATTERS} update_jaxpr",
    )
    def scattered(self, op: Op, *, dimension_numbers: Any, mode: Any) -> list[Pattern] | None:
        if (indices := self.constants(op.indices)) is None:
            return None
        whole, _, updates = op.inputs

        def add(values: Array) -> Array:
            zeros = jnp.zeros(self.shape(whole), values.dtype)
            return jax.lax.scatter_add(zeros, indices[0], values, dimension_numbers, mode=mode)

        # The transpose reads, for each update, the number of the entry that it goes to.
        count = self.program.kinds[whole].size
        dtype = jnp.result_type(float)
        if count >= 1 / jnp.finfo(dtype).eps:
            return None
        back = jax.linear_transpose(add, jax.ShapeDtypeStruct(self.shape(updates), dtype))
        rows = np.asarray(back((_numbered(self.shape(whole)) + 1).astype(dtype))[0]).ravel()
        landed = np.flatnonzero(rows)
        added = _combine(rows[landed].astype(int) - 1, landed, count, self.of(updates))
        return [self.of(whole) + added]

    @_reads("dot_general", PRODUCTS)
    def product(self, op: Op, *, dimension_numbers: Any) -> list[Pattern]:
        summed, batched = dimension_numbers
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
        return [parts[0] + parts[1]]


for _names, _keys in MOVES.items():
    _reads(_names, _keys)(_Reader.moved)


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
