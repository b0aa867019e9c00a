"""Fitting a model's parameters, from one start or many."""

import contextlib
import dataclasses
import numbers
from collections.abc import Callable, Generator
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.compiled import compiled
from mprk_jax.core.progress import bar as progress_bar
from mprk_jax.core.status import SolveError
from mprk_jax.core.types import PyTree, Seed
from mprk_jax.derivatives.calls import as_one_program
from mprk_jax.fitting.descent import State, begin, descend
from mprk_jax.fitting.local import survey
from mprk_jax.fitting.methods import MAX_JACOBIAN, Optax
from mprk_jax.fitting.noise import objective_for
from mprk_jax.fitting.objective import AbstractObjective
from mprk_jax.fitting.profile import Optimum
from mprk_jax.fitting.result import Fit, Starts
from mprk_jax.fitting.running import finish, in_parallel
from mprk_jax.fitting.space import Space, flatten
from mprk_jax.fitting.uncertainty import spread_at

__all__ = ["Fit", "fit", "minimise"]


def fit(
    model: Callable[[PyTree], PyTree],
    params: PyTree,
    observed: PyTree,
    *,
    sigma: PyTree = None,
    noise: str = "normal",
    size: PyTree = None,
    limit: PyTree = None,
    positive: PyTree = True,
    bounds: PyTree = None,
    starts: PyTree = None,
    key: Seed = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 1000,
    progress: bool = False,
    callback: Callable[[Fit], object] | None = None,
) -> Fit:
    """Minimise the squares of `(model(params) - observed) / sigma`.

    Inside `model`, a failed `solve` gives NaN and does not raise, and the fit backs away
    from that point. `fit` can be vmapped over `params` or `observed`.

    Args:
        model: maps parameters to an array, or a pytree of arrays, shaped like `observed`.
            If `observed` has labels, it may return a `Solution` or a mapping with more.
        params: the starting point: any pytree of numbers, or an equinox module.
        observed: the data. NaN is a missing value. A DataFrame or a mapping is read by name.
            A `Solution` is read at a DataFrame's times: its column `time`, or else its index.
            Several experiments are a mapping of DataFrames, for a mapping of Solutions.
        sigma: the standard deviation of the data, by place or by name. If it is not given,
            the standard errors and the intervals take it from the residuals.
        noise: or "lognormal", with `sigma` on the scale of natural logarithms; or "poisson", for
            counts whose mean the model gives. Their deviance then stands for the sum of squares.
            Or "negative_binomial", for counts whose variance is `mean + mean**2 / size`.
        size: that of the negative binomial. If it is not given, it is estimated.
        limit: a limit of detection, by place or by name. An observation at or below it is only
            known to be there.
        positive: whether to keep parameters above zero, by fitting their logarithms. One
            flag for all, or a pytree of flags. A finite, negative lower bound overrides it.
        bounds: `(lower, upper)`, each `None`, a number or a pytree like `params`; or a mapping
            from some names to such pairs.
        starts: how many starts to make: `params`, and then random ones within the bounds. With
            no bound, a positive parameter stays within a factor of 100. Or the starts
            themselves, like `params` with one more axis in front. They run on every core.
        key: a JAX key or a seed, for the random starts.
        optimizer: any optax optimiser. The default is Gauss-Newton in a trust region, or
            L-BFGS above 256 parameters.
        max_steps: the most steps of the optimiser, for each start.
        progress: whether to show a progress bar. It needs no `jit` or `vmap`.
        callback: is given the `Fit` so far whenever a start ends. It needs no `jit` or `vmap`.
    """
    space = Space.of(params, positive, bounds)
    values = space.starts(starts, key)
    objective = objective_for(noise, model, space, observed, sigma, size, limit)
    return minimise(objective, values, optimizer, max_steps, progress, callback)


def minimise(
    objective: AbstractObjective,
    starts: Float[Array, "starts parameters"],
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
    progress: bool,
    callback: Callable[[Fit], object] | None,
) -> Fit:
    """The best of the descents from `starts`."""
    if not isinstance(max_steps, numbers.Integral) or max_steps < 0:
        raise ValueError(f"`max_steps` must be a whole number from 0, but is {max_steps!r}.")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"`optimizer` must be one such as optax.adam(0.01), not {optimizer!r}.")
    method = optimizer and Optax(optimizer, eqx.filter(objective.space.start, eqx.is_inexact_array))

    def run(values: Array, watch: Callable[[State], None] | None = None) -> Fit:
        state = begin(objective, method, values, max_steps)
        return _report(objective, finish(objective, method, state, watch))

    # No trials: this compiles, and shows whether the model closes over anything traced.
    state = begin(objective, method, starts[0], max_steps)
    if not is_concrete(state) or not is_concrete(descend(objective, method, state, _NONE)):
        if progress or callback:
            raise ValueError("`progress` and `callback` need `fit` to be outside jit and vmap.")
        if len(starts) == 1:
            return _whole(objective, run(starts[0]))
        return _whole(objective, _best_of(jax.lax.map(run, starts), jnp))

    ends = _run_all(run, np.asarray(starts), max_steps, progress)
    finished: dict[int, Fit] = {}
    with contextlib.closing(ends):
        for index, end in ends:
            finished[index] = jax.device_get(end)
            if callback is not None and any(np.isfinite(end.loss) for end in finished.values()):
                callback(_gather(objective, finished))
    result = _gather(objective, finished)
    if np.isnan(result.loss):
        _explain(objective, result, len(starts))
    return result


