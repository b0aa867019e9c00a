"""Our schemes as diffrax solvers. Importing this module needs diffrax."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from mprk_jax.api.step import Step
from mprk_jax.core.tracing import snap
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.systems.base import AbstractSystem, State

__all__ = ["DiffraxSolver"]


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Any
    t1: Any
    step: Step

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> State:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        theta = (t0 - self.t0) / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1)
        return self.step.dense(snap((theta < 0) | (theta > 1), jnp.clip(theta, 0, 1), theta))


class DiffraxSolver(diffrax.AbstractAdaptiveSolver):
    """`scheme` as a diffrax solver, with its positive dense output as the interpolation.

    The term must be `diffrax.ODETerm(system.vector_field)`: the solver finds the system's
    fluxes through it. Time must run forwards.
    """

    scheme: AbstractScheme = eqx.field(static=True)
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., _Interpolation]] = _Interpolation

    def order(self, terms: Any) -> int:
        return self.scheme.order

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: State, args: Any) -> State:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: State, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[State, State | None, dict[str, Any], None, diffrax.RESULTS]:
        systems = [x for x in jax.tree.leaves(terms, _is_system) if _is_system(x)]
        if len(systems) != 1:
            raise TypeError("DiffraxSolver needs the term `diffrax.ODETerm(system.vector_field)`.")
        dt = terms.contr(t0, t1)
        dt = eqx.error_if(dt, dt < 0, "A Patankar scheme cannot integrate backwards in time.")
        step = self.scheme.step(systems[0], t0, y0, dt, args)
        return step.y, step.error, {"step": step}, None, diffrax.RESULTS.successful


def _is_system(x: Any) -> bool:
    return isinstance(x, AbstractSystem)
