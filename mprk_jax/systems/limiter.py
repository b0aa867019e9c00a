"""A Patankar solve with one weight for each reaction, which so keeps every linear invariant.

With the prediction `p = y + S a` and `s = max(p, floor)`, species `i` has the weight `u_i` in

    u_i (s_i + losses_i) = y_i + sum_r gain_ir w_r

A reaction's weight `w_r` is a mean of its donors', in which the scarcest counts most. The result
is `y + S (w a)`. That is `u s`, but for what a donor gave more or less than its own weight asked.
Should that leave a species negative, the result is the prediction of another pass.

Row `i` of the matrix sums to `y_i + sources_i + s_i - p_i`, which is positive. So its transpose
is eliminated without a subtraction, and every weight lies in [0, 1], however stiff a cycle is.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mprk_jax.core.arrays import divide, if_needed, snap, take
from mprk_jax.core.types import Flag, Integer, Rates, Scalar, Species
from mprk_jax.linalg.plan import Plan
from mprk_jax.linalg.table import Table
from mprk_jax.systems.graph import AbstractFluxGraph
from mprk_jax.systems.reactions import ReactionGraph

MAX_PASSES = 24
"""Most steps need one. More are needed where several donors of a reaction run out."""

ROUNDING = 64
"""In units of the last place: how far a pass may move an invariant before it is summed anew."""

Sizes = Float[Array, " ways"]
"""Amounts without signs: what each reaction moves forwards, and then what it moves backwards."""


class _Tables:
    """What follows from the graph. A *link* is one donor of one way of a reaction."""

    def __init__(self, graph: ReactionGraph) -> None:
        size, count, entries = graph.size, graph.rates, graph.limiting.matrix.tocoo()
        self.donors, self.ways = entries.row, entries.col + count * (entries.data > 0)
        links, sizes = np.arange(entries.nnz), abs(entries.data)
        self.coefficients = sizes
        self.by_way = Table(self.ways, links, 1.0, (2 * count, len(links)))
        self.by_donor = Table(self.donors, links, sizes, (size, len(links)))
        self.unlimited = np.bincount(self.ways, minlength=2 * count) == 0
        opposite = (self.ways + count) % (2 * count)
        self.gains = Table(self.donors, opposite, sizes, (size, 2 * count))
        fed = self.unlimited[opposite]
        self.sources = Table(self.donors[fed], opposite[fed], sizes[fed], (size, 2 * count))

        made, every = self.gains.matrix.tocsc()[:, self.ways].tocoo(), np.arange(size)
        rows, columns = np.r_[self.donors[made.col], np.full(size, size)], np.r_[made.row, every]
        self.plan = Plan(size, rows, columns, True)
        terms, values = np.r_[made.col, len(links) + every], np.r_[made.data, np.ones(size)]
        shape = len(self.plan.rows), len(links) + size
        self.entries = Table(self.plan.slots, terms, -values, shape)


_tables = functools.lru_cache(maxsize=32)(_Tables)


def limited(graph: AbstractFluxGraph) -> ReactionGraph | None:
    """The graph, if it is that of a network which `Patankar`'s own solve would tear apart."""
    return graph if isinstance(graph, ReactionGraph) and not graph.is_transfer.all() else None


class _Pass(NamedTuple):
    x: Species
    sizes: Sizes
    number: Integer


class _Limiter(NamedTuple):
    graph: ReactionGraph
    y: Species
    floor: Scalar
    trace: Scalar
    exact: bool

    def is_short(self, x: Species) -> Bool[Array, " n"]:
        short = x < -_noise(self.y, self.floor, self.trace)
        return self.graph.except_free(short, jnp.zeros_like(short))

    def unsettled(self, state: _Pass) -> Flag:
        return self.is_short(state.x).any() & (state.number < MAX_PASSES)

    def step(self, state: _Pass) -> _Pass:
        return self.summed(self.cut(state)) if self.exact else self.cut(state)

    def summed(self, state: _Pass) -> _Pass:
        """A deep cut in a fast cycle leaves the rounding of its amounts. An exact sum has none."""
        graph, eps = self.graph, float(jnp.finfo(self.y.dtype).eps)
        y, x, sizes, trace = jax.lax.stop_gradient((self.y, state.x, state.sizes, self.trace))
        amounts, allowed = _signed(sizes), ROUNDING * eps * jnp.maximum(abs(y), abs(x)) + trace
        needed = ~graph.keeps([x - y], allowed) & (ROUNDING * eps * sizes.max() < abs(y).max())

        def exactly() -> Species:
            return y + graph.exact_net(amounts, abs(y) + trace) - graph.drawn(amounts)

        return state._replace(x=snap(needed, if_needed(needed, exactly, x), state.x))

    def cut(self, state: _Pass) -> _Pass:
        tables, floor, x = _tables(self.graph), self.floor, state.x
        short, moved = self.is_short(x), take(state.sizes, tables.ways)
        s, stock = (
            jnp.where(short, floor, snap(x < floor, floor, x)),
            snap(self.y < floor, floor, self.y),
        )
        # A donor that is overdrawn outweighs even one that is empty.
        info, scarcity = jnp.finfo(x.dtype), divide(floor, _at_least(x, floor))
        scarcity = jnp.where(short, float(info.eps) ** -2, jnp.maximum(scarcity, info.tiny))
        says = take(scarcity, tables.donors)
        says = divide(says, take(tables.by_way(says), tables.ways))

        # What is kept and what is cut add up to 1. The smaller of the two holds the digits.
        supply, shortage = stock + tables.sources(state.sizes), jnp.where(short, s - x, 0)
        matrix = tables.entries(jnp.concatenate([says * moved, supply + shortage]))
        solve = jax.linear_transpose(tables.plan.factor(matrix).solve, x)
        weights = solve(supply)[0], solve(shortage)[0]
        own = [take(u, tables.donors) for u in weights]
        kept, cut = (tables.by_way(says * u) for u in own)
        spared = jnp.where(
            own[1] < 0.5, take(cut, tables.ways) - own[1], own[0] - take(kept, tables.ways)
        )
        x = s * weights[0] + tables.by_donor(spared * moved)
        return _Pass(x, state.sizes * jnp.where(tables.unlimited, 1, kept), state.number + 1)


