"""The correction, which makes any prediction positive and conservative.

A method predicts the state, and the amount that each rate moves. These are the denominators and
the amounts of one Patankar solve. Where the prediction is positive that solve would return it
unchanged, so it is skipped. Elsewhere it limits the outflow of the emptied species. Nurkhametova,
Gomillion, Subrahmanya and Sandu (arXiv 2602.15271) correct SDIRK steps in a like way.

Where a reaction has several donors or receivers, the limiter takes the place of that solve.
"""

import abc
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mprk_jax.core.arrays import if_needed, select, snap, weighted_sum
from mprk_jax.core.types import Flag, Rates, Scalar, Species, State
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.schemes.dense import AbstractCurve, Line, Update, keep_constant
from mprk_jax.schemes.forcing import add_size
from mprk_jax.systems.flow import Flow
from mprk_jax.systems.graph import AbstractFluxGraph
from mprk_jax.systems.limiter import limited, within_stock
from mprk_jax.systems.patankar import HEADROOM, Patankar
from mprk_jax.systems.reactions import ReactionGraph

MASS_ROUNDING = 12
"""In units of the last place: how far the sums of a sound step may move a closed system's mass."""

INVARIANT_ROUNDING, LIMITED_ROUNDING = 32, 128
"""The same for each invariant of a network: in a prediction, and once that is limited."""


class Points(NamedTuple):
    """The Bernstein points of a prediction, after the first."""

    species: tuple[Species, ...]
    amounts: tuple[Rates, ...]


class Corrected(AbstractCurve):
    """Polynomials for the species and the amounts, and the solve that keeps them positive.

    Both are given by their Bernstein points after the first. These bound the polynomial, so if
    they are sound, so is the whole step.
    """

    patankar: Patankar
    start: State
    points: tuple[Species, ...]
    amounts: tuple[Rates, ...]
    safe: Flag
    """Whether the prediction is sound for every theta. Then only a tally needs the `amounts`."""
    trusted: Flag
    """False if `points` are only the denominators of a step of first order."""
    end: State | None = None
    """That of a limited step. Where the limiter fails, the curve is the line to it."""

    def __call__(self, theta: Scalar) -> State:
        degree, first = len(self.points), self.patankar.graph.species(self.start)
        basis = [
            math.comb(degree, i) * theta**i * (1 - theta) ** (degree - i) for i in range(degree + 1)
        ]
        mean = weighted_sum(basis, (first, *self.points))
        state = keep_constant(mean, first, *self.points)
        amounts = functools.partial(weighted_sum, basis[1:], self.amounts)
        if (end := self.end) is None:
            return self.settle(state, amounts)

        def mend() -> State:
            x, stands = self.limit(state, amounts)
            return select(stands, x, Line(self.start, end)(theta))

        return if_needed(~self.safe, mend, self._state(state, amounts))

    def shortfall(self) -> Species:
        lowest = functools.reduce(jnp.minimum, self.points)
        lowest = self.patankar.graph.except_free(lowest, jnp.zeros_like(lowest))
        return jnp.where(self.trusted, -lowest, jnp.inf)

    def settle(self, predicted: Species, amounts: Callable[[], Rates]) -> State:
        """The prediction if it is sound, or else the solve with it as denominator."""
        patankar, y, state = self.patankar, self.start, self._state(predicted, amounts)
        sound = self.safe | (self.trusted & _is_sound(patankar, y, predicted))
        return if_needed(~sound, lambda: patankar.correct(y, amounts(), state), state)

    def limit(self, predicted: Species, amounts: Callable[[], Rates]) -> tuple[State, Flag]:
        """The same by the limiter, which may fail if far more is moved than there is."""
        patankar, y, state = self.patankar, self.start, self._state(predicted, amounts)
        short = self.trusted & ~_is_positive(patankar.graph, predicted)
        x = if_needed(short, lambda: patankar.correct(y, amounts(), state), state)
        sound = _is_sound(patankar, y, patankar.graph.species(x), LIMITED_ROUNDING)
        return x, self.trusted & sound

    def _state(self, species: Species, amounts: Callable[[], Rates]) -> State:
        graph, y = self.patankar.graph, self.start
        return graph.moved_to(y, species, amounts()) if graph.has_tally(y) else species


