"""Forward sensitivities: columns carried beside the state, with an error control of their own."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.backends.lanes import map_columns
from mprk_jax.core.types import PyTree, Scalar
from mprk_jax.derivatives.calls import Mask, chosen, floats_of, replaced, sparse_like
from mprk_jax.derivatives.smooth import Smooth
from mprk_jax.integrate.control import ErrorScale
from mprk_jax.integrate.ivp import IVP, Point
from mprk_jax.integrate.stepper import Carried, Step, Stepper

Columns = Float[Array, "*columns"]

MOST_STEPS = 4000
"""A column far smaller than its input suggests may be rounding. It can force this many steps."""

LEAST_SIZE = 1e-9
"""A column is followed once it is this large beside the state, for a unit of its input."""

HEADROOM = 10
"""A column is expected to grow this far beyond the largest that it has been."""

LEAST_ENTRY = 1e-7
"""Below this part of its column's largest, an entry's error is absolute."""

GOLDEN = (5**0.5 - 1) / 2
"""Its multiples, less their whole parts, spread evenly and never repeat."""


class Dual(NamedTuple):
    """A pytree, and the tangents of its floats with the columns along a last axis."""

    value: PyTree
    columns: PyTree


class Seeds(eqx.Module):
    """The tangents of the leaves `mask` of an `IVP`, with the columns along a last axis."""

    tangents: list[Array]
    mask: Mask = eqx.field(static=True)


def units(ivp: IVP) -> list[Array]:
    """For each leaf, a change whose effect is likely to be about as large as the solution."""

    def own_size(x: Array) -> Array:
        if not eqx.is_inexact_array(x) or x.size == 0:
            return x
        size = jnp.where(x != 0, abs(x), abs(x).max())
        return jnp.where((size > 0) & (size < jnp.inf), size, 1)

    def all_of(size: Array, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.full_like(x, own_size(size)), tree)

    amount = abs(ivp.y0).max()
    amount = amount if ivp.jumps is None else jnp.maximum(amount, ivp.jumps.max())
    # A derivative in a time is a rate, whose rounding in a stiff system no step reduces.
    instant = jnp.finfo(amount.dtype).eps * own_size(ivp.ts[-1])
    y0, jumps = all_of(amount, (ivp.y0, ivp.jumps))
    stops, ts = all_of(instant, (ivp.stops, ivp.ts))
    ivp = dataclasses.replace(ivp, y0=y0, jumps=jumps, stops=stops, ts=ts)
    return [own_size(x) for x in jax.tree.leaves(ivp)]


def identity(ivp: IVP, mask: Mask) -> Seeds:
    """A column for each input."""
    leaves = chosen(mask, jax.tree.leaves(ivp))
    ends = np.cumsum([x.size for x in leaves])
    rows = np.split(np.eye(ends[-1]), ends[:-1])
    pairs = zip(leaves, rows, strict=True)
    return Seeds([jnp.asarray(e.reshape(*x.shape, -1), x.dtype) for x, e in pairs], mask)


def probe(ivp: IVP, mask: Mask) -> Seeds:
    """One irregular direction. It stirs every mode, so steps that suit it suit a gradient.

    Its entries do not add up to zero, lest inputs that act together cancel.
    """
    sizes, start, tangents = chosen(mask, units(ivp)), 0, []
    for size in jax.lax.stop_gradient(sizes):
        places = start + jnp.arange(size.size, dtype=size.dtype).reshape(size.shape)
        tangents.append((size * (2 * (GOLDEN * (places + 1) % 1) - 0.5))[..., None])
        start += size.size
    return Seeds(tangents, mask)


@dataclasses.dataclass(frozen=True)
class Sensitivities(Smooth):
    """Each of `seeds` differentiates all that the ones before it carry."""

    seeds: tuple[Seeds, ...]
    expected: list[Float[Array, "2 *columns"]]
    """For each of the `blocks` of tangents: how large its columns are expected to be beside the
    state, and the least that they can show."""

    @staticmethod
    def along(ivp: IVP, seeds: tuple[Seeds, ...], outer: Sequence[Mask] = ()) -> "Sensitivities":
        """All of it may in turn be differentiated in the leaves `outer`."""
        changes, blocks = units(ivp), [jnp.ones(2, ivp.ts.dtype)]

        def largest(tangent: Array, unit: Array) -> Float[Array, "2 columns"]:
            both = jnp.stack([1 / unit, LEAST_SIZE / jnp.maximum(unit, 1)]).reshape(2, -1, 1)
            sizes = abs(tangent).reshape(1, -1, tangent.shape[-1]) * both
            return sizes.max(axis=1).astype(ivp.ts.dtype)

        for one in seeds:
            size = functools.reduce(
                jnp.maximum, map(largest, one.tangents, chosen(one.mask, changes))
            )
            blocks += [x[..., None] * jnp.expand_dims(size, range(1, x.ndim)) for x in blocks]
        return Sensitivities.of(ivp, [*outer, *(x.mask for x in seeds)], seeds, blocks[1:])

    def apply(self, function: Callable[..., PyTree], *carried: Carried) -> Carried:
        pushed: Callable[..., PyTree] = function
        for seeds in self.seeds:
            pushed = functools.partial(_push, pushed, seeds)
        return pushed(self, *carried)

    def blocks(self, carried: Carried) -> list[PyTree]:
        """The value, then its tangents by each set of the seeds. Those by all come last."""
        blocks = [carried]
        for _ in self.seeds:
            blocks = [part for dual in blocks for part in dual]
        return blocks

    def joined(self, blocks: list[PyTree]) -> Carried:
        """The inverse of `blocks`. It leaves out those of any later seeds."""
        for _ in self.seeds:
            blocks = list(map(Dual, blocks[::2], blocks[1::2]))
        return blocks[0]

    def first_sizes(self) -> list[Columns]:
        return [size[1] for size in self.expected]

    def error_ratio(
        self, point: Carried, step: Carried, scale: ErrorScale, sizes: list[Columns]
    ) -> tuple[Scalar, list[Columns]]:
        """Hold each column to `rtol`, on the scale expected of it or the one seen, if less."""
        rows = zip(self.blocks(point)[1:], self.blocks(step)[1:], self.expected, sizes, strict=True)
        as_expected, as_seen, seen = zip(*(_judge(scale, *row) for row in rows), strict=True)
        dt = self.value(step).end - self.value(step).start
        most = (0.5 * MOST_STEPS * dt / self.ivp.ts[-1]) ** self.ivp.scheme.order
        weak = jnp.minimum(functools.reduce(jnp.maximum, as_seen), jnp.where(dt > 0, most, 0))
        return functools.reduce(jnp.maximum, as_expected, weak), list(seen)


def _judge(
    scale: ErrorScale, point: Point, step: Step, expected: Array, seen: Columns
) -> tuple[Scalar, Scalar, Columns]:
    """A block's error ratio on the sizes `expected` and on those `seen`, and the new `seen`."""
    assert step.error is not None
    level, peak = (jnp.expand_dims(x, range(1, 1 + seen.ndim)) for x in (scale.level, scale.peak))
    error, size = abs(step.error), jnp.maximum(abs(point.y), abs(step.y))
    seen = jnp.maximum(seen, HEADROOM * (size / peak).max(axis=0))
    least = LEAST_ENTRY * size.max(axis=0) + jnp.finfo(seen.dtype).tiny

    def ratio(beside_state: Columns) -> Scalar:
        floor = jnp.where(beside_state[None] > 0, beside_state[None] * level, 0)  # Not 0 * inf.
        ratios = error / (size + floor + least[None])
        return jnp.where((ratios < jnp.inf) & (size < jnp.inf), ratios, jnp.inf).max() / scale.rtol

    return ratio(expected[0]), ratio(jnp.minimum(expected[0], seen)), seen


def _push(function: Callable[..., PyTree], seeds: Seeds, stepper: Stepper, *duals: Dual) -> Dual:
    values = [dual.value for dual in duals]
    mask, floats = floats_of(values)

    def run(moving: list[Array], floats: list[Array]) -> tuple[list[Array], PyTree]:
        moved = dataclasses.replace(stepper, ivp=replaced(stepper.ivp, seeds.mask, moving))
        result = function(moved, *replaced(values, mask, floats))
        return floats_of(result)[1], result

    def column(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        _, pushed, result = jax.jvp(run, primals, tangents, has_aux=True)
        return result, sparse_like(result, floats_of(result)[0], pushed)

    columns = jax.tree.leaves([dual.columns for dual in duals])
    primals = chosen(seeds.mask, jax.tree.leaves(stepper.ivp)), floats
    return Dual(*map_columns(column, primals, (seeds.tangents, columns)))
