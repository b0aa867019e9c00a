"""Forward sensitivities: columns carried beside the state, with an error control of their own."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mprk_jax.backends.lanes import map_lanes
from mprk_jax.core.vector import Scalar, Vec
from mprk_jax.derivatives.calls import Mask, chosen, floats_of, replaced, sparse_like
from mprk_jax.derivatives.ivp import smoothed
from mprk_jax.integrate.control import Tolerance, Trial
from mprk_jax.integrate.loop import Integration, Stepper

MOST_STEPS = 4000
"""A column far smaller than its input suggests may be rounding. It can force this many steps."""


class Dual(NamedTuple):
    """A pytree, and the tangents of its floats with the columns along a last axis."""

    value: Any
    columns: Any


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

    def all_of(size: Array, tree: Any) -> Any:
        return jax.tree.map(lambda x: jnp.full_like(x, own_size(size)), tree)

    ivp = job.ivp
    amount = (
        abs(ivp.y0).max() if ivp.jumps is None else jnp.maximum(abs(ivp.y0).max(), ivp.jumps.max())
    )
    # A derivative in a time is a rate, whose rounding in a stiff system no step reduces.
    instant = jnp.finfo(amount.dtype).eps * own_size(job.ts[-1])
    y0, jumps = all_of(amount, (ivp.y0, ivp.jumps))
    stops, ts = all_of(instant, (ivp.stops, job.ts))
    ivp = dataclasses.replace(ivp, y0=y0, jumps=jumps, stops=stops)
    return [own_size(x) for x in jax.tree.leaves(dataclasses.replace(job, ivp=ivp, ts=ts))]


class Sensitivities(Stepper):
    """Each of `seeds` differentiates all that the ones before it carry."""

    seeds: tuple[Seeds, ...]
    sizes: tuple[Float[Array, "2 columns"], ...]
    """How large each column is expected to be beside the state, and the least that it can show."""

    def __init__(self, job: Integration, seeds: tuple[Seeds, ...]) -> None:
        self.job, self.seeds = smoothed(job, [s.mask for s in seeds]), seeds
        changes = units(job)

        def sizes(seeds: Seeds) -> Array:
            def largest(tangent: Array, unit: Array) -> Array:
                both = jnp.stack([1 / unit, 1e-9 / jnp.maximum(unit, 1)]).reshape(2, -1, 1)
                return (
                    (abs(tangent).reshape(1, -1, tangent.shape[-1]) * both)
                    .max(axis=1)
                    .astype(job.ts.dtype)
                )

            return functools.reduce(
                jnp.maximum, map(largest, seeds.tangents, chosen(seeds.mask, changes))
            )

        self.sizes = tuple(map(sizes, seeds))

    def apply(self, function: Callable[..., tuple[Any, ...]], *carried: Any) -> tuple[Any, ...]:
        for seeds in self.seeds:
            function = functools.partial(_push, function, seeds)
        return function(self.job, *carried)

    def value(self, carried: Any) -> Any:
        for _ in self.seeds:
            carried = carried.value
        return carried

    def _expected(self) -> list[Array]:
        """The sizes of each block of derivatives, in the order of `_blocks`."""
        blocks = [jnp.ones(2, self.job.ts.dtype)]
        for size in self.sizes:
            blocks += [x[..., None] * jnp.expand_dims(size, range(1, x.ndim)) for x in blocks]
        return blocks[1:]

    def beside(self) -> list[Array]:
        return [size[1] for size in self._expected()]

    def sharpen(
        self, trial: Any, dt: Scalar, tolerance: Tolerance, memory: Any
    ) -> tuple[Scalar, Any]:
        """Hold each column to `rtol`, on the scale expected of it or the one seen, if less."""
        trials, order = _blocks(trial, len(self.seeds))[1:], self.job.ivp.scheme.order
        judged = [
            _judge(*row, tolerance) for row in zip(trials, self._expected(), memory, strict=True)
        ]
        expected, seen, memory = zip(*judged, strict=True)
        most = (0.5 * MOST_STEPS * dt / self.job.ts[-1]) ** order
        weak = jnp.minimum(functools.reduce(jnp.maximum, seen), jnp.where(dt > 0, most, 0))
        return functools.reduce(jnp.maximum, expected, weak), list(memory)


def _blocks(carried: Any, depth: int) -> list[Any]:
    if not depth:
        return [carried]
    return _blocks(carried.value, depth - 1) + _blocks(carried.columns, depth - 1)


def _judge(
    trial: Trial, sizes: Array, seen: Array, tolerance: Tolerance
) -> tuple[Scalar, Scalar, Array]:
    assert trial.error is not None
    unrolled, errors = tolerance.level.unrolled, trial.error

    def over_entries(values: Vec) -> Array:
        return (
            functools.reduce(jnp.maximum, values.parts) if unrolled else values.parts[0].max(axis=0)
        )

    def wide(x: Array) -> Array:
        return x.reshape(x.shape + (1,) * seen.ndim)

    def each(x: Array) -> Array:
        return x if unrolled else x[None]

    size = trial.before.map(lambda a, b: jnp.maximum(abs(a), abs(b)), trial.after)
    seen = jnp.maximum(
        seen, 10 * over_entries(size.map(lambda s, peak: s / wide(peak), tolerance.peak))
    )
    least = 1e-7 * over_entries(size) + jnp.finfo(seen.dtype).tiny

    def ratio(scale: Array) -> Scalar:
        def entry(error: Array, size: Array, level: Array) -> Array:
            ratio = abs(error) / (size + each(scale) * wide(level) + each(least))
            return jnp.where((ratio < jnp.inf) & (size < jnp.inf), ratio, jnp.inf)

        return over_entries(errors.map(entry, size, tolerance.level)).max() / tolerance.rtol

    return ratio(sizes[0]), ratio(jnp.minimum(sizes[0], seen)), seen


def _push(
    function: Callable[..., Any], seeds: Seeds, job: Integration, *duals: Dual
) -> tuple[Dual, ...]:
    values = [dual.value for dual in duals]
    mask, floats = floats_of(values)

    def run(moving: list[Array], floats: list[Array]) -> tuple[list[Array], Any]:
        results = function(replaced(job, seeds.mask, moving), *replaced(values, mask, floats))
        return floats_of(results)[1], results

    def column(primals: Any, tangents: Any) -> tuple[Any, Any]:
        _, pushed, results = jax.jvp(run, primals, tangents, has_aux=True)
        return results, sparse_like(results, floats_of(results)[0], pushed)

    columns = jax.tree.leaves([dual.columns for dual in duals])
    primals = chosen(seeds.mask, jax.tree.leaves(job)), floats
    return tuple(map(Dual, *map_lanes(column, primals, (seeds.tangents, columns))))
