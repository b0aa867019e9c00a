"""A Rosenbrock prediction, made positive and conservative."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.arrays import if_needed, weighted_sum, zeros_like
from mprk_jax.core.types import Flag, Rates, Scalar, Species, State
from mprk_jax.schemes import rodas
from mprk_jax.schemes.correction import AbstractPredictor, Prediction, curve_through, moved_by
from mprk_jax.schemes.refinement import refined
from mprk_jax.systems.flow import Flow
from mprk_jax.systems.jacobian import Linearisation, linearise
from mprk_jax.systems.patankar import Patankar


class MPRosenbrock(AbstractPredictor):
    """Order 4, also on stiff nonlinear problems: the scheme for chemistry.

    Hairer and Wanner's RODAS predicts the step, which is corrected where it is not positive.
    At a tight tolerance the predictor is Steinebach's Rodas5P, of order 5. Every linear invariant
    of a network is kept, at any step size.

    If the prediction is singular or not finite, the step is of first order. Then, and if the step
    is too long for a growing mode, its error is infinite, so an adaptive solve rejects it.
    """

    order = 4
    linearises = True

    def predict(
        self, flow: Flow, t: Scalar, y: State, dt: Scalar, r0: Rates, degree: int = 3
    ) -> Prediction:
        """The dense output has at least that `degree`."""
        patankar, graph = flow.patankar, flow.patankar.graph
        start, method = graph.species(y), rodas.method_for(flow.rtol, degree)
        linear = linearise(flow, t, start, r0, h := method.gamma * dt)
        r, k = _stages(method, flow, linear, t, start, dt, r0)

        def moved(weights: Sequence[float]) -> Rates:
            return dt * (weighted_sum(weights, r) + linear.change(weighted_sum(weights, k)))

        def amounts() -> tuple[Rates, ...]:
            return tuple(map(moved, method.amounts))

        points = tuple(moved_by(patankar, start, weighted_sum(b, k)) for b in method.points)
        refine = functools.partial(refined, patankar, linear, h, start)
        curve = curve_through(patankar, y, points, amounts, dt * r0, linear.regular, refine)
        outgrown = _outgrown(patankar, linear.factors.pivots, start, k[0], points[-1])
        error = jnp.where(outgrown, jnp.inf, weighted_sum(method.error, k))
        if graph.has_tally(y):
            error = jnp.concatenate([error, moved(method.error_amount)])
        return Prediction(curve, error, dt * r0)


def _stages(
    method: rodas.Method,
    flow: Flow,
    linear: Linearisation,
    t: Scalar,
    y: Species,
    dt: Scalar,
    r0: Rates,
) -> tuple[list[Rates], list[Species]]:
    """The rates and the increment of each stage."""
    h, drift = method.gamma * dt, None if flow.law.autonomous else flow.drift(t, y, dt, r0)
    rows = jax.tree.map(lambda x: x if x.dtype == bool else x.astype(y.dtype), method.later)

    def stage(
        earlier: list[Species], row: Sequence[Sequence[Array]]
    ) -> tuple[list[Species], tuple[Rates, Species]]:
        """`earlier` holds the increments so far, after zeros."""
        a, c, time, tau, is_there = method.choose(*row)

        def taken() -> tuple[Rates, Species]:
            r = flow.rates(t + time * dt, y + weighted_sum(a, earlier))
            r = r if drift is None else r + tau * drift
            return r, linear.factors.solve(h * flow.net(r) + weighted_sum(c, earlier))

        r, k = if_needed(is_there, taken, zeros_like((r0, y))) if len(row) > 1 else taken()
        return [*earlier[1:], k], (r, k)

    r1 = r0 if drift is None else r0 + method.gamma * drift
    k1 = linear.factors.solve(h * flow.net(r1))
    r, k = jax.lax.scan(stage, [*[jnp.zeros_like(y)] * (len(method.error) - 2), k1], rows)[1]
    return [r1, *jnp.unstack(r)], [k1, *jnp.unstack(k)]


def _outgrown(
    patankar: Patankar, pivots: Species, y: Species, first: Species, end: Species
) -> Flag:
    """Whether the step is too long for a growing mode, which it would damp.

    Such a mode turns a pivot negative. So may a stable loop of feedback, but it turns two.
    Just short of that lies the pole of the method, where a species leaps far above its true growth.
    """
    counts = (abs(y) > patankar.floor) | (abs(first) > patankar.trace)
    turned, leaps = counts & (pivots < 0), (abs(pivots) < 0.25) & (abs(end) > 1e3 * abs(y))
    odd, sinks = jnp.logical_xor.reduce(turned), patankar.graph.except_free(end, abs(end)) < 0
    return odd | jnp.any((turned & sinks) | (counts & leaps))
