"""What `Model.fit` returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mprk_jax.core.compiled import compiled
from mprk_jax.core.optional import import_extra
from mprk_jax.core.types import Axes, DataFrame, PyTree, Seed
from mprk_jax.fitting.descent import evaluation_at
from mprk_jax.fitting.local import resolution
from mprk_jax.fitting.result import Fit
from mprk_jax.fitting.space import as_key, flatten, names_of
from mprk_jax.population import plots
from mprk_jax.population.foce import Conditional, Subject
from mprk_jax.population.layout import Layout
from mprk_jax.population.trial import Trial

GAP = 0.02
"""The gradient is differenced over this part of a rough standard error, and of the parameter."""


@dataclasses.dataclass(frozen=True, eq=False)
class Estimates:
    """The estimates of a population.

    Attributes:
        params, omega, error: in the forms in which they were given.
        stderr: by the names of `params`, and under "omega" and "error". They are NONMEM's: the
            sandwich of the Hessian and the subjects' gradients. One is infinite if the data do
            not determine it.
        covariance: that matrix, in the order of `to_dataframe()`.
        eta: for each effect, its likeliest value in each subject.
        shrinkage: for each effect, 1 less the spread of those over the root of its variance.
        objective: NONMEM's, which is -2 times the log-likelihood but for a constant.
        converged: whether that is at a local minimum.
    """

    params: dict[str, PyTree]
    omega: PyTree
    error: PyTree
    stderr: dict[str, PyTree]
    covariance: np.ndarray = dataclasses.field(repr=False)
    eta: dict[str, np.ndarray] = dataclasses.field(repr=False)
    shrinkage: dict[str, float]
    objective: float
    converged: bool
    _trial: Trial = dataclasses.field(repr=False)
    _kinds: np.ndarray = dataclasses.field(repr=False)
    _columns: Callable[[], dict[str, np.ndarray]] = dataclasses.field(repr=False)
    _simulate: Callable[[Array], Array] = dataclasses.field(repr=False)

    def to_dataframe(self) -> DataFrame:
        """One row for each estimate, with its `stderr`."""
        values = _reported(self.params, self.omega, self.error)
        columns = {
            "estimate": np.asarray(flatten(values)),
            "stderr": np.asarray(flatten(self.stderr)),
        }
        return import_extra("pandas", "pandas").DataFrame(columns, index=names_of(values))

    def table(self) -> DataFrame:
        """The rows of the observations, with `PRED`, `IPRED`, `IWRES` and `CWRES`."""
        return self._trial.to_dataframe().iloc[self._trial.observations].assign(**self._columns())

    def plot(self) -> list[Axes]:
        """Draw the goodness of fit: four panels for each kind of observation. Returns the axes."""
        return plots.goodness(self._rows() | self._columns())

    def plot_subjects(self, ids: Any = None) -> list[Axes]:
        """Draw a panel for each of `ids`, by default the first 12 subjects. Returns the axes."""
        chosen = self._trial.ids[:12] if ids is None else [str(x) for x in np.ravel(ids)]
        for name in set(chosen).difference(self._trial.ids):
            raise ValueError(f"There is no subject {name!r}.")
        return plots.subjects(self._rows() | self._columns(), chosen)

    def plot_vpc(self, count: int = 200, key: Seed = None, *, bins: Any = 10) -> list[Axes]:
        """Draw a visual predictive check from so many simulated studies. Returns the axes.

        Lines are the 5th, 50th and 95th percentile of the data in `bins` of time, which is a count
        or their edges. Each band holds 95% of that percentile in the simulations.
        """
        studies = jax.lax.map(self._simulate, jax.random.split(as_key(key), count))
        return plots.predictive_check(self._rows(), np.asarray(studies), bins)

    def _rows(self) -> dict[str, np.ndarray]:
        names, rows = ("ID", "TIME", "DV", "CENS"), self._trial.observations
        return {x: self._trial.columns[x][rows] for x in names} | {"kind": self._kinds}


def _reported(params: PyTree, omega: PyTree, error: PyTree) -> dict[str, PyTree]:
    return {**params, "omega": omega, "error": error}


def estimates(
    trial: Trial, layout: Layout, objective: Conditional, found: Fit, simulate: Callable[..., Array]
) -> Estimates:
    scatter, space, p = objective.scatter, objective.space, found.params

    def reported(point: Array) -> PyTree:
        p = space.params(space.values(point))
        return _reported(p["params"], scatter.omega(p), scatter.error(p))

    point, terms, covariance, is_blind = _sandwich(objective, found)
    slopes = np.asarray(jax.jit(jax.jacfwd(lambda x: flatten(reported(x))))(point))
    covariance, is_blind = slopes @ covariance @ slopes.T, (slopes != 0) @ is_blind
    covariance[is_blind] = covariance[:, is_blind] = np.nan
    covariance[is_blind, is_blind] = np.inf
    values = _reported(p["params"], scatter.omega(p), scatter.error(p))
    errors = jax.device_put(np.sqrt(np.diag(covariance)).astype(point.dtype))
    stderr = jax.flatten_util.ravel_pytree(values)[1](errors)

    outputs = objective.subjects.observed.shape[1]
    u = terms.reshape(len(trial.ids), -1)[:, outputs : outputs + len(scatter.effects)]
    etas, is_seen = (
        u @ np.asarray(scatter.root(p)).T,
        ~np.isnan(np.asarray(objective.subjects.observed)).all(axis=1),
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        spread = etas[is_seen].std(axis=0, ddof=int(is_seen.sum() > 1))
        shrinkage = 1 - spread / np.sqrt(np.asarray(p["variances"]))

    @functools.cache
    def columns() -> dict[str, np.ndarray]:
        found = _residuals(objective, p, u)
        return {
            name: np.ravel(found[name])[layout.places]
            for name in ("PRED", "IPRED", "IWRES", "CWRES")
        }

    return Estimates(
        p["params"],
        values["omega"],
        values["error"],
        stderr,
        covariance,
        dict(zip(scatter.effects, etas.T, strict=True)),
        dict(zip(scatter.effects, shrinkage.tolist(), strict=True)),
        2 * float(found.loss),
        bool(found.converged),
        trial,
        np.array(layout.kinds)[layout.observed_kinds],
        columns,
        simulate,
    )


def _sandwich(objective: Conditional, found: Fit) -> tuple[np.ndarray, ...]:
    """The point, its terms, its covariance, and which of its entries the data leave open."""
    space, spread = objective.space, found._normal()
    point, (low, high) = np.asarray(spread.point), map(np.asarray, space.box)
    steps = found._optimum().max_steps

    def at(point: np.ndarray) -> Any:
        values = space.values_in_numpy(point)
        return jax.device_get(evaluation_at(objective, values, steps))

    here, is_blind = at(point), np.array(spread.blind)
    rough = np.linalg.norm(spread.root, axis=0)
    gaps = GAP * np.minimum(rough, np.where(space.positive, 1, np.inf))
    is_blind |= (low < high) & ((point - gaps < low) | (point + gaps > high))
    free = np.flatnonzero((low < high) & ~is_blind)
    shifts = np.diag(gaps)[free]
    rows = [(at(point + x).gradient - at(point - x).gradient)[free] / 2 for x in shifts]
    hessian = np.reshape(rows, (len(free), len(free))) * gaps[free]
    sizes, directions = np.linalg.eigh((hessian + hessian.T) / 2 / GAP**2)
    is_curved = sizes > resolution(spread.point) ** 0.5
    is_blind[free] = (directions[:, ~is_curved] ** 2).sum(axis=1) > 0.01
    inverse = (directions[:, is_curved] / sizes[is_curved]) @ directions[:, is_curved].T / GAP**2

    slopes = np.asarray(jax.grad(objective.loss)(here.terms))[:, None] * here.jacobian
    scores = slopes.reshape(len(objective.subjects.observed), -1, len(point)).sum(axis=1)
    root = np.zeros(scores.shape)
    root[:, free] = (scores[:, free] * gaps[free]) @ inverse * gaps[free]
    is_blind[free] |= len(scores) <= len(free)  # So few gradients cannot show the spread.
    return point, here.terms, root.T @ root, is_blind


@compiled
def _residuals(objective: Conditional, p: PyTree, u: Array) -> dict[str, Array]:
    scatter = objective.scatter

    def one(u: Array, own: Subject) -> dict[str, Array]:
        kinds, is_seen = own.occasions.kinds.ravel(), ~jnp.isnan(own.observed) & (own.sides == 0)
        both = jax.vmap(lambda u: objective.predictions(p, u, own))(jnp.stack([0 * u, u]))
        (typical, individual), (_, f), (_, g) = both
        misfits = jnp.where(is_seen, scatter.scaled(p, own.observed, kinds) - f, 0)
        variances = jnp.where(is_seen, scatter.variances(p, f, kinds), 1)
        g = jnp.where(is_seen[:, None], g, 0)
        sizes, directions = jnp.linalg.eigh(g @ g.T + jnp.diag(variances))
        conditional = directions @ ((misfits + g @ u) @ directions / jnp.sqrt(sizes))
        scores = {"IWRES": misfits / jnp.sqrt(variances), "CWRES": conditional}
        scores = {name: jnp.where(is_seen, x, jnp.nan) for name, x in scores.items()}
        return scores | {"PRED": typical, "IPRED": individual}

    return jax.lax.map(lambda x: one(*x), (u, objective.subjects))
