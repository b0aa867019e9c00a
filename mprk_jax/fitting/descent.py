"""The loop of `fit`. It evaluates the model in one place, so that is compiled once."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mprk_jax.core.arrays import select
from mprk_jax.core.compiled import compiled
from mprk_jax.core.types import Flag, Integer, PyTree
from mprk_jax.derivatives.calls import as_one_program
from mprk_jax.fitting import escape, methods
from mprk_jax.fitting.local import Local, survey
from mprk_jax.fitting.objective import AbstractObjective, Evaluation
from mprk_jax.fitting.space import Point

PATIENCE = 25
"""Fruitless trials before giving up. Near a minimum the solver's error outweighs any gain."""

PATIENCE_WHEN_STATIONARY = 4


class State(NamedTuple):
    """A descent from `origin`, which goes on to check its end, and resumes if that finds lower.

    Attributes:
        trial: the point to evaluate next.
        steps: accepted points, less the first. It is -1 if the loss is not finite at `origin`.
        idle: trials since the last that gained anything.
        unbeaten: whether the check ended and found nothing lower.
    """

    origin: Point
    trial: Point
    here: Evaluation
    best: Evaluation
    local: Local
    memory: PyTree
    check: escape.Check
    steps: Integer
    idle: Integer
    history: Float[Array, " steps"]
    checking: Flag
    unbeaten: Flag
    done: Flag


@compiled
def begin(
    objective: AbstractObjective,
    optimizer: methods.Optax | None,
    values: Array,
    max_steps: int,
) -> State:
    """A state whose first trial has the parameters `values`."""
    given = objective, optimizer, values, max_steps
    return _first(*given) if optimizer else as_one_program(_first, *given)


def _first(
    objective: AbstractObjective, optimizer: methods.Optax | None, values: Array, max_steps: int
) -> State:
    space = objective.space
    point = jnp.clip(space.point(values), *space.box)
    point = jnp.where(space.lower <= space.upper, point, jnp.nan)  # Traced bounds are unchecked.
    method, with_jacobian = methods.choose(optimizer, len(point))
    terms, infinite = jnp.zeros(objective.size(), point.dtype), jnp.array(jnp.inf, point.dtype)
    jacobian = jnp.zeros((len(terms), len(point)), point.dtype) if with_jacobian else None
    here = Evaluation(point, infinite, jnp.zeros_like(point), terms, jacobian)
    kinds = eqx.filter_eval_shape(survey, objective, here, point)
    local = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), kinds)
    check = eqx.filter_eval_shape(escape.begin, space, point, point)
    check = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), check)
    memory, no = method.begin(objective, point), jnp.array(False)
    counts, history = (jnp.int32(-1), jnp.int32(0)), jnp.full(max_steps + 1, infinite)
    state = State(point, point, here, here, local, memory, check, *counts, history, no, no, no)
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)


@compiled
def descend(
    objective: AbstractObjective,
    optimizer: methods.Optax | None,
    state: State,
    trials: Integer,
) -> State:
    """Go on for at most so many `trials`."""
    with_jacobian = methods.choose(optimizer, len(state.origin))[1]

    def try_point(carry: tuple[State, Integer]) -> tuple[State, Integer]:
        state, left = carry
        seen = objective, optimizer, state, objective.evaluate(state.trial, with_jacobian)
        return _after(*seen) if optimizer else as_one_program(_after, *seen), left - 1

    return jax.lax.while_loop(lambda c: ~c[0].done & (c[1] > 0), try_point, (state, trials))[0]


def _after(
    objective: AbstractObjective, optimizer: methods.Optax | None, state: State, trial: Evaluation
) -> State:
    """Only an optax optimiser may run the model here, for a search of its own."""
    space, max_steps = objective.space, len(state.history) - 1
    method, with_jacobian = methods.choose(optimizer, len(state.origin))

    def examine(state: State, trial: Evaluation) -> tuple[State, Flag]:
        check, lower = escape.advance(state.check, space, state.here, state.local, trial)
        resume = lower & (state.steps < max_steps)
        return state._replace(
            trial=escape.next_point(check, state.here, state.local),
            check=check,
            unbeaten=check.over & ~lower,
            done=(check.over | lower) & ~resume,
        ), resume

    def step(state: State, trial: Evaluation) -> State:
        fresh = state.checking | (state.steps < 0)
        moved, memory = method.judge(state.memory, state.here, trial)
        moved = trial.finite & (moved | fresh)
        memory = select(fresh, method.begin(objective, trial.point), memory)
        here, steps = select(moved, trial, state.here), state.steps + moved
        best = select(here.loss < state.best.loss, here, state.best)
        history = jnp.where(jnp.arange(max_steps + 1) >= steps, here.loss, state.history)

        gained = moved
        if isinstance(method, methods.GaussNewton):  # The others may crawl and then recover.
            gained &= fresh | (state.here.loss - here.loss > state.local.negligible / 100)
        idle = jnp.where(gained, 0, state.idle + 1)
        patience = jnp.where(state.local.stationary, PATIENCE_WHEN_STATIONARY, PATIENCE)
        spent = (idle >= patience) | (steps >= max_steps) | (steps < 0)
        here = select(spent, best, here)
        local = survey(objective, here, state.origin)
        point, memory = method.propose(memory, objective, here, local, moved)

        stop = spent | (local.finished & (here.loss <= best.loss + local.negligible))
        # Without the Jacobian the test is rough, and the report will make a better one.
        checking = stop & (steps >= 0) & (local.stationary if with_jacobian else local.responds)
        check = escape.begin(space, here.point, local.scales)
        point = jnp.where(checking, escape.next_point(check, here, local), point)
        flags = checking, jnp.array(False), stop & ~checking
        path = state.origin, point, here, best
        return State(*path, local, memory, check, steps, idle, history, *flags)

    state, descending = jax.lax.cond(
        state.checking, examine, lambda state, _: (state, jnp.array(True)), state, trial
    )
    state = jax.lax.cond(descending, step, lambda state, _: state, state, trial)
    return state._replace(trial=jnp.clip(state.trial, *space.box))


def evaluation_at(objective: AbstractObjective, values: ArrayLike, max_steps: int) -> Evaluation:
    """By one trial of a descent of so many steps, so that nothing is compiled again."""
    return descend(
        objective, None, begin(objective, None, values, max_steps), np.asarray(1, "i4")
    ).here
