"""Derivatives of a solve, in any mode and nesting, with no option to choose.

With few inputs, the whole Jacobian is carried forward, and a derivative is a product with it.
With many, a derivative is one of the `forms`, whose tolerance is found with one probe of them all.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.backends.sealed import sealed
from mprk_jax.core.types import PyTree
from mprk_jax.derivatives.calls import Mask, moving_of
from mprk_jax.derivatives.forms import Known, form
from mprk_jax.derivatives.sensitivities import Seeds, Sensitivities, identity, probe
from mprk_jax.driver.passes import Solved, drive, has_pilot
from mprk_jax.integrate.ivp import IVP
from mprk_jax.integrate.march import Answer
from mprk_jax.integrate.stepper import Stepper

MAX_COLUMNS = 32, 12
"""The most inputs whose whole Jacobian is carried forward: of the solution, and of a Jacobian."""


def integrate(ivp: IVP) -> tuple[Answer, Solved]:
    """`drive`, under any transformation."""
    (answer,), solved = _with_jacobians(ivp, ())
    return answer, solved


def _with_jacobians(
    ivp: IVP, masks: tuple[Mask, ...], probed: Mask | None = None
) -> tuple[list[Answer], Solved]:
    """The answer and its derivatives by each set of `masks`, as `Sensitivities.blocks` has them."""

    def run(ivp: IVP) -> tuple[list[Answer], Solved]:
        seeds = (probe(ivp, probed),) if probed else tuple(identity(ivp, mask) for mask in masks)
        stepper = Sensitivities.along(ivp, seeds) if seeds else Stepper(ivp)
        carried, solved = drive(stepper)
        answer, *blocks = stepper.blocks(carried)[: 2 ** len(masks)]
        return [
            answer,
            *jax.tree.map(lambda x: jnp.where(solved.is_rough, jnp.nan, x), blocks),
        ], solved

    def rule(ivp: IVP, tangents: PyTree) -> tuple[PyTree, PyTree]:
        mask, directions = moving_of(ivp, tangents)
        if not directions:
            return _with_jacobians(ivp, masks, probed), None
        if sum(x.size for x in directions) > MAX_COLUMNS[bool(masks)]:
            probed_now = mask if has_pilot(ivp) and not masks else None
            blocks, solved = _with_jacobians(ivp, masks, probed_now)
            known = jax.lax.stop_gradient(Known(blocks, solved.settings, solved.is_rough, masks))
            return (blocks, solved), (form(ivp, known, [Seeds(directions, mask)], None), None)
        blocks, solved = _with_jacobians(ivp, (*masks, mask))
        values, columns = blocks[: len(blocks) // 2], blocks[len(blocks) // 2 :]
        direction = jnp.concatenate([x.ravel().astype(ivp.ts.dtype) for x in directions])

        def along(columns: Array) -> Array:
            return (columns * jnp.expand_dims(direction, range(columns.ndim - 1))).sum(-1)

        return (values, solved), (jax.tree.map(along, columns), None)

    return sealed(run, ivp, rule)
