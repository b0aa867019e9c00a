"""A step whose derivatives are right where species are empty."""

import functools

import jax
import jax.numpy as jnp

from mprk_jax.core.arrays import snap
from mprk_jax.core.compiled import compiled
from mprk_jax.core.types import PyTree, Rates, Scalar, Species, State
from mprk_jax.derivatives.calls import differentiable
from mprk_jax.derivatives.empty import advance_with_empty, unperturbed
from mprk_jax.derivatives.tangents import with_tangent
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.schemes.dense import Update
from mprk_jax.systems.flow import Equations, Flow
from mprk_jax.systems.patankar import Patankar

SLIGHT = 1e-6
"""A change of less than this part of the largest species does not change a derivative."""


class _OpenFlow(Flow):
    """The rates of an empty species change with it, though they see the floor."""

    slight: Scalar

    def lift(self, y: State) -> Species:
        graph, floor, y = self.patankar.graph, self.patankar.floor, self.patankar.graph.species(y)
        return graph.except_free(jnp.where(y < -self.slight, floor, snap(y <= floor, floor, y)), y)


class _Prediction(Patankar):
    """A slight correction has the derivative of the prediction. With no `slight`, each one is."""

    slight: Scalar | None

    def correct(self, y: State, amounts: Rates, prediction: State) -> State:
        plain = Patankar(self.floor, self.graph, self.signed, adaptive=self.adaptive)
        if self.slight is None:
            plain, *inputs = jax.lax.stop_gradient((plain, y, amounts, prediction))
            return with_tangent(plain.correct(*inputs), prediction)
        corrected = plain.correct(y, amounts, prediction)
        same = abs(self.graph.species(corrected - prediction)).max() <= self.slight
        return jnp.where(same, with_tangent(corrected, prediction), corrected)


@compiled
def smooth_advance(
    scheme: AbstractScheme,
    memory: PyTree,
    flow: Flow,
    t: Scalar,
    y: State,
    dt: Scalar,
    controlled: bool = False,
) -> tuple[Update, PyTree]:
    """`scheme.advance_with`, fit to be differentiated. A `controlled` step has a small error."""
    if not scheme.corrects_a_prediction:
        return advance_with_empty(scheme, memory, flow, t, y, dt)
    old = flow.patankar
    slight = SLIGHT * jax.lax.stop_gradient(abs(old.graph.species(y)).max())
    parts = old.floor, old.graph, old.signed, None if controlled else slight
    patankar = _Prediction(*parts, adaptive=old.adaptive)
    opened = _OpenFlow(flow.law, patankar, flow.clock, slight + old.trace, rtol=flow.rtol)
    return scheme.advance_with(memory, opened, t, y, dt)


def advance(
    scheme: AbstractScheme, equations: Equations, t: Scalar, y: State, dt: Scalar
) -> Update:
    """One step, under any transformation."""

    def run(smooth: bool, inputs: tuple[Equations, Scalar, State, Scalar]) -> Update:
        equations, t, y, dt = inputs
        if smooth or scheme.corrects_a_prediction:
            return smooth_advance(scheme, None, equations.flow(y), t, y, dt)[0]
        return unperturbed(scheme, scheme.advance(equations.flow(y), t, y, dt))

    plain, smooth = (functools.partial(run, smooth) for smooth in (False, True))
    return differentiable(plain, (equations, t, y, dt), smooth)
