"""Constant sparse matrices, applied with gathers alone."""

import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from mprk_jax.core.vector import Vec, weighted_sum

Indices = Int[np.ndarray, " n"]

SHORT = 4
"""Rows of up to this many terms are summed term by term."""


def gather(array: Array, indices: Int[np.ndarray, "..."]) -> Array:
    """Index the first axis with constant indices that are known to be in range."""
    if indices.ndim == 1 and len(indices) and np.all(np.diff(indices) == 1):
        return array[indices[0] : indices[-1] + 1]
    return array.at[indices.astype(np.int32)].get(mode="promise_in_bounds")


def take(vector: Vec, indices: Indices) -> Vec:
    """The entries of `vector` at constant `indices`."""
    if vector.unrolled:
        return Vec(tuple(vector.parts[i] for i in indices))
    return Vec((gather(vector.array, indices),))


def concatenate(*vectors: Vec) -> Vec:
    parts = tuple(part for vector in vectors for part in vector.parts)
    return Vec(parts if vectors[0].unrolled else (jnp.concatenate(parts),))


class Table:
    """A sparse matrix that is known when the program is traced.

    A product with it is a few gathers. A scatter would keep XLA from compiling the
    stepping loop as one kernel.
    """

    def __init__(
        self, rows: Indices, columns: Indices, values: ArrayLike, shape: tuple[int, int]
    ) -> None:
        data = np.broadcast_to(np.asarray(values, float), np.shape(rows))
        self.matrix = scipy.sparse.csr_array((data, (rows, columns)), shape=shape)
        self.matrix.eliminate_zeros()

    def __call__(self, vector: Vec) -> Vec:
        if not vector.unrolled:
            return Vec((self.dot(vector.array),))
        matrix, rows = self.matrix, []
        for start, end in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True):
            if start == end:
                rows.append(jnp.zeros_like(vector.parts[0]))
                continue
            terms = [Vec((vector.parts[j],)) for j in matrix.indices[start:end]]
            rows.append(weighted_sum(matrix.data[start:end].tolist(), terms).parts[0])
        return Vec(tuple(rows))

    def dot(self, x: Float[Array, " columns"]) -> Float[Array, " rows"]:
        return table_p.bind(x, table=self)

    def __repr__(self) -> str:
        return self._digest

    @functools.cached_property
    def _digest(self) -> str:
        arrays = self.matrix.indptr, self.matrix.indices, self.matrix.data
        return hashlib.sha256(b"".join(a.tobytes() for a in arrays)).hexdigest()[:32]

    @functools.cached_property
    def transposed(self) -> "Table":
        entries = self.matrix.tocoo()
        return Table(entries.col, entries.row, entries.data, entries.shape[::-1])

    def _product(self, x: Float[Array, "columns *lanes"]) -> Float[Array, "rows *lanes"]:
        blocks, place = self._blocks
        zero = jnp.zeros((1, *x.shape[1:]), x.dtype)
        padded = jnp.concatenate([x, zero])  # Padding reads this, so that it spreads no NaN.

        def terms(columns: np.ndarray, values: np.ndarray) -> Array:
            used = columns < len(x)
            taken = gather(x if used.all() else padded, columns)
            if np.all(values[used] == 1):
                return taken
            return taken * values.astype(x.dtype).reshape(values.shape + (1,) * (x.ndim - 1))

        sums = [
            functools.reduce(jnp.add, map(terms, columns.T, values.T))
            if columns.shape[1] <= SHORT
            else terms(columns, values).sum(axis=1)
            for columns, values in blocks
        ]
        if place is None:
            return sums[0]
        return gather(jax.lax.optimization_barrier(jnp.concatenate([*sums, zero])), place)

    @functools.cached_property
    def _blocks(self) -> tuple[list[tuple[np.ndarray, np.ndarray]], Indices | None]:
        """Rows padded into rectangles, and where each row ends up if they are reordered.

        Rows of like length share a rectangle, so that one long row pads no short one.
        """
        matrix = self.matrix
        lengths = np.diff(matrix.indptr)
        if matrix.nnz and lengths.max() * len(lengths) <= 2 * matrix.nnz + len(lengths):
            groups, place = [np.arange(len(lengths))], None
        else:
            kinds = np.where(lengths > 0, np.ceil(np.log2(lengths.clip(1)) / 2), -1)
            groups = [np.flatnonzero(kinds == k) for k in np.unique(kinds[kinds >= 0])]
            place = np.full(len(lengths), np.count_nonzero(lengths))
            if groups:
                place[np.concatenate(groups)] = np.arange(np.count_nonzero(lengths))
        blocks = []
        for rows in groups:
            slots = np.arange(lengths[rows].max())
            used = slots < lengths[rows, None]
            at = np.where(used, matrix.indptr[rows, None] + slots, 0)
            columns = np.where(used, matrix.indices[at], matrix.shape[1])
            blocks.append((columns, np.where(used, matrix.data[at], 0.0)))
        return blocks, place


def _lower(context: Any, x: Any, *, table: Table) -> Any:
    return mlir.lower_fun(table._product, multiple_results=False)(context, x)


def _batch(arrays: Any, axes: Any, *, table: Table) -> tuple[Array, int]:
    return table.dot(jnp.moveaxis(arrays[0], axes[0], -1)), arrays[0].ndim - 1


table_p = Primitive("table")
table_p.def_impl(lambda x, *, table: table._product(x))
table_p.def_abstract_eval(lambda x, *, table: _with_rows(x, table.matrix.shape[0]))
mlir.register_lowering(table_p, _lower)
batching.primitive_batchers[table_p] = _batch


def _with_rows(kind: Any, rows: int) -> Any:
    return kind.update(shape=(rows, *kind.shape[1:]), weak_type=False)
