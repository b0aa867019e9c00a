"""Forward sensitivities: columns carried beside the state, with an error control of their own."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mprk_jax.backends.lanes import map_columns
from mprk_jax.core.types import PyTree, Scalar
from mprk_jax.derivatives.calls import Mask, chosen, floats_of, replaced, sparse_like
from mprk_jax.derivatives.ivp import smoothed
from mprk_jax.integrate.control import ErrorScale
from mprk_jax.integrate.ivp import Point
from mprk_jax.integrate.stepper import Carried, Integration, Step, Stepper, T

Columns = Float[Array, "*columns"]

MOST_STEPS = 4000
"""A column far smaller than its input suggests may be rounding. It can force this many steps."""

LEAST_SIZE = 1e-9
"""A column is followed once it is this large beside the state, for a unit of its input."""

HEADROOM = 10
"""A column is expected to grow this far beyond the largest that it has been."""

LEAST_ENTRY = 1e-7
"""Below this part of its column's largest, an entry's error is absolute."""


class Dual(NamedTuple):
    """A pytree, and the tangents of its floats with the columns along a last axis."""

    value: PyTree
    columns: PyTree


class Seeds(eqx.Module):
    """The tangents of the leaves `mask` of a job, with the columns along a last axis."""

    tangents: list[Array]
    mask: Mask = eqx.field(static=True)


def units(job: Integration) -> list[Array]:
    """For each leaf, a change whose effect is likely to be about as large as the solution."""

    def own_size(x: Array) -> Array:
        if not eqx.is_inexact_array(x) or x.size == 0:
            return x
        size = jnp.where(x != 0, abs(x), abs(x).max())
        return jnp.where((size > 0) & (size < jnp.inf), size, 1)

    def all_of(size: Array, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.full_like(x, own_size(size)), tree)

    ivp = job.ivp
    amount = abs(ivp.y0).max()
    amount = amount if ivp.jumps is None else jnp.maximum(amount, ivp.jumps.max())
    # A derivative in a time is a rate, whose rounding in a stiff system no step reduces.
    instant = jnp.finfo(amount.dtype).eps * own_size(job.ts[-1])
    y0, jumps = all_of(amount, (ivp.y0, ivp.jumps))
    stops, ts = all_of(instant, (ivp.stops, job.ts))
    ivp = dataclasses.replace(ivp, y0=y0, jumps=jumps, stops=stops)
    return [own_size(x) for x in jax.tree.leaves(dataclasses.replace(job, ivp=ivp, ts=ts))]


class Sensitivities(Stepper):
    """Each of `seeds` differentiates all that the ones before it carry."""

    seeds: tuple[Seeds, ...]
    expected: list[Float[Array, "2 *columns"]]
    """For each of the `blocks` of tangents: how large its columns are expected to be beside the
    state, and the least that they can show."""

    def __init__(self, job: Integration, seeds: tuple[Seeds, ...]) -> None:
        self.job, self.seeds = smoothed(job, [s.mask for s in seeds]), seeds
        changes, blocks = units(job), [jnp.ones(2, job.ts.dtype)]

        def largest(tangent: Array, unit: Array) -> Float[Array, "2 columns"]:
            both = jnp.stack([1 / unit, LEAST_SIZE / jnp.maximum(unit, 1)]).reshape(2, -1, 1)
            sizes = abs(tangent).reshape(1, -1, tangent.shape[-1]) * both
            return sizes.max(axis=1).astype(job.ts.dtype)

        for one in seeds:
            size = functools.reduce(
                jnp.maximum, map(largest, one.tangents, chosen(one.mask, changes))
            )
            blocks += [x[..., None] * jnp.expand_dims(size, range(1, x.ndim)) for x in blocks]
        self.expected = blocks[1:]

    def apply(self, function: Callable[..., T], *carried: Carried[PyTree]) -> Carried[T]:
        pushed: Callable[..., PyTree] = function
        for seeds in self.seeds:
            pushed = functools.partial(_push, pushed, seeds)
        return super().apply(pushed, *carried)

    def blocks(self, carried: Carried[T]) -> list[T]:
        """The value, then its tangents by each set of the seeds. Those by all come last."""
        blocks: list[PyTree] = super().blocks(carried)
        for _ in self.seeds:
            blocks = [part for dual in blocks for part in dual]
        return blocks

    def first_sizes(self) -> list[Columns]:
        return [size[1] for size in self.expected]

    def error_ratio(
        self, point: Carried[Point], step: Carried[Step], scale: ErrorScale, sizes: list[Columns]
    ) -> tuple[Scalar, list[Columns]]:
        """Hold each column to `rtol`, on the scale expected of it or the one seen, if less."""
        rows = zip(self.blocks(point)[1:], self.blocks(step)[1:], self.expected, sizes, strict=True)
        as_expected, as_seen, seen = zip(*(_judge(scale, *row) for row in rows), strict=True)
        dt = self.value(step).span.end - self.value(step).span.start
        most = (0.5 * MOST_STEPS * dt / self.job.ts[-1]) ** self.job.ivp.scheme.order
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
        ratios = error / (size + beside_state[None] * level + least[None])
        return jnp.where((ratios < jnp.inf) & (size < jnp.inf), ratios, jnp.inf).max() / scale.rtol

    return ratio(expected[0]), ratio(jnp.minimum(expected[0], seen)), seen


def _push(function: Callable[..., PyTree], seeds: Seeds, job: Integration, *duals: Dual) -> Dual:
    values = [dual.value for dual in duals]
    mask, floats = floats_of(values)

    def run(moving: list[Array], floats: list[Array]) -> tuple[list[Array], PyTree]:
        result = function(replaced(job, seeds.mask, moving), *replaced(values, mask, floats))
        return floats_of(result)[1], result

    def column(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        _, pushed, result = jax.jvp(run, primals, tangents, has_aux=True)
        return result, sparse_like(result, floats_of(result)[0], pushed)

    columns = jax.tree.leaves([dual.columns for dual in duals])
    primals = chosen(seeds.mask, jax.tree.leaves(job)), floats
    return Dual(*map_columns(column, primals, (seeds.tangents, columns)))
