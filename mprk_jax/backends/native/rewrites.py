"""Harder operations on arrays, written in JAX in terms of those that have a rule."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from mprk_jax.backends.native.reductions import total_type
from mprk_jax.backends.native.rules import ANY, FLOATS, NUMBERS, REWRITES, UnsupportedError, rule
from mprk_jax.core.types import PyTree

_rewrite = functools.partial(rule, table=REWRITES)

MAX_SORTED = 1024
"""Sorting compares all pairs."""


@_rewrite("tile")
def _tile(x: Array, *, reps: Sequence[int]) -> Array:
    pairs = list(zip(reps, x.shape, strict=True))
    spread = lax.broadcast_in_dim(x, sum(pairs, ()), range(1, 2 * x.ndim, 2))
    return spread.reshape([times * size for times, size in pairs])


def _running(combine: Callable[..., Array], x: Array, *, axis: int, reverse: bool) -> Array:
    if x.shape[axis] == 0:
        return x
    rows = jnp.moveaxis(x, axis, 0)[:: -1 if reverse else 1]
    later = lax.scan(lambda total, row: (combine(total, row),) * 2, rows[0], rows[1:])[1]
    return jnp.moveaxis(jnp.concatenate([rows[:1], later])[:: -1 if reverse else 1], 0, axis)


def _total(combine: Callable[..., Array], x: Array, *, axis: int, reverse: bool) -> Array:
    dtype = total_type(x.dtype, x.shape[axis])
    with jax.enable_x64(dtype != x.dtype or jax.config.jax_enable_x64):
        return _running(combine, x.astype(dtype), axis=axis, reverse=reverse).astype(x.dtype)


_rewrite("cumsum", NUMBERS)(functools.partial(_total, lax.add))
_rewrite("cumprod", NUMBERS)(functools.partial(_total, lax.mul))
_rewrite("cumlogsumexp", FLOATS)(functools.partial(_total, jnp.logaddexp))
_rewrite("cummax", NUMBERS)(functools.partial(_running, lax.max))
_rewrite("cummin", NUMBERS)(functools.partial(_running, lax.min))


@_rewrite("sort", ANY, "is_stable")
def _sort(*arrays: Array, dimension: int, num_keys: int) -> list[Array]:
    """Each entry goes to the place that counts those before it. NaN comes last."""
    rows = [jnp.moveaxis(x, dimension, -1) for x in arrays]
    if (size := rows[0].shape[-1]) > MAX_SORTED:
        raise UnsupportedError(f"`sort` of more than {MAX_SORTED} entries")
    before = jnp.tri(size, k=-1, dtype=bool)
    for key in reversed(rows[:num_keys]):
        own, other = key[..., :, None], key[..., None, :]
        less, more = ((a < b) | ((b != b) & (a == a)) for a, b in ((other, own), (own, other)))
        before = less | (before & ~more)
    places = before.sum(-1, dtype=np.int32)
    moved = [jnp.put_along_axis(x, places, x, -1, inplace=False) for x in rows]
    return [jnp.moveaxis(x, -1, dimension) for x in moved]


@_rewrite("top_k", NUMBERS, "is_stable")
def _top(x: Array, *, k: int, axis: int = -1) -> list[Array]:
    """Sorted from the far end, so that the first of equal entries comes first."""
    places = lax.broadcasted_iota(np.int32, x.shape, axis := axis % x.ndim)
    rising = _sort(jnp.flip(x, axis), jnp.flip(places, axis), dimension=axis, num_keys=1)
    return [lax.slice_in_dim(jnp.flip(part, axis), 0, k, axis=axis) for part in rising]


def _for_each_matrix(function: Callable[..., Any], *matrices: Array) -> PyTree:
    for _ in range(matrices[0].ndim - 2):
        function = jax.vmap(function)
    return function(*matrices)


def _row(x: Shaped[Array, "n ..."], place: Int[Array, ""], axis: int = 0) -> Shaped[Array, "..."]:
    return lax.dynamic_index_in_dim(x, place, axis, keepdims=False, allow_negative_indices=False)


def _exchanged(x: Shaped[Array, "n ..."], i: Int[Array, ""], j: Int[Array, ""]) -> Array:
    rows = lax.broadcasted_iota(np.int32, x.shape, 0)
    return jnp.where(rows == i, _row(x, j), jnp.where(rows == j, _row(x, i), x))


@_rewrite("lu", FLOATS)
def _lu(matrices: Float[Array, "... m n"]) -> tuple[Array, Array, Array]:
    """Gaussian elimination with partial pivoting: the factors, the pivots and the rows' order."""
    rows, columns = (np.arange(size, dtype=np.int32) for size in matrices.shape[-2:])

    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        pivot = lax.argmax(jnp.where(rows >= k, abs(_row(carry[0], k, 1)), -1), 0, np.int32)
        a, order = (_exchanged(x, k, pivot) for x in carry)
        row, column = _row(a, k), _row(a, k, 1)
        shares = (column / jnp.where(_row(row, k) == 0, 1, _row(row, k)))[:, None]
        lower = jnp.where(columns == k, shares, jnp.where(columns > k, a - shares * row, a))
        return (jnp.where(rows[:, None] > k, lower, a), order), pivot

    def factor(a: Array) -> tuple[Array, Array, Array]:
        order = jnp.asarray(rows)
        (a, order), pivots = lax.scan(eliminate, (a, order), order[: len(columns)])
        return a, pivots, order

    return _for_each_matrix(factor, matrices)


@_rewrite("triangular_solve", FLOATS, "conjugate_a")
def _triangular_solve(
    matrices: Float[Array, "... n n"],
    sides: Float[Array, "... rows columns"],
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
) -> Array:
    places, by_rows = np.arange(matrices.shape[-1], dtype=np.int32), transpose_a == left_side
    forwards = lower != by_rows

    def solve(a: Array, b: Array) -> Array:
        def substitute(x: Array, k: Array) -> tuple[Array, None]:
            line = _row(a, k, 0 if by_rows else 1)
            found = (_row(x, k, 1) if unit_diagonal else _row(x, k, 1) / _row(line, k))[:, None]
            later = places > k if forwards else places < k
            return jnp.where(places == k, found, jnp.where(later, x - found * line, x)), None

        x = lax.scan(
            substitute, b.T if left_side else b, jnp.asarray(places), reverse=not forwards
        )[0]
        return x.T if left_side else x

    if sides.ndim < matrices.ndim:
        raise UnsupportedError("`triangular_solve` of a vector")
    return _for_each_matrix(solve, matrices, sides)
