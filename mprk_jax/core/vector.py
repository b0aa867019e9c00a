"""The vector type in which schemes are written."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Vec:
    """A state, or a set of rates, that can be scaled and added.

    A small system keeps one scalar an entry in `parts`, so that under `vmap` the batch
    is the contiguous axis. A large one keeps a single array. A scheme need not know.

    A state may carry a `tally` of the amounts moved so far. Linear combinations combine
    tallies as they combine states, which is how every scheme supports `fluxes=True`.
    """

    parts: tuple[Array, ...]
    tally: Vec | None = None

    __array_ufunc__ = None  # NumPy scalars on the left defer to __rmul__.

    @staticmethod
    def of(array: Float[Array, " n"], unrolled: bool) -> Vec:
        """Split `array` into scalars if `unrolled`, or else wrap it whole."""
        return Vec(tuple(jnp.unstack(array)) if unrolled else (array,))

    @property
    def unrolled(self) -> bool:
        return self.parts[0].ndim == 0

    @property
    def array(self) -> Float[Array, " n"]:
        """The entries as one array."""
        return jnp.stack(self.parts) if self.unrolled else self.parts[0]

    def map(self, function: Callable[..., Array], *others: Vec) -> Vec:
        """Apply an elementwise function. The result has no tally."""
        columns = zip(self.parts, *(other.parts for other in others), strict=True)
        return Vec(tuple(function(*column) for column in columns))

    def where(self, mask: Bool[np.ndarray, " n"], other: Vec) -> Vec:
        """These entries, with those of `other` where the constant `mask` is set."""
        if self.unrolled:
            parts = zip(self.parts, other.parts, mask, strict=True)
            return Vec(tuple(b if chosen else a for a, b, chosen in parts), self.tally)
        return Vec((jnp.where(mask, other.array, self.array),), self.tally)

    def stored(self) -> Vec:
        """An array that is computed once, and not again for each gather from it."""
        return self if self.unrolled else jax.tree.map(jax.lax.optimization_barrier, self)

    def with_tally(self, tally: Vec | None) -> Vec:
        return Vec(self.parts, tally)

    def max(self) -> Scalar:
        return self._reduce(jnp.maximum, jnp.max)

    def sum(self) -> Scalar:
        return self._reduce(operator.add, jnp.sum)

    def all(self) -> Flag:
        return self._reduce(operator.and_, jnp.all)

    def any(self) -> Flag:
        return self._reduce(operator.or_, jnp.any)

    def _reduce(self, pair: Callable[..., Array], whole: Callable[..., Array]) -> Array:
        if self.unrolled:
            return functools.reduce(pair, self.parts)
        return whole(self.parts[0])

    def _combine(self, function: Callable[..., Array], other: Vec) -> Vec:
        result = self.map(function, other)
        if self.tally is None or other.tally is None:
            return result
        return result.with_tally(self.tally.map(function, other.tally))

    def __add__(self, other: Vec) -> Vec:
        return self._combine(operator.add, other)

    def __sub__(self, other: Vec) -> Vec:
        return self._combine(operator.sub, other)

    def __rmul__(self, factor: Any) -> Vec:
        if isinstance(factor, int | float) and factor == 1:
            return self
        return jax.tree.map(lambda part: factor * part, self)


def weighted_sum(weights: Iterable[Any], vectors: Iterable[Vec]) -> Vec:
    """Return `sum_j weights[j] * vectors[j]`, skipping weights that are a constant 0."""
    pairs = list(zip(weights, vectors, strict=True))
    kept = [(w, v) for w, v in pairs if not (isinstance(w, int | float) and w == 0)]
    terms: list[Vec] = [v.__rmul__(w) for w, v in kept or pairs[:1]]
    return functools.reduce(operator.add, terms)
