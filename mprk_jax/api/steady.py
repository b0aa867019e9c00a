"""`steady_state`: the rest that a start runs into."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from mprk_jax.api import options
from mprk_jax.api.failures import announce
from mprk_jax.api.solution import AbstractResult
from mprk_jax.core.inputs import as_floats, is_state, require
from mprk_jax.derivatives.results import at_rest
from mprk_jax.derivatives.solve import integrate
from mprk_jax.integrate.adaptive import Adaptive
from mprk_jax.integrate.ivp import IVP
from mprk_jax.integrate.rest import Rest
from mprk_jax.integrate.status import Outcome, Status, never_throw
from mprk_jax.integrate.stepper import Integration
from mprk_jax.schemes.rosenbrock import MPRosenbrock
from mprk_jax.systems.base import AbstractSystem, Labels, check_system
from mprk_jax.systems.flow import Equations
from mprk_jax.systems.names import species_index

MAX_STEPS = 10_000


class SteadyState(AbstractResult):
    """The state `y`, which is NaN if there is no rest. `result[name]` is one species."""

    y: Float[Array, "*batch n"]
    species: tuple[str, ...] | None = eqx.field(static=True)
    _outcome: Outcome = eqx.field(repr=False)

    def __getitem__(self, name: str) -> Float[Array, "*batch"]:
        return self.y[..., species_index(self.species, name, "steady_state[...]", KeyError)]


def steady_state(
    system: AbstractSystem,
    y0: Any,
    args: Any = None,
    *,
    t: ArrayLike = 0,
    rtol: ArrayLike | None = None,
    atol: Any = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> SteadyState:
    """The state of rest that `y0` runs into, with the rates as they are at time `t`.

    It follows the solution until every slope is lost in rounding, so it keeps the conserved
    totals and finds no other root. `jit`, `vmap`, `jvp` and `grad` work on it.

    Args:
        system: as for `solve`.
        y0: the start.
        args: any pytree, passed to the system's functions.
        t: the time that those functions are given.
        rtol: as for `solve`, for the way to the rest.
        atol: likewise. A species that falls below it counts as gone.
        max_steps: the most steps, by default 10,000.
        throw: whether a failure raises, or only sets `status`.
    """
    check_system(system)
    y0 = system.as_state("y0", y0)
    throw = throw and not never_throw.value
    if throw:
        require("y0", y0, functools.partial(is_state, free=system.free), "finite and non-negative")
    controller = options.as_controller(
        MPRosenbrock(), y0, rtol, options.as_atol(atol, system), None, None, None
    )
    max_steps = options.as_max_steps(
        MAX_STEPS if max_steps is None else max_steps, controller, y0, 0
    )
    equations = system.bind(y0, args, as_floats("t", t, y0.dtype, 0))
    result = _steady_state(equations, system.labels, y0, controller, max_steps)
    return announce(result._outcome, result) if throw else result


@eqx.filter_jit
def _steady_state(
    equations: Equations,
    labels: Labels,
    y0: Float[Array, "*shape"],
    controller: Adaptive,
    max_steps: int,
) -> SteadyState:
    shape, y0 = y0.shape, y0.ravel()
    horizon, least = (1e100, 1e-40) if y0.dtype == jnp.float64 else (1e30, 1e-13)
    ts = jnp.array([0, horizon], y0.dtype)
    atol = controller.tolerances.atol
    gone = least * abs(y0).max() if atol is None else atol
    rest = Rest(jax.lax.stop_gradient(jnp.broadcast_to(gone, y0.shape)))
    ivp = IVP(MPRosenbrock(), equations, y0, ts[0], ts, None, None, rest, False)
    given = options.check_values(labels.free, y0, ts, controller, None, None)
    answer, report = integrate(Integration(ivp, controller, ts, given, max_steps, False))

    status, time, entry = report.outcome
    restless = (status == Status.MAX_STEPS) | (status == Status.STEP_TOO_SMALL) | (time >= horizon)
    restless |= (status == Status.NOT_FINITE) & (time > 0)
    status = jnp.where(restless, jnp.int32(Status.NO_STEADY_STATE), status)
    status = jnp.where(report.overdrawn.any(), jnp.int32(Status.OVERDRAWN), status)
    entry = jnp.where(report.overdrawn.any(), jnp.argmax(report.overdrawn).astype(jnp.int32), entry)
    entry = jnp.where(
        status == Status.BAD_Y0, jnp.argmin(is_state(y0, labels.free)).astype(jnp.int32), entry
    )
    y = at_rest(equations, answer.y, status == Status.SUCCESS)
    return SteadyState(y.reshape(shape), labels.species, Outcome(status, time, entry))
