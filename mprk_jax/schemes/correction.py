"""The Patankar correction, which makes any prediction positive and conservative.

A method predicts the state, and the amount that each rate moves. These are the denominators and
the amounts of one Patankar solve. Where the prediction is positive that solve would return it
unchanged, so it is skipped, and every linear invariant is kept. Elsewhere it limits the outflow of
the emptied species. Nurkhametova, Gomillion, Subrahmanya and Sandu (arXiv 2602.15271) correct
SDIRK steps in a like way.
"""

import abc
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
from mprk_jax.schemes.dense import AbstractCurve, Update, keep_constant
from mprk_jax.schemes.forcing import add_size
from mprk_jax.systems.flow import Flow
from mprk_jax.systems.patankar import HEADROOM, Patankar

MASS_ROUNDING = 12
"""In units of the last place: how far the sums of a sound step may move a closed system's mass."""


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
    """False if `points` are only the denominators of an MPE step."""

    def __call__(self, theta: Scalar) -> State:
        degree, first = len(self.points), self.patankar.graph.species(self.start)
        basis = [
            math.comb(degree, i) * theta**i * (1 - theta) ** (degree - i) for i in range(degree + 1)
        ]
        mean = weighted_sum(basis, (first, *self.points))
        state = keep_constant(mean, first, *self.points)
        return self.settle(state, lambda: weighted_sum(basis[1:], self.amounts))

    def shortfall(self) -> Scalar:
        lowest = functools.reduce(jnp.minimum, self.points)
        lowest = self.patankar.graph.except_free(lowest, jnp.zeros_like(lowest))
        return jnp.where(self.trusted, -lowest.min(), jnp.inf)

    def settle(self, predicted: Species, amounts: Callable[[], Rates]) -> State:
        """The prediction if it is sound, or else the solve with it as denominator."""
        patankar, y = self.patankar, self.start
        sound = self.safe | (self.trusted & _is_sound(patankar, y, predicted))
        has_tally = patankar.graph.has_tally(y)
        state = patankar.graph.moved_to(y, predicted, amounts()) if has_tally else predicted
        return if_needed(~sound, lambda: patankar.correct(y, amounts(), state), state)


class Prediction(NamedTuple):
    curve: Corrected
    error: State
    """The predictor's own estimate."""

    def corrected(self) -> Update:
        """The step. Its error includes the size of the correction."""
        curve, graph = self.curve, self.curve.patankar.graph
        end, error = curve.points[-1], graph.species(self.error)

        def mend() -> tuple[State, Species]:
            y = curve.settle(end, lambda: curve.amounts[-1])
            return y, jnp.where(curve.trusted, add_size(error, graph.species(y) - end), jnp.inf)

        kept = graph.moved_to(curve.start, end, curve.amounts[-1]), error
        y, error = if_needed(~curve.safe, mend, kept)
        return Update(y, graph.with_species(self.error, error), curve)


class AbstractPredictor(AbstractScheme):
    """A scheme that predicts a step by a method that need not be positive, and corrects it."""

    keeps_invariants = True
    corrects_a_prediction = True

    @abc.abstractmethod
    def predict(self, flow: Flow, t: Scalar, y: State, dt: Scalar) -> Prediction: ...

    def advance(self, flow: Flow, t: Scalar, y: State, dt: Scalar) -> Update:
        return self.predict(flow, t, y, dt).corrected()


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
) -> Corrected:
    """The curve of a predicted step.

    Args:
        patankar: the solve.
        y: the start.
        points: the Bernstein points of the prediction, after the first.
        amounts: gives what each rate has moved at those points.
        euler: `dt` times the rates at the start.
        regular: whether the prediction means anything. If not, or if its amounts are too large
            to add up, the step is that of `MPE`, with an infinite error.
    """
    graph, count = patankar.graph, len(points)
    safe = _all([_is_sound(patankar, y, point) for point in points]) & regular

    def keep() -> Corrected:
        moved = amounts() if graph.has_tally(y) else (jnp.zeros_like(euler),) * count
        return Corrected(patankar, y, points, moved, safe, safe)

    def doubt() -> Corrected:
        moved, most = amounts(), float(jnp.finfo(y.dtype).max) / HEADROOM
        trusted = _all([jnp.all(abs(x) < most) for x in (*moved, *points)]) & regular
        line = (graph.species(y),) * count, tuple((i + 1) / count * euler for i in range(count))
        return Corrected(patankar, y, *select(trusted, (points, moved), line), safe, trusted)

    return jax.lax.cond(safe, keep, doubt)


def _is_sound(patankar: Patankar, y: State, x: Species) -> Flag:
    """Whether `x` is finite, non-negative and, in a closed system, has the mass of `y`."""
    graph, y = patankar.graph, patankar.graph.species(y)
    sizes = graph.except_free(x, abs(x))
    positive = jnp.all((sizes >= 0) & (sizes < jnp.inf))
    if not graph.closed:
        return positive
    rounding = MASS_ROUNDING * jnp.finfo(x.dtype).eps * graph.except_free(y, abs(y)).sum()
    return positive & (abs((x - y).sum()) <= rounding)


def _all(flags: Sequence[Flag]) -> Flag:
    return functools.reduce(operator.and_, flags)
