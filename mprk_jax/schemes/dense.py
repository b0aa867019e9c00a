"""Dense output: the straight line, and the bootstrap from one order to the next."""

import abc
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import equinox as eqx

from mprk_jax.core.arrays import snap, weighted_sum
from mprk_jax.core.types import Rates, Scalar, Species, State
from mprk_jax.systems.patankar import Amounts, Patankar

Weights = Callable[[Scalar], Sequence[Scalar | float]]
NegativeWeights = Literal["net", "termwise"]


class AbstractCurve(eqx.Module):
    """The solution within one step, as a function of `theta` in [0, 1]."""

    start: eqx.AbstractVar[State]

    @abc.abstractmethod
    def __call__(self, theta: Scalar) -> State: ...

    def shortfall(self) -> Species | None:
        """For a curve that corrects a prediction, a bound on how far each falls below zero."""
        return None


class Update(NamedTuple):
    """What a scheme's `advance` returns. `error` is `None` if it has no estimate."""

    y: State
    error: State | None
    curve: AbstractCurve


class Line(AbstractCurve):
    """`(1 - theta) start + theta end`: the first-order output that the others build on."""

    start: State
    end: State

    def __call__(self, theta: Scalar) -> State:
        return keep_constant((1 - theta) * self.start + theta * self.end, self.start, self.end)


def keep_constant(mean: State, first: State, *others: State) -> State:
    """`mean`, but exact in the entries where all that it is a mean of agree."""
    return snap(functools.reduce(operator.and_, (x == first for x in others)), first, mean)


class Bootstrapped(AbstractCurve):
    """The curve that `bootstrap` returns."""

    patankar: Patankar
    lower: AbstractCurve
    amounts: tuple[Rates, ...]
    weights: Weights = eqx.field(static=True)
    negative_weights: NegativeWeights | None = eqx.field(static=True)

    @property
    def start(self) -> State:
        return self.lower.start

    def __call__(self, theta: Scalar) -> State:
        amounts = combine(self.weights(theta), self.amounts, self.negative_weights)
        signed = self.negative_weights is not None
        return self.patankar(self.start, amounts, self.lower(theta), signed=signed)


def bootstrap(
    patankar: Patankar,
    lower: AbstractCurve,
    amounts: Sequence[Rates],
    weights: Weights,
    negative_weights: NegativeWeights | None = None,
) -> Bootstrapped:
    """Make a dense output of the next order, with `lower` as its denominator.

        dense(theta) = patankar(y, sum_j bbar_j(theta) dt P_j, lower(theta))

    It is positive and conservative at any step size, and costs one solve more than
    `lower` (Izgin, arXiv 2406.16718).

    Args:
        patankar: the solve, `flow.patankar`.
        lower: the dense output of one order less.
        amounts: `dt * P_j`, for the rates `P_j` of each stage.
        weights: `theta -> bbar(theta)`. Pass a function that is defined once, such as
            one at module level: it is part of the step's pytree structure.
        negative_weights: `None` if no weight can be negative, which is cheaper. With
            `"net"` a negative sum flows backwards, and with `"termwise"` each negative
            term does.
    """
    if negative_weights is not None:
        check_rule(negative_weights)
    return Bootstrapped(patankar, lower, tuple(amounts), weights, negative_weights)


def combine(
    weights: Sequence[Scalar | float], amounts: Sequence[Rates], rule: NegativeWeights | None
) -> Amounts:
    """Weigh `amounts`. They stay apart if each term is to be reversed on its own."""
    if rule == "termwise":
        return [w * amount for w, amount in zip(weights, amounts, strict=True)]
    return weighted_sum(weights, amounts)


def quadratic_weights(theta: Scalar) -> tuple[Scalar, Scalar]:
    """Second-order weights for the pair `(dt P_0, dt sum_j b_j P_j)`.

    They are the paper's `bbar_1 = theta - (1 - b_1) theta^2`, `bbar_j = b_j theta^2`.
    """
    return theta * (1 - theta), theta * theta


def check_rule(negative_weights: str) -> None:
    if negative_weights not in ("net", "termwise"):
        raise ValueError(
            f'`negative_weights` must be "net" or "termwise", but is {negative_weights!r}.'
        )
