"""Derivatives of a solve, in any mode and nesting, with no option to choose.

With few inputs, the whole Jacobian is carried forward, and a derivative is a product with it.
With many, a derivative is one of the `forms`, whose tolerance is found with one probe of them all.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mprk_jax.backends.sealed import sealed
from mprk_jax.core.types import PyTree
from mprk_jax.derivatives.calls import Mask, chosen, moving_of
from mprk_jax.derivatives.forms import Known, form
from mprk_jax.derivatives.sensitivities import Seeds, Sensitivities, probe
from mprk_jax.driver.passes import Solved, drive, has_pilot
from mprk_jax.integrate.ivp import IVP
from mprk_jax.integrate.march import Answer
from mprk_jax.integrate.stepper import Stepper

MAX_COLUMNS = 32
"""The most inputs whose whole Jacobian is carried forward."""


def integrate(ivp: IVP) -> tuple[Answer, Solved]:
    """`drive`, under any transformation."""
    (answer,), solved = _with_jacobians(ivp, ())
    return answer, solved


def _identity(ivp: IVP, mask: Mask) -> Seeds:
    leaves = chosen(mask, jax.tree.leaves(ivp))
    ends = np.cumsum([x.size for x in leaves])
    rows = np.split(np.eye(ends[-1]), ends[:-1])
    pairs = zip(leaves, rows, strict=True)
    return Seeds([jnp.asarray(e.reshape(*x.shape, -1), x.dtype) for x, e in pairs], mask)


def _with_jacobians(
    ivp: IVP, masks: tuple[Mask, ...], probed: Mask | None = None
) -> tuple[list[Answer], Solved]:
    """The answer and its derivatives by each set of `masks`, as `Sensitivities.blocks` has them."""

    def run(ivp: IVP) -> tuple[list[Answer], Solved]:
        seeds = (probe(ivp, probed),) if probed else tuple(_identity(ivp, mask) for mask in masks)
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
        count = sum(x.size for x in directions)
        if len(masks) == 1 and count > MAX_COLUMNS:
            blocks, solved = _with_jacobians(ivp, masks)
            known = Known(*jax.lax.stop_gradient((blocks[0], solved.settings, solved.is_rough)))
            along_it = Seeds(directions, mask)
            each = jax.vmap(lambda x: form(ivp, known, [x, along_it], None), -1, -1)
            pushed = [form(ivp, known, [along_it], None), each(_identity(ivp, masks[0]))]
            return (blocks, solved), (pushed, None)
        if not masks and count > MAX_COLUMNS:
            (answer,), solved = _with_jacobians(ivp, (), mask if has_pilot(ivp) else None)
            known = Known(*jax.lax.stop_gradient((answer, solved.settings, solved.is_rough)))
            return ([answer], solved), ([form(ivp, known, [Seeds(directions, mask)], None)], None)
        blocks, solved = _with_jacobians(ivp, (*masks, mask))
        values, columns = blocks[: len(blocks) // 2], blocks[len(blocks) // 2 :]
        direction = jnp.concatenate([x.ravel().astype(ivp.ts.dtype) for x in directions])

        def along(columns: Array) -> Array:
            return (columns * jnp.expand_dims(direction, range(columns.ndim - 1))).sum(-1)

        return (values, solved), (jax.tree.map(along, columns), None)

    return sealed(run, ivp, rule)
