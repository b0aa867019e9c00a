"""The likelihood and the priors, and their sum as what a fit minimises."""

from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.core.types import PyTree, Scalar
from mprk_jax.fitting.densities import (
    bends,
    log_stretch,
    on_scale,
    standardised,
    surprise,
    surprise_between,
)
from mprk_jax.fitting.objective import AbstractLikelihood, Terms
from mprk_jax.fitting.plots import Curve
from mprk_jax.fitting.space import Space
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
        is_seen = np.array([x.ends is None for x in measurements])
        self._stretch = float(log_stretch(self._measured, self.scales)[is_seen].sum())
        self.censored = rows = np.flatnonzero(~is_seen)
        ends = np.reshape([x.ends for x in measurements if x.ends], (-1, 2)).T
        scaled = on_scale(np.where(np.isinf(ends), 1, ends), self.scales[rows], np)
        self._ends = np.where(np.isinf(ends), ends, scaled - self._measured[rows])

    def misfits(self, values: Rows) -> Rows:
        scales, measured = (x.astype(values.dtype) for x in (self.scales, self._measured))
        return jnp.subtract(on_scale(values, scales), measured)

    def loss(self, misfits: Rows, log_widths: Rows, corner: float = 0) -> Scalar:
        """Minus the log-likelihood."""
        each = surprise(misfits * jnp.exp(-log_widths), self.laplace, corner) + log_widths
        if len(rows := self.censored):
            each = each.at[rows].set(self._between(misfits[rows], log_widths[rows]))
        return each.sum() + self._stretch

    def _between(self, misfits: Array, log_widths: Array) -> Array:
        widths = jnp.exp(log_widths)
        low, high = (standardised(x.astype(widths.dtype), misfits, widths) for x in self._ends)
        return surprise_between(low, high, self.laplace[self.censored])

    def with_censored(self, usual: Sequence[Array], misfits: Rows, log_widths: Rows) -> list[Array]:
        """The `usual` curvatures in misfits and log-widths, with those of the censored rows."""
        if not len(rows := self.censored):
            return list(usual)
        x, w = misfits[rows], log_widths[rows]
        own = bends(lambda x: self._between(x, w), x), bends(lambda w: self._between(x, w), w)
        least = jnp.finfo(x.dtype).eps ** 0.5
        return [
            a.at[rows].set(jnp.maximum(abs(b), least * a[rows]))
            for a, b in zip(usual, own, strict=True)
        ]


class Posterior(AbstractLikelihood):
    """Minus the log-posterior.

    Its terms are each row's misfit, the logarithm of each row's width, and the priors' scores.
    """

    space: Space
    names: tuple[str, ...]
    scatter: Noise
    priors: Priors
    options: dict[str, PyTree]
    predict: Callable[[Array, PyTree], tuple[Rows, Rows]]
    check: Callable[[Array, PyTree], None]
    draw: Callable[[list[Array], PyTree], list[Curve]]

    def size(self) -> int:
        return 2 * len(self.scatter.laplace) + len(self.priors.places)

    def _vector(self, params: PyTree) -> Float[Array, " estimated"]:
        return jnp.stack([params[name] for name in self.names])

    def _split(self, terms: Terms) -> list[Array]:
        return jnp.split(terms, len(self.scatter.laplace) * np.array([1, 2]))

    def terms(self, params: PyTree) -> Terms:
        p = self._vector(params)
        values, widths = self.predict(p, self.options | {"throw": False})
        return jnp.concatenate(
            [self.scatter.misfits(values), jnp.log(widths), self.priors.scores(p)]
        )

    def loss(self, terms: Terms) -> Scalar:
        misfits, log_widths, scores = self._split(terms)
        return self.scatter.loss(misfits, log_widths, CORNER) + self.priors.loss(scores, CORNER)

    def curvature(self, terms: Terms) -> Terms:
        """For Laplace's density, that of the parabola which lies above it and touches it."""
        misfits, log_widths, scores = self._split(terms)
        inverse, laplace = jnp.exp(-log_widths), self.scatter.laplace
        z = abs(misfits) * inverse
        # In a width's logarithm: the mean of the second derivative and its expected value.
        usual = (
            inverse**2 / jnp.where(laplace, jnp.maximum(z, CORNER), 1),
            jnp.where(laplace, (1 + z) / 2, 1 + z**2),
        )
        rows = self.scatter.with_censored(usual, misfits, log_widths)
        return jnp.concatenate([*rows, self.priors.curvature(scores, CORNER)])

    def whitened(self, terms: Terms, jacobian: Array) -> Array:
        misfits, log_widths, scores = self._split(terms)
        usual = jnp.exp(-2 * log_widths), jnp.where(self.scatter.laplace, 1, 2).astype(terms.dtype)
        rows = map(jnp.sqrt, self.scatter.with_censored(usual, misfits, log_widths))
        return jnp.concatenate([*rows, self.priors.weights(scores)])[:, None] * jacobian

    def scores(self, terms: Terms) -> tuple[Scalar, Scalar]:
        misfits, log_widths, _ = self._split(terms)
        z = (misfits * jnp.exp(-log_widths)).at[self.scatter.censored].set(0)
        return z @ z, -self.scatter.loss(misfits, log_widths)

    def curves(self, params: PyTree, draws: list[PyTree]) -> list[Curve]:
        return self.draw(list(map(self._vector, [params, *draws])), self.options)

    def explain(self, params: PyTree) -> None:
        self.check(self._vector(params), self.options)
