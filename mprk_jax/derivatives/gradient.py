"""The gradient of a solve by its adjoint, done again with shorter steps while it is too rough.

The steps suit the solution, and may be far too long for its derivative: at rest, for one.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.core.arrays import select, zeros_like
from mprk_jax.core.types import Flag, Scalar
from mprk_jax.derivatives.adjoint import Adjoint, Cotangents
from mprk_jax.derivatives.calls import Mask, chosen
from mprk_jax.derivatives.sensitivities import units
from mprk_jax.integrate.adaptive import Adaptive, Memory
from mprk_jax.integrate.ivp import IVP, Point
from mprk_jax.integrate.march import Answer, prepared
from mprk_jax.integrate.scales import Floors
from mprk_jax.integrate.stepper import Integration

REFINEMENT, FINEST = 4, 256
"""Each attempt is this much finer than the last, up to this. `rtol` falls with the square."""

LEAST_RTOL = 1e3
"""In units of the last place: refining goes no further."""

LEAST_AGE = 1e-3
"""Just after a stop, its age counts as this part of the time to the next, times `rtol`'s fall."""

ALLOWED = 10
"""The estimate is that of the embedded solution, which is one order lower. It may be this many
times what that order would give at `rtol`."""

SLIGHT = 1e-2
"""An entry need be no more accurate than one of this part of the largest, as it is and per unit."""

NOISE = 1e4
"""Nor than this many units in the last place of what is differentiated."""


class _Finer(Adaptive):
    """Steps that are at most the time since the last stop over `fineness`, if that is above 1."""

    fineness: Scalar = dataclasses.field(kw_only=True)

    @staticmethod
    def than(controller: Adaptive, fineness: Scalar) -> "_Finer":
        old = controller.tolerances
        least = jnp.minimum(old.rtol, LEAST_RTOL * jnp.finfo(fineness.dtype).eps)
        rtol = jnp.maximum(old.rtol / fineness**2, least)
        atol = None if old.atol is None else old.atol * (rtol / old.rtol)
        tolerances = dataclasses.replace(old, rtol=rtol, atol=atol)
        return _Finer(tolerances, controller.max_dt, controller.features, fineness=fineness)

    def longest(self, ivp: IVP, point: Point, memory: Memory) -> Scalar:
        start, end = ivp.window(point)
        age = jnp.maximum(point.t - start, LEAST_AGE * (end - start) / self.fineness**2)
        limit = jnp.where((self.fineness > 1) & (ivp.rest is None), age / self.fineness, jnp.inf)
        return jnp.minimum(super().longest(ivp, point, memory), limit)


class _Attempt(NamedTuple):
    needed: Flag
    fineness: Scalar
    best: list[Array]


def gradient(
    plain: Integration,
    smooth: Integration,
    mask: Mask,
    cotangent: Answer,
    known: Answer,
    floors: Floors | None,
) -> list[Array]:
    """The cotangents of the leaves `mask`. The solve itself found `known` and `floors`."""
    cotangent = jax.tree.map(lambda c, x: jnp.where(jnp.isnan(x), 0, c), cotangent, known)
    adjoint = Adjoint(plain, smooth, mask, cotangent)
    controller = jax.lax.stop_gradient(prepared(plain, floors))
    if not isinstance(controller, Adaptive):
        return adjoint.run(controller)[0].gradient

    allowed = ALLOWED * controller.tolerances.rtol ** (1 - 1 / max(plain.ivp.scheme.order, 2))
    last_output = jnp.max(jnp.where(jnp.isnan(known.states[:, 0]), 0, plain.ts))
    terms = jax.tree.map(lambda c, x: jnp.where(c != 0, abs(c * x), 0).sum(), cotangent, known)
    noise = NOISE * jnp.finfo(plain.ts.dtype).eps * sum(jax.tree.leaves(terms))
    changes = chosen(mask, units(smooth))

    def attempt(old: _Attempt) -> _Attempt:
        found, reached = adjoint.run(_Finer.than(controller, old.fineness))
        whole = (reached >= last_output) | (old.fineness == 1)
        again = whole & ~_is_accurate(found, changes, allowed, noise) & (old.fineness < FINEST)
        return _Attempt(again, REFINEMENT * old.fineness, select(whole, found.gradient, old.best))

    first = _Attempt(jnp.ones((), bool), jnp.ones_like(allowed), zeros_like(adjoint.values))
    return jax.lax.while_loop(lambda x: x.needed, attempt, first).best


def _is_accurate(found: Cotangents, units: list[Array], allowed: Scalar, noise: Scalar) -> Flag:
    def largest(arrays: list[Array]) -> Scalar:
        return jnp.stack([x.max().astype(allowed.dtype) for x in arrays]).max()

    raw, per_unit = largest(found.gross), largest(list(map(jnp.multiply, found.gross, units)))

    def holds(both: Array, gross: Array, unit: Array) -> Flag:
        slight = SLIGHT * jnp.minimum(raw, per_unit / unit)
        return ~jnp.any(
            abs(both[..., 1]) > allowed * (gross + slight) + noise / jnp.maximum(unit, 1)
        )

    return jnp.stack(list(map(holds, found.inputs, found.gross, units))).all()
