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
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mprk_jax.core.tracing import any_member, once, select, zeros_like
from mprk_jax.core.vector import Scalar, Vec, weighted_sum
from mprk_jax.derivatives.tangents import hold, tangent_only
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.schemes.dense import AbstractCurve, Update
from mprk_jax.systems.flow import Flow

EMPTY = 1e-4
"""A species is empty if it starts a step below this fraction of where it ends."""


class _HeldFlow(Flow):
    held: Vec
    """The rates whose derivatives are left to `z`."""

    def rates_at(self, t: Scalar, lifted: Vec) -> Vec:
        return once(self.held.map(hold, super().rates_at(t, lifted)))


class Perturbed(AbstractCurve):
    """A curve, plus the polynomial through `z` at equally spaced values of theta."""

    curve: AbstractCurve
    z: tuple[Vec, ...]

    @property
    def start(self) -> Vec:
        return self.curve.start + self.z[0]

    def __call__(self, theta: Scalar) -> Vec:
        degree = len(self.z) - 1
        nodes = range(degree + 1)
        weights = [
            math.prod((degree * theta - j) / (i - j) for j in nodes if j != i) for i in nodes
        ]
        return self.curve(theta) + weighted_sum(weights, self.z)


def advance_with_empty(scheme: AbstractScheme, flow: Flow, t: Scalar, y: Vec, dt: Scalar) -> Update:
    """`scheme.advance`, with derivatives that are right at empty species."""
    empty, held = _find_empty(scheme, *jax.lax.stop_gradient((flow, t, y, dt)))
    rest = empty.map(hold, y).with_tally(y.tally)
    update = scheme.advance(_HeldFlow(flow.law, flow.patankar, flow.clock, held), t, rest, dt)

    z = tangent_only(empty.map(lambda e, y: jnp.where(e, y, 0), y))
    z = z.with_tally(zeros_like(y.tally))
    table = _substeps(min(scheme.order, 4))
    *later, error = jax.lax.cond(
        any_member(~empty.map(jnp.logical_not).all()),
        jax.checkpoint(functools.partial(_follow, table)),
        lambda *_: [zeros_like(z)] * table[-1].shape[1],
        flow, held, t, dt, update.curve, z,
    )  # fmt: skip
    return Update(
        update.y + later[-1],
        None if update.error is None else update.error + error,
        Perturbed(update.curve, (z, *later)),
    )


def plain_advance(scheme: AbstractScheme, flow: Flow, t: Scalar, y: Vec, dt: Scalar) -> Update:
    """The values of `advance_with_empty`, at the cost of a plain step."""
    update = scheme.advance(flow, t, y, dt)
    z = (zeros_like(y),) * (min(scheme.order, 3) + 1)
    return update._replace(curve=Perturbed(update.curve, z))


def _find_empty(
    scheme: AbstractScheme, flow: Flow, t: Scalar, y: Vec, dt: Scalar
) -> tuple[Vec, Vec]:
    """Mark the empty species, and the idle rates if some species stays empty.

    The scheme cannot follow a tangent that an idle rate, such as one whose constant
    is 0, sends into such a species. Those tangents are given to `z` as well.
    """
    floor, trace = flow.patankar.floor, flow.patankar.trace
    rates = flow.rates(t, y)
    end = scheme.advance(flow, t, y, dt).y
    empty = y.map(lambda y, end: (y <= floor) | (y < EMPTY * end), end)
    empty = flow.patankar.graph.except_free(empty, y.map(lambda y: y != y))
    all_live = y.map(lambda y, end: (abs(y) > floor) | (abs(end) > floor), end).all()
    idle = rates.map(
        lambda a, b: ~all_live & (dt * (abs(a) + abs(b)) < trace), flow.rates(t + dt, end)
    )
    return empty, idle


@functools.cache
def _substeps(order: int) -> tuple[np.ndarray, ...]:
    """Extrapolated implicit Euler, to each node in turn, as one flat list of substeps.

    Each has its size, its end, whether it starts afresh, and its weight in the value at
    each node and in the error estimate.
    """

    def weight(n: int, first: int) -> float:
        levels = range(first, order + 1)
        return math.prod(n / (n - m) for m in levels if m != n) if n in levels else 0.0

    nodes, rows = min(order, 3), []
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
    held: Vec,
    t: Scalar,
    dt: Scalar,
    curve: AbstractCurve,
    start: Vec,
) -> list[Vec]:
    """Integrate `z`, with the Patankar matrix standing in for the Jacobian."""

    def substep(carry: tuple[Vec, list[Vec]], row: list[Array]) -> tuple[Any, None]:
        z, sums = carry
        size, theta, afresh, weights = row
        z, h, time = select(afresh > 0, start, z), size * dt, t + theta * dt
        y = flow.lift(curve(theta))
        rates = held.map(hold, flow.rates_at(time, y))
        push = h * tangent_only(flow.rates_at(time, y + z) - rates)
        right = flow.net(push).with_tally(None if z.tally is None else push)
        patankar, amounts, s = jax.lax.stop_gradient(
            (flow.patankar, h * rates, flow.patankar.lift(y))
        )
        z = z + tangent_only(patankar.linear(right, amounts, s))
        return (z, [total + w * z for total, w in zip(sums, weights, strict=True)]), None

    rows = [jnp.asarray(column, dt.dtype) for column in table]
    sums = [zeros_like(start)] * rows[-1].shape[1]
    return jax.lax.scan(substep, (start, sums), rows)[0][1]
