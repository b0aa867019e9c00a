"""Modified Patankar deferred correction, with dense output of the scheme's order."""

import functools
import math
import numbers
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from mprk_jax.core.types import Known, Scalar, State
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.schemes.dense import AbstractCurve, NegativeWeights, Update, check_rule
from mprk_jax.schemes.forcing import with_forcing_error
from mprk_jax.systems.flow import Flow
from mprk_jax.systems.patankar import Patankar

AtNodes = Float[Array, "nodes rates"]


class MPDeC(AbstractScheme):
    """Order 2 to 10, by `order` sweeps over a set of nodes (Öffner and Torlo 2020).

    The dense output runs the same sweeps for theta, as one more node that feeds no rates.
    It has order `min(order, subintervals + 2)`.

    Args:
        order: the number of sweeps. They are a loop, so a high order compiles no slower.
        nodes: `"lobatto"` or `"equispaced"`.
        subintervals: one less than the number of nodes. The default is the fewest that
            give the steps and the dense output the full order.
        negative_weights: `"net"` keeps the order when a species starts at zero.
            `"termwise"` is the rule of the literature, which falls to order 2 there.
    """

    order: int = eqx.field(static=True)
    nodes: Literal["lobatto", "equispaced"] = eqx.field(static=True)
    subintervals: int = eqx.field(static=True)
    negative_weights: NegativeWeights = eqx.field(static=True)

    def __init__(
        self,
        order: int,
        nodes: Literal["lobatto", "equispaced"] = "lobatto",
        subintervals: int | None = None,
        negative_weights: NegativeWeights = "net",
    ) -> None:
        if not isinstance(order, numbers.Integral) or not 2 <= order <= 10:
            raise ValueError(f"MPDeC needs a whole `order` from 2 to 10, but it is {order}.")
        if nodes not in ("lobatto", "equispaced"):
            raise ValueError(f'`nodes` must be "lobatto" or "equispaced", but is {nodes!r}.')
        check_rule(negative_weights)
        if nodes == "lobatto":
            fewest = math.ceil(order / 2)
            default = max(fewest, order - 2)
        else:  # An even number of equal subintervals gains an order.
            fewest, default = order - 1 - (order % 2 == 0 and order > 2), order - 1
        count = default if subintervals is None else subintervals
        if not isinstance(count, numbers.Integral) or not fewest <= count <= 12:
            raise ValueError(
                f"MPDeC of order {order} on {nodes} nodes needs `subintervals` from "
                f"{fewest} to 12, but it is {subintervals}."
            )
        self.order, self.nodes, self.subintervals = int(order), nodes, int(count)
        self.negative_weights = negative_weights

    @property
    def times(self) -> Float[np.ndarray, " nodes"]:
        """The nodes, from 0 to 1."""
        if self.nodes == "equispaced":
            return np.linspace(0, 1, self.subintervals + 1)
        inner = legendre.Legendre.basis(self.subintervals).deriv().roots().real
        return np.r_[0, (1 + inner) / 2, 1]

    def weights(self, theta: Known) -> Known:
        """The integral of each node's Lagrange polynomial from 0 to `theta`.

        Gauss quadrature of the product form avoids the cancellation of monomials.
        """
        times = self.times
        points, weights = legendre.leggauss(len(times) // 2 + 1)
        others = np.array([np.delete(times, r) for r in range(len(times))])
        constants = ((1 + points) / 2, weights / 2, others, times[:, None] - others)
        points, weights, others, gaps = (c.astype(theta.dtype) for c in constants)
        lagrange = ((theta * points[:, None, None] - others[None]) / gaps[None]).prod(axis=2)
        return theta * (weights[:, None] * lagrange).sum(axis=0)

    def correct(
        self, patankar: Patankar, y: State, amounts: AtNodes, weights: Array, previous: State
    ) -> State:
        """One node's next value, from `dt` times the rates at all nodes."""
        terms = weights[:, None] * amounts
        net = terms.sum(axis=0) if self.negative_weights == "net" else jnp.unstack(terms)
        return patankar(y, net, previous, signed=self.subintervals > 1)

    def advance(self, flow: Flow, t: Scalar, y: State, dt: Scalar) -> Update:
        later = self.times[1:]
        times = t + dt * later.astype(dt.dtype)
        weights = np.array([self.weights(time) for time in later], dt.dtype)
        first = flow.rates(t, y)

        def sweep(carry: tuple[Array, State], _: None) -> tuple[tuple[Array, State], AtNodes]:
            values, _before = carry
            rates = jax.lax.map(lambda node: flow.rates(*node), (times, values))
            amounts = dt * jnp.concatenate([first[None], rates])
            correct = functools.partial(self.correct, flow.patankar, y, amounts)
            return (
                jax.lax.map(lambda node: correct(*node), (weights, values)),
                values[-1],
            ), amounts

        start = jnp.tile(y, (len(later), 1))
        (values, before), amounts = jax.lax.scan(sweep, (start, y), length=self.order)
        update = Update(values[-1], values[-1] - before, Sweeps(self, flow.patankar, y, amounts))
        return with_forcing_error(update, flow, t, dt, self.subintervals + 1)


class Sweeps(AbstractCurve):
    """The bootstrap as a loop: each sweep's curve is the denominator of the next."""

    scheme: MPDeC = eqx.field(static=True)
    patankar: Patankar
    start: State
    amounts: Float[Array, "sweeps nodes rates"]

    def __call__(self, theta: Scalar) -> State:
        weights = self.scheme.weights(theta)

        def sweep(lower: State, amounts: AtNodes) -> tuple[State, None]:
            return self.scheme.correct(
                self.patankar, self.start, amounts, jnp.asarray(weights), lower
            ), None

        return jax.lax.scan(sweep, self.start, self.amounts)[0]
