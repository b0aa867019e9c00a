"""An explicit prediction, made positive and conservative."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.arrays import weighted_sum
from mprk_jax.core.types import Rates, Scalar, Species, State
from mprk_jax.schemes import tsitouras
from mprk_jax.schemes.correction import AbstractPredictor, Prediction, curve_through, moved_by
from mprk_jax.systems.flow import Flow


class MPExplicit(AbstractPredictor):
    """Order 5, with a dense output of order 4: the scheme for what is not stiff.

    Tsitouras' explicit pair predicts the step, which is corrected where it is not positive. Every
    linear invariant of a network is kept, at any step size. It needs no Jacobian. On a stiff
    problem it stays positive, but an adaptive solve takes very many steps.
    """

    order = 5

    def predict(self, flow: Flow, t: Scalar, y: State, dt: Scalar, r0: Rates) -> Prediction:
        patankar, start = flow.patankar, flow.patankar.graph.species(y)
        r, k = _stages(flow, t, start, dt, r0)

        def moved(weights: Sequence[float]) -> Rates:
            return dt * weighted_sum(weights, r)

        points = tuple(moved_by(patankar, start, weighted_sum(b, k)) for b in tsitouras.POINTS)
        curve = curve_through(
            patankar, y, points, lambda: tuple(map(moved, tsitouras.POINTS)), dt * r[0]
        )
        error = patankar.graph.state(y, weighted_sum(tsitouras.ERROR, k), moved(tsitouras.ERROR))
        return Prediction(curve, error, dt * r[0])


def _stages(
    flow: Flow, t: Scalar, y: Species, dt: Scalar, r1: Rates
) -> tuple[list[Rates], list[Species]]:
    """The rates and the increment of each stage."""

    def stage(
        earlier: list[Species], row: tuple[Sequence[Array], Scalar]
    ) -> tuple[list[Species], tuple[Rates, Species]]:
        a, time = row
        r = flow.rates(t + time * dt, y + weighted_sum(a, earlier))
        k = dt * flow.net(r)
        return [*earlier[1:], k], (r, k)

    k1, rows = dt * flow.net(r1), jax.tree.map(lambda x: x.astype(y.dtype), tsitouras.LATER_STAGES)
    r, k = jax.lax.scan(stage, [*[jnp.zeros_like(y)] * 5, k1], rows)[1]
    return [r1, *jnp.unstack(r)], [k1, *jnp.unstack(k)]
