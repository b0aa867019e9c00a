"""A model against its data, for the kinds of noise whose loss is like a sum of squares."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from mprk_jax.api.options import never_throw
from mprk_jax.api.solution import Solution
from mprk_jax.core.arrays import is_concrete, numpy_for
from mprk_jax.core.compiled import Unkeyed
from mprk_jax.core.inputs import require
from mprk_jax.core.types import PyTree, Scalar
from mprk_jax.fitting.densities import log_count
from mprk_jax.fitting.labels import Labels, read
from mprk_jax.fitting.objective import AbstractObjective, Terms
from mprk_jax.fitting.plots import Curve
from mprk_jax.fitting.space import Space, as_arrays, flatten, spread
from mprk_jax.tracing.reader import Whole

Data = Float[Array, " data"]

ROUNDING = 64
"""A mean is within rounding of zero at so many units in the last place of the largest."""

LEAST_MEAN = 1e-8
"""A count weighs no more in the curvature than one whose mean is this."""


class LeastSquares(AbstractObjective):
    """The sum of the squares of `(model(params) - observed) / sigma`."""

    space: Space
    predict: Whole
    """The model as it was when the fit began, from flat parameters to flat data."""
    model: Unkeyed = eqx.field(static=True)
    """The user's function, for plots and messages."""
    observed: PyTree
    labels: Labels
    sigma: Float[Array, " data"]
    has_sigma: bool
    limit: Data
    """For the likelihoods that are built on this one. It is -inf where there is none."""

    def __init__(
        self,
        model: Callable[[PyTree], PyTree],
        space: Space,
        observed: PyTree,
        sigma: PyTree,
        limit: PyTree = None,
    ):
        if not callable(model):
            raise TypeError(f"`model` must be a function of the parameters, but is {model!r}.")
        self.model, self.space, self.has_sigma = Unkeyed(model), space, sigma is not None
        with jax.ensure_compile_time_eval():
            limits = read(observed, -np.inf if limit is None else limit, "limit")[1]
            observed, widths, self.labels = read(observed, 1.0 if sigma is None else sigma)
            self.observed = as_arrays("observed", observed)
            data = flatten(self.observed)
            widths = spread("sigma", as_arrays("sigma", widths), self.observed)
            limits = spread("limit", as_arrays("limit", limits), self.observed)
            self.sigma = numpy_for((data, widths)).where(data != data, 1, widths)
            self.limit = numpy_for(limits).where(limits != limits, -np.inf, limits)
            require("observed", data, lambda x: ~np.isinf(x), "finite, or NaN if missing")
            require("observed", (data != data).all(), np.logical_not, "not all missing")
            require("sigma", self.sigma, lambda x: x > 0, "positive")
            if is_concrete((data, self.limit)) and not (data > self.limit).any():
                raise ValueError("No observation is above `limit`, so there is no best fit.")
            xp, is_below = numpy_for((data, limits)), data <= self.limit
            self._check(xp.where(is_below, self._stand_in(), data), sigma)
        with never_throw(True):
            like = jax.ShapeDtypeStruct(space.lower.shape, space.lower.dtype)
            self.predict = Whole.of(lambda values: self._predicted(space.params(values)), like)

    def _check(self, data: Data, sigma: PyTree) -> None:
        """Refuse data that this noise cannot give."""

    def _stand_in(self) -> Data:
        """What is checked in place of a value at or below its limit."""
        return self.limit

    @property
    def stretch(self) -> Data:
        """How far an observation moves for each unit of its term."""
        return self.sigma

    @property
    def known_noise(self) -> bool:
        return self.has_sigma

    @property
    def present(self) -> Bool[Array, " data"]:
        return ~jnp.isnan(flatten(self.observed))

    def size(self) -> int:
        return len(self.sigma)

    def _matched(self, outputs: PyTree) -> PyTree:
        predicted = as_arrays("model(params)", self.labels.match(outputs, self.observed))
        shapes, wanted = (jax.tree.map(jnp.shape, x) for x in (predicted, self.observed))
        if shapes != wanted:
            raise ValueError(f"`model` returned shape {shapes}, but `observed` has {wanted}.")
        return predicted

    def _predicted(self, params: PyTree) -> Data:
        return flatten(self._matched(self.model.value(params)))

    def _pair(self, params: PyTree) -> tuple[Data, Data]:
        return self.predict(flatten(params)), flatten(self.observed)

    def terms(self, params: PyTree) -> Terms:
        predicted, data = self._pair(params)
        return jnp.where(self.present, predicted - data, 0) / self.sigma

    def explain(self, params: PyTree) -> None:
        self._predicted(params)

    def loss(self, terms: Terms) -> Scalar:
        return terms @ terms

    def curvature(self, terms: Terms) -> Terms:
        return jnp.full_like(terms, 2)

    def whitened(self, terms: Terms, jacobian: Array) -> Array:
        return jacobian

    def noise(self, terms: Terms, loss: Scalar) -> dict[str, Scalar]:
        rank = (self.space.lower < self.space.upper).sum()
        return {} if self.known_noise else {"sigma": jnp.sqrt(self.variance(loss, rank))}

    def variance(self, loss: Scalar, rank: Array) -> Scalar:
        freedom = (self.present.sum() - rank).astype(loss.dtype)
        estimate = jnp.where(freedom > 0, loss / freedom, jnp.inf)
        return jnp.ones_like(loss) if self.known_noise else estimate

    def unit(self, loss: Scalar) -> Scalar:
        return loss / jnp.maximum(self.present.sum() - len(self.space.lower), 1).astype(loss.dtype)

    def threshold(self, loss: float, level: float) -> float:
        if self.known_noise:
            return scipy.special.chdtri(1, 1 - level)
        freedom = int(self.present.sum() - (self.space.lower < self.space.upper).sum())
        return loss / freedom * scipy.special.fdtri(1, freedom, level) if freedom > 0 else np.inf

    def scores(self, terms: Terms) -> tuple[Scalar, Scalar]:
        sse, count = self.loss(terms), self.present.sum().astype(terms.dtype)
        misfit = sse if self.known_noise else count * (1 + jnp.log(sse / count))
        constant = count * np.log(2 * np.pi).item() / 2 + jnp.log(self.stretch).sum()
        return sse, -misfit / 2 - constant.astype(terms.dtype)

    def curves(self, params: PyTree, draws: list[PyTree]) -> list[Curve]:
        with never_throw(True):
            others = [[x.model for x in self._curves(draw)] for draw in draws]
        return [x.banded([y[i] for y in others]) for i, x in enumerate(self._curves(params))]

    def _curves(self, params: PyTree) -> list[Curve]:
        outputs = self.model.value(params)
        sigma = ravel_pytree(self.observed)[1](self.sigma)
        trees = self._matched(outputs), sigma
        curves = []
        for (path, data), fitted, errors in zip(
            jax.tree.leaves_with_path(self.observed), *map(jax.tree.leaves, trees), strict=True
        ):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            data, fitted, errors = (
                np.reshape(x, (len(np.atleast_1d(x)), -1)) for x in (data, fitted, errors)
            )
            source, labels, keys = outputs, self.labels, [getattr(x, "key", None) for x in path]
            while keys[1:] and (keys[0] in labels.parts or _is_solution(source, keys[0])):
                source, labels, keys = source[keys[0]], labels.part(keys[0]), keys[1:]
            key = keys[0] if keys else None
            xs, axis = _abscissa(source, labels, key, len(data))
            line = xs
            if isinstance(source, Solution):
                line, fitted = (
                    np.asarray(source.ts),
                    np.reshape(source[str(key)], (-1, data.shape[1])),
                )
            for i in np.flatnonzero(~np.isnan(data).all(axis=0)):
                title = name if data.shape[1] == 1 else f"{name} column {i}".strip()
                bars = errors[:, i] if self.known_noise else None
                curves.append(Curve(title, "", axis, xs, data[:, i], bars, line, fitted[:, i]))
        return list(map(self._curve, curves))

    def _curve(self, curve: Curve) -> Curve:
        return curve