class Prediction(NamedTuple):
    curve: Corrected
    error: State
    """The predictor's own estimate."""
    euler: Rates
    """`dt` times the rates at the start."""

    def corrected(self) -> Update:
        """The step. Its error includes the size of the correction."""
        curve, patankar = self.curve, self.curve.patankar
        graph, network = patankar.graph, limited(patankar.graph)
        end, error = curve.points[-1], graph.species(self.error)

        def mend() -> tuple[State, Species, Flag]:
            if network is None:
                y, trusted = curve.settle(end, lambda: curve.amounts[-1]), curve.trusted
            else:
                y, trusted = curve.limit(end, lambda: curve.amounts[-1])
                redo = functools.partial(_first_order, patankar, network, curve.start, self.euler)
                y = if_needed(~trusted, redo, y)
            return y, jnp.where(trusted, add_size(error, graph.species(y) - end), jnp.inf), trusted

        kept = graph.moved_to(curve.start, end, curve.amounts[-1]), error, curve.trusted
        y, error, trusted = if_needed(~curve.safe, mend, kept)
        if network is not None:
            curve = dataclasses.replace(curve, trusted=trusted, end=y)
        return Update(y, graph.with_species(self.error, error), curve)


def _first_order(patankar: Patankar, graph: ReactionGraph, y: State, euler: Rates) -> State:
    """A step that cannot fail. The transfers take that of `MPE`, after the other reactions."""
    if patankar.adaptive:  # It is rejected, and only has to show a rate that is not finite.
        return jnp.where(jnp.isfinite(euler).all(), y, jnp.nan)
    others = jnp.where(graph.is_transfer, 0, euler)
    moved = within_stock(graph, graph.species(y), others, patankar.floor, patankar.trace)
    x = graph.moved_to(y, *moved)
    if graph.transfers is None:
        return x
    return dataclasses.replace(patankar, graph=graph.transfers).correct(x, euler - others, y)


class AbstractPredictor(AbstractScheme):
    """A scheme that predicts a step by a method that need not be positive, and corrects it."""

    keeps_invariants = True
    corrects_a_prediction = True

    @abc.abstractmethod
    def predict(self, flow: Flow, t: Scalar, y: State, dt: Scalar, r0: Rates) -> Prediction:
        """`r0` are the rates at the start."""

    def advance(self, flow: Flow, t: Scalar, y: State, dt: Scalar) -> Update:
        return self.predict(flow, t, y, dt, flow.rates(t, y)).corrected()


def moved_by(patankar: Patankar, y: Species, change: Species) -> Species:
    """`y + change`, except that the floor alone moves no empty species."""
    return snap((abs(y) <= patankar.floor) & (abs(change) < patankar.trace), y, y + change)


