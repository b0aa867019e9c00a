"""Derivatives of a classical step in the direction of species that are empty.

A Patankar step divides by each donor. In a species that fills from nothing, its
derivative is at best lost to cancellation, and for several schemes it is infinite.
The differential equation has no such trouble. So the scheme is differentiated in every
other direction, and a perturbation `z` of the empty species follows

    z' = f(Y(t) + z) - f(Y(t)),

along the step's dense output `Y`. Here `z` is exactly zero and only carries tangents, so
no value changes, and derivatives of every order and mode come from JAX.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from mprk_jax.core.arrays import if_needed, weighted_sum, zeros_like
from mprk_jax.core.types import PyTree, Rates, Scalar, Species, State
from mprk_jax.derivatives.tangents import hold, tangent_only
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.schemes.dense import AbstractCurve, Update
from mprk_jax.systems.flow import Flow

EMPTY = 1e-4
"""A species is empty if it starts a step below this fraction of where it ends."""

MAX_ORDER = 4
"""Of the method for `z`, whose cost grows with the cube of its order."""


class _HeldFlow(Flow):
    held: Bool[Array, " rates"]
    """The rates whose derivatives are left to `z`."""

    def rates_at(self, t: Scalar, lifted: Species) -> Rates:
        return hold(self.held, super().rates_at(t, lifted))


class Perturbed(AbstractCurve):
    """A curve, plus the polynomial through `z` at equally spaced values of theta."""

    curve: AbstractCurve
    z: tuple[State, ...]

    @property
    def start(self) -> State:
        return self.curve.start + self.z[0]

    def __call__(self, theta: Scalar) -> State:
        degree = len(self.z) - 1
        nodes = range(degree + 1)
        weights = [
            math.prod((degree * theta - j) / (i - j) for j in nodes if j != i) for i in nodes
        ]
        return self.curve(theta) + weighted_sum(weights, self.z)


def advance_with_empty(
    scheme: AbstractScheme, memory: PyTree, flow: Flow, t: Scalar, y: State, dt: Scalar
) -> tuple[Update, PyTree]:
    """`scheme.advance_with`, with derivatives that are right at empty species."""
    empty, held = _find_empty(scheme, *jax.lax.stop_gradient((memory, flow, t, y, dt)))
    holding = _HeldFlow(flow.law, flow.patankar, flow.clock, held, rtol=flow.rtol)
    update, memory = scheme.advance_with(memory, holding, t, hold(empty, y), dt)

    z, table = tangent_only(jnp.where(empty, y, 0)), _substeps(min(scheme.order, MAX_ORDER))
    follow = jax.checkpoint(functools.partial(_follow, table))
    *later, own_error = if_needed(
        empty.any(),
        lambda: follow(flow, held, t, dt, update.curve, z),
        [zeros_like(z)] * table[-1].shape[1],
    )
    error = None if update.error is None else update.error + own_error
    return Update(update.y + later[-1], error, Perturbed(update.curve, (z, *later))), memory


def unperturbed(scheme: AbstractScheme, update: Update) -> Update:
    """A plain step, in the form that `advance_with_empty` gives."""
    z = (zeros_like(update.y),) * (min(scheme.order, MAX_ORDER - 1) + 1)
    return update._replace(curve=Perturbed(update.curve, z))


def _find_empty(
    scheme: AbstractScheme, memory: PyTree, flow: Flow, t: Scalar, y: State, dt: Scalar
) -> tuple[Bool[Array, " entries"], Bool[Array, " rates"]]:
    """Mark the empty species, and the idle rates if some species stays empty.

    The scheme cannot follow a tangent that an idle rate, such as one whose constant
    is 0, sends into such a species. Those tangents are given to `z` as well.
    """
    graph, floor, trace = flow.patankar.graph, flow.patankar.floor, flow.patankar.trace
    after = scheme.advance_with(memory, flow, t, y, dt)[0].y
    start, end = graph.species(y), graph.species(after)
    empty = graph.except_free((start <= floor) | (start < EMPTY * end), jnp.zeros_like(start, bool))
    all_live = jnp.all((abs(start) > floor) | (abs(end) > floor))
    idle = ~all_live & (dt * (abs(flow.rates(t, y)) + abs(flow.rates(t + dt, after))) < trace)
    return graph.state(y, empty, jnp.zeros_like(idle)), idle


@functools.cache
def _substeps(order: int) -> tuple[np.ndarray, ...]:
    """Extrapolated implicit Euler, to each node in turn, as one flat list of substeps.

    Each has its size, its end, whether it starts afresh, and its weight in the value at
    each node and in the error estimate.
    """

    def weight(n: int, first: int) -> float:
        levels = range(first, order + 1)
        return math.prod(n / (n - m) for m in levels if m != n) if n in levels else 0.0

    nodes, rows = min(order, MAX_ORDER - 1), []
    for node in range(nodes):
        for n in range(1, order + 1):
            for i in range(1, n + 1):
                weights = np.zeros(nodes + 1)
                if i == n:
                    weights[node] = weight(n, 1)
                    weights[-1] = (weight(n, 1) - weight(n, 2)) * (node == nodes - 1)
                size = (node + 1) / (nodes * n)
                rows.append((size, i * size, i == 1, weights))
    return tuple(map(np.array, zip(*rows, strict=True)))


def _follow(
    table: tuple[np.ndarray, ...],
    flow: Flow,
    held: Bool[Array, " rates"],
    t: Scalar,
    dt: Scalar,
    curve: AbstractCurve,
    start: State,
) -> list[State]:
    """Integrate `z`, with the Patankar matrix standing in for the Jacobian."""

    def substep(carry: tuple[State, list[State]], row: list[Array]) -> tuple[PyTree, None]:
        z, sums = carry
        size, theta, afresh, weights = row
        z, h, time = jnp.where(afresh > 0, start, z), size * dt, t + theta * dt
        y = flow.lift(curve(theta))
        rates = hold(held, flow.rates_at(time, y))
        push = h * tangent_only(flow.rates_at(time, y + flow.patankar.graph.species(z)) - rates)
        right = flow.change(z, push)
        patankar, amounts, s = jax.lax.stop_gradient(
            (flow.patankar, h * rates, flow.patankar.lift(y))
        )
        z = z + tangent_only(patankar.linear(right, amounts, s))
        return (z, [total + w * z for total, w in zip(sums, weights, strict=True)]), None

    rows = [jnp.asarray(column, dt.dtype) for column in table]
    sums = [zeros_like(start)] * rows[-1].shape[1]
    return jax.lax.scan(substep, (start, sums), rows)[0][1]
