"""The ways downhill. Each judges a trial point and proposes the next, and evaluates nothing."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from mprk_jax.core.arrays import select
from mprk_jax.core.types import Flag, Integer, PyTree, Scalar
from mprk_jax.fitting.local import Local, svd
from mprk_jax.fitting.objective import AbstractObjective, Evaluation
from mprk_jax.fitting.space import Point
from mprk_jax.tracing.fingerprint import Fingerprint, fingerprint

MAX_JACOBIAN = 256
"""Up to this many parameters, the default is Gauss-Newton and there are standard errors."""

FEW = 16
"""Up to this many, an optimiser that needs only a gradient takes the whole Jacobian too."""

MAX_LOG_STEP = 2.0


class AbstractMethod(eqx.Module):
    @abc.abstractmethod
    def begin(self, objective: AbstractObjective, point: Point) -> PyTree:
        """What the method remembers, at a start."""

    @abc.abstractmethod
    def judge(self, memory: PyTree, here: Evaluation, trial: Evaluation) -> tuple[Flag, PyTree]:
        """Whether to move to `trial`."""

    @abc.abstractmethod
    def propose(
        self,
        memory: PyTree,
        objective: AbstractObjective,
        here: Evaluation,
        local: Local,
        moved: Flag,
    ) -> tuple[Point, PyTree]:
        """The next trial, which the caller projects onto the bounds."""


def choose(optimizer: "Optax | None", count: int) -> tuple[AbstractMethod, bool]:
    """The method for `count` parameters, and whether its evaluations take the Jacobian."""
    if optimizer is not None:
        return optimizer, count <= FEW
    return (GaussNewton(), True) if count <= MAX_JACOBIAN else (LBFGS(), False)


class Region(NamedTuple):
    radius: Scalar
    length: Scalar
    promised: Scalar


class GaussNewton(AbstractMethod):
    """Minimise the Gauss-Newton model within a ball and the bounds."""

    def begin(self, objective: AbstractObjective, point: Point) -> Region:
        one = jnp.ones((), point.dtype)
        return Region(one, one, one)

    def judge(self, memory: Region, here: Evaluation, trial: Evaluation) -> tuple[Flag, Region]:
        radius, length, promised = memory
        ratio = (here.loss - trial.loss) / promised
        ratio = jnp.where(trial.finite & (promised > 0), ratio, -1)
        wider = jnp.clip(2 * length, radius, MAX_LOG_STEP * len(here.point) ** 0.5)
        radius = jnp.where(ratio > 0.75, wider, jnp.where(ratio > 0.25, radius, length / 3))
        return ratio > 1e-4, memory._replace(radius=radius)

    def propose(
        self,
        memory: PyTree,
        objective: AbstractObjective,
        here: Evaluation,
        local: Local,
        moved: Flag,
    ) -> tuple[Point, Region]:
        factor, misfit = local.factor, local.misfit
        assert factor is not None and misfit is not None
        low, high = ((end - here.point) / local.scales for end in objective.space.box)

        def solve(carry: tuple[Array, Array, Flag]) -> tuple[Array, Array, Flag]:
            """Pin the first parameter to meet a bound, and those already on one; move the rest."""
            step, pinned, _ = carry
            fixed = jnp.where(pinned, step, 0)
            room = jnp.sqrt(jnp.maximum(memory.radius**2 - fixed @ fixed, 0))
            free = _within_ball(jnp.where(pinned, 0, factor), misfit + factor @ fixed, room)
            aim = jnp.where(pinned, fixed, free)
            outside = (aim < low) | (aim > high)
            share = jnp.where(outside, (jnp.clip(aim, low, high) - step) / (aim - step), 1)
            met = outside & (share <= share.min())
            step = jnp.where(met, jnp.clip(aim, low, high), step + share.min() * (aim - step))
            return jnp.clip(step, low, high), pinned | met, met.any()

        first = jnp.zeros_like(here.point), local.held, jnp.array(True)
        step = jax.lax.while_loop(lambda carry: carry[2], solve, first)[0]
        change = factor @ step
        promised = -change @ (misfit + change / 2)
        point = here.point + local.scales * step
        lowest, highest = objective.space.box
        point = jnp.where(step <= low, lowest, jnp.where(step >= high, highest, point))
        return point, Region(memory.radius, jnp.linalg.norm(step), promised)


def _within_ball(factor: Array, misfit: Array, radius: Scalar) -> Point:
    """The `p` no longer than `radius` with the least `|factor @ p + misfit|`."""
    left, sizes, right = svd(factor)
    seen = sizes > jnp.finfo(sizes.dtype).eps ** 0.75 * sizes[0]
    pull = jnp.where(seen, (misfit @ left) * sizes / sizes[0] / sizes[0], 0)
    squares = jnp.where(seen, sizes / sizes[0], 1) ** 2

    def newton(_: object, damping: Scalar) -> Scalar:  # On 1 / |p|, which is nearly linear.
        p = pull / (squares + damping)
        length = jnp.linalg.norm(p)
        slope = jnp.sum((p / length) ** 2 / (squares + damping))
        return jnp.where(length > radius, damping + (length / radius - 1) / slope, damping)

    damping = jax.lax.fori_loop(0, 12, newton, jnp.zeros_like(radius))
    return jnp.where(radius > 0, -(pull / (squares + damping)) @ right, 0)


class Search(NamedTuple):
    """A bracket on the length of the step along `direction`."""

    direction: Point
    length: Scalar
    low: Scalar
    high: Scalar
    trials: Integer

    @classmethod
    def along(cls, direction: Point, length: Scalar | float = 1) -> "Search":
        zero = jnp.zeros((), direction.dtype)
        return cls(direction, length + zero, zero, zero + jnp.inf, jnp.int32(0))

    def narrowed(self, too_long: Flag, growth: ArrayLike = 2) -> "Search":
        low = jnp.where(too_long, self.low, self.length)
        high = jnp.where(too_long, self.length, self.high)
        length = jnp.where(high < jnp.inf, (low + high) / 2, growth * low)
        return Search(self.direction, length, low, high, self.trials + 1)


_LBFGS = optax.lbfgs(memory_size=20, linesearch=None)


class LBFGS(AbstractMethod):
    """L-BFGS with a weak Wolfe line search, which forgets its past when that fails."""

    def begin(self, objective: AbstractObjective, point: Point) -> PyTree:
        return Search.along(jnp.zeros_like(point)), _LBFGS.init(point)

    def judge(self, memory: PyTree, here: Evaluation, trial: Evaluation) -> tuple[Flag, PyTree]:
        search, past = memory
        step = trial.point - here.point
        slope = here.gradient @ step
        good = trial.finite & (trial.loss < here.loss + 1e-4 * jnp.minimum(slope, 0))
        flatter = trial.gradient @ step >= 0.9 * slope
        return good & (flatter | (search.trials >= 3)), (search.narrowed(~good), past)

    def propose(
        self,
        memory: PyTree,
        objective: AbstractObjective,
        here: Evaluation,
        local: Local,
        moved: Flag,
    ) -> tuple[Point, PyTree]:
        restart = ~moved & (memory[0].trials == 12)
        past = select(restart, _LBFGS.init(here.point), memory[1])
        direction, past = _LBFGS.update(jnp.where(local.held, 0, here.gradient), past, here.point)
        direction = jnp.where(local.held, 0, direction)
        longest = jnp.max(jnp.where(objective.space.positive, abs(direction), 0))
        search = Search.along(direction, jnp.minimum(1, MAX_LOG_STEP / longest))
        search, past = select(moved | restart, (search, past), memory)
        return here.point + search.length * search.direction, (search, past)


class Optax(AbstractMethod):
    """Take the steps of an optax optimiser, halved until the loss is finite."""

    optimizer: optax.GradientTransformation
    program: Fingerprint = eqx.field(static=True)
    """What it does now. Its schedule may read a global."""

    def __init__(self, optimizer: optax.GradientTransformation, params: PyTree) -> None:
        def loss(params: PyTree) -> Scalar:
            return ravel_pytree(params)[0].sum()

        def first_step(params: PyTree) -> PyTree:
            extras = {"value": loss(params), "grad": params, "value_fn": loss}
            update = optax.with_extra_args_support(optimizer).update
            return update(params, optimizer.init(params), params, **extras)

        self.optimizer = optimizer
        self.program = fingerprint(jax.make_jaxpr(first_step)(params))

    def begin(self, objective: AbstractObjective, point: Point) -> PyTree:
        past = self.optimizer.init(objective.space.unflatten(point))
        return Search.along(jnp.zeros_like(point)), past

    def judge(self, memory: PyTree, here: Evaluation, trial: Evaluation) -> tuple[Flag, PyTree]:
        return trial.finite, (memory[0].narrowed(~trial.finite), memory[1])

    def propose(
        self,
        memory: PyTree,
        objective: AbstractObjective,
        here: Evaluation,
        local: Local,
        moved: Flag,
    ) -> tuple[Point, PyTree]:
        def loss(tree: PyTree) -> Scalar:
            point, (low, high) = ravel_pytree(tree)[0], objective.space.box
            point = jnp.where(point < low, low, jnp.where(point > high, high, point))
            return objective.loss(objective.terms_at(point))

        gradient = objective.space.unflatten(jnp.where(local.held, 0, here.gradient))
        update = optax.with_extra_args_support(self.optimizer).update
        extras = {"value": here.loss, "grad": gradient, "value_fn": loss}
        updates, past = update(gradient, memory[1], objective.space.unflatten(here.point), **extras)
        search, past = select(moved, (Search.along(ravel_pytree(updates)[0]), past), memory)
        return here.point + search.length * search.direction, (search, past)
