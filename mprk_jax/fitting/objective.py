"""What a fit minimises: a simple loss of terms that are costly to compute."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from mprk_jax.api.solution import Solution
from mprk_jax.core.inputs import require
from mprk_jax.core.types import Flag, Scalar
from mprk_jax.fitting.labels import Labels, read
from mprk_jax.fitting.plots import Curve
from mprk_jax.fitting.space import Point, Space, as_arrays, flatten, spread
from mprk_jax.integrate.status import never_throw

Terms = Float[Array, " terms"]


class Evaluation(NamedTuple):
    point: Point
    loss: Scalar
    gradient: Point
    terms: Terms
    jacobian: Float[Array, "terms parameters"] | None

    @property
    def finite(self) -> Flag:
        return jnp.isfinite(self.loss) & jnp.all(jnp.isfinite(self.gradient))


class AbstractObjective(eqx.Module):
    """`loss(terms(params))`, whose Hessian is about `J.T @ diag(curvature(terms)) @ J`."""

    space: eqx.AbstractVar[Space]

    @abc.abstractmethod
    def size(self) -> int:
        """The number of terms."""

    @abc.abstractmethod
    def terms(self, params: Any) -> Terms:
        """All that needs the model. A solve that fails gives NaN."""

    @abc.abstractmethod
    def loss(self, terms: Terms) -> Scalar: ...

    @abc.abstractmethod
    def curvature(self, terms: Terms) -> Terms:
        """A positive stand-in for the second derivative of the loss in each term."""

    @abc.abstractmethod
    def weights(self, terms: Terms) -> Terms:
        """The root of the Fisher information in each term, if `variance` is 1."""

    @abc.abstractmethod
    def variance(self, loss: Scalar, rank: Array) -> Scalar:
        """The factor on the variance of the noise, once `rank` parameters have been fitted."""

    @abc.abstractmethod
    def unit(self, loss: Scalar) -> Scalar:
        """About how far the loss rises at one standard error from a minimum."""

    @abc.abstractmethod
    def threshold(self, loss: float, level: float) -> float:
        """How far the profile of the loss rises at the ends of a confidence interval."""

    @abc.abstractmethod
    def scores(self, terms: Terms) -> tuple[Scalar, Scalar]:
        """The weighted sum of squares, and the log-likelihood."""

    @abc.abstractmethod
    def curves(self, params: Any) -> list[Curve]:
        """The data and the model, to be drawn."""

    @abc.abstractmethod
    def explain(self, params: Any) -> None:
        """Run the model outside `jit`, so that it raises whatever is wrong at `params`."""

    def terms_at(self, point: Point) -> Terms:
        with never_throw(True):
            return self.terms(self.space.params(point)).astype(point.dtype)

    def evaluate(self, point: Point, with_jacobian: bool) -> Evaluation:
        def twice(point: Point) -> tuple[Terms, Terms]:
            return (terms := self.terms_at(point)), terms

        if not with_jacobian:
            terms, pull = jax.vjp(self.terms_at, point)
            loss, slopes = jax.value_and_grad(self.loss)(terms)
            return Evaluation(point, loss, pull(slopes)[0], terms, None)
        try:
            jacobian, terms = jax.jacfwd(twice, has_aux=True)(point)
        except TypeError:  # The model may have reverse mode only.
            jacobian, terms = jax.jacrev(twice, has_aux=True)(point)
        loss, slopes = jax.value_and_grad(self.loss)(terms)
        return Evaluation(point, loss, slopes @ jacobian, terms, jacobian)


class LeastSquares(AbstractObjective):
    """The sum of the squares of `(model(params) - observed) / sigma`."""

    space: Space
    model: Callable[[Any], Any]
    observed: Any
    labels: Labels
    sigma: Float[Array, " data"]
    known_noise: bool

    def __init__(self, model: Callable[[Any], Any], space: Space, observed: Any, sigma: Any):
        if not callable(model):
            raise TypeError(f"`model` must be a function of the parameters, but is {model!r}.")
        self.model, self.space, self.known_noise = model, space, sigma is not None
        with jax.ensure_compile_time_eval():
            observed, sigma, self.labels = read(observed, 1.0 if sigma is None else sigma)
            self.observed = as_arrays("observed", observed)
            data = flatten(self.observed)
            sigma = spread("sigma", as_arrays("sigma", sigma), self.observed)
            self.sigma = jnp.where(jnp.isnan(data), 1, sigma)
            require("observed", data, lambda x: ~np.isinf(x), "finite, or NaN if missing")
            require("observed", jnp.isnan(data).all(), np.logical_not, "not all missing")
            require("sigma", self.sigma, lambda x: x > 0, "positive")

    @property
    def present(self) -> Bool[Array, " data"]:
        return ~jnp.isnan(flatten(self.observed))

    def size(self) -> int:
        return len(self.sigma)

    def _matched(self, outputs: Any) -> Any:
        predicted = as_arrays("model(params)", self.labels.match(outputs, self.observed))
        shapes, wanted = (jax.tree.map(jnp.shape, x) for x in (predicted, self.observed))
        if shapes != wanted:
            raise ValueError(f"`model` returned shape {shapes}, but `observed` has {wanted}.")
        return predicted

    def terms(self, params: Any) -> Terms:
        misfit = flatten(self._matched(self.model(params))) - flatten(self.observed)
        return jnp.where(self.present, misfit, 0) / self.sigma

    def explain(self, params: Any) -> None:
        self.terms(params)

    def loss(self, terms: Terms) -> Scalar:
        return terms @ terms

    def curvature(self, terms: Terms) -> Terms:
        return jnp.full_like(terms, 2)

    def weights(self, terms: Terms) -> Terms:
        return jnp.ones_like(terms)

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
        constant = count * np.log(2 * np.pi).item() / 2 + jnp.log(self.sigma).sum()
        return sse, -misfit / 2 - constant.astype(terms.dtype)

    def curves(self, params: Any) -> list[Curve]:
        outputs = self.model(params)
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
            key: Any = path[0].key if isinstance(self.observed, Mapping) else None
            xs, axis = self._abscissa(outputs, key, len(data))
            line = xs
            if isinstance(outputs, Solution):
                line, fitted = np.asarray(outputs.ts), np.reshape(outputs[key], (-1, data.shape[1]))
            for i in np.flatnonzero(~np.isnan(data).all(axis=0)):
                title = name if data.shape[1] == 1 else f"{name} column {i}".strip()
                bars = errors[:, i] if self.known_noise else None
                curves.append(Curve(title, "", axis, xs, data[:, i], bars, line, fitted[:, i]))
        return curves

    def _abscissa(self, outputs: Any, name: Any, count: int) -> tuple[np.ndarray, str]:
        rows = self.labels.rows.get(name)
        if isinstance(outputs, Solution):
            ts = outputs.ts
            return np.asarray(ts if rows is None else rows.pick(name, ts, ts)), "time"
        if rows is None or rows.optional:
            return np.arange(count), "row"
        return np.asarray(rows.times), "time"
