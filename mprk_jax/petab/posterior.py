"""The likelihood and the priors, and their sum as what a fit minimises."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from mprk_jax.core.types import PyTree, Scalar
from mprk_jax.fitting.objective import AbstractObjective, Terms
from mprk_jax.fitting.plots import Curve
from mprk_jax.fitting.space import Space
from mprk_jax.petab.densities import log_stretch, on_scale, surprise
from mprk_jax.petab.measurements import Measurement
from mprk_jax.petab.observables import Observable
from mprk_jax.petab.priors import Priors

Rows = Float[Array, " rows"]

CORNER = 1e-3
"""A fit rounds the corner of Laplace's density over this share of its width."""


class Noise:
    """How the measurements scatter."""

    def __init__(self, measurements: list[Measurement], observables: Mapping[str, Observable]):
        self.scales = np.array([observables[x.observable].scale for x in measurements])
        self.laplace = np.array([observables[x.observable].laplace for x in measurements])
        self._measured = on_scale(np.array([x.value for x in measurements]), self.scales, np)
        self._stretch = float(log_stretch(self._measured, self.scales).sum())

    def misfits(self, values: Rows) -> Rows:
        scales, measured = (x.astype(values.dtype) for x in (self.scales, self._measured))
        return jnp.subtract(on_scale(values, scales), measured)

    def loss(self, misfits: Rows, log_widths: Rows, corner: float = 0) -> Scalar:
        """Minus the log-likelihood."""
        each = surprise(misfits * jnp.exp(-log_widths), self.laplace, corner) + log_widths
        return each.sum() + self._stretch


class Posterior(AbstractObjective):
    """Minus the log-posterior.

    Its terms are each row's misfit, the logarithm of each row's width, and the priors' scores.
    """

    space: Space
    names: tuple[str, ...]
    noise: Noise
    priors: Priors
    options: dict[str, PyTree]
    predict: Callable[[Array, PyTree], tuple[Rows, Rows]]
    check: Callable[[Array, PyTree], None]
    draw: Callable[[Array, PyTree], list[Curve]]

    def size(self) -> int:
        return 2 * len(self.noise.laplace) + len(self.priors.places)

    def _vector(self, params: PyTree) -> Float[Array, " estimated"]:
        return jnp.stack([params[name] for name in self.names])

    def _split(self, terms: Terms) -> list[Array]:
        return jnp.split(terms, len(self.noise.laplace) * np.array([1, 2]))

    def terms(self, params: PyTree) -> Terms:
        p = self._vector(params)
        values, widths = self.predict(p, self.options | {"throw": False})
        return jnp.concatenate([self.noise.misfits(values), jnp.log(widths), self.priors.scores(p)])

    def loss(self, terms: Terms) -> Scalar:
        misfits, log_widths, scores = self._split(terms)
        return self.noise.loss(misfits, log_widths, CORNER) + self.priors.loss(scores, CORNER)

    def curvature(self, terms: Terms) -> Terms:
        """For Laplace's density, that of the parabola which lies above it and touches it."""
        misfits, log_widths, scores = self._split(terms)
        inverse, laplace = jnp.exp(-log_widths), self.noise.laplace
        z = abs(misfits) * inverse
        # In a width's logarithm: the mean of the second derivative and its expected value.
        return jnp.concatenate(
            [
                inverse**2 / jnp.where(laplace, jnp.maximum(z, CORNER), 1),
                jnp.where(laplace, (1 + z) / 2, 1 + z**2),
                self.priors.curvature(scores, CORNER),
            ]
        )

    def weights(self, terms: Terms) -> Terms:
        _, log_widths, scores = self._split(terms)
        of_widths = np.where(self.noise.laplace, 1, 2**0.5).astype(terms.dtype)
        return jnp.concatenate([jnp.exp(-log_widths), of_widths, self.priors.weights(scores)])

    def variance(self, loss: Scalar, rank: Array) -> Scalar:
        return jnp.ones_like(loss)

    def unit(self, loss: Scalar) -> Scalar:
        return jnp.full_like(loss, 0.5)

    def threshold(self, loss: float, level: float) -> float:
        return scipy.special.chdtri(1, 1 - level) / 2

    def scores(self, terms: Terms) -> tuple[Scalar, Scalar]:
        misfits, log_widths, _ = self._split(terms)
        z = misfits * jnp.exp(-log_widths)
        return z @ z, -self.noise.loss(misfits, log_widths)

    def curves(self, params: PyTree) -> list[Curve]:
        return self.draw(self._vector(params), self.options)

    def explain(self, params: PyTree) -> None:
        self.check(self._vector(params), self.options)