_NONE = np.asarray(0, np.int32)


def _run_all(
    run: Callable[..., Fit], starts: np.ndarray, max_steps: int, progress: bool
) -> Generator[tuple[int, Fit], None, None]:
    """Each start's place and result, as it ends."""
    if len(starts) == 1:
        with progress_bar(progress, total=max_steps, unit="step") as bar:

            def watch(state: State) -> None:
                bar.set_postfix(loss=float(state.best.loss), refresh=False)
                bar.update(max(int(state.steps), 0) - bar.n)

            yield 0, run(starts[0], watch if progress else None)
        return
    best, ends = np.inf, in_parallel(run, list(starts))
    bar = progress_bar(progress, total=len(starts), unit="start")
    with bar, contextlib.closing(ends):
        for index, end in ends:
            yield index, end
            if progress:
                best = np.fmin(best, float(end.loss))
                bar.set_postfix(best=f"{best:.6g}", refresh=False)
                bar.update()


@compiled
def _report(objective: AbstractObjective, state: State) -> Fit:
    """The result of one start, with only the arrays of its parameters."""
    if state.best.jacobian is None and len(state.origin) <= MAX_JACOBIAN:
        best = objective.evaluate(state.best.point, with_jacobian=True)
        state = state._replace(best=best, local=survey(objective, best, state.origin))
    return as_one_program(_result, objective, state)


def _result(objective: AbstractObjective, state: State) -> Fit:
    space, best, local, started = objective.space, state.best, state.local, state.steps >= 0
    errors = jnp.full_like(best.point, jnp.nan)
    values = space.values(best.point)
    spread = None if best.jacobian is None else spread_at(objective, best, local.scales)
    errors = errors if spread is None else spread.errors
    loss, sse, log_likelihood = (
        jnp.where(started, x, jnp.nan) for x in (best.loss, *objective.scores(best.terms))
    )
    initial, params = space.unflatten(space.values(state.origin)), space.unflatten(values)
    converged, steps = state.unbeaten & local.stationary, jnp.maximum(state.steps, 0)
    end = Starts(initial, params, loss, sse, log_likelihood, converged, steps)
    stderr, starts = space.unflatten(errors), jax.tree.map(lambda x: x[None], end)
    scores = loss, log_likelihood, starts, objective.noise(best.terms, best.loss), spread
    return Fit(params, sse, stderr, converged, state.history, steps, *scores)


def _best_of(fits: Fit, numpy: ModuleType) -> Fit:
    """The best of a batch of results, with the ends of all."""
    order = numpy.argsort(fits.loss, stable=True)
    best = jax.tree.map(lambda x: x[order[0]], fits)
    return dataclasses.replace(best, starts=jax.tree.map(lambda x: x[order, 0], fits.starts))


def _whole(objective: AbstractObjective, result: Fit) -> Fit:
    return dataclasses.replace(result, params=eqx.combine(result.params, objective.space.start))


def _gather(objective: AbstractObjective, finished: dict[int, Fit]) -> Fit:
    """Join results in NumPy, where each new count compiles nothing."""
    fits = jax.tree.map(lambda *xs: np.stack(xs), *(finished[i] for i in sorted(finished)))
    best = _best_of(fits, np)
    trimmed = dataclasses.replace(best, history=best.history[: best.steps + 1])
    result = _whole(objective, jax.device_put(trimmed))
    values, errors = (np.asarray(flatten(x)) for x in (result.params, result.stderr))
    return result._keep(Optimum(objective, values, errors, float(best.loss), len(best.history) - 1))


def _explain(objective: AbstractObjective, result: Fit, count: int) -> None:
    where = "the starting `params`" if count == 1 else f"any of the {count} starts"
    message = f"The model or its derivative is not finite at {where}."
    try:
        objective.explain(result.params)
    except SolveError as error:
        raise ValueError(f"{message} {error}") from error
    raise ValueError(message)
