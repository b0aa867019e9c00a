"""Constant sparse matrices."""

import functools
import hashlib
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from mprk_jax.core.vector import Vec, weighted_sum
from mprk_jax.linalg.kernels import WHOLE_LOOPS, Rows, one_by_one
from mprk_jax.linalg.operations import Indices, Operations

SHORT = 3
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

    A product with it is a few gathers, or a list of operations if its rows are long.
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

    @functools.cached_property
    def _operations(self) -> Operations:
        entries = self.matrix.tocoo()
        targets, owners = np.unique(entries.row, return_inverse=True)
        return Operations(targets, None, owners, np.arange(entries.nnz), entries.col)

    def product(self, x: Rows, on_cpu: bool = False) -> Rows:
        matrix, lanes = self.matrix, (1,) * (x.ndim - 1)
        lengths, zeros = np.diff(matrix.indptr), jnp.zeros((matrix.shape[0], *x.shape[1:]), x.dtype)
        values = matrix.data.astype(x.dtype).reshape(-1, *lanes)

        def terms(slot: int) -> Rows:
            used = slot < lengths
            at = np.where(used, matrix.indptr[:-1] + slot, 0)
            taken = gather(x, matrix.indices[at])
            taken = taken if np.all(values[at][used] == 1) else taken * values[at]
            return taken if used.all() else jnp.where(used.reshape(-1, *lanes), taken, 0)

        if lengths.max() <= SHORT:
            return functools.reduce(jnp.add, [*map(terms, range(lengths.max()))] or [zeros])
        if on_cpu and (WHOLE_LOOPS or x.size == len(x)):
            factors = np.concatenate([-values, np.ones_like(values[:1]), np.zeros_like(values[:1])])
            return one_by_one(self._operations, zeros, jnp.asarray(factors), x)
        rows = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        return zeros.at[rows].add(
            gather(x, matrix.indices) * values, indices_are_sorted=True, mode="promise_in_bounds"
        )


def _lower(on_cpu: bool, context: Any, x: Any, *, table: Table) -> Any:
    return mlir.lower_fun(lambda x: table.product(x, on_cpu), multiple_results=False)(context, x)


def _batch(arrays: Any, axes: Any, *, table: Table) -> tuple[Array, int]:
    return table.dot(jnp.moveaxis(arrays[0], axes[0], -1)), arrays[0].ndim - 1


table_p = Primitive("table")
table_p.def_impl(lambda x, *, table: table.product(x))
table_p.def_abstract_eval(lambda x, *, table: _with_rows(x, table.matrix.shape[0]))
mlir.register_lowering(table_p, functools.partial(_lower, True), platform="cpu")
mlir.register_lowering(table_p, functools.partial(_lower, False))
batching.primitive_batchers[table_p] = _batch


def _with_rows(kind: Any, rows: int) -> Any:
    return kind.update(shape=(rows, *kind.shape[1:]), weak_type=False)
