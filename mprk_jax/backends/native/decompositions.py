"""Rules that call the LAPACK of SciPy, as XLA does.

A matrix that it fails on, or that is not finite, gives NaN.
"""

import math
from collections.abc import Sequence

import numpy as np

from mprk_jax.backends.native.arrays import Array, Buffer, Kind
from mprk_jax.backends.native.builder import Builder
from mprk_jax.backends.native.libraries import from_lapack
from mprk_jax.backends.native.movement import place, transposed
from mprk_jax.backends.native.rules import FLOATS, UnsupportedError, rule

_INT = np.dtype(np.int32)


class _Call:
    """A routine that runs on each matrix of `x` in turn, and on each lane."""

    def __init__(self, builder: Builder, x: Array) -> None:
        self._builder, self._x, (*self._lead, self.rows, self.columns) = builder, x, x.shape
        self.matrix = self.room(self.columns, self.rows)

    def room(self, *shape: int, dtype: np.dtype | None = None) -> Buffer:
        """For one call. Fortran's matrices are the transposes of these."""
        return self._builder.buffer(Kind(shape, dtype or self._x.dtype, False), padded=False)

    def _for_all(self, one: Buffer) -> tuple[Buffer, Buffer]:
        """Room for every call, and the same as an array by matrix, entry and lane."""
        builder, kind = self._builder, self._x.kind._replace(shape=(*self._lead, *one.shape))
        whole, flat = builder.buffer(kind, padded=False), (math.prod(self._lead), one.size)
        by_lane = Kind((*flat, builder.lanes_for(kind)), kind.dtype, False)
        return whole, builder.outside(by_lane, whole.memory.pointer)

    def _turned(self, x: Array) -> Array:
        lead = len(self._lead)
        return transposed(self._builder, x, [*range(lead), *reversed(range(lead, len(x.shape)))])

    def run(self, name: str, arguments: Sequence[Buffer | int | str], *kept: Buffer) -> list[Array]:
        builder, info = self._builder, self.room(1, dtype=_INT)
        if not self._x.size:
            raise UnsupportedError("the decomposition of an empty matrix")
        given, *results = (self._for_all(x) for x in (self.matrix, *kept))
        place(builder, given[0], self._turned(self._x), lambda index: index)
        buffers = [
            x
            if isinstance(x, Buffer)
            else builder.table(np.array([ord(x) if isinstance(x, str) else x], _INT))
            for x in (*arguments, info)
        ]
        with builder.loops(given[1].shape[::2]) as (which, lane):
            info.put((0,), builder.code.constant(0, _INT))
            with builder.loops((self.matrix.size,)) as (i,):
                entry = given[1].load((which, i, lane))
                self.matrix.reshaped((self.matrix.size,)).put((i,), entry)
                info.put((0,), (abs(entry) < math.inf).where(info.load((0,)), 1))
            with builder.code.when(info.load((0,)).equals(0)):  # LAPACK may never return from inf.
                routine = "sd"[self._x.dtype == np.float64] + name
                from_lapack(builder.code, routine, [x.memory.pointer for x in buffers])
            for one, (_, by_lane) in zip(kept, results, strict=True):
                with builder.loops((one.size,)) as (i,):
                    value = one.reshaped((one.size,)).load((i,))
                    by_lane.put((which, i, lane), info.load((0,)).equals(0).where(value, math.nan))
        for whole, _ in results:
            builder.workspace.write(whole.memory, maskable=False)
        for buffer in (given[0], *buffers):
            builder.workspace.read(buffer.memory)
        return [self._turned(whole) for whole, _ in results]


@rule("geqrf", FLOATS)
def _reflections(builder: Builder, kinds: list[Kind], x: Array) -> list[Array]:
    call = _Call(builder, x)
    m, n = call.rows, call.columns
    scales, work = call.room(min(m, n)), call.room(64 * n)
    return call.run("geqrf", [m, n, call.matrix, m, scales, work, work.size], call.matrix, scales)


@rule("svd", FLOATS)
def _singular(
    builder: Builder,
    kinds: list[Kind],
    x: Array,
    *,
    full_matrices: bool,
    compute_uv: bool,
    subset_by_index: object,
    algorithm: object,
) -> list[Array]:
    if full_matrices or not compute_uv or subset_by_index or algorithm:
        raise UnsupportedError("`svd`, unless it has only `full_matrices=False`")
    call = _Call(builder, x)
    m, n, k = call.rows, call.columns, min(call.rows, call.columns)
    sizes, left, right = call.room(k), call.room(k, m), call.room(n, k)
    work, places = call.room(4 * k * k + 64 * (m + n)), call.room(8 * k, dtype=_INT)
    arguments = "S", m, n, call.matrix, m, sizes, left, m, right, k, work, work.size, places
    return call.run("gesdd", arguments, sizes, left, right)


@rule("eigh", FLOATS, "sort_eigenvalues")
def _symmetric(
    builder: Builder,
    kinds: list[Kind],
    x: Array,
    *,
    lower: bool,
    subset_by_index: object,
    algorithm: object,
) -> list[Array]:
    if subset_by_index or algorithm:
        raise UnsupportedError("`eigh` with an algorithm or a subset")
    call = _Call(builder, x)
    n = call.rows
    values, work, places = (
        call.room(n),
        call.room(2 * n * (n + 32)),
        call.room(3 + 5 * n, dtype=_INT),
    )
    arguments = "V", "UL"[lower], n, call.matrix, n, values, work, work.size, places, places.size
    return call.run("syevd", arguments, call.matrix, values)
