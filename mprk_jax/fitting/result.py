"""What `fit` returns."""

import math
import numbers
from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.inputs import check_precision
from mprk_jax.core.optional import import_extra
from mprk_jax.core.types import Axes, DataFrame, Flag, Integer, PyTree, Scalar, Seed
from mprk_jax.fitting import plots
from mprk_jax.fitting.methods import MAX_JACOBIAN
from mprk_jax.fitting.profile import Optimum, Profile, profiles
from mprk_jax.fitting.space import as_key, flatten, names_of
from mprk_jax.fitting.uncertainty import Spread

DRAWS = 200


class Starts(eqx.Module):
    """Where each start ended, the best first. `len` counts them, and an index picks one.

    Attributes:
        initial: the starting parameters, with one more axis in front.
        params: those at the end, likewise.
        loss, sse, log_likelihood, converged, steps: as in `Fit`. The first three are NaN for a
            start at which the model failed.
    """

    initial: PyTree
    params: PyTree
    loss: Float[Array, " starts"]
    sse: Float[Array, " starts"]
    log_likelihood: Float[Array, " starts"]
    converged: Bool[Array, " starts"]
    steps: Int[Array, " starts"]

    def __len__(self) -> int:
        return len(self.loss)

    def __getitem__(self, index: PyTree) -> "Starts":
        return jax.tree.map(lambda x: x[index], self)

    def __iter__(self) -> Iterator["Starts"]:
        return (self[index] for index in range(len(self)))

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the sorted losses. A level run is an optimum found again. Returns the axes."""
        return plots.ends(np.asarray(self.loss), np.asarray(self.converged), ax)

    def to_dataframe(self) -> DataFrame:
        """One row for each start, with its scores and then its parameters."""
        pandas = import_extra("pandas", "pandas")
        scores = ("loss", "sse", "log_likelihood", "converged", "steps")
        left = pandas.DataFrame({name: np.asarray(getattr(self, name)) for name in scores})
        values = np.asarray(jax.vmap(flatten)(self.params))
        return pandas.concat(
            [left, pandas.DataFrame(values, columns=names_of(self[0].params))], axis=1
        )


class Source:
    """The model and the data of a fit. They stay behind when it is pickled."""

    def __init__(self, optimum: Optimum | None = None) -> None:
        self.optimum = optimum

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return Source, ()


class Fit(eqx.Module):
    """The result of `fit`.

    `plot`, `profile` and `intervals` run the model again. They need the `Fit` as it was
    returned, from outside `jit` and `vmap`.

    Attributes:
        params: the best parameters found.
        sse: their weighted sum of squares.
        stderr: standard errors, shaped like `params` and in their units. One is infinite
            if the data do not determine it. Above 256 parameters all are NaN.
        converged: whether `params` is a local minimum, and not a saddle or a plateau.
        history: the loss at the start and after each step. Under `jit` or `vmap` its last
            value is repeated up to `max_steps`.
        steps: the number of steps taken.
        loss: what was minimised: `sse`, or else minus the log of the likelihood or posterior.
        log_likelihood: without priors. With no `sigma`, it is for the likeliest one.
        starts: the end of every start.
        noise: what was estimated of it: "sigma", or "size".
    """

    params: PyTree
    sse: Scalar
    stderr: PyTree
    converged: Flag
    history: Float[Array, " steps"]
    steps: Integer
    loss: Scalar
    log_likelihood: Scalar
    starts: Starts
    noise: dict[str, Scalar]
    _spread: Spread | None = eqx.field(repr=False)

    @property
    def determined(self) -> PyTree:
        """For each parameter, whether the data keep its 95% interval clear of its bounds."""
        if self._spread is None:
            return jax.tree.map(jnp.isfinite, self.stderr)
        return self._like_params(self._spread.determined)

    @property
    def covariance(self) -> Float[Array, "parameters parameters"]:
        """In the order of `to_dataframe()`. It is NaN beside an infinite variance."""
        return self._normal().covariance

    def sample(self, count: int, key: Seed = None) -> PyTree:
        """Draws from the estimates' normal approximation on the fitted scale, within the bounds.

        They are like `params`, with one more axis in front.
        """
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"`count` must be a whole number from 1, but is {count!r}.")
        draws = self._normal().draw(count, as_key(key))
        if is_concrete(draws) and np.isnan(np.asarray(draws)).any():
            pairs = zip(names_of(self.params), self._normal().determined, strict=True)
            raise ValueError(
                f"The data leave {', '.join(k for k, x in pairs if not x)} too free to be drawn. "
                "Fit again with those held, by equal bounds or for PEtab by `fixed=`."
            )
        return eqx.combine(self._like_params(draws), self.params)

    def _normal(self) -> Spread:
        if self._spread is None:
            raise ValueError(f"A fit of over {MAX_JACOBIAN} parameters has no covariance.")
        return self._spread

    def _like_params(self, flat: Array) -> PyTree:
        """The last axis of `flat` is over the parameters."""
        leaves, tree = jax.tree.leaves(self.stderr), jax.tree.structure(self.stderr)
        shapes = [x.shape[self.loss.ndim :] for x in leaves]
        parts = jnp.split(flat, np.cumsum([math.prod(x) for x in shapes])[:-1], axis=-1)
        pairs = zip(parts, shapes, strict=True)
        return jax.tree.unflatten(tree, [x.reshape(flat.shape[:-1] + shape) for x, shape in pairs])

    def _keep(self, optimum: Optimum) -> "Fit":
        """Hold the model outside the pytree, so that a `Fit` stays a tree of arrays."""
        object.__setattr__(self, "_source", Source(optimum))
        return self

    def _optimum(self) -> Optimum:
        optimum = getattr(self, "_source", Source()).optimum
        if optimum is None:
            raise ValueError(
                "This `Fit` has passed through jit, vmap, a tree map or a file, and has lost its "
                "model. Call `fit` again outside those, starting from its `params`."
            )
        check_precision(optimum.values.dtype)
        return optimum

    def _indices(self, names: Sequence[str | int]) -> list[int]:
        known = names_of(self.params)
        for name in names:
            if name not in known and name not in range(len(known)):
                raise ValueError(f"There is no parameter {name!r}. They are {', '.join(known)}.")
        return [known.index(name) if isinstance(name, str) else name for name in names]

    def profile(self, name: str | int, level: float = 0.95) -> Profile:
        """The profile likelihood of one parameter, by its name (`"k"`, `"k[0]"`) or place."""
        return profiles(self._optimum(), self._indices([name]), level)[0]

    def intervals(self, level: float = 0.95) -> PyTree:
        """Profile-likelihood intervals, shaped like `params` with a last axis (lower, upper).

        An end that the data do not set is the parameter's bound, which may be 0 or infinite.
        """
        optimum = self._optimum()
        found = profiles(optimum, list(range(len(optimum.values))), level)
        ends = jnp.asarray([p.interval for p in found], optimum.values.dtype)
        return jax.vmap(optimum.objective.space.unflatten, 1, -1)(ends)

    def plot(self, *, axes: PyTree = None, draws: int = DRAWS) -> list[Axes]:
        """Draw the data as dots and the model as lines, a panel for each output. Returns the axes.

        A band holds 95% of the model's curves for so many `draws`, if they can be made.
        """
        return plots.against_data(self._curves(draws), axes)

    def _curves(self, draws: int) -> list[plots.Curve]:
        objective, spread = self._optimum().objective, self._spread
        rows = np.asarray(spread.draw(draws, as_key(0))) if spread and draws else np.zeros(0)
        drawn = [] if np.isnan(rows).any() else list(map(objective.space.params, rows))
        return objective.curves(self.params, drawn)

    def to_dataframe(self) -> DataFrame:
        """One row for each parameter, with its `estimate` and `stderr`."""
        columns = {"estimate": flatten(self.params), "stderr": flatten(self.stderr)}
        pandas = import_extra("pandas", "pandas")
        return pandas.DataFrame(jax.tree.map(np.asarray, columns), index=names_of(self.params))
