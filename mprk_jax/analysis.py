"""For method researchers: a scheme's observed order, and work against precision."""

import dataclasses
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from mprk_jax.api.solve import solve
from mprk_jax.core.inputs import ENABLE_X64
from mprk_jax.core.optional import import_extra
from mprk_jax.core.types import Axes, Known, Numbers
from mprk_jax.problems.base import Problem
from mprk_jax.schemes.base import AbstractScheme

__all__ = [
    "Order",
    "Run",
    "WorkPrecision",
    "observed_order",
    "reference_solution",
    "work_precision",
]


def reference_solution(problem: Problem, ts: Numbers) -> Float[np.ndarray, "times n"]:
    """The closed form at `ts`, or else SciPy's LSODA at a tolerance of 1e-12."""
    from scipy.integrate import odeint  # It takes a second to import.

    if problem.exact is not None:
        return problem.exact(np.asarray(ts))
    if jax.numpy.result_type(float) != np.float64:
        raise ValueError(f"A reference solution needs float64. {ENABLE_X64}")

    def field(y: Known, t: float) -> Known:
        return problem.system.vector_field(t, y, problem.args)

    slope, jacobian, ts = jax.jit(field), jax.jit(jax.jacfwd(field)), np.asarray(ts, float)
    breaks = np.ravel([] if problem.breaks is None else problem.breaks)
    start, y = problem.t_span[0], np.asarray(problem.y0, float)
    scale, ys = y.max() or 1.0, np.tile(y, (len(ts), 1))
    for end in np.unique(np.r_[breaks[(breaks > start) & (breaks < ts.max())], ts.max()]):
        inside = (ts > start) & (ts <= end)
        window = np.nextafter(start, end), np.nextafter(end, start)  # No rate sees the other side.
        rows, report = odeint(
            lambda y, t, start=start, window=window: slope(y, np.clip(start + t, *window)),
            y,
            np.r_[start, ts[inside], end] - start,
            Dfun=lambda y, t, start=start, window=window: jacobian(y, np.clip(start + t, *window)),
            rtol=1e-12,
            atol=1e-24 * scale,
            mxstep=10**6,
            full_output=True,
        )
        if "success" not in report["message"] and end > start:
            raise RuntimeError(f"The reference solution failed: {report['message']}")
        start, y, ys[inside] = end, rows[-1], rows[1:-1]
    return ys


class Order(NamedTuple):
    """The largest errors for each number of `steps`, and the orders from the last two."""

    at_steps: float
    between_steps: float
    steps: tuple[int, ...]
    errors_at_steps: Float[np.ndarray, " runs"]
    errors_between_steps: Float[np.ndarray, " runs"]


def observed_order(
    problem: Problem, scheme: AbstractScheme, steps: Sequence[int] = (32, 64, 128)
) -> Order:
    """Measure the order with equal steps, at their ends and at theta = 0.3 and 0.7."""
    if len(steps) < 2 or min(np.diff([0, *steps])) <= 0:
        raise ValueError(f"`steps` must be two or more increasing counts, but is {steps!r}.")
    start, end = problem.t_span
    errors = []
    for count in steps:
        # Repeating the last step's times gives every run one shape, and so one program.
        index = np.minimum(np.arange(steps[-1]), count - 1)
        places = np.sort(np.add.outer(index, [0.3, 0.7, 1.0]).ravel())
        whole, ts = places % 1 == 0, np.r_[start, start + (end - start) * (places / count)]
        solution = solve(
            problem.system,
            scheme,
            problem.y0,
            ts,
            problem.args,
            dt=(end - start) / count,
            breaks=problem.breaks,
        )
        error = np.abs(solution.ys[1:] - reference_solution(problem, ts[1:])).max(axis=1)
        errors.append((error[whole].max(), error[~whole].max()))
    table = np.array(errors)
    at, between = np.log(table[-2] / table[-1]) / math.log(steps[-1] / steps[-2])
    return Order(float(at), float(between), tuple(steps), table[:, 0], table[:, 1])


class Run(NamedTuple):
    """One solver at one tolerance. `error` is infinite if it failed."""

    tolerance: float
    error: float
    seconds: float


@dataclasses.dataclass(frozen=True)
class WorkPrecision:
    """Each solver's `runs`, and how much longer its first call took than later ones."""

    runs: dict[str, list[Run]]
    compile_seconds: dict[str, float]

    def seconds_at(self, name: str, error: float) -> float:
        """The time of the solver's quickest run that is at least as accurate as `error`."""
        return min((r.seconds for r in self.runs[name] if r.error <= error), default=math.inf)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw time against error, and return the axes."""
        ax = ax or import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        for name, runs in self.runs.items():
            solved = [run for run in runs if run.error < 10]
            ax.loglog([r.error for r in solved], [r.seconds for r in solved], ".-", label=name)
        ax.set(xlabel="largest relative error", ylabel="seconds")
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)
        return ax


def work_precision(
    problem: Problem,
    solvers: Mapping[str, AbstractScheme | Callable[[float], ArrayLike]],
    tolerances: Sequence[float],
    *,
    ts: Numbers | None = None,
    floor: float = 1e-6,
    reference: Numbers | None = None,
    until: float = 0.0,
    max_seconds: float = math.inf,
    repeats: int = 5,
) -> WorkPrecision:
    """Time each solver at each tolerance, and take its error over all outputs.

    Args:
        problem: what to solve.
        solvers: by name, a scheme, which gets `rtol` and `atol = floor * rtol`, or any
            function from a tolerance to the states at `ts`.
        tolerances: from the loosest to the tightest.
        ts: the output times, by default 33 across the span.
        floor: the error is the largest `|y - exact| / (|exact| + floor)`.
        reference: the exact states, by default from `reference_solution`.
        until: a solver stops once its error is below this.
        max_seconds: a solver stops once a run takes longer.
        repeats: the time is the least of this many runs, or of those that fit in 0.4 s.
    """
    ts = np.linspace(*problem.t_span, 33) if ts is None else np.asarray(ts)
    exact = reference_solution(problem, ts) if reference is None else np.asarray(reference)

    def with_scheme(scheme: AbstractScheme) -> Callable[[float], ArrayLike]:
        inputs = problem.system, scheme, problem.y0, ts, problem.args
        return jax.jit(
            lambda tol: (
                solve(*inputs, rtol=tol, atol=floor * tol, breaks=problem.breaks, throw=False).ys
            )
        )

    result = WorkPrecision({}, {})
    for name, solver in solvers.items():
        run = with_scheme(solver) if isinstance(solver, AbstractScheme) else solver
        result.runs[name] = []
        for tolerance in map(float, tolerances):
            ys, first = _timed(run, tolerance)
            error = float(np.max(np.abs(ys - exact) / (np.abs(exact) + floor)))
            error = error if error < math.inf else math.inf
            times = [first] if result.runs[name] else [_timed(run, tolerance)[1]]
            while error < math.inf and len(times) < repeats and sum(times) < 0.4:
                times.append(_timed(run, tolerance)[1])
            result.compile_seconds.setdefault(name, max(first - min(times), 0.0))
            result.runs[name].append(Run(tolerance, error, min(times)))
            if error < until or (min(times) > max_seconds and error < math.inf):
                break
    return result


def _timed(run: Callable[[float], ArrayLike], tolerance: float) -> tuple[np.ndarray, float]:
    start = time.perf_counter()
    ys = np.asarray(run(tolerance))
    return ys, time.perf_counter() - start
