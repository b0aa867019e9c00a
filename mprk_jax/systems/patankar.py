"""The one primitive of every scheme, and the treatment of zeros around it."""

import functools
import operator
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.tracing import divide, once, snap
from mprk_jax.core.vector import Scalar, Vec
from mprk_jax.systems.graph import AbstractFluxGraph

Amounts = Vec | Sequence[Vec]
"""Amounts for each rate. The terms of a sequence are reversed one by one if negative."""


def _limits(dtype: jnp.dtype) -> tuple[float, float]:
    """The floor as a fraction of the largest species, and how far its traces reach."""
    return (1e-100, 1e30) if dtype == jnp.float64 else (1e-24, 1e8)


def floor_for(y: Vec) -> Scalar:
    """The value that stands in for zero in rates and denominators, in a step from `y`."""
    size = jax.lax.stop_gradient(y.map(abs).max())
    fraction, _ = _limits(size.dtype)
    lowest = 2.0**16 * float(jnp.finfo(size.dtype).tiny)
    return once(jnp.where(size > 0, jnp.maximum(fraction * size, lowest), fraction**1.25))


def trace_of(floor: Scalar) -> Scalar:
    """The largest amount that may be a product of the floor alone.

    An empty species that gains less stays empty. Otherwise the floor would seed an epidemic
    in a population with nobody infected.
    """
    return _limits(floor.dtype)[1] * floor


class Patankar(eqx.Module):
    """`patankar(y, Q, s)` is the `x` that solves

        x_i = y_i + sum_j (Q_ij x_j / s_j - Q_ji x_i / s_i) + source_i - sink_i x_i / s_i

    It is non-negative, and has the total of `y` but for sources and sinks, whatever the
    amounts `Q` and the denominators `s`. Pass `signed=True` if a weight in `Q` can be
    negative: a negative amount then flows the other way.
    """

    floor: Scalar
    graph: AbstractFluxGraph = eqx.field(static=True)
    signed: bool = eqx.field(static=True)

    def __call__(self, y: Vec, amounts: Amounts, s: Vec, *, signed: bool = False) -> Vec:
        s = self.lift(s)
        x = self.linear(y, amounts, s, signed=signed)

        def settle(x: Array, y: Array, s: Array) -> Array:
            return snap((s < 2 * self.floor) & (x < self.trace) & (y <= x), y, x)

        return once(self.graph.except_free(x.map(settle, y, s), x).with_tally(x.tally))

    def correct(self, y: Vec, amounts: Vec, prediction: Vec) -> Vec:
        """A non-negative state in place of the `prediction`, which is `y` moved by `amounts`."""
        return self(y, amounts, prediction, signed=True)

    @property
    def trace(self) -> Scalar:
        return trace_of(self.floor)

    def linear(self, y: Vec, amounts: Amounts, s: Vec, *, signed: bool = False) -> Vec:
        """The bare solve, which is linear in `y`, for denominators that are positive."""
        forward, backward = [], []
        for term in _terms(amounts):
            fluxes = self.graph.to_fluxes(term)
            if signed or self.signed:
                along = self._along(fluxes, s)
                backward.append(fluxes.map(lambda q, a: jnp.where(a, 0, -q), along))
                fluxes = fluxes.map(lambda q, a: jnp.where(a, q, 0), along)
            forward.append(fluxes)
        x = self.graph.solve(y, _total(forward), _total(backward) if backward else None, s)
        if y.tally is None:
            return x
        return x.with_tally(y.tally + self.moved(x, amounts, s))

    def moved(self, x: Vec, amounts: Amounts, s: Vec) -> Vec:
        """What each rate really moved in the solve that gave `x`."""
        s = self.lift(s)
        donors, receivers = self.graph.at_ends(x.map(divide, s), 1.0)
        moved = []
        for term in _terms(amounts):
            along = self._along(self.graph.to_fluxes(term), s)
            weights = self.graph.to_rates(along.map(jnp.where, donors, receivers))
            moved.append(term.map(operator.mul, weights))
        return _total(moved)

    def _along(self, fluxes: Vec, s: Vec) -> Vec:
        """Which fluxes flow forwards. At zero, only a donor that has mass could give."""
        donors, _ = self.graph.at_ends(s, jnp.inf)
        return fluxes.map(lambda q, s: (q > 0) | ((q == 0) & (s > self.floor)), donors)

    def lift(self, y: Vec) -> Vec:
        """`y`, raised to the floor. Rates and denominators must see the same one."""
        return y.map(lambda y: jnp.where(y > self.floor, y, self.floor))

    def blend(self, a: Vec, b: Vec, exponent: float) -> Vec:
        """The denominator `a ** (1 - exponent) * b ** exponent`, without overflow."""
        if exponent == 1:
            return b
        dtype = self.floor.dtype
        power, ceiling = exponent - 1, float(jnp.finfo(dtype).max) / 2**10
        widest = _limits(dtype)[0] ** (-1 / max(abs(power), 1))

        def entry(a: Array, b: Array) -> Array:
            # Beyond this ratio the species gives all or nothing, to rounding.
            ratio = divide(b, jnp.clip(a, b / widest, b * widest))
            if power == 0.5:
                ratio = jnp.sqrt(ratio)
            elif power != 1:
                ratio = jnp.exp(power * jnp.log(ratio))
            return jnp.minimum(b * ratio, ceiling)

        return self.lift(a).map(entry, self.lift(b))


def _terms(amounts: Amounts) -> Sequence[Vec]:
    return [amounts] if isinstance(amounts, Vec) else amounts


def _total(terms: Sequence[Vec]) -> Vec:
    return functools.reduce(operator.add, terms)
