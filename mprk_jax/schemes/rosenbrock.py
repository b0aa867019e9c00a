"""A Rosenbrock prediction, made positive and conservative by a Patankar solve."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.arrays import weighted_sum
from mprk_jax.core.types import Flag, Rates, Scalar, Species, State
from mprk_jax.schemes import rodas
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.schemes.correction import correct, predict
from mprk_jax.schemes.dense import Update
from mprk_jax.schemes.forcing import add_size
from mprk_jax.systems.flow import Flow
from mprk_jax.systems.jacobian import Linearisation, linearise
from mprk_jax.systems.patankar import Patankar


class MPRosenbrock(AbstractScheme):
    """Order 4, also on stiff nonlinear problems: the scheme for chemistry.

    Hairer and Wanner's RODAS predicts the step, and one Patankar solve corrects it where it is
    not positive. Where it is, every linear invariant is kept.

    If the prediction is singular or not finite, the step is that of `MPE`. Then, and if the step
    is too long for a growing mode, its error is infinite, so an adaptive solve rejects it.
    """

    order = 4
    keeps_invariants = True
    corrects_a_prediction = True

    def advance(self, flow: Flow, t: Scalar, y: State, dt: Scalar) -> Update:
        patankar, graph, r0 = flow.patankar, flow.patankar.graph, flow.rates(t, y)
        start = graph.species(y)
        linear = linearise(flow, t, start, r0, rodas.GAMMA * dt)
        r, k = _stages(flow, linear, t, start, dt, r0)

        def moved(weights: Sequence[float]) -> Rates:
            return dt * (weighted_sum(weights, r) + linear.change(weighted_sum(weights, k)))

        points = tuple(predict(patankar, start, weighted_sum(b, k)) for b in rodas.POINTS)
        y_next, curve = correct(
            patankar, y, points, lambda: tuple(map(moved, rodas.AMOUNTS)), dt * r0, linear.regular
        )
        valid = curve.trusted & ~_outgrown(patankar, linear.factors.pivots, start, k[0], points[-1])
        error = jnp.where(valid, add_size(k[-1], graph.species(y_next) - points[-1]), jnp.inf)
        if graph.has_tally(y):
            error = jnp.concatenate([error, moved(rodas.ERROR_AMOUNT)])
        return Update(y_next, error, curve)


def _stages(
    flow: Flow, linear: Linearisation, t: Scalar, y: Species, dt: Scalar, r0: Rates
) -> tuple[list[Rates], list[Species]]:
    """The rates and the increment of each stage."""
    h, drift = rodas.GAMMA * dt, None if flow.law.autonomous else flow.drift(t, y, dt, r0)

    def stage(
        earlier: tuple[Species, ...], row: Sequence[Array]
    ) -> tuple[tuple[Species, ...], tuple[Rates, Species]]:
        """`earlier` holds the increments so far, from the latest."""
        a, c, time, tau = row
        r = flow.rates(t + time * dt, y + weighted_sum(a, earlier))
        r = r if drift is None else r + tau * drift
        k = linear.factors.solve(h * flow.net(r) + weighted_sum(c, earlier))
        return (k, *earlier[:-1]), (r, k)

    r1 = r0 if drift is None else r0 + rodas.FIRST_TAU * drift
    k1 = linear.factors.solve(h * flow.net(r1))
    rows: Sequence[Array] = jax.tree.map(lambda x: x.astype(y.dtype), rodas.LATER_STAGES)
    first: tuple[Species, ...] = k1, *[jnp.zeros_like(y)] * 4
    r, k = jax.lax.scan(stage, first, rows)[1]
    return [r1, *jnp.unstack(r)], [k1, *jnp.unstack(k)]


def _outgrown(
    patankar: Patankar, pivots: Species, y: Species, first: Species, end: Species
) -> Flag:
    """Whether the step is too long for a growing mode, which it would damp.

    Such a mode turns a pivot negative. So may a stable loop of feedback, but it turns two.
    """
    turned = (pivots < 0) & ((abs(y) > patankar.floor) | (abs(first) > patankar.trace))
    odd = jnp.logical_xor.reduce(turned)
    return odd | jnp.any(turned & (patankar.graph.except_free(end, abs(end)) < 0))
