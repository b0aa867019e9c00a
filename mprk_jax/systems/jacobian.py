"""The linearisation of a system's rates, for MPRosenbrock."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mprk_jax.core.arrays import snap, take
from mprk_jax.core.types import Flag, Integer, Rates, Scalar, Species
from mprk_jax.linalg.plan import Factors, Plan
from mprk_jax.linalg.table import Table
from mprk_jax.systems.flow import Flow
from mprk_jax.systems.graph import AbstractFluxGraph
from mprk_jax.systems.laws import Partials, Structure, pattern_of

SLIVER = 1e-5
"""A square root is infinitely steep at zero, which would pin an empty species there. So slopes
are taken this far into the step, which is too little to change the order. From nothing, a higher
root is still too steep there. So an adaptive step, whose error is watched, goes a whole stage."""

MAX_SECANTS = 32


class JacobianPlan:
    """With `y' = S r` and `R = dr/dy`: the tables that make `-S R` from the entries of `R`."""

    def __init__(self, graph: AbstractFluxGraph, structure: Structure) -> None:
        rates, self.species = pattern_of(structure)
        size, count, every = graph.size, len(rates), np.arange(graph.size)
        self.by_rate = Table(rates, np.arange(count), 1.0, (graph.rates, count))
        effects = graph.stoichiometry.matrix.tocsc()[:, rates].tocoo()
        rows, columns = np.r_[effects.row, every], np.r_[self.species[effects.col], every]
        self.plan = plan = Plan(size, rows, columns, False)
        self.entries = Table(
            plan.slots[:-size], effects.col, -effects.data, (len(plan.rows), count)
        )
        self.diagonal = plan.slots[-size:]
        self.identity = plan.rows == plan.columns


jacobian_plan = functools.lru_cache(maxsize=16)(JacobianPlan)


class Linearisation(NamedTuple):
    """The entries of `R`, and the factors of `I - h S R`."""

    tables: JacobianPlan
    partials: Partials
    factors: Factors

    def change(self, k: Species) -> Rates:
        """`R k`."""
        return self.tables.by_rate(self.partials * take(k, self.tables.species))

    @property
    def regular(self) -> Flag:
        """Whether no pivot has cancelled to nothing."""
        pivots, diagonal = self.factors.pivots, take(self.factors.entries, self.tables.diagonal)
        return jnp.all(abs(pivots) > 4 * jnp.finfo(pivots.dtype).eps * abs(diagonal - 1))


def partials_at(flow: Flow, t: Scalar, y: Species) -> tuple[JacobianPlan, Partials]:
    tables = jacobian_plan(flow.patankar.graph, flow.law.structure)
    return tables, flow.law.partials(flow.time(t), y) if len(tables.species) else y[:0]


def linearise(flow: Flow, t: Scalar, y: Species, rates: Rates, h: Scalar) -> Linearisation:
    """Linearise about `y`, where the system has `rates`."""
    y, is_empty = flow.lift(y), (y == 0) & flow.patankar.adaptive
    if flow.law.may_be_steep.any():
        reach = jnp.where(is_empty, h, SLIVER * h)
        ahead = _ahead(*jax.lax.stop_gradient((flow, t, y, flow.net(rates), reach)))
        y = snap(ahead > y, ahead, y)
    tables, partials = partials_at(flow, t, y)
    entries = tables.identity.astype(y.dtype) + tables.entries(h * partials)
    return Linearisation(tables, partials, tables.plan.factor(entries))


def _ahead(flow: Flow, t: Scalar, y: Species, slope: Species, reach: Species) -> Species:
    """Where a steep species that is next to nothing gets in the time `reach`.

    A fast one comes to rest long before, and secants of its slope find about where.
    """

    def pull_back(carry: tuple[Species, Flag, Integer]) -> tuple[Species, Flag, Integer]:
        there = flow.net(flow.rates_at(t, x := carry[0]))
        is_past = (x > y) & (there < -slope)
        x = jnp.where(is_past, y + (x - y) * (slope / (slope - there)), x)
        return x, is_past.any(), carry[2] + 1

    far = jnp.where(flow.law.may_be_steep, jnp.fmax(reach * slope, y), y)
    far = flow.patankar.graph.except_free(far, y)
    first = far, jnp.any(far > y), jnp.int32(0)
    return jax.lax.while_loop(lambda x: x[1] & (x[2] < MAX_SECANTS), pull_back, first)[0]


def turnover(flow: Flow, t: Scalar, y: Species, rates: Rates) -> tuple[Species, Species]:
    """For each species, the sum of the sizes of the terms of its slope, and `|df_i/dy_i|`."""
    tables, partials = partials_at(flow, t, flow.lift(y))
    terms = tables.by_rate(abs(partials * take(y, tables.species)))
    own = take(tables.entries(partials), tables.diagonal)
    return flow.patankar.graph.gross(abs(rates) + terms), abs(own)
