"""`load`, and the problem that it returns."""

import functools
import re
import warnings
from collections.abc import Callable, Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from mprk_jax.api.options import never_throw
from mprk_jax.core.arrays import is_concrete
from mprk_jax.core.inputs import as_floats
from mprk_jax.core.optional import import_extra
from mprk_jax.core.types import DataFrame, Numbers, PyTree, Scalar, Seed
from mprk_jax.derivatives.calls import differentiable
from mprk_jax.files.mistakes import suggest
from mprk_jax.fitting.fit import Fit, minimise
from mprk_jax.fitting.labels import as_mapping
from mprk_jax.fitting.plots import Curve
from mprk_jax.fitting.space import MAX_STARTS, Space, as_key, count_of
from mprk_jax.formulae import expression as ex
from mprk_jax.models.model import Model
from mprk_jax.petab import design, files, measurements, observables
from mprk_jax.petab.conditions import Conditions
from mprk_jax.petab.curves import curves, templates
from mprk_jax.petab.measurements import Measurement
from mprk_jax.petab.parameters import Parameters
from mprk_jax.petab.posterior import Noise, Posterior
from mprk_jax.petab.priors import Priors
from mprk_jax.petab.simulation import Options, Simulation
from mprk_jax.petab.tables import Row, by_id

RTOL, FIT_RTOL = 1e-8, 1e-6

_OPTIONS = ("scheme", "rtol", "atol", "max_dt", "max_steps", "breaks", "throw")


def load(source: object, *, free: Iterable[str] = ()) -> "Problem":
    """Read a problem in PEtab format version 1 or 2.

    Args:
        source: the path of its YAML file, or a `Problem` of `petab.v1` or `petab.v2`.
        free: the species that may be negative.

    Raises:
        mprk_jax.sbml.Unsupported: for another version, or a model that cannot be simulated.
        ValueError: for a mistake, with its file, row and column.
    """
    return Problem(files.read(source, free))


