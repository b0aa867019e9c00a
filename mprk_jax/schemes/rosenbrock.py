"""A Rosenbrock prediction, made positive and conservative."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.arrays import weighted_sum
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
    Every linear invariant of a network is kept, at any step size.

    If the prediction is singular or not finite, the step is of first order. Then, and if the step
    is too long for a growing mode, its error is infinite, so an adaptive solve rejects it.
    """

    order = 4
    linearises = True

    def predict(
        self, flow: Flow, t: Scalar, y: State, dt: Scalar, quartic: bool = False
    ) -> Prediction:
        """The dense output is a cubic, which can be written as a `quartic` too."""
        patankar, graph, r0 = flow.patankar, flow.patankar.graph, flow.rates(t, y)
        start, dense = graph.species(y), rodas.QUARTIC if quartic else rodas.CUBIC
        linear = linearise(flow, t, start, r0, rodas.GAMMA * dt)
        r, k = _stages(flow, linear, t, start, dt, r0)

        def moved(weights: Sequence[float]) -> Rates:
            return dt * (weighted_sum(weights, r) + linear.change(weighted_sum(weights, k)))

        def amounts() -> tuple[Rates, ...]:
            return tuple(moved(rodas.amounts_of(b)) for b in dense)

        points = tuple(moved_by(patankar, start, weighted_sum(b, k)) for b in dense.tolist())
        refine = functools.partial(refined, patankar, linear, rodas.GAMMA * dt, start)
        curve = curve_through(patankar, y, points, amounts, dt * r0, linear.regular, refine)
        outgrown = _outgrown(patankar, linear.factors.pivots, start, k[0], points[-1])
        error = jnp.where(outgrown, jnp.inf, k[-1])
        if graph.has_tally(y):
            error = jnp.concatenate([error, moved(rodas.ERROR_AMOUNT)])
        return Prediction(curve, error, dt * r0)


def _stages(
    flow: Flow, linear: Linearisation, t: Scalar, y: Species, dt: Scalar, r0: Rates
) -> tuple[list[Rates], list[Species]]:
    """The rates and the increment of each stage."""
    h, drift = rodas.GAMMA * dt, None if flow.law.autonomous else flow.drift(t, y, dt, r0)

    def stage(
        earlier: list[Species], row: Sequence[Array]
    ) -> tuple[list[Species], tuple[Rates, Species]]:
        """`earlier` holds the increments so far, from the latest."""
        a, c, time, tau = row
        r = flow.rates(t + time * dt, y + weighted_sum(a, earlier))
        r = r if drift is None else r + tau * drift
        k = linear.factors.solve(h * flow.net(r) + weighted_sum(c, earlier))
        return [k, *earlier[:-1]], (r, k)

    r1 = r0 if drift is None else r0 + rodas.FIRST_TAU * drift
    k1 = linear.factors.solve(h * flow.net(r1))
    rows: Sequence[Array] = jax.tree.map(lambda x: x.astype(y.dtype), rodas.LATER_STAGES)
    r, k = jax.lax.scan(stage, [k1, *[jnp.zeros_like(y)] * 4], rows)[1]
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
