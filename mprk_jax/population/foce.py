"""The first-order conditional estimate with interaction (Wang 2007), as what a fit minimises.

The effects are `root @ u`, with `u` standard normal. An observation has the prediction `f`, the
variance `R` and the score `z = (y - f) / sqrt(R)`. The slopes of `f` and `R` in `u` are `g, r`.

    L(u) = sum(z^2 + log R) + u.u
    H = 1 + sum(g g' / R + r r' / (2 R^2))

A subject adds `L + log det H` to NONMEM's objective, at the `u` that makes `L` least. For a
censored value, `z^2` is -2 times its log-probability, and there is no `log R`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mprk_jax.core.arrays import by_precision, select
from mprk_jax.core.compiled import Unkeyed
from mprk_jax.core.types import Flag, Integer, PyTree, Scalar
from mprk_jax.derivatives.calls import as_one_program
from mprk_jax.fitting.densities import bends, surprise_between
from mprk_jax.fitting.objective import AbstractLikelihood, Terms
from mprk_jax.fitting.plots import Curve
from mprk_jax.fitting.space import Space, flatten
from mprk_jax.population.errors import Scatter
from mprk_jax.population.layout import Occasion
from mprk_jax.tracing.reader import Whole

Effects = Float[Array, " effects"]
Outputs = Float[Array, " outputs"]

MAX_TRIALS = 200

CLOSE = 1e-4, 1e-2
"""By precision: the search for `u` ends at a step this short. One of Newton's follows."""

LONGEST = 2.0
"""Of a step in `u`."""


class Subject(NamedTuple):
    """`observed` is NaN where there is none. `sides` is 1 below a limit, and -1 above one."""

    occasions: Occasion
    observed: Any
    sides: Any


class Local(NamedTuple):
    """What the predictions and their slopes give at one `u`."""

    terms: Terms
    slope: Effects
    """Half of that of `L`."""
    value: Scalar
    information: Float[Array, "effects effects"]
    predictions: Outputs


class _Search(NamedTuple):
    u: Effects
    value: Scalar
    step: Effects
    length: Scalar
    trials: Integer


