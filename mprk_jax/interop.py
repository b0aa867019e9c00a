"""Our schemes as diffrax solvers. Importing this module needs diffrax."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.api.step import Step
from mprk_jax.core.arrays import snap
from mprk_jax.core.types import PyTree, State
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.systems.base import AbstractSystem

__all__ = ["DiffraxSolver"]

_VECTOR_FIELD = AbstractSystem.vector_field


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Array
    t1: Array
    step: Step

    def evaluate(self, t0: Array, t1: Array | None = None, left: bool = True) -> State:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        theta = (t0 - self.t0) / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1)
        return self.step.dense(snap((theta < 0) | (theta > 1), jnp.clip(theta, 0, 1), theta))


class DiffraxSolver(diffrax.AbstractAdaptiveSolver):
    """`scheme` as a diffrax solver, with its positive dense output as the interpolation.

    The term must be `diffrax.ODETerm(system.vector_field)`: the solver finds the system's
    fluxes through it, and refuses any other. Time must run forwards. Of diffrax's adjoints,
    `RecursiveCheckpointAdjoint`, `ForwardMode` and `DirectAdjoint` work, and `BacksolveAdjoint`
    is refused.
    """

    scheme: AbstractScheme = eqx.field(static=True)
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., _Interpolation]] = _Interpolation

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return self.scheme.order

    def init(
        self, terms: diffrax.AbstractTerm, t0: Array, t1: Array, y0: State, args: PyTree
    ) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: Array, y0: State, args: PyTree) -> State:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Array,
        t1: Array,
        y0: State,
        args: PyTree,
        solver_state: None,
        made_jump: Array,
    ) -> tuple[State, State | None, dict[str, Any], None, diffrax.RESULTS]:
        system = _system_of(terms)
        dt = terms.contr(t0, t1)
        dt = eqx.error_if(dt, dt < 0, "A Patankar scheme cannot integrate backwards in time.")
        step = self.scheme.step(system, t0, y0, dt, args)
        return step.y, step.error, {"step": step}, None, diffrax.RESULTS.successful


def _system_of(terms: diffrax.AbstractTerm) -> AbstractSystem:
    term = getattr(terms, "term", terms)  # diffrax wraps it with the direction of time.
    field = term.vector_field if type(term) is diffrax.ODETerm else None
    if getattr(field, "__func__", None) is not _VECTOR_FIELD:
        raise TypeError(
            "DiffraxSolver needs the term `diffrax.ODETerm(system.vector_field)`, with nothing "
            "added or wrapped around it. For any other right side `f`, use `ODE(f)` as the "
            "system. BacksolveAdjoint runs time backwards, so choose another adjoint."
        )
    return field.__self__  # type: ignore[union-attr]
