"""`Model`: a system, with the way from a subject's covariates to it and from it to observations."""

import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.api.options import never_throw
from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.compiled import Unkeyed, compiled
from mprk_jax.core.inputs import as_floats
from mprk_jax.core.status import SolveError
from mprk_jax.core.types import PyTree, Scalar, Seed
from mprk_jax.files.mistakes import suggest
from mprk_jax.fitting.fit import minimise
from mprk_jax.fitting.labels import as_mapping
from mprk_jax.fitting.space import Space, as_key, flatten
from mprk_jax.models.model import Model as Loaded
from mprk_jax.population import layout as layouts
from mprk_jax.population.errors import Scatter
from mprk_jax.population.foce import Conditional, Subject
from mprk_jax.population.layout import Layout
from mprk_jax.population.result import Estimates, estimates
from mprk_jax.population.subject import ByArgs, Course, Covariates, Parts
from mprk_jax.population.trial import Trial
from mprk_jax.systems.base import AbstractSystem
from mprk_jax.systems.names import is_pandas
from mprk_jax.tracing.reader import Whole

Observations = Float[Array, " observations"]

FIT_RTOL = 1e-8

_OPTIONS = "scheme", "rtol", "atol", "max_dt", "max_steps"


class Model:
    """A model of a population. Wherever `options` are taken, they are those of `solve`.

    Args:
        system: any system, or a loaded model, whose `args` are then values by id.
        subject: gives the system's `args` from `(params, eta, covariates)`, which are mappings.
        observe: gives the prediction from `(t, y, args)`, or a mapping of them by DVID.
        effects: the names of the random effects, which are the keys of `eta`.
        lag: gives, from `args`, the delay of the doses to each species.
        fraction: likewise their bioavailability.
        start: likewise the amounts at a subject's first row, and at a reset.
    """

    def __init__(
        self,
        system: AbstractSystem | Loaded,
        subject: Callable[..., PyTree],
        observe: Callable[..., PyTree],
        effects: Iterable[str] = (),
        lag: ByArgs = None,
        fraction: ByArgs = None,
        start: ByArgs = None,
    ) -> None:
        if not isinstance(system, AbstractSystem | Loaded):
            raise TypeError(f"`system` must be a system or a loaded model, but is {system!r}.")
        given = {
            "subject": subject,
            "observe": observe,
            "lag": lag,
            "fraction": fraction,
            "start": start,
        }
        for name, x in given.items():
            if not callable(x) and (x is not None or name in ("subject", "observe")):
                raise TypeError(f"`{name}` must be a function, but is {x!r}.")
        self.effects = tuple([effects] if isinstance(effects, str) else effects)
        if len(set(self.effects)) < len(self.effects):
            raise ValueError(f"`effects` has a name twice: {self.effects}.")
        self._parts = Parts(system, subject, observe, self.effects, lag, fraction, start)

    def predict(
        self, trial: Trial, params: PyTree, eta: PyTree = None, **options: PyTree
    ) -> Observations:
        """One value for each observation, in the table's order. It works under `jit` and `grad`.

        `eta` is 0, unless it maps effects to a value for each subject, or is subjects by effects.
        """
        params = _as_params(params)
        layout, etas = self._layout(trial, params), self._as_etas(trial, eta)
        course = self._traced(layout, params, options)
        values = _predicted(course, params, etas, layout.occasions, layout.places)
        if (
            is_concrete(values)
            and not never_throw.value
            and (failed := np.isnan(np.asarray(values))).any()
        ):
            self._explain(trial, params, etas, failed, options)
        return values

    def simulate(
        self,
        trial: Trial,
        params: PyTree,
        omega: PyTree,
        error: PyTree,
        key: Seed = None,
        **options: PyTree,
    ) -> Observations:
        """New subjects with the table's design, and their observations. None is censored."""
        layout = self._layout(trial, _as_params(params))
        scatter, p = Scatter.of(self.effects, layout.kinds, omega, error)
        between, within = jax.random.split(as_key(key))
        etas = jax.random.normal(between, (len(trial.ids), len(self.effects))) @ scatter.root(p).T
        values = self.predict(trial, params, etas, **options)
        kinds = layout.observed_kinds
        noise = jnp.sqrt(scatter.variances(p, values, kinds)) * jax.random.normal(
            within, kinds.shape
        )
        return jnp.where(scatter.is_logarithmic(p)[kinds], values * jnp.exp(noise), values + noise)

    def objective(
        self, trial: Trial, params: PyTree, omega: PyTree, error: PyTree, **options: PyTree
    ) -> Scalar:
        """NONMEM's, by FOCE with interaction. Its first derivatives are exact."""
        objective = self._objective(trial, params, omega, error, options)
        value = _objective_at(objective, flatten(objective.space.start))
        if is_concrete(value) and not never_throw.value and value != value:
            objective.explain(objective.space.start)
        return value

    def fit(
        self,
        trial: Trial,
        params: PyTree,
        omega: PyTree,
        error: PyTree,
        *,
        fixed: Iterable[str] = (),
        positive: Mapping[str, bool] | bool | None = None,
        bounds: Mapping[str, PyTree] | None = None,
        max_iterations: int = 1000,
        progress: bool = False,
        **options: PyTree,
    ) -> Estimates:
        """Estimate all three from these starts, by FOCE with interaction.

        Args:
            trial: from `read`.
            params: the fixed effects, by name.
            omega: the variance of each effect, or their full matrix. One that is 0 stays so.
            error: the standard deviations "additive" and "proportional", or "lognormal". Or it
                maps each DVID to such a mapping.
            fixed: the names of those of `params` that keep their values.
            positive: whether to keep parameters above zero: by default, those that start there.
            bounds: `(lower, upper)` for some of `params`.
            max_iterations: the most steps of the optimiser.
            progress: whether to show a progress bar.
            options: those of `solve`.
        """
        objective = self._objective(trial, params, omega, error, options)
        space = _space(objective.space.start, fixed, positive, bounds)
        objective = eqx.tree_at(lambda x: x.space, objective, space)
        found = minimise(objective, space.starts(None, None), None, max_iterations, progress, None)
        layout = self._layout(trial, space.start["params"])

        def simulate(key: Array) -> Observations:
            p = found.params
            given = p["params"], objective.scatter.omega(p), objective.scatter.error(p)
            return self.simulate(trial, *given, key, **options)

        return estimates(trial, layout, objective, found, simulate)

    def _layout(self, trial: Trial, params: PyTree) -> Layout:
        """It has only the covariates that `subject` reads, as others may change in every row."""
        if not isinstance(trial, Trial):
            raise TypeError(
                f"`trial` must be what `population.read` returns, but is {type(trial)}."
            )
        if not len(trial.observations):
            raise ValueError(f"{trial.table.file} has no observation: no row has EVID and MDV 0.")
        parts, read = self._parts, Covariates({}, trial.covariates)

        def size(params: PyTree) -> Array:
            args = parts.subject(params, dict.fromkeys(self.effects, jnp.zeros(())), read)
            return jnp.asarray(parts.start(args) if parts.start and not parts.species else 0.0)

        try:
            starts, names = jax.eval_shape(size, params).size, tuple(read.asked)
        except jax.errors.ConcretizationTypeError as error:
            raise TypeError(
                "JAX traces `subject`, so its arguments have no values yet. Write it with "
                "`jax.numpy`, and with `jnp.where` in place of `if`."
            ) from error
        key = parts.species, starts, names, bool(parts.lag or parts.fraction)
        if key not in trial.layouts:
            places = layouts.compartments(trial, parts.species)
            count = len(parts.species or ()) or max(starts, int(places.max()) + 1)
            trial.layouts[key] = layouts.lay_out(trial, places, count, names, key[-1])
        return trial.layouts[key]

    def _traced(self, layout: Layout, params: PyTree, options: Mapping[str, PyTree]) -> Whole:
        for name in options.keys() - _OPTIONS:
            raise TypeError(f"There is no option `{name}`. They are {', '.join(_OPTIONS)}.")
        course = Course(self._parts, layout, options)
        like = (
            params,
            np.zeros(len(self.effects)),
            jax.tree.map(operator.itemgetter(0), layout.occasions),
        )
        with never_throw(True):
            return Whole.of(lambda x: course(*x), like)

    def _as_etas(self, trial: Trial, eta: PyTree) -> Float[Array, "subjects effects"]:
        shape, eta = (len(trial.ids), len(self.effects)), as_mapping({} if eta is None else eta)
        if isinstance(eta, Mapping):
            for name in eta.keys() - self.effects:
                raise ValueError(f"`eta` has {name!r}, but the effects are {list(self.effects)}.")
            columns = [
                as_floats("eta", _by_subject(eta.get(x, 0), trial), jnp.result_type(float))
                for x in self.effects
            ]
            if all(x.shape in ((), shape[:1]) for x in columns):
                return jnp.array([jnp.broadcast_to(x, shape[:1]) for x in columns]).T.reshape(shape)
        elif (etas := as_floats("eta", eta, jnp.result_type(float))).shape == shape:
            return etas
        raise ValueError(f"`eta` must have each effect for each of the {shape[0]} subjects.")

    def _objective(
        self, trial: Trial, params: PyTree, omega: PyTree, error: PyTree, options: dict[str, PyTree]
    ) -> Conditional:
        layout = self._layout(trial, params := _as_params(params))
        scatter, p = Scatter.of(self.effects, layout.kinds, omega, error)
        kinds = layout.observed_kinds

        def require(holds: np.ndarray, cause: str) -> None:
            rows = np.ones(len(trial.subjects), bool)
            rows[trial.observations] = holds | np.isnan(trial.observed)
            trial.require(rows, "DV", cause)

        def check(p: PyTree) -> None:
            values = self.predict(trial, p["params"], **options)
            variances = scatter.variances(p, scaled := scatter.scaled(p, values, kinds), kinds)
            cause = "its prediction is 0 or less, where this `error` allows no other value."
            advice = 'Set its MDV to 1, or add an "additive" error.'
            require(np.asarray(jnp.isfinite(scaled) & (variances > 0)), f"{cause} {advice}")

        if is_concrete(p) and not all(any(x.values()) for x in p["errors"]):
            raise ValueError("`error` must have a standard deviation above 0.")
        if np.isnan(trial.observed).all():
            raise ValueError(f"{trial.table.file} has no observation with a DV.")
        is_plain = ~scatter.is_logarithmic(p)[kinds]
        require(is_plain | (trial.observed > 0), "it must be above 0 for a lognormal error.")
        if jnp.result_type(float) == jnp.float64:
            options = {"rtol": FIT_RTOL} | options
        sides = trial.columns["CENS"][trial.observations]
        subjects = Subject(
            layout.occasions, layout.spread(trial.observed, np.nan), layout.spread(sides, 0)
        )
        space = Space.of(p | {"params": params}, False, None)
        course = self._traced(layout, params, options)
        return Conditional(space, course, scatter, subjects, Unkeyed(check), bool(sides.any()))

    def _explain(
        self, trial: Trial, params: PyTree, etas: Array, failed: np.ndarray, options: PyTree
    ) -> None:
        layout = self._layout(trial, params)
        place = np.unravel_index(layout.places[failed.argmax()], layout.occasions.times.shape)[:2]
        own = jax.tree.map(lambda x: jnp.asarray(x[place]), layout.occasions)
        row = trial.table.numbers[trial.observations[failed.argmax()]]
        where = f"{trial.table.file}, row {row}, subject {trial.ids[place[0]]}"
        try:
            Course(self._parts, layout, options).occasion(params, etas[place[0]], own, throw=True)
        except (SolveError, ValueError) as error:
            raise SolveError(f"{where}: {error}") from None
        raise SolveError(
            f"{where}: the prediction is NaN. Check `observe`. A lag or a fraction must not be "
            f"negative, nor draw out a dose at a steady state by over {layouts.LAGGED} intervals."
        )


