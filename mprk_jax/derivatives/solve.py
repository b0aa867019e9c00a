"""Derivatives of a solve, in any mode and nesting, with no option to choose.

With few inputs, the whole Jacobian is carried forward, and a derivative is a product with it.
With many, a derivative is one of the `forms`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mprk_jax.backends.sealed import sealed
from mprk_jax.core.types import PyTree
from mprk_jax.derivatives.calls import Mask, chosen, moving_of
from mprk_jax.derivatives.forms import Known, form
from mprk_jax.derivatives.sensitivities import Seeds, Sensitivities
from mprk_jax.integrate.march import Answer, Report
from mprk_jax.integrate.passes import march
from mprk_jax.integrate.stepper import Integration, Stepper

MAX_COLUMNS = 32
"""The most inputs whose whole Jacobian is carried forward."""


def integrate(job: Integration) -> tuple[Answer, Report]:
    """`march`, under any transformation."""
    (answer,), report = _with_jacobians(job, ())
    return answer, report


def _identity(job: Integration, mask: Mask) -> Seeds:
    leaves = chosen(mask, jax.tree.leaves(job))
    ends = np.cumsum([x.size for x in leaves])
    rows = np.split(np.eye(ends[-1]), ends[:-1])
    pairs = zip(leaves, rows, strict=True)
    return Seeds([jnp.asarray(e.reshape(*x.shape, -1), x.dtype) for x, e in pairs], mask)


def _with_jacobians(job: Integration, masks: tuple[Mask, ...]) -> tuple[list[Answer], Report]:
    """The answer and its derivatives by each set of `masks`, as `Sensitivities.blocks` has them."""

    def run(job: Integration) -> tuple[list[Answer], Report]:
        seeds = tuple(_identity(job, mask) for mask in masks)
        stepper = Sensitivities(job, seeds) if seeds else Stepper(job)
        answer, report = march(stepper)
        return stepper.blocks(answer), report

    def rule(job: Integration, tangents: PyTree) -> tuple[PyTree, PyTree]:
        mask, directions = moving_of(job, tangents)
        if not directions:
            return _with_jacobians(job, masks), None
        if not masks and sum(x.size for x in directions) > MAX_COLUMNS:
            answer, report = integrate(job)
            known = Known(*jax.lax.stop_gradient((answer, report.floors)))
            return ([answer], report), ([form(job, known, [Seeds(directions, mask)], None)], None)
        blocks, report = _with_jacobians(job, (*masks, mask))
        values, columns = blocks[: len(blocks) // 2], blocks[len(blocks) // 2 :]
        direction = jnp.concatenate([x.ravel().astype(job.ts.dtype) for x in directions])

        def along(columns: Array) -> Array:
            return (columns * jnp.expand_dims(direction, range(columns.ndim - 1))).sum(-1)

        return (values, report), (jax.tree.map(along, columns), None)

    return sealed(run, job, rule)