class Conditional(AbstractLikelihood):
    """Half of NONMEM's objective. Each subject's terms are `z`, `u`, `log R` and `log det H`."""

    space: Space
    predict: Whole
    """From parameters, effects and one subject's occasions to its outputs."""
    scatter: Scatter = eqx.field(static=True)
    subjects: Subject
    check: Unkeyed = eqx.field(static=True)
    is_censored: bool = eqx.field(static=True)

    @property
    def _squared(self) -> int:
        """So many of a subject's terms count by their squares."""
        return self.subjects.observed.shape[1] + len(self.scatter.effects)

    def size(self) -> int:
        count, outputs = self.subjects.observed.shape
        return count * (self._squared + outputs + 1)

    def predictions(self, p: PyTree, u: Effects, own: Subject) -> tuple[Outputs, Outputs, Array]:
        """The predictions; and for those observed, their values on the noise's scale and slopes."""
        kinds, is_there = own.occasions.kinds.ravel(), ~jnp.isnan(own.observed)

        def scaled(u: Effects) -> tuple[Outputs, tuple[Outputs, Outputs]]:
            values = self.predict((p["params"], self.scatter.root(p) @ u, own.occasions))
            f = self.scatter.scaled(p, jnp.where(is_there, values, 1), kinds)
            return f, (values, f)

        if not len(u):
            return *scaled(u)[1], jnp.zeros((len(kinds), 0), u.dtype)
        slopes, (values, f) = jax.jacfwd(scaled, has_aux=True)(u)
        return values, f, slopes

    def _local(self, p: PyTree, u: Effects, own: Subject) -> Local:
        return as_one_program(Conditional._given, self, p, u, own, *self.predictions(p, u, own))

    def _given(
        self, p: PyTree, u: Effects, own: Subject, values: Outputs, f: Outputs, g: Array
    ) -> Local:
        kinds, is_there = own.occasions.kinds.ravel(), ~jnp.isnan(own.observed)
        y, is_seen = (
            self.scatter.scaled(p, jnp.where(is_there, own.observed, 1), kinds),
            own.sides == 0,
        )

        def parts(f: Outputs) -> tuple[Outputs, Outputs]:
            variances = jnp.where(is_there, self.scatter.variances(p, f, kinds), 1)
            z = jnp.where(is_there, y - f, 0) / jnp.sqrt(variances)
            if self.is_censored:
                tail = 2 * surprise_between(jnp.full_like(z, -jnp.inf), own.sides * z)
                z = jnp.where(is_seen, z, jnp.sqrt(tail + jnp.finfo(z.dtype).eps ** 2))
            return z, jnp.where(is_seen, jnp.log(variances), 0)

        def each(f: Outputs) -> Outputs:
            z, logarithms = parts(f)
            return (z**2 + logarithms) / 2

        (z, logarithms), (_, r) = jax.jvp(parts, (f,), (jnp.ones_like(f),))
        weights = jnp.where(
            is_seen, jnp.exp(-logarithms) + r**2 / 2, jnp.maximum(bends(each, f), 0)
        )
        information = jnp.eye(len(u), dtype=u.dtype) + g.T @ (weights[:, None] * g)
        terms = jnp.concatenate([z, u, logarithms, _log_determinant(information)[None]])
        slope = jax.grad(lambda f: each(f).sum())(f) @ g + u
        return Local(terms, slope, each(f).sum() + u @ u / 2, information, values)

    def mode(self, p: PyTree, own: Subject) -> Effects:
        """By Fisher's scoring from zero, with steps that are cut until `L` falls."""
        zero = jnp.zeros(len(self.scatter.effects), own.observed.dtype)
        close = by_precision(zero, *CLOSE)

        def goes_on(x: _Search) -> Flag:
            is_far = x.length * jnp.linalg.norm(x.step) > close
            return (x.trials == 0) | (is_far & (x.trials < MAX_TRIALS))

        def attempt(x: _Search) -> _Search:
            here = self._local(p, u := x.u + x.length * x.step, own)
            step = -_solved(here.information, here.slope)
            step *= jnp.minimum(1, LONGEST / jnp.linalg.norm(step))
            # The secant along the last step shows if the information is far from the curvature.
            left = step @ x.step / jnp.maximum(x.step @ x.step, close**2)
            length = jnp.where(
                x.trials > 0, jnp.clip(x.length / jnp.maximum(1 - left, 0.1), 0.1, 4), 1
            )
            length = jnp.minimum(length, LONGEST / jnp.linalg.norm(step))
            falls = (here.value < x.value) & jnp.isfinite(step).all()
            new = _Search(u, here.value, step, length, x.trials)
            return select(falls, new, x._replace(length=x.length / 3))._replace(trials=x.trials + 1)

        first = _Search(zero, zero.sum() + jnp.inf, zero, zero.sum() + 1, jnp.int32(0))
        if not len(zero):
            return zero
        last = jax.lax.while_loop(goes_on, attempt, first)
        return jnp.where(last.trials < MAX_TRIALS, last.u, jnp.nan)

    def terms(self, params: PyTree) -> Terms:
        return _terms(flatten(params), self)

    def _with_jacobian(self, values: Array, own: Subject) -> tuple[Terms, Array]:
        """The mode moves so that the slope of `L` stays zero."""

        def both(x: Array) -> tuple[tuple[Terms, Effects], tuple[Terms, Effects]]:
            found = self._local(self.space.params(x[: len(values)]), x[len(values) :], own)[:2]
            return found, found

        u = self.mode(self.space.params(values), own)
        (of_terms, of_slope), (terms, slope) = jax.jacfwd(both, has_aux=True)(jnp.append(values, u))
        given = jnp.column_stack([slope, of_slope[:, : len(values)]])
        moves = of_terms[:, len(values) :] @ _solved(of_slope[:, len(values) :], given)
        return terms - moves[:, 0], of_terms[:, : len(values)] - moves[:, 1:]

    def losses(self, terms: Terms) -> Float[Array, " subjects"]:
        squared, others = jnp.split(
            terms.reshape(len(self.subjects.observed), -1), [self._squared], 1
        )
        return ((squared**2).sum(axis=1) + others.sum(axis=1)) / 2

    def loss(self, terms: Terms) -> Scalar:
        return self.losses(terms).sum()

    def curvature(self, terms: Terms) -> Terms:
        """In a logarithm, what the squares leave of the information in a variance."""
        count = len(self.subjects.observed)
        is_squared = jnp.arange(len(terms) // count) < self._squared
        return jnp.tile(jnp.where(is_squared, 1, 0.25), count).astype(terms.dtype)

    def whitened(self, terms: Terms, jacobian: Array) -> Array:
        return jnp.sqrt(self.curvature(terms))[:, None] * jacobian

    def scores(self, terms: Terms) -> tuple[Scalar, Scalar]:
        squared = terms.reshape(len(self.subjects.observed), -1)[:, : self._squared]
        return (squared**2).sum(), -self.loss(terms)

    def curves(self, params: PyTree, draws: list[PyTree]) -> list[Curve]:
        raise ValueError("The estimates of a population have plots of their own.")

    def explain(self, params: PyTree) -> None:
        self.check.value(params)


@jax.custom_jvp
def _terms(values: Array, objective: Conditional) -> Terms:
    return _linearised(values, objective)[0]


@_terms.defjvp
def _terms_jvp(primals: tuple[Array, Conditional], tangents: PyTree) -> tuple[Terms, Terms]:
    terms, jacobian = _linearised(*primals)
    return terms, jacobian @ tangents[0]


def _linearised(values: Array, objective: Conditional) -> tuple[Terms, Array]:
    one: Callable[..., PyTree] = functools.partial(objective._with_jacobian, values)
    terms, jacobian = jax.vmap(one)(objective.subjects)
    return terms.ravel(), jacobian.reshape(terms.size, -1)


def _eliminated(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Gauss and Jordan's solution, and the pivots, of a small positive definite matrix."""
    table, pivots = jnp.column_stack([matrix, right]), [jnp.ones((), matrix.dtype)]
    for i in range(len(matrix)):
        pivots.append(table[i, i])
        row = table[i] / table[i, i]
        table = (table - table[:, i, None] * row[None]).at[i].set(row)
    return table[:, len(matrix) :].reshape(right.shape), jnp.stack(pivots)


def _solved(matrix: Array, right: Array) -> Array:
    return _eliminated(matrix, right)[0]


def _log_determinant(matrix: Array) -> Scalar:
    return jnp.log(_eliminated(matrix, matrix[:, :0])[1]).sum()
