"""A pytree of parameters as one flat vector within bounds."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from mprk_jax.core.arrays import is_concrete, numpy_for
from mprk_jax.core.inputs import as_floats
from mprk_jax.core.types import PyTree, Seed
from mprk_jax.fitting.labels import as_mapping

Point = Float[Array, " parameters"]
"""The parameters as the optimiser sees them: logarithms of those that are positive."""

MAX_STARTS, MAX_SEED = 100_000, 2**63 - 1

SPREAD = 100.0
"""Where there is no bound, random starts lie within this factor of the parameters given."""


class Space(eqx.Module):
    """The parameters given, which are positive, and their bounds in their own units."""

    start: PyTree
    positive: Bool[Array, " parameters"]
    lower: Float[Array, " parameters"]
    upper: Float[Array, " parameters"]

    @classmethod
    def of(cls, params: PyTree, positive: PyTree, bounds: PyTree) -> "Space":
        start = _as_parameters(as_mapping(params))
        if not sum(x.size for x in jax.tree.leaves(_floats(start))):
            raise ValueError("`params` holds no numbers to fit.")
        lower, upper = (spread("bounds", end, start) for end in _as_ends(bounds, start))
        positive = _complete("positive", as_mapping(positive), start, True)
        flags, xp = spread("positive", positive, start) != 0, numpy_for(lower)
        flags = flags & ~((lower < 0) & (lower > -np.inf))
        space = cls(start, flags, numpy_for(flags).where(flags, xp.maximum(lower, 0), lower), upper)
        for end in (lower, upper):
            space._require("bounds", end, end == end, "numbers, or `None` for no bound")
        space._require("bounds", lower, lower <= upper, "(lower, upper), in that order")
        return space

    def _require(self, name: str, values: Array, holds: Array, what: str) -> None:
        if is_concrete((values, holds)) and not np.all(holds):
            index = tuple(np.argwhere(~np.asarray(holds))[0])
            entry = f"{name}{_labels(self.start, jax.tree_util.keystr)[index[-1]]}"
            raise ValueError(f"`{name}` must be {what}, but {entry} is {values[index]}.")

    def check(self, name: str, values: Float[Array, "... parameters"]) -> None:
        """Raise if a fit cannot start from `values`."""
        with jax.ensure_compile_time_eval():
            self._require(name, values, abs(values) < np.inf, "finite")
            advice = "above 0 (pass `positive=False` for ones of either sign)"
            self._require(name, values, (values > 0) | ~self.positive, advice)
            inside = (values >= self.lower) & (values <= self.upper)
            self._require(name, values, inside, "within the bounds")

    @property
    def box(self) -> tuple[Point, Point]:
        return self.point(self.lower), self.point(self.upper)

    def point(self, values: Array) -> Point:
        return jnp.where(self.positive, jnp.log(jnp.where(self.positive, values, 1)), values)

    def values(self, point: Point) -> Array:
        """The parameters in their own units. A point on a bound gives that bound exactly."""
        values = jnp.where(self.positive, jnp.exp(jnp.where(self.positive, point, 0)), point)
        low, high = self.box
        exact = jnp.where(point <= low, self.lower, jnp.where(point >= high, self.upper, values))
        return values + jax.lax.stop_gradient(exact - values)

    def values_in_numpy(self, point: np.ndarray) -> np.ndarray:
        """The parameters in their own units, for a loop in Python, where it compiles nothing."""
        return np.where(self.positive, np.exp(np.where(self.positive, point, 0)), point)

    def unflatten(self, flat: Array) -> PyTree:
        """`flat` in the shape of the parameters, with `None` for what is not fitted."""
        return ravel_pytree(_floats(self.start))[1](flat)

    def params(self, values: Array) -> PyTree:
        return eqx.combine(self.unflatten(values), self.start)

    def starts(self, starts: PyTree, key: Seed) -> Float[Array, "starts parameters"]:
        """The values to start from: those given, then random ones, or else `starts` itself."""
        with jax.ensure_compile_time_eval():
            given = flatten(self.start)[None]
            if starts is not None and not isinstance(starts, numbers.Number):
                return self._as_rows(starts)
            self.check("params", given)
            if starts is None or count_of(starts) == 1:
                return given
            return jnp.concatenate([given, self.draw(count_of(starts) - 1, as_key(key))])

    def _as_rows(self, starts: PyTree) -> Float[Array, "starts parameters"]:
        wanted = _floats(self.start)
        starts = as_mapping(starts)
        if eqx.is_array(wanted):
            starts = as_floats("starts", starts)
        elif isinstance(starts, Mapping):
            starts = as_arrays("starts", dict(starts))
        rows = _floats(_as_parameters(starts))
        shapes = [x.shape for x in jax.tree.leaves(rows)]
        count = shapes[0][:1] if shapes else ()
        structure: Any = jax.tree.structure(rows)
        alike = structure == jax.tree.structure(wanted) and count > (0,)
        if not alike or shapes != [count + x.shape for x in jax.tree.leaves(wanted)]:
            raise ValueError(
                "`starts` must be a count, or be like `params` with one more axis in front, but "
                f"has shapes {jax.tree.map(jnp.shape, rows)}."
            )
        values = jax.vmap(flatten)(rows).astype(self.lower.dtype)
        self.check("starts", values)
        return values

    def draw(self, count: int, key: Array) -> Float[Array, "count parameters"]:
        centre, (low, high) = self.point(flatten(self.start)), self.box
        reach = jnp.where(self.positive, np.log(SPREAD), jnp.where(centre == 0, 1, 2 * abs(centre)))
        low = jnp.where(jnp.isfinite(low), low, centre - reach)
        high = jnp.where(jnp.isfinite(high), high, centre + reach)
        shape = (count, len(centre))
        return self.values(jax.random.uniform(key, shape, centre.dtype, low, high))


def names_of(params: PyTree) -> list[str]:
    """A label for each number in `params`, such as `k[0]`."""
    labels = _labels(params, lambda path: jax.tree_util.keystr(path, simple=True, separator="."))
    return [label or "params" for label in labels]


def _labels(params: PyTree, spell: Callable[[jax.tree_util.KeyPath], str]) -> list[str]:
    return [
        spell(path) + (str(list(index)) if index else "")
        for path, x in jax.tree.leaves_with_path(_floats(params))
        for index in np.ndindex(x.shape)
    ]


def count_of(starts: PyTree, most: int = MAX_STARTS) -> int:
    if not isinstance(starts, numbers.Integral) or starts < 1:
        raise ValueError(f"`starts` must be a whole number from 1, but is {starts!r}.")
    if int(starts) > most:
        raise ValueError(f"`starts` is {starts:,}, which is past the limit of {most:,}.")
    return int(starts)


def as_key(key: Seed) -> Array:
    """A JAX key, from one or from a seed."""
    if key is None or isinstance(key, numbers.Integral):
        if not -MAX_SEED - 1 <= int(key or 0) <= MAX_SEED:
            raise ValueError(f"A seed must lie within the limit of {MAX_SEED:,}, but is {key}.")
        return jax.random.key(int(key or 0))
    if not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"`key` must be one such as jax.random.key(0), but is {key!r}.")
    return key


def _floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


def flatten(tree: PyTree) -> Array:
    leaves = jax.tree.leaves(_floats(tree))
    if not leaves or (xp := numpy_for(leaves)) is jnp:
        return ravel_pytree(leaves)[0]
    return xp.concatenate([np.asarray(x).ravel() for x in leaves], dtype=jnp.result_type(*leaves))


def _as_parameters(params: PyTree) -> PyTree:
    """Numbers as float arrays. Of a module, only the arrays are parameters."""

    def convert(x: PyTree) -> PyTree:
        is_key = eqx.is_array(x) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
        number = eqx.is_array_like(x) and not isinstance(x, bool) and not is_key
        return as_floats("params", x) if number else x

    return jax.tree.map(convert, params, is_leaf=lambda x: isinstance(x, eqx.Module))


def _as_ends(bounds: PyTree, start: PyTree) -> tuple[PyTree, PyTree]:
    """The lower and the upper bounds, each as a prefix of `start`."""
    bounds = as_mapping(bounds)
    if isinstance(bounds, Mapping):
        pairs = {name: _as_pair(pair) for name, pair in bounds.items()}
        ends = [{name: pair[side] for name, pair in pairs.items()} for side in (0, 1)]
    else:
        ends = [as_mapping(end) for end in _as_pair((None, None) if bounds is None else bounds)]

    return _complete("bounds", ends[0], start, -np.inf), _complete("bounds", ends[1], start, np.inf)


def _complete(name: str, given: PyTree, tree: PyTree, default: float) -> PyTree:
    """A prefix of `tree`, with the `default` for each `None` and each key that is left out."""
    if not isinstance(given, Mapping):
        return jax.tree.map(
            lambda x: default if x is None else x, given, is_leaf=lambda x: x is None
        )
    if unknown := [key for key in given if not isinstance(tree, Mapping) or key not in tree]:
        raise ValueError(f"`{name}` names {unknown[0]!r}, which is not a key of `params`.")
    return {key: _complete(name, given.get(key), tree[key], default) for key in tree}


def _as_pair(pair: PyTree) -> tuple[PyTree, PyTree]:
    try:
        lower, upper = pair
    except (TypeError, ValueError):
        raise ValueError(
            f"`bounds` must be (lower, upper), or map names to such pairs, but has {pair!r}."
        ) from None
    return lower, upper


def as_arrays(name: str, tree: PyTree) -> PyTree:
    """A pytree of float arrays, in which a list counts as one array."""
    return jax.tree.map(lambda x: as_floats(name, x), tree, is_leaf=lambda x: isinstance(x, list))


def spread(name: str, prefix: PyTree, tree: PyTree) -> Array:
    """Broadcast `prefix` over the float arrays of `tree`, and flatten it."""

    def fill(value: PyTree, like: Array) -> Array:
        array = as_floats(name, value, like.dtype)
        try:
            return numpy_for(array).broadcast_to(array, like.shape)
        except ValueError:
            raise ValueError(f"it has shape {array.shape} in place of {like.shape}.") from None

    def descend(prefix: PyTree, tree: PyTree) -> PyTree:
        if eqx.is_array(tree) or jax.tree_util.all_leaves([prefix]):
            return jax.tree.map(lambda x: fill(prefix, x), _floats(tree))
        return jax.tree.map(descend, prefix, tree, is_leaf=lambda x: x is not prefix)

    try:
        return flatten(descend(prefix, tree))
    except ValueError as error:
        raise ValueError(f"`{name}` does not match what it describes: {error}") from error
