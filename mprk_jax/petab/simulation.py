"""All experiments as one batch: from the estimated parameters to each row's value and noise."""

import functools
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mprk_jax.api.steady import steady_state
from mprk_jax.backends.choice import map_unlike
from mprk_jax.derivatives.calls import differentiable
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.program import Program
from mprk_jax.integrate.status import OverdrawnWarning, SolveError
from mprk_jax.petab.conditions import Conditions, Experiment, Setting
from mprk_jax.petab.directions import Directions
from mprk_jax.petab.measurements import Measurement, Readout
from mprk_jax.petab.observables import Observable
from mprk_jax.sbml import Model
from mprk_jax.sbml.run import Start

Options = Mapping[str, Any]

HORIZON = 1e6
"""A model with events or inputs in time is run for this many times the last measurement's time
before its steady state is sought."""

_NEGATIVE = (
    "The model's own equations take a species below zero. If that is meant, name it in `free` "
    "when you load the problem. `problem.model.simulate` shows which it is."
)


class Batch:
    """Experiments that are solved together, each at its own times or else until it rests."""

    def __init__(
        self,
        model: Model,
        settings: Mapping[Experiment, Setting],
        times: Mapping[Experiment, list[float]],
        rests: bool,
    ) -> None:
        self.experiments, self._model, self._rests = list(settings), model, rests
        self._y = Program(x for setting in settings.values() for x in setting.y)
        self._constants = Program(x for setting in settings.values() for x in setting.constants)
        self.width = max((len(ts) for ts in times.values()), default=0)
        self._ts = np.array(
            [[*times[x], *times[x][-1:] * (self.width - len(times[x]))] for x in settings]
        )

    def starts(self, p: Array, rest: Array) -> Start:
        return Start(*(_by_member(x, len(self._ts), p, rest) for x in (self._y, self._constants)))

    def solve(self, start: Start, ts: Any, options: Options) -> Float[Array, "times n"]:
        model, y, t = self._model, start.y, 0.0
        if not model.equations.states:
            return jnp.tile(y, (1 if self._rests else self.width, 1))
        if self.width:
            run = model.simulate(ts, start=start, **options)
            ys = jnp.where(run.overdrawn.any(), jnp.nan, run.ys)  # Else it is another model's.
            if not self._rests:
                return ys
            y, t = ys[-1], ts[-1]
        options = {k: x for k, x in options.items() if k in ("rtol", "atol", "max_steps", "throw")}
        rest = steady_state(model.system, y, model.arguments(start.constants), t=t, **options)
        return jnp.where(rest.success, rest.y, jnp.nan)[None]

    def __call__(self, p: Array, rest: Array, options: Options) -> Float[Array, "outputs n"]:
        def solve(member: tuple[Start, Array]) -> Array:
            return self.solve(member[0], member[1], options)

        members = self.starts(p, rest), self._ts.astype(p.dtype)
        if len(self._ts) == 1:
            return solve(jax.tree.map(lambda x: x[0], members))
        ys = map_unlike(solve, members)
        return ys.reshape(-1, ys.shape[-1])

    def explain(self, p: Array, rest: Array, options: Options) -> Float[Array, "outputs n"]:
        """As a call, but one experiment at a time, so that an error can name its condition."""
        starts, found = self.starts(p, rest), []
        for i, (name, before) in enumerate(self.experiments):
            start = Start(starts.y[i], starts.constants[i])
            try:
                with warnings.catch_warnings(action="error", category=OverdrawnWarning):
                    found.append(self.solve(start, self._ts[i], {**options, "throw": True}))
            except (SolveError, ValueError, OverdrawnWarning) as error:
                cause = _NEGATIVE if isinstance(error, OverdrawnWarning) else error
                where = f"condition {name!r}" + (f" after {before!r}" if before else "")
                what = "On the way to the steady state of" if self._rests else "In"
                raise SolveError(f"{what} {where}: {cause}") from None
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
    """The model's counterpart of some `measurements`."""

    def __init__(
        self,
        model: Model,
        conditions: Conditions,
        observables: Mapping[str, Observable],
        measurements: list[Measurement],
        estimated: int,
    ) -> None:
        times: dict[Experiment, list[float]] = {}
        for one in measurements:
            times.setdefault(one.experiment, []).append(one.time)
        times = {x: sorted(set(ts)) for x, ts in times.items()}
        finite = {x: [t for t in ts if t < np.inf] for x, ts in times.items() if ts[0] < np.inf}
        finite = dict(
            sorted(finite.items(), key=lambda item: item[1][::-1])
        )  # Alike, side by side.
        resting = [x for x, ts in times.items() if ts[-1] == np.inf]
        earlier = list(dict.fromkeys(Experiment(x.before) for x in times if x.before))
        places = {x.condition: i * len(model.variables) for i, x in enumerate(earlier)}
        given = {
            x: conditions.setting(x, places.get(x.before or "", 0)) for x in [*earlier, *times]
        }
        settings = {x: conditions.complete(x.condition, setting) for x, setting in given.items()}
        horizon = HORIZON * max([1, *(ts[-1] for ts in finite.values())])

        def at_rest(experiments: list[Experiment]) -> Batch:
            timed = model.events or any(conditions.reads_time(settings[x]) for x in experiments)
            ts = {x: [horizon] if timed else [] for x in experiments}
            return Batch(model, {x: settings[x] for x in experiments}, ts, True)

        self._before = at_rest(earlier) if earlier else None
        self._batches = (
            [Batch(model, {x: settings[x] for x in finite}, finite, False)] if finite else []
        )
        width = self._batches[0].width if finite else 0
        slots = {
            (x, t): i * width + j for i, x in enumerate(finite) for j, t in enumerate(finite[x])
        }
        slots |= {(x, np.inf): len(finite) * width + i for i, x in enumerate(resting)}
        self._batches += [at_rest(resting)] if resting else []
        self._slots, outputs = np.array(list(slots.values())), {x: i for i, x in enumerate(slots)}
        self._places = np.array([outputs[x.experiment, x.time] for x in measurements])
        self._readout = Readout(measurements, observables, conditions, given)

        needs = {x: np.zeros(estimated, bool) for x in settings}
        for x, row in needs.items():
            inputs = _inputs(conditions.needed(settings[x]))
            row[[y.value[1] for y in inputs if y.value[0] == "p"]] = True
            row |= needs[Experiment(x.before)] if x.before else False
        self.directions = Directions(np.array([needs[x] for x, _ in slots]))

    def _states(self, p: Array, options: Options, run: Any) -> Float[Array, "outputs n"]:
        rest = jnp.zeros(0, p.dtype)
        rest = rest if self._before is None else run(self._before, p, rest, options)
        return jnp.concatenate([run(x, p, rest, options) for x in self._batches])[self._slots]

    def __call__(
        self, p: Float[Array, " estimated"], options: Options, forward: bool = True
    ) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
        """Each row's value and width of noise. `forward` suits a Jacobian, not a gradient."""
        run = functools.partial(self._states, run=Batch.__call__)
        states = self.directions.apply(run, p, options) if forward else run(p, options)
        return differentiable(lambda both: self._readout(*both, self._places), (p, states))

    def explain(self, p: Float[Array, " estimated"], options: Options) -> None:
        """Raise the error of the first experiment that fails."""
        self._states(p, options, Batch.explain)
