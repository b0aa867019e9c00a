"""Constant sparse matrices."""

import functools
import hashlib
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from mprk_jax.core.types import Indices


class Table:
    """A sparse matrix that is known when the program is traced. A call is a product with it."""

    def __init__(
        self, rows: Indices, columns: Indices, values: ArrayLike, shape: tuple[int, int]
    ) -> None:
        data = np.broadcast_to(np.asarray(values, float), np.shape(rows))
        self.matrix = scipy.sparse.csr_array((data, (rows, columns)), shape=shape)
        self.matrix.eliminate_zeros()

    def __call__(self, x: Float[Array, "columns ..."]) -> Float[Array, "rows ..."]:
        if not self.matrix.nnz:
            return jnp.zeros((self.matrix.shape[0], *x.shape[1:]), x.dtype)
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


def _batch(arrays: Sequence[Array], axes: Sequence[int], *, table: Table) -> tuple[Array, int]:
    return table(jnp.moveaxis(arrays[0], axes[0], -1)), arrays[0].ndim - 1


def _result_type(x: ShapedArray, *, table: Table) -> ShapedArray:
    return x.update(shape=(table.matrix.shape[0], *x.shape[1:]), weak_type=False)


table_p = Primitive("table")
table_p.def_abstract_eval(_result_type)
batching.primitive_batchers[table_p] = _batch
