"""The error of a pass, from its difference to one with another tolerance.

Each step's error is controlled, and not their sum. But that sum is about proportional to the
tolerance, so two passes differ by about as much as the coarser one errs.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mprk_jax.core.arrays import by_precision
from mprk_jax.core.types import Integer, Scalar, Species
from mprk_jax.integrate.ivp import IVP
from mprk_jax.integrate.march import Answer, Report
from mprk_jax.integrate.stepper import Carried, Stepper

Rows = Float[Array, "rows n"]

TIMES_RTOL, AT_LEAST = 100, 1e-4
"""An output may err by so many times `rtol`, or by this if that is more."""

IN_FLOAT32 = 10
"""There it is judged so much more strictly, as a finer pass has no less rounding."""

CROSSING = 0.1
"""A variable that may cross zero is judged on this part of its peak."""

TIMING = 10
"""The time of a root may err by so many times the tolerance."""


class Pass(NamedTuple):
    answer: Carried
    report: Report
    rtol: Scalar
    peak: Species
    floors: tuple[Species, Species, Species]
    """The early and the late floor of each species, and the time between them."""
    sizes: list[Array]
    """Of the tangents, beside the state."""


class Errors(NamedTuple):
    """Of the finer pass."""

    differences: Float[Array, "outputs n"]
    factor: Scalar
    """The error is the difference times this."""
    excess: Scalar
    """The largest error over what is allowed."""
    species: Integer
    tangents: Scalar
    """That of the sensitivities."""


def allowed(rtol: Scalar) -> Scalar:
    return jnp.maximum(TIMES_RTOL * rtol, AT_LEAST)


def compare(stepper: Stepper, rtol: Scalar, one: Pass, other: Pass) -> Errors:
    ivp, graph = stepper.ivp, stepper.ivp.equations.graph
    coarse, fine = jnp.maximum(one.rtol, other.rtol), jnp.minimum(one.rtol, other.rtol)
    most = allowed(rtol) / by_precision(rtol, 1, IN_FLOAT32) * (coarse / fine)
    (a, *tangents_a), (b, *tangents_b) = (stepper.blocks(x.answer) for x in (one, other))
    y, z = _rows(ivp, a), _rows(ivp, b)
    counts = ~(jnp.isnan(y) & jnp.isnan(z)) & ~_beside_a_root(ivp, one, other, coarse)[:, None]
    counts = counts if ivp.rest is None else counts & ivp.rest.watched[None]

    early, late, risen = one.floors
    times = jnp.append(ivp.ts, a.t)[: len(y), None]
    floors = jnp.where(times <= risen[None], early[None], late[None])
    crossing = graph.except_free(jnp.zeros_like(late), CROSSING * one.peak)
    floors = jnp.maximum(floors, crossing[None])
    ratios = _ratios(abs(y - z), jnp.maximum(abs(y), floors), counts).max(axis=0)
    excess = ratios.max()
    if ivp.events is not None and ivp.rest is None:
        excess = jnp.maximum(excess, _ratios(abs(a.t - b.t), a.t, a.t != b.t))

    def of_block(da: Answer, db: Answer, sizes: Array) -> Scalar:
        """Each column is judged on the largest that it has been beside the state."""
        dy, dz, extra = _rows(ivp, da), _rows(ivp, db), range(2, 2 + sizes.ndim)
        level = abs(dy) + jnp.expand_dims(one.peak + late, (0, *extra)) * sizes[None, None]
        return _ratios(abs(dy - dz), level, jnp.expand_dims(counts, extra)).max()

    blocks = map(of_block, tangents_a, tangents_b, one.sizes)
    tangents = functools.reduce(jnp.maximum, blocks, jnp.zeros_like(excess))
    worst = jnp.argmax(ratios).astype(jnp.int32)
    differences = abs(y - z)[: len(ivp.ts)]
    return Errors(differences, fine / coarse, excess / most, worst, tangents / most)


def _rows(ivp: IVP, answer: Answer) -> Rows:
    """The outputs, and the last state if that may come before the last of them."""
    if ivp.events is None and ivp.rest is None:
        return answer.ys
    return jnp.concatenate([answer.ys, answer.y[None]])


def _ratios(errors: Array, level: Array, counts: Array) -> Array:
    ratios = jnp.where(errors == 0, 0, errors / level)
    return jnp.where(counts, jnp.where(ratios < jnp.inf, ratios, jnp.inf), 0)


def _beside_a_root(ivp: IVP, one: Pass, other: Pass, rtol: Scalar) -> Bool[Array, " rows"]:
    """The outputs that one pass has before a root, and the other just after it."""
    found = jnp.zeros(len(ivp.ts), bool)
    if one.report.roots is not None and other.report.roots is not None:
        (count, time), (other_count, other_time) = one.report.roots, other.report.roots
        gap = jnp.minimum(abs(ivp.ts - time), abs(ivp.ts - other_time))
        found = (count != other_count) & (gap <= TIMING * rtol * ivp.ts)
    return found if ivp.events is None and ivp.rest is None else jnp.append(found, found[-1])
