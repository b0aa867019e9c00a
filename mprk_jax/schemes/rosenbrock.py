"""A Rosenbrock prediction, made positive and conservative by a Patankar solve."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mprk_jax.core.tracing import any_member, if_needed, once, select, snap, zeros_like
from mprk_jax.core.vector import Flag, Scalar, Vec, weighted_sum
from mprk_jax.schemes import rodas
from mprk_jax.schemes.base import AbstractScheme
from mprk_jax.schemes.dense import AbstractCurve, Update, keep_constant
from mprk_jax.schemes.forcing import add_size
from mprk_jax.systems.flow import Flow
from mprk_jax.systems.jacobian import linearise
from mprk_jax.systems.patankar import Patankar

Stage = Callable[[Sequence[Vec], Any, Any, Any, Any], tuple[Vec, Vec]]


class MPRosenbrock(AbstractScheme):
    """Order 4, also on stiff nonlinear problems: the scheme for chemistry.

    Hairer and Wanner's RODAS predicts the state and the amount that each rate moves.
    These are the denominators and the amounts of one Patankar solve. Where the prediction
    is positive that solve would return it unchanged, so it is skipped, and every linear
    invariant is kept. Elsewhere it limits the outflow of the emptied species.

    If the prediction is singular or not finite, the step is that of `MPE`. Then, and if the step
    is too long for a growing mode, its error is infinite, so an adaptive solve rejects it.
    """

    order = 4
    keeps_invariants = True

    def advance(self, flow: Flow, t: Scalar, y: Vec, dt: Scalar) -> Update:
        patankar, h, r0 = flow.patankar, rodas.GAMMA * dt, flow.rates(t, y)
        drift = None if flow.law.autonomous else flow.drift(t, y, dt, r0)
        linear = linearise(flow, t, y, r0, h)

        def stage(k: Sequence[Vec], a: Any, c: Any, time: Any, tau: Any) -> tuple[Vec, Vec]:
            r = flow.rates(t + time * dt, weighted_sum((1, *a), (y, *k))) if k else r0
            r = (r if drift is None else r + tau * drift).stored()
            return r, linear.factors.solve(weighted_sum((h, *c), (flow.net(r), *k)))

        r, k = _stages(stage, y)

        def moved(weights: Sequence[float]) -> Vec:
            rates, change = weighted_sum(weights, r), linear.change(weighted_sum(weights, k))
            return dt * (rates if change is None else rates + change)

        # The cubic's Bernstein points bound it: if they are sound, so is the whole step.
        points = tuple(_predict(patankar, y, weighted_sum(b, k)) for b in rodas.POINTS)
        safe = linear.regular & _all(*(_is_sound(patankar, y, point) for point in points))
        amounts, error = tuple([zeros_like(r0)] * 3), k[-1]
        if y.tally is not None:
            amounts = tuple(map(moved, rodas.AMOUNTS))
            error = error.with_tally(moved(rodas.ERROR_AMOUNT))

        def skip() -> tuple[Vec, Corrected]:
            curve = Corrected(patankar, y, points, amounts, safe, safe)
            return _tallied(y, points[-1], amounts[-1]), curve

        def correct() -> tuple[Vec, Corrected]:
            amounts = tuple(map(moved, rodas.AMOUNTS))
            trusted = linear.regular & _all(*(x.map(jnp.isfinite).all() for x in amounts))
            euler = (y.with_tally(None),) * 3, tuple((i / 3 * dt) * r[0] for i in (1, 2, 3))
            chosen = select(trusted, (points, amounts), euler)
            curve = Corrected(patankar, y, *chosen, safe & trusted, trusted)
            return curve.settle(curve.points[-1], curve.amounts[-1]), curve

        y_next, curve = jax.lax.cond(any_member(~safe), correct, skip)
        valid = curve.trusted & ~_outgrown(patankar, linear.factors.pivots, y, k[0], points[-1])
        total = error.map(add_size, y_next - points[-1]).map(lambda e: jnp.where(valid, e, jnp.inf))
        return Update(y_next, total.with_tally(error.tally), curve)


def _stages(stage: Stage, y: Vec) -> tuple[list[Vec], list[Vec]]:
    """The rates and the increment of each stage. For a large system they are a loop."""
    r: list[Vec] = []
    k: list[Vec] = []
    if y.unrolled:
        for row in rodas.STAGES:
            rates, increment = stage(k, *row)
            r, k = [*r, rates], [*k, increment]
        return r, k

    def turn(stack: Array, row: Any) -> tuple[Array, Array]:
        i, a, c, time, tau = row
        rates, increment = stage([Vec((stack[j],)) for j in range(5)], list(a), list(c), time, tau)
        return jax.lax.dynamic_update_index_in_dim(stack, once(increment.array), i, 0), rates.array

    rows = [
        (np.pad(a, (0, 5 - len(a))), np.pad(c, (0, 5 - len(c))), *rest)
        for a, c, *rest in rodas.STAGES
    ]
    table = (
        np.arange(6, dtype=np.uint32),
        *(np.array(x, y.array.dtype) for x in zip(*rows, strict=True)),
    )
    stack, rows_of_r = jax.lax.scan(turn, jnp.zeros_like(y.array, shape=(6, len(y.array))), table)
    return [Vec((rows_of_r[i],)) for i in range(6)], [Vec((stack[i],)) for i in range(6)]


class Corrected(AbstractCurve):
    """Cubics for the state and the amounts, and the solve that keeps them positive."""

    patankar: Patankar
    start: Vec
    points: tuple[Vec, ...]
    amounts: tuple[Vec, ...]
    safe: Flag
    """Whether the prediction is sound for every theta. Then `amounts` may be left out."""
    trusted: Flag
    """False if `points` are only the denominators of an MPE step."""

    def __call__(self, theta: Scalar) -> Vec:
        rest = 1 - theta
        basis = (3 * theta * rest**2, 3 * theta**2 * rest, theta**3)
        state = weighted_sum((rest**3, *basis), (self.start, *self.points))
        state = keep_constant(state, self.start, *self.points)
        plain = _tallied(self.start, state, weighted_sum(basis, self.amounts))
        return if_needed(
            ~self.safe, lambda: self.settle(state, weighted_sum(basis, self.amounts)), plain
        )

    def settle(self, state: Vec, amounts: Vec) -> Vec:
        """The predicted `state` if it is sound, or else the solve with it as denominator."""
        y = self.start
        sound = self.safe | (self.trusted & _is_sound(self.patankar, y, state))
        state = _tallied(y, state, amounts)
        return if_needed(~sound, lambda: self.patankar.correct(y, amounts, state), state)


def _tallied(y: Vec, state: Vec, amounts: Vec) -> Vec:
    return state.with_tally(None if y.tally is None else y.tally + amounts)


def _predict(patankar: Patankar, y: Vec, change: Vec) -> Vec:
    """`y + change`, except that the floor alone moves no empty species."""

    def entry(y: Array, change: Array) -> Array:
        return snap((abs(y) <= patankar.floor) & (abs(change) < patankar.trace), y, y + change)

    return y.map(entry, change)


def _is_sound(patankar: Patankar, y: Vec, state: Vec) -> Flag:
    """Whether `state` is finite, non-negative and, in a closed system, has the mass of `y`."""
    graph = patankar.graph
    positive = graph.except_free(state, state.map(abs)).map(lambda x: (x >= 0) & (x < np.inf)).all()
    if not graph.closed:
        return positive
    rounding = 12 * jnp.finfo(patankar.floor.dtype).eps
    return positive & (abs((state - y).sum()) <= rounding * graph.except_free(y, y.map(abs)).sum())


def _outgrown(patankar: Patankar, pivots: Vec, y: Vec, first: Vec, end: Vec) -> Flag:
    """Whether the step is too long for a growing mode, which it would damp.

    Such a mode turns a pivot negative. So may a stable loop of feedback, but it turns two.
    """

    def turned(pivot: Array, y: Array, k: Array) -> Array:
        return (pivot < 0) & ((abs(y) > patankar.floor) | (abs(k) > patankar.trace))

    negative = pivots.map(turned, y, first)
    odd = negative.map(lambda x: x.astype(jnp.int32)).sum() % 2 == 1
    end = patankar.graph.except_free(end, end.map(abs))
    return odd | negative.map(lambda turned, x: turned & (x < 0), end).any()


def _all(*flags: Flag) -> Flag:
    return functools.reduce(operator.and_, flags)
