"""The one primitive of every scheme, and the treatment of zeros around it."""

import functools
import operator
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mprk_jax.core.arrays import by_precision, divide, snap
from mprk_jax.core.compiled import compiled
from mprk_jax.core.types import Rates, Scalar, Species, State
from mprk_jax.systems.graph import AbstractFluxGraph
from mprk_jax.systems.limiter import limit, limited
from mprk_jax.systems.reactions import ReactionGraph

Amounts = Rates | Sequence[Rates]
"""Amounts for each rate. The terms of a sequence are reversed one by one if negative."""

FLOOR = 1e-100, 1e-24
"""What stands in for zero, as a part of the largest species, in float64 and float32. In float64,
a product of three such species is still a normal number."""

TRACE = 1e30, 1e8
"""How far one step may magnify the floor: room for rate constants and steps of any usual size."""

HEADROOM = 2.0**16
"""The floor stays this far above the least normal number, as a CPU flushes what is below."""


def floor_for(y: Species, depth: Scalar | None = None) -> Scalar:
    """The value that stands in for zero in rates and denominators, in a step from `y`.

    It is the part `depth` of the largest species, which by default is `FLOOR`.
    """
    size, usual = jax.lax.stop_gradient(abs(y).max()), by_precision(y, *FLOOR)
    size = jnp.where(size > 0, size, usual**0.25)  # For zeros: below that of any likely state.
    floor = size * (usual if depth is None else jax.lax.stop_gradient(depth))
    return jnp.maximum(floor, HEADROOM * float(jnp.finfo(y.dtype).tiny))


def trace_of(floor: Scalar) -> Scalar:
    """The largest amount that may be a product of the floor alone.

    An empty species that gains less stays empty. Otherwise the floor would seed an epidemic
    in a population with nobody infected.
    """
    return by_precision(floor, *TRACE) * floor


class Patankar(eqx.Module):
    """`patankar(y, Q, s)` is the `x` that solves

        x_i = y_i + sum_j (Q_ij x_j / s_j - Q_ji x_i / s_i) + source_i - sink_i x_i / s_i

    It is non-negative, and has the total of `y` but for sources and sinks, whatever the
    amounts `Q` and the denominators `s`. Pass `signed=True` if a weight in `Q` can be
    negative: a negative amount then flows the other way. If `y` has a tally, so has `x`.
    """

    floor: Scalar
    graph: AbstractFluxGraph = eqx.field(static=True)
    signed: bool = eqx.field(static=True)
    adaptive: bool = eqx.field(static=True, default=False, kw_only=True)
    """Whether a step with a large error is rejected, so that its correction need not be good."""

    def __call__(self, y: State, amounts: Amounts, s: State, *, signed: bool = False) -> State:
        return _solve(self, y, amounts, s, signed)

    def correct(self, y: State, amounts: Rates, prediction: State) -> State:
        """A non-negative state in place of the `prediction`, which is `y` moved by `amounts`.

        The solve would tear apart a reaction that is no transfer, so a network that has one is
        limited instead. That can fail, and its result must be checked.
        """
        start, end = self.graph.species(y), self.graph.species(prediction)
        if (graph := limited(self.graph)) is not None:
            found = _limit(graph, not self.adaptive, start, amounts, end, self.floor, self.trace)
            return graph.moved_to(y, *found)
        if isinstance(self.graph, ReactionGraph) and not self.adaptive:
            # Far more may pass through an empty species than the floor can divide.
            size, info = abs(start).max(), jnp.finfo(y.dtype)
            turns = self.graph.gross(abs(amounts)) / jnp.where(size > 0, size, jnp.inf)
            least = HEADROOM * info.tiny * jnp.minimum(turns, info.max * info.eps)
            least = jax.lax.stop_gradient(least)
            prediction = self.graph.with_species(prediction, jnp.where(end < least, least, end))
        return self(y, amounts, prediction, signed=True)

    @property
    def trace(self) -> Scalar:
        return trace_of(self.floor)

    def linear(self, y: State, amounts: Amounts, s: Species, *, signed: bool = False) -> State:
        """The bare solve, which is linear in `y`, for denominators that are positive."""
        graph, forward, backward = self.graph, [], []
        for term in _terms(amounts):
            fluxes = graph.to_fluxes(term)
            if signed or self.signed:
                along = self._along(fluxes, s)
                backward.append(jnp.where(along, 0, -fluxes))
                fluxes = jnp.where(along, fluxes, 0)
            forward.append(fluxes)
        x = graph.solve(
            graph.species(y), _total(forward), _total(backward) if backward else None, s
        )
        return graph.moved_to(y, x, self.moved(x, amounts, s)) if graph.has_tally(y) else x

    def moved(self, x: State, amounts: Amounts, s: State) -> Rates:
        """What each rate really moved in the solve that gave `x`."""
        graph, s, moved = self.graph, self.lift(self.graph.species(s)), []
        donors, receivers = graph.at_ends(divide(graph.species(x), s), 1.0)
        for term in _terms(amounts):
            along = self._along(graph.to_fluxes(term), s)
            moved.append(term * graph.to_rates(jnp.where(along, donors, receivers)))
        return _total(moved)

    def _along(self, fluxes: Float[Array, " fluxes"], s: Species) -> Bool[Array, " fluxes"]:
        """Which fluxes flow forwards. At zero, only a donor that has mass could give."""
        donors, _ = self.graph.at_ends(s, jnp.inf)
        return (fluxes > 0) | ((fluxes == 0) & (donors > self.floor))

    def lift(self, y: State) -> State:
        """`y`, raised to the floor. Rates and denominators must see the same one."""
        return jnp.where(y > self.floor, y, self.floor)

    def blend(self, a: State, b: State, exponent: float) -> State:
        """The denominator `a ** (1 - exponent) * b ** exponent`, without overflow."""
        if exponent == 1:
            return b
        power, ceiling = exponent - 1, float(jnp.finfo(b.dtype).max) / 2**10
        old, new = (self.lift(self.graph.species(x)) for x in (a, b))
        # Beyond this ratio the species gives all or nothing, to rounding.
        widest = by_precision(b, *FLOOR) ** (-1 / max(abs(power), 1))
        ratio = divide(new, jnp.clip(old, new / widest, new * widest))
        if power != 1:
            ratio = jnp.sqrt(ratio) if power == 0.5 else jnp.exp(power * jnp.log(ratio))
        return self.graph.with_species(b, jnp.minimum(new * ratio, ceiling))


_limit = compiled(limit)


@compiled
def _solve(patankar: Patankar, y: State, amounts: Amounts, s: State, signed: bool) -> State:
    graph, s = patankar.graph, patankar.lift(patankar.graph.species(s))
    x = patankar.linear(y, amounts, s, signed=signed)
    old, new = graph.species(y), graph.species(x)
    stays_empty = (s < 2 * patankar.floor) & (new < patankar.trace) & (old <= new)
    return graph.with_species(x, graph.except_free(snap(stays_empty, old, new), new))


def _terms(amounts: Amounts) -> Sequence[Rates]:
    return amounts if isinstance(amounts, Sequence) else [amounts]


def _total(terms: Sequence[Array]) -> Array:
    return functools.reduce(operator.add, terms)
