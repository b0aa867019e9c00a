"""All experiments as one batch: from the estimated parameters to each row's value and noise."""

import functools
import operator
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.backends.choice import map_unlike
from mprk_jax.core.arrays import take
from mprk_jax.core.status import OverdrawnWarning, SolveError
from mprk_jax.core.types import Known, PyTree
from mprk_jax.derivatives.calls import differentiable
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.program import Program
from mprk_jax.models import run as running
from mprk_jax.models.model import Model
from mprk_jax.models.starts import Start
from mprk_jax.petab.conditions import Conditions, Setting
from mprk_jax.petab.design import Experiment
from mprk_jax.petab.directions import Directions
from mprk_jax.petab.measurements import Measurement, Readout
from mprk_jax.petab.observables import Observable

Options = Mapping[str, PyTree]


class Resting(NamedTuple):
    """What is asked of a steady state."""

    watched: Collection[int]
    """The variables that must come to rest. The others have no bearing on any measurement."""
    timeless: bool


class Member(NamedTuple):
    start: Start
    t0: Known
    ts: Known


class Batch:
    """Experiments that are solved together, each at its own times or else until it rests."""

    def __init__(
        self,
        model: Model,
        settings: Mapping[Experiment, Setting],
        goal: Mapping[Experiment, list[float]] | Resting,
        typical: Float[np.ndarray, "samples estimated"],
    ) -> None:
        self.experiments, self._model = list(settings), model
        self._resting = goal if isinstance(goal, Resting) else None
        self._y = Program(x for setting in settings.values() for x in setting.y)
        self._constants = Program(x for setting in settings.values() for x in setting.constants)
        times = [[np.inf] if isinstance(goal, Resting) else goal[x] for x in settings]
        self.width = max(map(len, times))
        self._ts = np.array([ts + ts[-1:] * (self.width - len(ts)) for ts in times])
        self._samples, self._typical = typical, functools.cache(self._typical_constants)

    def _typical_constants(self) -> list[np.ndarray]:
        """Those of every experiment, for some values of the parameters."""
        rest = np.ones(1 + max((i for _, i in self._constants.inputs), default=0))
        rows = np.asarray(self._constants(p=self._samples, rest=rest))
        return list(rows.reshape(len(self._samples) * len(self._ts), -1 if rows.size else 0))

    def _members(self, p: Array, rest: Array) -> Member:
        start = Start(*(_by_member(x, len(self._ts), p, rest) for x in (self._y, self._constants)))
        t0 = np.array([x.t0 for x in self.experiments], p.dtype)
        return Member(start, t0, self._ts.astype(p.dtype))

    def _solve(self, options: Options, member: Member) -> Float[Array, "times n"]:
        model, (start, t0, ts) = self._model, member
        if not model.equations.states:
            return jnp.tile(start.y, (self.width, 1))
        setting, options = model.variants.from_start(start, self._typical), dict(options)
        if self._resting is None:
            scheme = options.pop("scheme", None)
            return running.simulate(model, setting, running.as_times(ts, t0), scheme, options).ys
        options = {k: x for k, x in options.items() if k in ("rtol", "atol", "max_steps", "throw")}
        return running.come_to_rest(model, setting, t0, options, **self._resting._asdict()).y[None]

    def __call__(self, p: Array, rest: Array, options: Options) -> Float[Array, "outputs n"]:
        members = self._members(p, rest)
        if len(self._ts) == 1:
            return self._solve(options, jax.tree.map(operator.itemgetter(0), members))
        ys = map_unlike(functools.partial(self._solve, options), members)
        return ys.reshape(-1, ys.shape[-1])

    def explain(self, p: Array, rest: Array, options: Options) -> Float[Array, "outputs n"]:
        """As a call, but one experiment at a time, so that an error can name its condition."""
        members, found = self._members(p, rest), []
        for i, experiment in enumerate(self.experiments):
            member = jax.tree.map(operator.itemgetter(i), members)
            try:
                with warnings.catch_warnings(action="ignore", category=OverdrawnWarning):
                    found.append(self._solve({**options, "throw": True}, member))
            except (SolveError, ValueError) as error:
                what = "On the way to the steady state of" if self._resting else "In"
                raise SolveError(f"{what} {experiment.description}: {error}") from None
        return jnp.concatenate(found)


def _by_member(program: Program, count: int, p: Array, rest: Array) -> Array:
    """What is free of the parameters is kept apart from them, and so has no tangent."""
    given = {"p": p, "rest": rest.ravel()}
    inputs = {x.value[0]: given[x.value[0]] for x in _inputs(program.roots)}
    return jnp.asarray(program.sealed(**inputs), p.dtype).reshape(
        count, len(program.roots) // count
    )


