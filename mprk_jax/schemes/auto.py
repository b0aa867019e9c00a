"""The explicit or the Rosenbrock prediction, whichever suits each step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mprk_jax.core.types import Flag, Integer, Rates, Scalar, Species, State
from mprk_jax.schemes import tsitouras
from mprk_jax.schemes.correction import AbstractPredictor, Prediction
from mprk_jax.schemes.dense import Update
from mprk_jax.schemes.mpexplicit import MPExplicit
from mprk_jax.schemes.rosenbrock import MPRosenbrock
from mprk_jax.systems.flow import Flow

STRAINED = 2 / 3 * tsitouras.STABLE
"""The explicit scheme is left once the step times the fastest rate is above this. Nearer the edge
of stability, the error of a fast species is far above its estimate."""

RELAXED = STRAINED / 3
"""And taken up again below this. The gap keeps changes rare, as lanes that differ pay for both."""

STIR = 1e-8
"""So much of every direction is added in each step, so that a mode that turns fast is found."""


class Stiffness(NamedTuple):
    direction: Species
    """That of the fastest mode, by one step of the power method in each step of the solve."""
    is_stiff: Flag
    stiff_steps: Integer


class Auto(AbstractPredictor):
    """`MPExplicit` while its steps would be stable, and `MPRosenbrock` while they would not.

    Each member of a batch decides for itself, and `Solution.steps_by_scheme` counts both kinds.
    The test looks at the Jacobian and not at the solution. So it also sees a fast mode that is at
    rest, which would make a derivative grow without bound. A lone `step` is that of `MPRosenbrock`.
    """

    order = 4
    linearises = True

    def predict(self, flow: Flow, t: Scalar, y: State, dt: Scalar, r0: Rates) -> Prediction:
        return MPRosenbrock().predict(flow, t, y, dt, r0, degree=4)

    def first_memory(self, flow: Flow, t: Scalar, y: State) -> Stiffness:
        irregular = _irregular(flow.patankar.graph.species(y))
        return Stiffness(irregular, jnp.zeros((), bool), jnp.int32(0))

    def advance_with(
        self, memory: Stiffness | None, flow: Flow, t: Scalar, y: State, dt: Scalar
    ) -> tuple[Update, Stiffness | None]:
        if memory is None:
            return self.advance(flow, t, y, dt), None
        rate, direction = _fastest(*jax.lax.stop_gradient((flow, t, y, memory.direction)))
        is_stiff = ~(dt * rate <= jnp.where(memory.is_stiff, RELAXED, STRAINED))
        start = flow, t, y, dt, flow.rates(t, y)
        prediction = jax.lax.cond(is_stiff, self.predict, MPExplicit().predict, *start)
        steps = memory.stiff_steps + (is_stiff & (dt > 0)).astype(jnp.int32)
        return prediction.corrected(), Stiffness(direction, is_stiff, steps)

    def count_steps(self, memory: Stiffness, accepted: Integer) -> dict[str, Integer]:
        return {"MPExplicit": accepted - memory.stiff_steps, "MPRosenbrock": memory.stiff_steps}


def _irregular(like: Species) -> Species:
    return jnp.asarray(np.cos(np.arange(len(like)) ** 2), like.dtype)


def _fastest(flow: Flow, t: Scalar, y: State, direction: Species) -> tuple[Scalar, Species]:
    """An estimate of the Jacobian's spectral radius, and the direction for the next one."""

    def slope(y: Species) -> Species:
        return flow.net(flow.law(flow.time(t), y))

    image = jax.jvp(slope, (flow.lift(y),), (direction,))[1]
    rate, irregular = abs(image).max(), _irregular(direction)
    usable = (rate > 0) & (rate < jnp.inf)
    return rate, jnp.where(usable, image * (1 / rate) + STIR * irregular, irregular)