def limit_by_passes(
    graph: ReactionGraph,
    exact: bool,
    y: Species,
    amounts: Rates,
    x: Species,
    floor: Scalar,
    trace: Scalar,
    *,
    scan: bool,
) -> tuple[Species, Rates]:
    """`limit`. With `scan` the loop has a fixed length, and can be differentiated."""
    limiter = _Limiter(graph, y, floor, trace, exact)
    state = _Pass(x - graph.drawn(amounts), _both_ways(amounts), jnp.int32(0))

    def turn(state: _Pass, _: None) -> tuple[_Pass, None]:
        return if_needed(limiter.unsettled(state), lambda: limiter.step(state), state), None

    if scan:
        state = jax.lax.scan(turn, state, length=MAX_PASSES)[0]
    else:
        state = jax.lax.while_loop(limiter.unsettled, limiter.step, state)
    return _finished(graph, y, state.sizes, state.x, _noise(y, floor, trace))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def limit(
    graph: ReactionGraph,
    exact: bool,
    y: Species,
    amounts: Rates,
    x: Species,
    floor: Scalar,
    trace: Scalar,
) -> tuple[Species, Rates]:
    """The state and the amounts that replace the prediction `x = y + S amounts`.

    A species that is still negative says that the passes ran out. With `exact`, the invariants are
    kept to the rounding of the species, and not only to that of the amounts.
    """
    return limit_by_passes(graph, exact, y, amounts, x, floor, trace, scan=False)


def within_stock(
    graph: ReactionGraph, y: Species, amounts: Rates, floor: Scalar, trace: Scalar
) -> tuple[Species, Rates]:
    """A step of first order that takes less than `y` holds, so that no large terms cancel.

    A reaction and its reverse are damped together, as by implicit Euler, which brings a fast pair
    to its balance. Each amount is then divided by the times that its scarcest donor is overdrawn.
    """
    tables, sizes = _tables(graph), _both_ways(amounts)
    stock = take(_at_least(y, floor), tables.donors)

    def losses(sizes: Sizes) -> Species:
        return tables.by_donor(take(sizes, tables.ways))

    def worst(values: Float[Array, " links"]) -> Sizes:
        # For each unit of an empty donor, a rate's derivative would be lost to cancellation.
        values = jnp.where(stock > floor, values, jax.lax.stop_gradient(values))
        places = jnp.zeros_like(sizes).at[tables.ways.astype(np.int32)]
        return places.max(divide(values, stock), mode="promise_in_bounds")

    if (paired := np.tile(graph.reverses < graph.rates, 2)).any():
        speeds = worst(take(sizes, tables.ways) * (tables.coefficients**2).astype(y.dtype))
        reverses = np.where(paired, np.r_[graph.reverses, graph.reverses + graph.rates], 0)
        sizes = divide(sizes, 1 + jnp.where(paired, speeds + take(speeds, reverses), 0))
    roundings = int(np.bincount(tables.donors, minlength=1).max()) + 4
    margin = 1 + roundings * float(jnp.finfo(y.dtype).eps)
    kept = divide(sizes, jnp.maximum(1, margin * worst(take(losses(sizes), tables.donors))))
    x = (y - losses(kept)) + tables.gains(kept)
    return _finished(graph, y, kept, x, _noise(y, floor, trace))


def _at_least(values: Species, floor: Scalar) -> Species:
    return jnp.where(values > floor, values, floor)


def _both_ways(amounts: Rates) -> Sizes:
    forwards = amounts >= 0
    return jnp.concatenate([jnp.where(forwards, amounts, 0), jnp.where(forwards, 0, -amounts)])


def _signed(sizes: Sizes) -> Rates:
    return jnp.subtract(*jnp.split(sizes, 2))


def _noise(y: Species, floor: Scalar, trace: Scalar) -> Species:
    """The change in each species that may be a product of the floor alone."""
    return jnp.where(abs(y) <= floor, trace, 0)


def _finished(
    graph: ReactionGraph, y: Species, sizes: Sizes, x: Species, noise: Species
) -> tuple[Species, Rates]:
    """Free variables follow the amounts, and products after a minus give what they have."""
    amounts = _signed(sizes)
    if graph.draws:
        drawn = x + graph.drawn(amounts)
        x = jnp.where((drawn < 0) & (drawn < x), jnp.where(x < 0, x, 0), drawn)
    if graph.free is not None:
        x = graph.except_free(x, y + graph.net(amounts))
    return snap(abs(x - y) <= noise, y, x), amounts