def curve_through(
    patankar: Patankar,
    y: State,
    points: tuple[Species, ...],
    amounts: Callable[[], tuple[Rates, ...]],
    euler: Rates,
    regular: Flag | bool = True,
    refine: Callable[[Points], Points] | None = None,
) -> Corrected:
    """The curve of a predicted step.

    Args:
        patankar: the solve.
        y: the start.
        points: the Bernstein points of the prediction, after the first.
        amounts: gives what each rate has moved at those points.
        euler: `dt` times the rates at the start.
        regular: whether the prediction means anything. If not, or if its amounts are too large
            to add up, the step is of first order, with an infinite error.
        refine: takes the rounding out of a prediction for a network.
    """
    graph, count = patankar.graph, len(points)
    start, has_tally = graph.species(y), graph.has_tally(y)
    if not (_watches_invariants(patankar) and (limited(graph) or has_tally)):
        refine = None
    conserves = _conserves(patankar, start, points, INVARIANT_ROUNDING)
    safe = _all([_is_positive(graph, x) for x in points]) & conserves & regular
    if refine is not None and has_tally:
        safe &= _adds_up(patankar, start, points[-1], amounts()[-1])

    def keep() -> Corrected:
        moved = amounts() if has_tally else (jnp.zeros_like(euler),) * count
        return Corrected(patankar, y, points, moved, safe, safe)

    def doubt() -> Corrected:
        found, most = Points(points, amounts()), float(jnp.finfo(y.dtype).max) / HEADROOM
        if refine is not None:
            exact = conserves & _adds_up(patankar, start, points[-1], found.amounts[-1])
            found = if_needed(regular & ~exact, functools.partial(refine, found), found)
        trusted = _all([jnp.all(abs(x) < most) for x in (*found.amounts, *found.species)]) & regular
        if refine is not None and has_tally:
            trusted &= _adds_up(patankar, start, found.species[-1], found.amounts[-1])
        line = Points((start,) * count, tuple((i + 1) / count * euler for i in range(count)))
        return Corrected(patankar, y, *select(trusted, found, line), safe, trusted)

    return jax.lax.cond(safe, keep, doubt)


def _watches_invariants(patankar: Patankar) -> bool:
    """Whether a prediction's rounding may not move a network's invariants, however stiff it is.

    An adaptive solve saves that cost, unless the limiter needs it to keep a constant total.
    """
    graph = patankar.graph
    if patankar.adaptive:
        return graph.closed and limited(graph) is not None
    return isinstance(graph, ReactionGraph)


def keeps_invariants(
    patankar: Patankar, y: Species, points: Sequence[Species], ulps: int = INVARIANT_ROUNDING
) -> Flag:
    """Whether the `points` have the invariants of `y`, in a network."""
    assert isinstance(patankar.graph, ReactionGraph)
    return patankar.graph.keeps([x - y for x in points], _rounding(patankar, y, points[-1], ulps))


def _adds_up(patankar: Patankar, y: Species, x: Species, amounts: Rates) -> Flag:
    """Whether `x` is `y` moved by `amounts`, in a network, as nearly as their sum can show."""
    graph, allowed = patankar.graph, _rounding(patankar, y, x, INVARIANT_ROUNDING)
    assert isinstance(graph, ReactionGraph)
    blur = INVARIANT_ROUNDING * float(jnp.finfo(x.dtype).eps) * graph.gross(abs(amounts))
    excess = jnp.maximum(abs(x - y - graph.net(amounts)) - blur, 0)
    return (excess.max() <= allowed.max()) & graph.keeps([excess], allowed, signed=False)


def _rounding(patankar: Patankar, y: Species, x: Species, ulps: int) -> Species:
    return ulps * float(jnp.finfo(x.dtype).eps) * jnp.maximum(abs(y), abs(x)) + patankar.trace


def _is_sound(patankar: Patankar, y: State, x: Species, ulps: int = INVARIANT_ROUNDING) -> Flag:
    graph = patankar.graph
    return _is_positive(graph, x) & _conserves(patankar, graph.species(y), [x], ulps)


def _is_positive(graph: AbstractFluxGraph, x: Species) -> Flag:
    """Whether `x` is finite, and not negative unless it is free."""
    sizes = graph.except_free(x, abs(x))
    return jnp.all((sizes >= 0) & (sizes < jnp.inf))


def _conserves(patankar: Patankar, y: Species, points: Sequence[Species], ulps: int) -> Flag | bool:
    """Whether the `points` have the mass of `y` if that is constant, and a network's invariants."""
    graph, flags = patankar.graph, []
    if _watches_invariants(patankar):
        flags.append(keeps_invariants(patankar, y, points, ulps))
    if graph.closed and not limited(graph):
        rounding = MASS_ROUNDING * jnp.finfo(y.dtype).eps * graph.except_free(y, abs(y)).sum()
        flags += [abs((x - y).sum()) <= rounding for x in points]
    return _all(flags) if flags else True


def _all(flags: Sequence[Flag]) -> Flag:
    return functools.reduce(operator.and_, flags)