def _inputs(roots: Iterable[ex.Expression]) -> list[ex.Expression]:
    return [x for x in ex.nodes(roots) if x.operation == "input"]


class Simulation:
    """The model's counterpart of some `measurements`.

    The signs that the parameters may have are read from the `typical` values.
    """

    def __init__(
        self,
        conditions: Conditions,
        observables: Mapping[str, Observable],
        measurements: list[Measurement],
        typical: Float[np.ndarray, "samples estimated"],
    ) -> None:
        times: dict[Experiment, list[float]] = {}
        for one in measurements:
            times.setdefault(one.experiment, []).append(one.time)
        times = {x: sorted(set(ts)) for x, ts in times.items()}
        finite = {x: [t for t in ts if t < np.inf] for x, ts in times.items() if ts[0] < np.inf}
        finite = dict(sorted(finite.items(), key=lambda x: x[1][::-1]))  # Alike, side by side.
        resting = [x for x, ts in times.items() if ts[-1] == np.inf]
        model = conditions.model
        earlier = list(dict.fromkeys(Experiment(x.before) for x in times if x.before is not None))
        places = {x.condition: i * len(model.variables) for i, x in enumerate(earlier)}
        given = {
            x: conditions.setting(x, places.get(x.before or "", 0)) for x in [*earlier, *times]
        }
        settings = {x: conditions.complete(x, setting) for x, setting in given.items()}

        def seen(rows: list[Measurement]) -> set[int]:
            formulae = (y for x in {x.observable for x in rows} for y in observables[x].formulae)
            return model.dynamics.influencing(model.equations.running(formulae))

        def at_rest(experiments: list[Experiment], watched: set[int]) -> Batch:
            timed = any(conditions.reads_time(settings[x]) for x in experiments)
            goal = Resting(sorted(watched), not timed and not model.description.events)
            return Batch(model, {x: settings[x] for x in experiments}, goal, typical)

        self._before = None
        if earlier:
            used = [x.y[i] for x in settings.values() for i in seen(measurements)]
            used += [y for x in settings.values() for y in x.constants]
            read = {
                x.value[1] % len(model.variables) for x in _inputs(used) if x.value[0] == "rest"
            }
            self._before = at_rest(
                earlier, model.dynamics.influencing([ex.entry("y", i) for i in read])
            )
        self._batches = (
            [Batch(model, {x: settings[x] for x in finite}, finite, typical)] if finite else []
        )
        width = self._batches[0].width if finite else 0
        slots = {
            (x, t): i * width + j for i, x in enumerate(finite) for j, t in enumerate(finite[x])
        }
        slots |= {(x, np.inf): len(finite) * width + i for i, x in enumerate(resting)}
        self._batches += (
            [at_rest(resting, seen([x for x in measurements if x.time == np.inf]))]
            if resting
            else []
        )
        self._slots, outputs = np.array(list(slots.values())), {x: i for i, x in enumerate(slots)}
        self._places = np.array([outputs[x.experiment, x.time] for x in measurements])
        self._readout = Readout(measurements, observables, conditions, given)

        needs = {x: np.zeros(typical.shape[1], bool) for x in settings}
        for x, row in needs.items():
            inputs = _inputs(conditions.needed(settings[x]))
            row[[y.value[1] for y in inputs if y.value[0] == "p"]] = True
            row |= needs[Experiment(x.before)] if x.before is not None else False
        self.directions = Directions(np.array([needs[x] for x, _ in slots]))

    def _states(
        self, p: Array, options: Options, run: Callable[[Batch, Array, Array, Options], Array]
    ) -> Float[Array, "outputs n"]:
        rest = jnp.zeros(0, p.dtype)
        rest = rest if self._before is None else run(self._before, p, rest, options)
        return take(jnp.concatenate([run(x, p, rest, options) for x in self._batches]), self._slots)

    def __call__(
        self, p: Float[Array, " estimated"], options: Options, forward: bool = True
    ) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
        """Each row's value and width of noise. `forward` suits a Jacobian, not a gradient."""
        run = functools.partial(self._states, run=Batch.__call__)
        states = self.directions.apply(run, p, options) if forward else run(p, options)
        return differentiable(
            lambda both: self._readout(both[0], both[1], self._places), (p, states)
        )

    def explain(self, p: Float[Array, " estimated"], options: Options) -> None:
        """Raise the error of the first experiment that fails."""
        self._states(p, options, Batch.explain)
