"""The kinds of noise that `fit` takes. Those here are likelihoods that are no sums of squares."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool

from mprk_jax.core.arrays import by_precision, is_concrete
from mprk_jax.core.inputs import as_floats, require
from mprk_jax.core.types import PyTree, Scalar
from mprk_jax.fitting.densities import bends, log_count, surprise, surprise_between
from mprk_jax.fitting.objective import AbstractLikelihood, AbstractObjective, Terms
from mprk_jax.fitting.plots import Curve
from mprk_jax.fitting.space import Space, flatten
from mprk_jax.fitting.squares import LEAST_MEAN, Data, LeastSquares, LogNormal, Poisson

SQUARES = {"normal": LeastSquares, "lognormal": LogNormal, "poisson": Poisson}
NOISES = (*SQUARES, "negative_binomial")

SIZES = (1e-3, 1e6), (1e-2, 1e3)
"""The range of an estimated size, by precision. Above it, rounding outweighs the extra spread."""

MAX_LIMIT = 1000
"""Of a count, as the chances of all counts up to it are summed."""

MAX_IN_FLOAT32 = 5000
"""The log-probability of a larger count is lost in rounding."""

HALVINGS = 50


def objective_for(
    noise: str,
    model: Callable[[PyTree], PyTree],
    space: Space,
    observed: PyTree,
    sigma: PyTree,
    size: PyTree,
    limit: PyTree,
) -> AbstractObjective:
    if noise not in NOISES:
        raise ValueError(f"`noise` must be one of {', '.join(map(repr, NOISES))}, not {noise!r}.")
    if size is not None and noise != "negative_binomial":
        raise ValueError('`size` has a meaning only with noise="negative_binomial".')
    kind = SQUARES.get(noise, Poisson)
    if limit is None and noise in SQUARES:
        return kind(model, space, observed, sigma)
    plain = kind(model, space, observed, sigma, limit)
    if kind is not Poisson:
        return Censored(plain)
    if plain.sigma.dtype != jnp.float64:
        what = f"at most {MAX_IN_FLOAT32:,} for this likelihood, unless float64 is turned on"
        require("observed", flatten(plain.observed), lambda x: ~(x > MAX_IN_FLOAT32), what)
    if size is not None:
        size = as_floats("size", size, plain.sigma.dtype, 0)
        require("size", size, lambda x: (x > 0) & (x < np.inf), "positive and finite")
    if not is_concrete(plain.limit) and limit is not None:
        raise ValueError("For counts, `limit` must be known before tracing.")
    require("limit", plain.limit, lambda x: x <= MAX_LIMIT, f"at most {MAX_LIMIT:,} for counts")
    most = -1 if limit is None else int(max(np.max(plain.limit), -1))
    return Counts(plain, size, noise == "negative_binomial", most)


class _Scattered(AbstractLikelihood):
    """Its terms are those of `plain`. The noise may have one more parameter, its *scatter*.

    An unknown scatter is at its best for each value of the terms, so it needs no derivative.
    """

    plain: LeastSquares

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.plain.space

    @property
    def is_below(self) -> Bool[Array, " data"]:
        return flatten(self.plain.observed) <= self.plain.limit

    @abc.abstractmethod
    def _each(self, terms: Terms, scatter: Scalar) -> Data:
        """Minus the log-likelihood of each observation."""

    @abc.abstractmethod
    def _range(self, terms: Terms) -> tuple[Scalar, Scalar] | Scalar:
        """In which the scatter lies, or its given value."""

    def each(self, terms: Terms, scatter: Scalar) -> Data:
        return jnp.where(self.plain.present, self._each(terms, scatter), 0)

    def scatter(self, terms: Terms) -> Scalar:
        terms = jax.lax.stop_gradient(terms)
        if not isinstance(ends := self._range(terms), tuple):
            return ends

        def halve(_: object, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
            rises = jax.grad(lambda x: self.each(terms, x).sum())(middle) > 0
            return jnp.where(rises, ends[0], middle), jnp.where(rises, middle, ends[1])

        return jax.lax.fori_loop(0, HALVINGS, halve, ends)[1]

    def size(self) -> int:
        return self.plain.size()

    def terms(self, params: PyTree) -> Terms:
        return self.plain.terms(params)

    def loss(self, terms: Terms) -> Scalar:
        return self.each(terms, self.scatter(terms)).sum()

    def _bends(self, terms: Terms) -> Terms:
        scatter = self.scatter(terms)
        return bends(lambda x: self.each(x, scatter), terms)

    def explain(self, params: PyTree) -> None:
        self.plain.explain(params)

    def curves(self, params: PyTree, draws: list[PyTree]) -> list[Curve]:
        return self.plain.curves(params, draws)


class Censored(_Scattered):
    """Normal noise, on either scale, with values that are only known to be at or below a limit.

    Such a value's term is the distance from the limit. The scatter is a factor on `sigma`.
    """

    def terms(self, params: PyTree) -> Terms:
        data, unravel = ravel_pytree(self.plain.observed)
        at_limits = unravel(jnp.maximum(data, self.plain.limit).astype(data.dtype))
        return eqx.tree_at(lambda x: x.observed, self.plain, at_limits).terms(params)

    def _each(self, terms: Terms, scatter: Scalar) -> Data:
        z = terms / scatter
        seen = surprise(z, False) + jnp.log(scatter * self.plain.stretch)
        return jnp.where(self.is_below, surprise_between(jnp.full_like(z, -jnp.inf), -z), seen)

    def _range(self, terms: Terms) -> tuple[Scalar, Scalar] | Scalar:
        if self.plain.has_sigma:
            return jnp.ones((), terms.dtype)
        largest, info = abs(terms).max(), jnp.finfo(terms.dtype)
        return largest * info.eps**0.5 + info.tiny**0.25, 1e3 * largest + info.tiny**0.25

    def curvature(self, terms: Terms) -> Terms:
        least = jnp.finfo(terms.dtype).eps / self.scatter(terms) ** 2
        return jnp.maximum(self._bends(terms), least)

    def whitened(self, terms: Terms, jacobian: Array) -> Array:
        """Less what an unknown sigma shares with the terms, which only censoring brings about."""
        weights, scatter = jnp.sqrt(self.curvature(terms)), self.scatter(terms)
        jacobian = weights[:, None] * jacobian
        if self.plain.has_sigma:
            return jacobian
        slope = jax.grad(lambda x, s: self.each(x, s).sum(), 1)
        mixed, own = jax.grad(slope, (0, 1))(terms, scatter)
        shared = mixed / weights / jnp.sqrt(own)
        part = 1 / (1 + jnp.sqrt(jnp.maximum(1 - shared @ shared, 0)))
        return jacobian - part * jnp.outer(shared, shared @ jacobian)

    def scores(self, terms: Terms) -> tuple[Scalar, Scalar]:
        seen = jnp.where(self.is_below, jnp.maximum(terms, 0), terms)
        return seen @ seen, -self.loss(terms)

    def noise(self, terms: Terms, loss: Scalar) -> dict[str, Scalar]:
        return {} if self.plain.has_sigma else {"sigma": self.scatter(terms)}


class Counts(_Scattered):
    """The terms are the means. The scatter is the size, if the counts `are_spread`."""

    given: Scalar | None
    are_spread: bool = eqx.field(static=True)
    most: int = eqx.field(static=True)
    """The highest limit."""

    def terms(self, params: PyTree) -> Terms:
        data, unravel = ravel_pytree(self.plain.observed)
        least = unravel(jnp.where(self.is_below, 0, data))  # Their means may be zero too.
        return eqx.tree_at(lambda x: x.observed, self.plain, least).terms(params)

    def _each(self, terms: Terms, scatter: Scalar) -> Data:
        size, counts = scatter if self.are_spread else None, flatten(self.plain.observed)
        seen = log_count(jnp.where(self.is_below, 0, jnp.nan_to_num(counts)), terms, size)
        if self.most < 0:
            return -seen
        return -jnp.where(self.is_below, logsumexp(self._low(terms, scatter)[1], 0), seen)

    def _low(self, terms: Terms, scatter: Scalar) -> tuple[Array, Array]:
        """A column of the counts up to each limit, and their log-probabilities."""
        counts = jnp.arange(max(self.most, 0) + 1, dtype=terms.dtype)[:, None]
        size, limits = scatter if self.are_spread else None, jnp.maximum(self.plain.limit, 0)
        chances = log_count(counts, jnp.maximum(terms, LEAST_MEAN)[None], size)
        return counts, jnp.where(counts <= limits[None], chances, -jnp.inf)

    def _range(self, terms: Terms) -> tuple[Scalar, Scalar] | Scalar:
        if self.given is not None or not self.are_spread:
            return jnp.ones((), terms.dtype) if self.given is None else self.given
        low, high = (
            jnp.asarray(by_precision(terms, *x), terms.dtype) for x in zip(*SIZES, strict=True)
        )
        return low, high

    def _variances(self, terms: Terms) -> Data:
        means = jnp.maximum(terms, LEAST_MEAN)
        return means + self.are_spread * means**2 / self.scatter(terms)

    def _information(self, terms: Terms) -> Terms:
        """A limit loses how the counts up to it differ."""
        variances, (counts, logs) = self._variances(terms), self._low(terms, self.scatter(terms))
        shares = jax.nn.softmax(logs, 0)
        lost = (jnp.exp(logs) * (counts - (shares * counts).sum(0)[None]) ** 2).sum(0)
        kept = jnp.maximum(1 - lost / variances, jnp.finfo(terms.dtype).eps)
        return jnp.where(self.plain.present, kept, jnp.finfo(terms.dtype).eps) / variances

    def curvature(self, terms: Terms) -> Terms:
        return (self._information(terms) + jnp.maximum(self._bends(terms), 0)) / 2

    def whitened(self, terms: Terms, jacobian: Array) -> Array:
        return jnp.sqrt(jnp.where(terms > 0, self._information(terms), 0))[:, None] * jacobian

    def scores(self, terms: Terms) -> tuple[Scalar, Scalar]:
        squares = (flatten(self.plain.observed) - terms) ** 2 / self._variances(terms)
        return jnp.where(self.plain.present & ~self.is_below, squares, 0).sum(), -self.loss(terms)

    def noise(self, terms: Terms, loss: Scalar) -> dict[str, Scalar]:
        return {"size": self.scatter(terms)} if self.are_spread and self.given is None else {}

    def curves(self, params: PyTree, draws: list[PyTree]) -> list[Curve]:
        return [x._replace(errors=None) for x in self.plain.curves(params, draws)]