def _is_solution(outputs: PyTree, key: PyTree) -> bool:
    return isinstance(outputs, Mapping) and isinstance(outputs.get(key), Solution)


def _abscissa(outputs: PyTree, labels: Labels, name: PyTree, count: int) -> tuple[np.ndarray, str]:
    rows = labels.rows.get(name)
    if isinstance(outputs, Solution):
        ts = outputs.ts
        return np.asarray(ts if rows is None else rows.pick(name, ts, ts)), "time"
    if rows is None or rows.optional:
        return np.arange(count), "row"
    return np.asarray(rows.times), "time"


class LogNormal(LeastSquares):
    """Least squares in the natural logarithms."""

    def _check(self, data: Data, sigma: PyTree) -> None:
        require("observed", data, lambda x: ~(x <= 0), 'above 0 with noise="lognormal"')

    def terms(self, params: PyTree) -> Terms:
        predicted, data = (jnp.where(self.present, x, 1) for x in self._pair(params))
        return (jnp.log(predicted) - jnp.log(data)) / self.sigma

    def explain(self, params: PyTree) -> None:
        values = jnp.where(self.present, self._predicted(params), 1)
        require("model(params)", values, lambda x: ~(x <= 0), 'above 0 with noise="lognormal"')

    @property
    def stretch(self) -> Data:
        return self.sigma * jnp.where(flatten(self.observed) > 0, flatten(self.observed), 1)

    def _curve(self, curve: Curve) -> Curve:
        bars = None if curve.errors is None else abs(np.expm1(np.outer([-1, 1], curve.errors)))
        return curve._replace(errors=None if bars is None else curve.data * bars, logarithmic=True)


