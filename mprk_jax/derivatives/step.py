"""A step whose derivatives are right where species are empty."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from mprk_jax.core.tracing import select, snap
from mprk_jax.core.vector import Scalar, Vec
from mprk_jax.derivatives.calls import differentiable
from mprk_jax.derivatives.empty import advance_with_empty, plain_advance
from mprk_jax.derivatives.tangents import with_tangent
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.schemes.dense import Update
from mprk_jax.schemes.rosenbrock import MPRosenbrock
from mprk_jax.systems.flow import Equations, Flow
from mprk_jax.systems.patankar import Patankar

SLIGHT = 1e-6
"""A change of less than this part of the largest species does not change a derivative."""


class _OpenFlow(Flow):
    """The rates of an empty species change with it, though they see the floor."""

    slight: Scalar

    def lift(self, y: Vec) -> Vec:
        floor = self.patankar.floor
        lifted = y.map(lambda y: jnp.where(y < -self.slight, floor, snap(y <= floor, floor, y)))
        return self.patankar.graph.except_free(lifted, y)


class _Prediction(Patankar):
    """A slight correction has the derivative of the prediction. With no `slight`, each one is."""

    slight: Scalar | None

    def correct(self, y: Vec, amounts: Vec, prediction: Vec) -> Vec:
        inputs = self, y, amounts, prediction
        corrected = Patankar.correct(
            *(jax.lax.stop_gradient(inputs) if self.slight is None else inputs)
        )
        predicted = with_tangent(corrected, prediction)
        if self.slight is None:
            return predicted
        same = (corrected - prediction).map(abs).max() <= self.slight
        return select(same, predicted, corrected)


def smooth_advance(
    scheme: AbstractScheme, flow: Flow, t: Scalar, y: Vec, dt: Scalar, controlled: bool = False
) -> Update:
    """`scheme.advance`, fit to be differentiated. The error of a `controlled` step is small."""
    if not isinstance(scheme, MPRosenbrock):
        return advance_with_empty(scheme, flow, t, y, dt)
    old, slight = flow.patankar, SLIGHT * jax.lax.stop_gradient(y.map(abs).max())
    patankar = _Prediction(old.floor, old.graph, old.signed, None if controlled else slight)
    return scheme.advance(_OpenFlow(flow.law, patankar, flow.clock, slight + old.trace), t, y, dt)


jitted_advance = eqx.filter_jit(smooth_advance)
"""JAX transforms a jitted function once, however many loops lie around it."""


def advance(scheme: AbstractScheme, equations: Equations, t: Scalar, y: Vec, dt: Scalar) -> Update:
    """One step, under any transformation."""

    def run(method: Callable[..., Update], inputs: tuple[Equations, Scalar, Vec, Scalar]) -> Update:
        equations, t, y, dt = inputs
        return method(scheme, equations.flow(y), t, y, dt)

    plain = smooth_advance if isinstance(scheme, MPRosenbrock) else plain_advance
    return differentiable(
        functools.partial(run, plain), (equations, t, y, dt), functools.partial(run, smooth_advance)
    )
