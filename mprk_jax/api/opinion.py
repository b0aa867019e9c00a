"""A second solve, for when the error estimate of a classical scheme may have been blind."""

import dataclasses

import jax
import jax.numpy as jnp

from mprk_jax.core.arrays import if_needed
from mprk_jax.core.types import Integer
from mprk_jax.derivatives.solve import integrate
from mprk_jax.integrate.adaptive import Adaptive
from mprk_jax.integrate.checks import needs_second_opinion
from mprk_jax.integrate.march import Answer, Report
from mprk_jax.integrate.stepper import Integration
from mprk_jax.integrate.tolerances import Tolerances
from mprk_jax.schemes.rosenbrock import MPRosenbrock
from mprk_jax.systems.jacobian import jacobian_plan
from mprk_jax.systems.laws import pattern_of

TRUSTED = 80
"""How many times its tolerance a species may be off."""

OF_PEAK = 1e-2
"""Below this part of its peak, a species is compared on that scale."""

PARTIALS_PER_RATE, FREE_PARTIALS = 50, 100_000
"""A Jacobian is cheap up to so many entries for each rate, and so many more."""

FINER = 30
"""Where a Jacobian would cost too much, the second solve has an `rtol` this much smaller."""


def _has_cheap_jacobian(job: Integration) -> bool:
    graph, structure = job.ivp.equations.graph, job.ivp.equations.law.structure
    try:
        if len(pattern_of(structure)[0]) > PARTIALS_PER_RATE * graph.rates + FREE_PARTIALS:
            return False
        jacobian_plan(graph, structure)
    except ValueError:
        return False
    return True


def second_opinion(job: Integration, answer: Answer, report: Report) -> Integer | None:
    """The species that is furthest off, if any is too far, or else -1."""
    if not needs_second_opinion(job):
        return None
    job, ys = jax.lax.stop_gradient((job, answer.ys))
    controller, ivp = job.controller, dataclasses.replace(job.ivp, tally=False)
    assert isinstance(controller, Adaptive)
    rtol, atol = controller.tolerances.rtol, controller.tolerances.atol
    if _has_cheap_jacobian(job):
        other = dataclasses.replace(job, ivp=dataclasses.replace(ivp, scheme=MPRosenbrock()))
    else:
        finer = Adaptive(Tolerances(rtol / FINER, atol), controller.max_dt)
        other = dataclasses.replace(job, ivp=ivp, controller=finer)

    def compare() -> Integer:
        truth = integrate(dataclasses.replace(other, dense=False))[0].ys
        peak = jnp.nanmax(abs(truth), axis=0, keepdims=True)
        least = jnp.finfo(ys.dtype).eps ** 2 * peak.max() if atol is None else atol.reshape(1, -1)
        allowed = rtol * jnp.maximum(abs(truth), OF_PEAK * peak) + least
        off = jnp.nan_to_num(abs(ys - truth) / allowed).max(axis=0)
        return jnp.where(off.max() > TRUSTED, jnp.argmax(off).astype(jnp.int32), -1)

    return if_needed(report.stiff & report.outcome.success, compare, jnp.int32(-1))