class Problem:
    """A model, its experiments and their measurements. `load` makes one.

    Wherever `params` is taken, it maps the ids of any of the estimated parameters to values on
    the linear scale. The others are nominal. `options` are `scheme`, `rtol` (1e-8 by default,
    and 1e-6 in a fit), `atol`, `max_dt`, `max_steps`, `breaks` and `throw`, as in `solve`.

    Attributes:
        model: the `mprk_jax.sbml.Model`.
    """

    def __init__(self, source: files.Files) -> None:
        self.model, self._source, tables = source.model, source, source.tables
        self._parameters = parameters = Parameters(tables["parameter"], source.version)
        aliases, rows = _aliases(tables.get("mapping", []), self.model), tables["measurement"]
        if source.version == 1:
            plan = design.wide(tables["condition"], parameters.values)
        else:
            first = rows[0].cell("experimentId")
            plan = design.long(tables["condition"], tables["experiment"], first, aliases)
        names = {
            *parameters.values,
            *(name for x in plan.conditions.values() for name in x.changes),
        }
        self._targets = names - parameters.values.keys()
        self._observables = found = observables.read(
            tables["observable"], rows, self.model, names, aliases, source.version
        )
        self._rows = [measurements.read(row, found, plan, parameters) for row in rows]
        outputs = set(ex.ids(y for x in found.values() for y in x.formulae))
        experiments = dict.fromkeys(x.experiment for x in self._rows)
        self._conditions = Conditions(plan, experiments, self.model, parameters, outputs, aliases)
        self._simulation, self._noise = self._simulation_of(self._rows), Noise(self._rows, found)
        self._priors = Priors([x.prior for x in parameters.estimated.values()])
        self._predict = eqx.filter_jit(self._simulation.__call__)
        self._likelihood = eqx.filter_jit(self._log_likelihood)
        self._with_values = functools.lru_cache(4)(self._with_rows)
        self._at_times = functools.lru_cache(4)(self._curves_at)

        cells = " ".join(x for row in tables["condition"] + rows for x in row.texts.values())
        used = {*self.model.ids, *aliases, *outputs, *re.findall(r"\w+", cells)}
        for name in parameters.values.keys() - used:
            cause = f"nothing uses {name!r}.{suggest(name, self.model.description.stored)}"
            warnings.warn(
                str(parameters.rows[name].cell("parameterId").mistake(cause)), stacklevel=3
            )

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return Problem, (self._source,)

    def __repr__(self) -> str:
        counts = len(self.nominal), len({x.experiment for x in self._rows}), len(self._rows)
        return "Problem({} estimated parameters, {} experiments, {} measurements)".format(*counts)

    @property
    def nominal(self) -> dict[str, float]:
        """The estimated parameters by id, on the linear scale. One with no value is NaN."""
        return {name: x.nominal for name, x in self._parameters.estimated.items()}

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The lower and the upper bound of each, narrowed to its prior if that is uniform."""
        return {name: (x.lower, x.upper) for name, x in self._parameters.estimated.items()}

    @property
    def measurements(self) -> DataFrame:
        """The measurement table, as a DataFrame."""
        table = import_extra("pandas", "petab").DataFrame([x.row.texts for x in self._rows])
        times, values = np.array([(x.time, x.value) for x in self._rows]).T
        return table.fillna("").assign(time=times, measurement=values)

    def simulate(
        self,
        params: PyTree = None,
        *,
        times: Numbers | None = None,
        fixed: PyTree = None,
        **options: PyTree,
    ) -> PyTree:
        """The model's value for each row of the measurement table, in its order.

        With `times`, it is each observable's curve in each condition: `result[id][condition]`.
        """
        if fixed is not None:
            problem, held = self._changed(fixed)
            return problem.simulate(self._named("params", params) | held, times=times, **options)
        if times is None:
            return self._checked(lambda *inputs: self._predict(*inputs)[0], params, options, False)
        found, predict = self._at_times(tuple(np.ravel(np.asarray(times, float)).tolist()))
        values = iter(self._checked(predict, params, options, False).reshape(-1, np.size(times)))
        return {name: {label: next(values) for label in rows} for name, rows in found.items()}

    def log_likelihood(
        self, params: PyTree = None, *, fixed: PyTree = None, **options: PyTree
    ) -> Scalar:
        """The log-likelihood, without priors. With `throw=False`, a failed solve makes it NaN."""
        problem, held = self._changed(fixed)
        params = self._named("params", params) | held
        return problem._checked(problem._likelihood, params, options, True)

    def log_prior(self, params: PyTree = None) -> Scalar:
        """The log-density of the table's objective priors. It is -inf outside the bounds."""
        p = jnp.asarray(self._vector(params))
        lower, upper = np.reshape(list(self.bounds.values()), (-1, 2)).T.astype(p.dtype)
        outside = jnp.any((p < lower) | (p > upper))
        return jnp.where(outside, -jnp.inf, -self._priors.loss(self._priors.scores(p)))

    def sample(self, count: int, key: Seed = None) -> dict[str, Float[np.ndarray, " count"]]:
        """Random starts by id: from the initialization priors, or else uniform on each scale."""
        space, (one, other) = self._space(), jax.random.split(as_key(key))
        draws = jax.vmap(space.unflatten)(space.draw(count_of(count, 1000 * MAX_STARTS), one))
        shares = np.asarray(jax.random.uniform(other, (len(draws), count)), float)
        return {
            name: x.initial.quantiles(row, x.lower, x.upper) if x.initial else np.array(draws[name])
            for (name, x), row in zip(self._parameters.estimated.items(), shares, strict=True)
        }

    def fit(
        self,
        params: PyTree = None,
        *,
        starts: int | Mapping[str, Numbers] | None = None,
        key: Seed = None,
        fixed: PyTree = None,
        optimizer: optax.GradientTransformation | None = None,
        max_steps: int = 1000,
        max_solver_steps: int = 20_000,
        progress: bool = False,
        callback: Callable[[Fit], object] | None = None,
        **options: PyTree,
    ) -> Fit:
        """Maximise the likelihood times the priors, within the bounds.

        The arguments are those of `mprk_jax.fit`. `starts` is a count, of which the first is
        `params` and the others are from `sample`, or it maps ids to arrays. A start at which a
        solve fails, or takes over `max_solver_steps`, costs only itself. `fixed` holds estimated
        parameters at the values that it gives, and changes any others.
        """
        self, held = self._changed(fixed)
        space = self._space(params, held)
        given = starts is not None and not isinstance(starts, int | float | np.number)
        if given:
            starts = self._named("starts", starts)
            count = max((np.size(x) for x in starts.values()), default=0)
            starts = {name: np.full(count, x) for name, x in space.start.items()} | starts
        elif starts is not None and count_of(starts) > 1:
            draws = self.sample(count_of(starts) - 1, key)
            starts = {name: np.r_[space.start[name], x] for name, x in draws.items()}
        if isinstance(starts, dict):
            starts |= {name: np.full(np.shape(starts[name]), x) for name, x in held.items()}
        options = _completed(options | {"max_steps": max_solver_steps}, FIT_RTOL)
        parts = self._noise, self._priors, options, self._simulation, self._explain, self._curves
        objective = Posterior(space, tuple(self.nominal), *parts)
        return minimise(
            objective, space.starts(starts, key), optimizer, max_steps, progress, callback
        )

    def _changed(self, fixed: PyTree) -> tuple["Problem", dict[str, PyTree]]:
        """The problem with those of `fixed` that are not estimated, and those that are."""
        if fixed is not None and not hasattr(fixed, "items"):
            raise TypeError(f"`fixed` must map ids to values, but is {fixed!r}.")
        given = {} if fixed is None else dict(fixed.items())
        held = {name: given.pop(name) for name in self._parameters.estimated if name in given}
        values = tuple((name, float(x)) for name, x in given.items())
        return self._with_values(values) if values else self, held

    def _with_rows(self, values: tuple[tuple[str, float], ...]) -> "Problem":
        rows = dict(self._parameters.rows)
        for name, x in values:
            if name not in rows and name not in self.model.parameters:
                hint = suggest(str(name), [*rows, *self.model.parameters])
                raise ValueError(f"`fixed` has {name!r}, which is not a parameter.{hint}")
            if name in self._targets:
                raise ValueError(f"`fixed` has {name!r}, which the condition table sets.")
            texts = {"parameterId": name, "parameterScale": "lin", "nominalValue": repr(x)}
            rows[name] = Row("`fixed`", len(rows), texts | {"estimate": "0"})
        tables = self._source.tables | {"parameter": list(rows.values())}
        return Problem(self._source._replace(tables=tables))

    def _curves_at(
        self, times: tuple[float, ...]
    ) -> tuple[dict, Callable[[Array, Options], Array]]:
        found = templates(self._rows, self._observables)
        rows = [x._replace(time=t) for own in found.values() for x in own.values() for t in times]
        if not times or not all(x.time >= x.experiment.t0 for x in rows):
            raise ValueError("`times` must hold a time, and none before an experiment starts.")
        simulation = self._simulation_of(rows)
        return found, eqx.filter_jit(lambda *inputs: simulation(*inputs)[0])

    def _space(self, params: PyTree = None, held: Mapping[str, float] | None = None) -> Space:
        estimated, held = self._parameters.estimated, dict(held or {})
        if not estimated:
            raise ValueError("The parameter table has no parameter with `estimate` set to 1.")
        start = {name: x.start for name, x in estimated.items()} | self._named("params", params)
        positive = {name: x.logarithmic and name not in held for name, x in estimated.items()}
        return Space.of(start | held, positive, self.bounds | {k: (x, x) for k, x in held.items()})

    def _named(self, argument: str, params: PyTree) -> dict[str, PyTree]:
        params, known = {} if params is None else as_mapping(params), self._parameters.estimated
        if not hasattr(params, "items"):
            raise TypeError(f"`{argument}` must map ids to values, as `nominal` does: {params!r}.")
        for name in params:
            if name not in known:
                fixed = name in self._parameters.values or name in self.model.ids
                hint = " Set its `estimate` to 1, or give it in `fixed`." if fixed else ""
                raise ValueError(
                    f"`{argument}` has {name!r}, which is not an estimated parameter."
                    + (hint or suggest(str(name), known))
                )
        return dict(params.items())

    def _vector(self, params: PyTree) -> Array:
        """The estimated parameters in order."""
        given, dtype = self._named("params", params), jnp.result_type(float)
        for name, x in self.nominal.items():
            if name not in given and np.isnan(x):
                cell = self._parameters.rows[name].cell("nominalValue")
                raise cell.mistake(f"{name!r} has no value. Give it here, or in `params`.")
        values = [
            x if isinstance(x, float) else as_floats(name, x, dtype, ndim=0)
            for name, x in (self.nominal | given).items()
        ]
        if is_concrete(values):
            return as_floats("params", np.array(values, dtype))
        return _stacked(values)

    def _simulation_of(self, rows: list[Measurement]) -> Simulation:
        estimated = self._parameters.estimated.values()
        lowest = [x.start if x.lower >= 0 else max(x.lower, -1e3) for x in estimated]
        typical = np.unique([[x.start or min(x.upper, 1.0) for x in estimated], lowest], axis=0)
        return Simulation(self._conditions, self._observables, rows, typical)

    def _log_likelihood(self, p: Array, options: Options) -> Scalar:
        values, widths = self._simulation(p, options, forward=False)
        return -self._noise.loss(self._noise.misfits(values), jnp.log(widths))

    def _checked(
        self,
        function: Callable[[Array, Options], Array],
        params: PyTree,
        given: Options,
        with_noise: bool,
    ) -> Array:
        """Where the result is known now, a failure is traced to its condition or its row."""
        p, options = self._vector(params), _completed(given, RTOL)
        throw = bool(options.get("throw", True)) and not never_throw.value
        if throw and is_concrete((p, options)):
            result = function(p, options | {"throw": False})
            if is_concrete(result):
                if not np.isfinite(np.asarray(result)).all():
                    self._explain(p, options, with_noise)
                    return function(p, options | {"throw": True})
                return result
        return function(p, options | {"throw": throw})

    def _explain(self, p: Array, options: Options, with_noise: bool = True) -> None:
        for name, x in zip(self.nominal, np.asarray(p), strict=True):
            if not np.isfinite(x):
                raise ValueError(f"`params` must be finite, but {name!r} is {x}.")
        values, widths = map(np.asarray, self._predict(p, {**options, "throw": False}))
        if np.isnan(np.r_[values, widths]).any():
            self._simulation.explain(p, options)
        for x, value, width, scale in zip(
            self._rows, values, widths, self._noise.scales, strict=True
        ):
            cell = x.row.cell("observableId")
            if not np.isfinite(value) or (with_noise and scale and value <= 0):
                rule = "finite" + (", and above 0 for its logarithm" if scale else "")
                raise cell.mistake(
                    f"{x.observable!r} must be {rule}, but the model gives {value:g}."
                )
            if with_noise and not 0 < width < np.inf:
                raise cell.mistake(
                    f"the noise of {x.observable!r} must be above 0, but is {width:g}."
                )

    def _curves(self, ps: list[Array], options: Options) -> list[Curve]:
        def predict(rows: list[Measurement]) -> list[tuple[np.ndarray, np.ndarray]]:
            run = eqx.filter_jit(self._simulation_of(rows).__call__)
            return jax.device_get([run(p, {**options, "throw": False}) for p in ps])

        return curves(self._rows, self._observables, predict)


