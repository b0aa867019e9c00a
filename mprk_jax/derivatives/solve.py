"""Derivatives of a solve, in any mode and nesting, with no option to choose.

With few inputs, the whole Jacobian is carried forward, and a derivative is a product with it.

With many, a derivative of any order is one multilinear form, in a cotangent of the answer and
some tangents of the inputs. Left open at the answer it is found by forward sensitivities, and
left open at the inputs by the adjoint. Its transposes and derivatives are the same form again.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mprk_jax.backends.sealed import sealed
from mprk_jax.core.vector import Vec
from mprk_jax.derivatives.adjoint import gradient
from mprk_jax.derivatives.calls import Mask, chosen, filled, moving_of, replaced
from mprk_jax.derivatives.ivp import smoothed
from mprk_jax.derivatives.sensitivities import Seeds, Sensitivities
from mprk_jax.integrate.loop import Integration, Stepper
from mprk_jax.integrate.march import Answer, Report
from mprk_jax.integrate.passes import march
from mprk_jax.integrate.scales import Floors
from mprk_jax.schemes.rosenbrock import MPRosenbrock
from mprk_jax.systems.graph import SparseGraph

MAX_COLUMNS = 32
"""The most inputs whose whole Jacobian is carried forward."""


def integrate(job: Integration) -> tuple[Answer, Report]:
    """`march`, under any transformation."""
    return _with_jacobians(job, ())


def _identity(job: Integration, mask: Mask) -> Seeds:
    leaves = chosen(mask, jax.tree.leaves(job))
    ends = np.cumsum([x.size for x in leaves])
    rows = np.split(np.eye(ends[-1]), ends[:-1])
    return Seeds(
        [jnp.asarray(e.reshape(*x.shape, -1), x.dtype) for x, e in zip(leaves, rows, strict=True)],
        mask,
    )


def _with_jacobians(job: Integration, masks: tuple[Mask, ...]) -> tuple[Any, Report]:
    def run(job: Integration) -> tuple[Any, Report]:
        seeds = tuple(_identity(job, mask) for mask in masks)
        return march(Sensitivities(job, seeds) if seeds else Stepper(job))

    def rule(job: Integration, tangents: Any) -> tuple[Any, Any]:
        mask, directions = moving_of(job, tangents)
        if not directions:
            return _with_jacobians(job, masks), None
        if not masks and sum(x.size for x in directions) > MAX_COLUMNS:
            answer, report = integrate(job)
            known = _Known(*jax.lax.stop_gradient((answer, report.floors)))
            pushed = _form(job, known, [Seeds(directions, mask)], None)
            return (answer, report), (pushed, None)
        dual, report = _with_jacobians(job, (*masks, mask))
        direction = jnp.concatenate([x.ravel().astype(job.ts.dtype) for x in directions])

        def along(columns: Array) -> Array:
            return (columns * jnp.expand_dims(direction, range(columns.ndim - 1))).sum(-1)

        return (dual.value, report), (jax.tree.map(along, dual.columns), None)

    return sealed(run, job, rule)


class _Known(NamedTuple):
    """What the solve itself found."""

    answer: Answer
    floors: Floors | None


Slot = Seeds | Answer
"""A tangent of the inputs, or a cotangent of the answer."""


def _form(job: Integration, known: _Known, slots: list[Slot], open_at: Mask | None) -> Slot:
    """The form, open at the answer or at some inputs. It is linear in the last of `slots`."""

    def run(pair: Any, columns: bool = False) -> Slot:
        (job, known, others), last = pair
        job = dataclasses.replace(job, dense=False)
        if open_at is None:
            return _forward(job, known, [*others, last], columns)
        return _backward(job, known, [*others, last], open_at)

    def rule(pair: Any, tangents: Any) -> tuple[Slot, Slot | None]:
        (job, known, others), last = pair
        given, changes, terms = [*others, last], [*tangents[0][2], tangents[1]], []
        for i, (slot, change) in enumerate(zip(given, changes, strict=True)):
            if jax.tree.leaves(change):
                terms.append([*given[:i], *given[i + 1 :], _whole(slot, change)])
        mask, directions = moving_of(job, tangents[0][0])
        if directions:
            terms.append([*given, Seeds(directions, mask)])
        parts = [_form(job, known, term, open_at) for term in terms]
        total = jax.tree.map(lambda *xs: functools.reduce(jnp.add, xs), *parts) if parts else None
        return _form(job, known, given, open_at), total

    def transpose(first: Any, cotangent: Slot) -> Slot:
        job, known, others = first
        like = (
            known.answer
            if open_at is None
            else Seeds(chosen(open_at, jax.tree.leaves(job)), open_at)
        )
        return _form(job, known, [*others, _whole(like, cotangent)], closed_at)

    closed_at = slots[-1].mask if isinstance(slots[-1], Seeds) else None
    shared = functools.partial(run, columns=True) if open_at is None else None
    return sealed(run, ((job, known, slots[:-1]), slots[-1]), rule, transpose, shared)


def _whole(like: Slot, sparse: Slot) -> Slot:
    return jax.tree.unflatten(jax.tree.structure(like), filled(like, sparse))


def _with_floors(job: Integration, known: _Known) -> Integration:
    if known.floors is None:
        return job
    return dataclasses.replace(
        job, controller=dataclasses.replace(job.controller, floors=known.floors)
    )


def _widened(job: Integration, wider: Integration, mask: Mask) -> Mask:
    """A mask of `job` for the same with floors, whose leaves come last in its controller."""
    place = len(jax.tree.leaves((job.ivp, job.controller)))
    return (*mask[:place], *[False] * (len(jax.tree.leaves(wider)) - len(mask)), *mask[place:])


def _forward(job: Integration, known: _Known, slots: list[Any], columns: bool) -> Answer:
    """With `columns`, the last slot has a first axis, all along which share their steps."""
    wider = _with_floors(job, known)
    tangents = [[x[..., None] for x in slot.tangents] for slot in slots]
    if columns:
        tangents[-1] = [jnp.moveaxis(x, 0, -1) for x in slots[-1].tangents]
    seeds = tuple(
        Seeds(x, _widened(job, wider, s.mask)) for x, s in zip(tangents, slots, strict=True)
    )
    stepper = Sensitivities(wider, seeds)
    pushed, _ = march(stepper)
    answer = stepper.value(pushed)
    for _ in slots:
        pushed = pushed.columns

    def tidy(x: Array, here: Array, there: Array) -> Array:
        x = jnp.moveaxis(x.reshape(*here.shape, -1), -1, 0)
        x = jnp.where(jnp.isnan(there)[None], 0, jnp.where(jnp.isnan(here)[None], jnp.nan, x))
        return x if columns else x[0]

    return jax.tree.map(tidy, pushed, answer, known.answer)


def _rolled(job: Integration, known: _Known) -> tuple[Integration, _Known]:
    """The transpose of MPRosenbrock's unrolled stages takes a minute to compile, so use arrays.

    A classical scheme stays unrolled, which keeps its derivatives exact at any stiffness.
    """
    ivp, floors = job.ivp, known.floors
    graph = ivp.equations.graph
    if not (isinstance(ivp.scheme, MPRosenbrock) and isinstance(graph, SparseGraph)):
        return job, known
    equations = dataclasses.replace(ivp.equations, graph=graph.rolled if graph.unrolled else graph)
    if floors is not None:
        floors = floors._replace(early=Vec((floors.early.array,)), late=Vec((floors.late.array,)))
    ivp = dataclasses.replace(ivp, equations=equations)
    return dataclasses.replace(job, ivp=ivp), known._replace(floors=floors)


def _backward(job: Integration, known: _Known, slots: list[Slot], open_at: Mask) -> Seeds:
    job, known = _rolled(job, known)
    (cotangent,) = (slot for slot in slots if isinstance(slot, Answer))
    directions = [slot for slot in slots if isinstance(slot, Seeds)]
    masks = [open_at, *(slot.mask for slot in directions)]

    def pull(job: Integration) -> list[Array]:
        smooth = smoothed(job, masks)
        plain = _with_floors(smooth if directions else job, known)
        return gradient(plain, smooth, open_at, cotangent, known.answer)

    def along(function: Any, slot: Seeds, job: Integration) -> list[Array]:
        values = chosen(slot.mask, jax.tree.leaves(job))
        return jax.jvp(
            lambda x: function(replaced(job, slot.mask, x)), (values,), (slot.tangents,)
        )[1]

    for slot in directions:
        pull = functools.partial(along, pull, slot)
    return Seeds(pull(job), open_at)