class Poisson(LeastSquares):
    """The deviance of counts, which is like a sum of squares. Its terms are the means."""

    def _check(self, data: Data, sigma: PyTree) -> None:
        if sigma is not None:
            raise ValueError("`sigma` has no meaning for counts: the mean sets the scatter.")
        what = "whole numbers from 0, as they are counts"
        require("observed", data, lambda x: np.isnan(x) | ((x >= 0) & (x == np.round(x))), what)

    @property
    def known_noise(self) -> bool:
        return True

    def _counts(self, like: Terms) -> Data:
        return jnp.where(self.present, flatten(self.observed), 0).astype(like.dtype)

    def _is_possible(self, means: Data) -> Bool[Array, " data"]:
        slack = ROUNDING * jnp.finfo(means.dtype).eps * jnp.maximum(abs(means).max(), 1)
        return ~(means <= jnp.where(self._counts(means) > 0, 0, -slack))

    def terms(self, params: PyTree) -> Terms:
        means = jnp.where(self.present, self._pair(params)[0], 0)
        return jnp.where(self._is_possible(means), means, jnp.nan)

    def explain(self, params: PyTree) -> None:
        means = jnp.where(self.present, self._predicted(params), 0)
        what = "a mean from 0, and above 0 where something was counted"
        require("model(params)", means, lambda _: np.asarray(self._is_possible(means)), what)

    def loss(self, terms: Terms) -> Scalar:
        counts = self._counts(terms)
        ratios = jnp.where(counts > 0, terms, 1) / jnp.maximum(counts, 1)
        return 2 * jnp.sum(terms - counts - counts * jnp.log(ratios))

    def curvature(self, terms: Terms) -> Terms:
        """The mean of the second derivative and of its expected value."""
        means = jnp.maximum(terms, LEAST_MEAN)
        return (1 + self._counts(terms) / means) / means

    def whitened(self, terms: Terms, jacobian: Array) -> Array:
        return jnp.where(terms > 0, terms, jnp.inf)[:, None] ** -0.5 * jacobian

    def _stand_in(self) -> Data:
        return jnp.floor(self.limit)

    def scores(self, terms: Terms) -> tuple[Scalar, Scalar]:
        counts, deviance = self._counts(terms), self.loss(terms)
        return deviance, log_count(counts, counts, None).sum() - deviance / 2

    def _curve(self, curve: Curve) -> Curve:
        return curve._replace(errors=np.sqrt(curve.data))
