"""Derivatives of a solve in many inputs.

A derivative of any order is one multilinear form, in a cotangent of the answer and some tangents
of the inputs. Left open at the answer it is found by forward sensitivities, and left open at the
inputs by the adjoint. Its transposes and derivatives are the same form again.
"""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from mprk_jax.backends.sealed import sealed
from mprk_jax.core.types import Flag, PyTree
from mprk_jax.derivatives.adjoint import Adjoint
from mprk_jax.derivatives.calls import Mask, chosen, filled, moving_of, replaced
from mprk_jax.derivatives.sensitivities import Seeds, Sensitivities, identity, probe
from mprk_jax.derivatives.smooth import Smooth
from mprk_jax.driver.passes import Settings
from mprk_jax.integrate.ivp import IVP
from mprk_jax.integrate.march import Answer, march
from mprk_jax.integrate.stepper import Stepper
from mprk_jax.systems.laws import TracedLaw

NEARLY = 0.999
"""Two passes that fail for the same reason get as far as each other, to within this part."""


class Known(eqx.Module):
    """What the solve itself found. The answer is its first block, and the others are the Jacobians
    in the leaves `masks`, which are differentiated with it."""

    blocks: list[Answer]
    settings: Settings
    is_rough: Flag
    masks: tuple[Mask, ...] = eqx.field(static=True)

    def seeds(self, ivp: IVP) -> tuple[Seeds, ...]:
        return tuple(identity(ivp, mask) for mask in self.masks)


Slot = Seeds | list[Answer]
"""A tangent of the inputs, or a cotangent of the blocks."""

_Inputs = tuple[tuple[IVP, Known, list[Slot]], Slot]


def form(ivp: IVP, known: Known, slots: list[Slot], open_at: Mask | None) -> Slot:
    """The form, open at the answer or at some inputs. It is linear in the last of `slots`."""

    def run(inputs: _Inputs, columns: bool = False) -> Slot:
        (ivp, known, others), last = inputs
        ivp = dataclasses.replace(ivp, dense=False)
        if open_at is None:
            return _forward(ivp, known, [*others, last], columns)
        return _backward(ivp, known, [*others, last], open_at)

    def rule(inputs: _Inputs, tangents: PyTree) -> tuple[Slot, Slot | None]:
        (ivp, known, others), last = inputs
        given, changes, terms = [*others, last], [*tangents[0][2], tangents[1]], []
        for i, (slot, change) in enumerate(zip(given, changes, strict=True)):
            if jax.tree.leaves(change):
                terms.append([*given[:i], *given[i + 1 :], _whole(slot, change)])
        mask, directions = moving_of(ivp, tangents[0][0])
        if directions:
            terms.append([*given, Seeds(directions, mask)])
        parts = [form(ivp, known, term, open_at) for term in terms]
        total = jax.tree.map(lambda *xs: functools.reduce(jnp.add, xs), *parts) if parts else None
        return form(ivp, known, given, open_at), total

    def transpose(first: tuple[IVP, Known, list[Slot]], cotangent: Slot) -> Slot:
        ivp, known, others = first
        like = (
            known.blocks
            if open_at is None
            else Seeds(chosen(open_at, jax.tree.leaves(ivp)), open_at)
        )
        return form(ivp, known, [*others, _whole(like, cotangent)], closed_at)

    closed_at = slots[-1].mask if isinstance(slots[-1], Seeds) else None
    shared = functools.partial(run, columns=True) if open_at is None else None
    return sealed(run, ((ivp, known, slots[:-1]), slots[-1]), rule, transpose, shared)


def _whole(like: Slot, sparse: Slot) -> Slot:
    return jax.tree.unflatten(jax.tree.structure(like), filled(like, sparse))


def _forward(ivp: IVP, known: Known, slots: list[PyTree], columns: bool) -> list[Answer]:
    """With `columns`, the last slot has a first axis, all along which share their steps."""
    seeds = [Seeds([x[..., None] for x in slot.tangents], slot.mask) for slot in slots]
    if columns:
        seeds[-1] = Seeds([jnp.moveaxis(x, 0, -1) for x in slots[-1].tangents], slots[-1].mask)
    stepper, count = Sensitivities.along(ivp, (*known.seeds(ivp), *seeds)), len(known.blocks)
    blocks = stepper.blocks(march(known.settings.loop(stepper))[0])

    def tidy(x: Array, is_lost: Array, is_missing: Array) -> Array:
        x = jnp.moveaxis(x.reshape(*is_lost.shape, -1), -1, 0)
        x = jnp.where(is_missing[None], 0, jnp.where((is_lost | known.is_rough)[None], jnp.nan, x))
        return x if columns else x[0]

    return jax.tree.map(tidy, blocks[-count:], _unreached(blocks[:count]), _unreached(known.blocks))


def _unreached(blocks: list[Answer]) -> list[Answer]:
    """For each entry, whether the pass ended before it. Only the answer shows that, by a NaN."""

    def like(x: Array, value: Array) -> Array:
        return jax.lax.broadcast_in_dim(jnp.isnan(value), x.shape, range(value.ndim))

    return [jax.tree.map(like, block, blocks[0]) for block in blocks]


def _for_adjoint(ivp: IVP) -> IVP:
    if not isinstance(law := ivp.equations.law, TracedLaw):
        return ivp
    law = TracedLaw(dataclasses.replace(law.function, for_adjoint=True))
    return dataclasses.replace(ivp, equations=dataclasses.replace(ivp.equations, law=law))


def _backward(ivp: IVP, known: Known, slots: list[Slot], open_at: Mask) -> Seeds:
    (given,) = (slot for slot in slots if isinstance(slot, list))
    cotangent = jax.tree.map(lambda c, x: jnp.where(x, 0, c), given, _unreached(known.blocks))
    directions = [slot for slot in slots if isinstance(slot, Seeds)]
    outer = [slot.mask for slot in directions]

    def pull(ivp: IVP) -> list[Array]:
        seeds, masks = known.seeds(ivp), [open_at, *outer]
        smooth = known.settings.loop(Sensitivities.along(_for_adjoint(ivp), seeds, masks)).stepper
        assert isinstance(smooth, Sensitivities)
        chooser: Stepper = smooth
        if ivp.controller.is_adaptive:
            chooser = Sensitivities.along(ivp, (*seeds, probe(ivp, open_at)), outer)
        elif smooth.order == 1:
            chooser = Stepper(Smooth.of(ivp, masks).ivp)
        adjoint = Adjoint(smooth, open_at, cotangent)
        gradient, reached = adjoint.run(known.settings.loop(chooser))
        of_end = jnp.stack([x.any() for x in jax.tree.leaves([x[1:] for x in cotangent])]).any()
        needed = jnp.maximum(adjoint.last_time, jnp.where(of_end, NEARLY * known.blocks[0].t, 0))
        factor = jnp.where(known.is_rough | (reached < needed), jnp.nan, 1)
        return [x * factor.astype(x.dtype) for x in gradient]

    def along(inner: Callable[[IVP], list[Array]], slot: Seeds, ivp: IVP) -> PyTree:
        values = chosen(slot.mask, jax.tree.leaves(ivp))
        return jax.jvp(lambda x: inner(replaced(ivp, slot.mask, x)), (values,), (slot.tangents,))[1]

    for slot in directions:
        pull = functools.partial(along, pull, slot)
    return Seeds(pull(ivp), open_at)
