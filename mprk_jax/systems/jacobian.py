"""The linearisation of a system's rates, for MPRosenbrock."""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mprk_jax.core.program import Program
from mprk_jax.core.tracing import snap
from mprk_jax.core.vector import Flag, Scalar, Vec
from mprk_jax.linalg.plan import Factors, Plan
from mprk_jax.linalg.table import Table, concatenate, take
from mprk_jax.systems.flow import Flow
from mprk_jax.systems.graph import AbstractFluxGraph
from mprk_jax.systems.laws import Orders, TracedLaw, pattern_of


class JacobianPlan:
    """With `y' = S r` and `R = dr/dy`: the tables that make `I - h S R` from the entries of `R`."""

    def __init__(self, graph: AbstractFluxGraph, structure: Orders | Program) -> None:
        rates, self.species = pattern_of(structure)
        size, count, every = graph.size, len(rates), np.arange(graph.size)
        self.by_rate = Table(rates, np.arange(count), 1.0, (graph.rates, count))
        effects = graph.stoichiometry.matrix.tocsc()[:, rates].tocoo()
        rows, columns = np.r_[effects.row, every], np.r_[self.species[effects.col], every]
        self.plan = plan = Plan(size, rows, columns, False, graph.unrolled)
        sources, weights = (
            np.r_[effects.col, np.full(size, count)],
            np.r_[-effects.data, np.ones(size)],
        )
        self.entries = Table(plan.slots, sources, weights, (len(plan.rows), count + 1))
        self.diagonal = plan.slots[-size:]


jacobian_plan = functools.lru_cache(maxsize=16)(JacobianPlan)


class Linearisation(NamedTuple):
    """The entries of `R`, if it has any, and the factors of `I - h S R`."""

    tables: JacobianPlan
    partials: Vec | None
    factors: Factors

    def change(self, k: Vec) -> Vec | None:
        """`R k`."""
        if self.partials is None:
            return None
        return self.tables.by_rate(self.partials.map(operator.mul, take(k, self.tables.species)))

    @property
    def regular(self) -> Flag:
        """Whether no pivot has cancelled to nothing."""
        pivots = self.factors.pivots
        noise = 4 * jnp.finfo(pivots.parts[0].dtype).eps
        diagonal = take(self.factors.entries, self.tables.diagonal)
        return pivots.map(lambda p, d: abs(p) > noise * abs(d - 1), diagonal).all()


def partials_at(flow: Flow, t: Scalar, y: Vec) -> tuple[JacobianPlan, Vec | None]:
    tables = jacobian_plan(flow.patankar.graph, flow.law.structure)
    return tables, flow.law.partials(flow.time(t), y).stored() if len(tables.species) else None


def linearise(flow: Flow, t: Scalar, y: Vec, rates: Vec, h: Scalar) -> Linearisation:
    """Linearise about `y`, where the system has `rates`."""
    y = flow.lift(y)
    if isinstance(flow.law, TracedLaw) and not flow.law.linear:
        # A square root is infinitely steep at zero, which would pin an empty species there.
        # Its slope is taken a sliver into the step, too little to change the order.
        sliver = y.map(lambda y, least: snap(y < least, least, y), (1e-5 * h) * flow.net(rates))
        y = flow.patankar.graph.except_free(sliver, y)
    tables, partials = partials_at(flow, t, y)
    one = Vec((jnp.ones_like(h, shape=() if y.unrolled else 1),))
    entries = tables.entries(one if partials is None else concatenate(h * partials, one).stored())
    return Linearisation(tables, partials, tables.plan.factor(entries))


def turnover(flow: Flow, t: Scalar, y: Vec, rates: Vec) -> tuple[Vec, Vec]:
    """For each species, the sum of the sizes of the terms of its slope, and `|df_i/dy_i|`."""
    tables, partials = partials_at(flow, t, flow.lift(y))
    if partials is None:
        return flow.patankar.graph.gross(rates.map(abs)), 0.0 * y
    terms = tables.by_rate(partials.map(operator.mul, take(y, tables.species)).map(abs))
    zero = Vec((jnp.zeros_like(t, shape=() if y.unrolled else 1),))
    own = take(tables.entries(concatenate(partials, zero)), tables.diagonal)
    return flow.patankar.graph.gross(rates.map(abs) + terms), own.map(abs)