@compiled
def _predicted(
    course: Whole, params: PyTree, etas: Array, occasions: PyTree, places: Array
) -> Array:
    return jax.vmap(lambda *own: course((params, *own)))(etas, occasions).ravel()[places]


@compiled
def _objective_at(objective: Conditional, values: Array) -> Scalar:
    return 2 * objective.loss(objective.terms(objective.space.params(values)))


def _by_subject(values: Any, trial: Trial) -> Any:
    """A Series is read by its IDs, unless it only counts its rows."""
    if not is_pandas(values):
        return values
    if sorted(ids := values.index.map(str)) == sorted(trial.ids):
        return values.set_axis(ids)[list(trial.ids)].to_numpy()
    if list(values.index) != list(range(len(values))):
        raise ValueError("The index of `eta` must hold the ID of each subject.")
    return values.to_numpy()


def _as_params(params: PyTree) -> PyTree:
    def convert(x: Any) -> Array:
        return as_floats("params", x, jnp.result_type(float))

    return jax.tree.map(convert, as_mapping(params), is_leaf=lambda x: isinstance(x, list))


def _space(start: PyTree, fixed: Iterable[str], positive: PyTree, bounds: PyTree) -> Space:
    """A variance or a standard deviation that starts at 0 is held there."""
    params, fixed = start["params"], [fixed] if isinstance(fixed, str) else list(fixed)
    if not isinstance(params, Mapping) or {"omega", "error"} & params.keys():
        raise ValueError('`params` must map names, other than "omega" and "error", to numbers.')
    flags = jax.tree.map(lambda x: x > 0, start) | {"links": False}
    given = dict.fromkeys(params, positive) if isinstance(positive, bool) else dict(positive or {})
    for name in {*fixed, *given, *(bounds or ())} - params.keys():
        raise ValueError(f"{name!r} is not among `params`.{suggest(str(name), params)}")
    flags["params"] |= given
    own = Space.of(
        params, flags["params"], dict(bounds or {}) | {x: (params[x],) * 2 for x in fixed}
    )
    ends = [
        jax.tree.map(lambda x, end=end: jnp.where(x > 0, end, 0), start)
        | {"links": end, "params": own.unflatten(flat)}
        for end, flat in ((-np.inf, own.lower), (np.inf, own.upper))
    ]
    return Space.of(start, flags, tuple(ends))