@jax.jit
def _stacked(values: list[Array]) -> Array:
    return differentiable(lambda values: jnp.stack(values, dtype=float), values)


def _aliases(rows: list[Row], model: Model) -> dict[str, str]:
    """The model's ids by their names in the mapping table. A row without one only annotates."""
    cells = {name: row.cell("modelEntityId") for name, row in by_id(rows, "petabEntityId").items()}
    cells = {
        name: cell
        for name, cell in cells.items()
        if not cell.is_unset(model.ids) and cell.text != name
    }
    for name in cells.keys() & model.ids:
        raise cells[name].mistake(f"{name!r} is itself an id of the model, and so no alias.")
    return {name: cell.member(model.ids, "an id of the model") for name, cell in cells.items()}


def _completed(options: Options, rtol: float) -> dict[str, PyTree]:
    for name in options:
        if name not in _OPTIONS:
            raise TypeError(f"There is no option `{name}`. They are {', '.join(_OPTIONS)}.")
    given = {name: x for name, x in options.items() if x is not None}
    if jnp.result_type(float) == jnp.float64:
        return {"rtol": rtol} | given
    warnings.warn(
        "In float32 a likelihood has few correct digits. Call "
        '`jax.config.update("jax_enable_x64", True)` at the start of the program.',
        stacklevel=4,
    )
    return given
