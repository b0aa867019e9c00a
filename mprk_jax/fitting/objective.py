"""What a fit minimises: a simple loss of terms that are costly to compute."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import scipy.special
from jaxtyping import Array, Float

from mprk_jax.core.types import Flag, PyTree, Scalar
from mprk_jax.fitting.plots import Curve
from mprk_jax.fitting.space import Point, Space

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
    def terms(self, params: PyTree) -> Terms:
        """All that needs the model. A solve that fails gives NaN."""

    @abc.abstractmethod
    def loss(self, terms: Terms) -> Scalar: ...

    @abc.abstractmethod
    def curvature(self, terms: Terms) -> Terms:
        """A positive stand-in for the second derivative of the loss in each term."""

    @abc.abstractmethod
    def whitened(self, terms: Terms, jacobian: Array) -> Array:
        """A matrix whose product with itself is the Fisher information, if `variance` is 1."""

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
    def curves(self, params: PyTree, draws: list[PyTree]) -> list[Curve]:
        """The data and the model, to be drawn, with the band of the `draws`."""

    def noise(self, terms: Terms, loss: Scalar) -> dict[str, Scalar]:
        """What was estimated of the noise."""
        return {}

    @abc.abstractmethod
    def explain(self, params: PyTree) -> None:
        """Run the model outside `jit`, so that it raises whatever is wrong at `params`."""

    def terms_at(self, point: Point) -> Terms:
        return self.terms(self.space.params(self.space.values(point))).astype(point.dtype)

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


class AbstractLikelihood(AbstractObjective):
    """Its loss is minus a log-likelihood."""

    def variance(self, loss: Scalar, rank: Array) -> Scalar:
        return jnp.ones_like(loss)

    def unit(self, loss: Scalar) -> Scalar:
        return jnp.full_like(loss, 0.5)

    def threshold(self, loss: float, level: float) -> float:
        return scipy.special.chdtri(1, 1 - level) / 2
