"""Derivatives of a solve in many inputs.

A derivative of any order is one multilinear form, in a cotangent of the answer and some tangents
of the inputs. Left open at the answer it is found by forward sensitivities, and left open at the
inputs by the adjoint. Its transposes and derivatives are the same form again.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.backends.sealed import sealed
from mprk_jax.core.types import PyTree
from mprk_jax.derivatives.calls import Mask, chosen, filled, moving_of, replaced
from mprk_jax.derivatives.gradient import gradient
from mprk_jax.derivatives.ivp import smoothed
from mprk_jax.derivatives.sensitivities import Seeds, Sensitivities
from mprk_jax.integrate.march import Answer
from mprk_jax.integrate.passes import march
from mprk_jax.integrate.scales import Floors
from mprk_jax.integrate.stepper import Integration


class Known(NamedTuple):
    """What the solve itself found."""

    answer: Answer
    floors: Floors | None


Slot = Seeds | Answer
"""A tangent of the inputs, or a cotangent of the answer."""

_Inputs = tuple[tuple[Integration, Known, list[Slot]], Slot]


def form(job: Integration, known: Known, slots: list[Slot], open_at: Mask | None) -> Slot:
    """The form, open at the answer or at some inputs. It is linear in the last of `slots`."""

    def run(inputs: _Inputs, columns: bool = False) -> Slot:
        (job, known, others), last = inputs
        job = dataclasses.replace(job, dense=False)
        if open_at is None:
            return _forward(job, known, [*others, last], columns)
        return _backward(job, known, [*others, last], open_at)

    def rule(inputs: _Inputs, tangents: PyTree) -> tuple[Slot, Slot | None]:
        (job, known, others), last = inputs
        given, changes, terms = [*others, last], [*tangents[0][2], tangents[1]], []
        for i, (slot, change) in enumerate(zip(given, changes, strict=True)):
            if jax.tree.leaves(change):
                terms.append([*given[:i], *given[i + 1 :], _whole(slot, change)])
        mask, directions = moving_of(job, tangents[0][0])
        if directions:
            terms.append([*given, Seeds(directions, mask)])
        parts = [form(job, known, term, open_at) for term in terms]
        total = jax.tree.map(lambda *xs: functools.reduce(jnp.add, xs), *parts) if parts else None
        return form(job, known, given, open_at), total

    def transpose(first: tuple[Integration, Known, list[Slot]], cotangent: Slot) -> Slot:
        job, known, others = first
        like = (
            known.answer
            if open_at is None
            else Seeds(chosen(open_at, jax.tree.leaves(job)), open_at)
        )
        return form(job, known, [*others, _whole(like, cotangent)], closed_at)

    closed_at = slots[-1].mask if isinstance(slots[-1], Seeds) else None
    shared = functools.partial(run, columns=True) if open_at is None else None
    return sealed(run, ((job, known, slots[:-1]), slots[-1]), rule, transpose, shared)


def _whole(like: Slot, sparse: Slot) -> Slot:
    return jax.tree.unflatten(jax.tree.structure(like), filled(like, sparse))


def _forward(job: Integration, known: Known, slots: list[PyTree], columns: bool) -> Answer:
    """With `columns`, the last slot has a first axis, all along which share their steps."""
    seeds = [Seeds([x[..., None] for x in slot.tangents], slot.mask) for slot in slots]
    if columns:
        seeds[-1] = Seeds([jnp.moveaxis(x, 0, -1) for x in slots[-1].tangents], slots[-1].mask)
    stepper = Sensitivities(job, tuple(seeds))
    answer, *_, pushed = stepper.blocks(march(stepper, known.floors)[0])

    def tidy(x: Array, here: Array, there: Array) -> Array:
        x = jnp.moveaxis(x.reshape(*here.shape, -1), -1, 0)
        x = jnp.where(jnp.isnan(there)[None], 0, jnp.where(jnp.isnan(here)[None], jnp.nan, x))
        return x if columns else x[0]

    return jax.tree.map(tidy, pushed, answer, known.answer)


def _backward(job: Integration, known: Known, slots: list[Slot], open_at: Mask) -> Seeds:
    (cotangent,) = (slot for slot in slots if isinstance(slot, Answer))
    directions = [slot for slot in slots if isinstance(slot, Seeds)]
    masks = [open_at, *(slot.mask for slot in directions)]

    def pull(job: Integration) -> list[Array]:
        smooth = smoothed(job, masks)
        return gradient(smooth if directions else job, smooth, open_at, cotangent, *known)

    def along(inner: Callable[[Integration], list[Array]], slot: Seeds, job: Integration) -> PyTree:
        values = chosen(slot.mask, jax.tree.leaves(job))
        return jax.jvp(lambda x: inner(replaced(job, slot.mask, x)), (values,), (slot.tangents,))[1]

    for slot in directions:
        pull = functools.partial(along, pull, slot)
    return Seeds(pull(job), open_at)
