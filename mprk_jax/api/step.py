"""One step of a scheme, and its dense output."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mprk_jax.api.failures import warn_of_invariants
from mprk_jax.core.arrays import is_concrete, snap
from mprk_jax.core.compiled import compiled, jittable
from mprk_jax.core.inputs import as_floats, is_amount, is_state, require
from mprk_jax.core.types import Known, PyTree, Scalar
from mprk_jax.derivatives.calls import differentiable
from mprk_jax.derivatives.step import advance
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.schemes.dense import AbstractCurve
from mprk_jax.systems.base import AbstractSystem, check_system
from mprk_jax.systems.flow import Equations
from mprk_jax.systems.trees import Layout

Shaped = Float[Array, "*shape"]


class Step(eqx.Module):
    """One step: its result `y`, its `error` estimate (or `None`), and `dense(theta)`."""

    y: Shaped
    error: Shaped | None
    _curve: AbstractCurve = eqx.field(repr=False)
    _layout: Layout | None = eqx.field(static=True, repr=False, default=None)

    @jittable
    def dense(self, theta: ArrayLike) -> PyTree:
        """The solution at `t + theta * dt`, for a number or an array in [0, 1].

        It calls none of the system's functions. A `theta` outside the step is an error,
        or gives NaN under `jit`. For a step from `vmap`, the members come first.
        """
        theta = as_floats("theta", theta, jax.tree.leaves(self.y)[0].dtype)
        require("theta", theta, _in_step, "between 0 and 1")
        return _dense(self, theta)


def _in_step(theta: Known) -> Known:
    return (theta >= -0.001) & (theta <= 1.001)  # The margin is room for a finite difference.


def _at(inputs: tuple[AbstractCurve, Shaped, Scalar]) -> Shaped:
    curve, end, theta = inputs
    exact = jnp.where(theta == 0, curve.start, end.ravel())
    value = snap((theta == 0) | (theta == 1), exact, curve(theta))
    return jnp.where(_in_step(theta), value, jnp.nan).reshape(end.shape)


@compiled
def _dense(step: Step, theta: Float[Array, "*theta"]) -> PyTree:
    if step._curve.start.ndim > 1:
        return jax.vmap(_dense, (0, None))(step, theta)
    if (layout := step._layout) is not None:
        flat = Step(layout.flatten("y", step.y, theta.dtype), None, step._curve)
        return layout.unflatten(_dense(flat, theta))

    def at(theta: Scalar) -> Shaped:
        return differentiable(_at, (step._curve, step.y, theta))

    shape = *theta.shape, *step.y.shape
    if theta.size == 0:
        return jnp.zeros(shape, theta.dtype)
    return jax.vmap(at)(theta.ravel()).reshape(shape) if theta.ndim else at(theta)


def take_step(
    scheme: AbstractScheme,
    system: AbstractSystem,
    t: ArrayLike,
    y: PyTree,
    dt: ArrayLike,
    args: PyTree,
) -> Step:
    check_system(system)
    system, y, layout = system.on_arrays("y", y)
    t, dt = as_floats("t", t, y.dtype, 0), as_floats("dt", dt, y.dtype, 0)
    require("y", y, functools.partial(is_state, free=system.free), "finite and non-negative")
    require("dt", dt, is_amount, "finite and non-negative")
    warn_of_invariants(system, scheme, stacklevel=4)
    step = _step(scheme, system.bind(y, args), system.free, t, y, dt)
    if is_concrete(step.y) and not np.all(np.isfinite(np.asarray(step.y))):
        negative = ", or negative: `signed=True` lets a negative rate flow the other way"
        hint = "" if system.signed else negative
        raise FloatingPointError(f"The step failed. A rate was NaN or infinite{hint}.")
    if layout is None:
        return step
    return Step(*jax.tree.map(layout.unflatten, (step.y, step.error)), step._curve, layout)


@compiled
def _step(
    scheme: AbstractScheme,
    equations: Equations,
    free: tuple[int, ...],
    t: Scalar,
    y: Shaped,
    dt: Scalar,
) -> Step:
    flat = jnp.where(jnp.all(is_state(y, free)) & is_amount(dt), y.ravel(), jnp.nan)
    end, error, curve = advance(scheme, equations, t, flat, dt)
    return Step(end.reshape(y.shape), None if error is None else error.reshape(y.shape), curve)
