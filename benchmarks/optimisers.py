"""Our optimiser beside SciPy's `least_squares` and fides, on the same compiled PEtab problems."""

import contextlib
import logging
import time
import warnings

import jax
import numpy as np
import scipy.optimize

import mprk_jax as mj
from benchmarks.harness import table
from benchmarks.petab import collection

PROBLEMS = "Boehm_JProteomeRes2014", "Bruno_JExpBot2016", "Crauste_CellSystems2017"
STARTS, SECONDS, NEAR = 100, 15, 0.1
"""Each runs the same starts, until they or the time are spent. So near the best counts as there."""


def _peers(objective):
    """Each as a function from a start to its least loss. Both get the Gauss-Newton curvature."""
    import fides

    space, (low, high) = objective.space, map(np.asarray, objective.space.box)

    @jax.jit
    def whole(point):
        at = objective.evaluate(point, True)
        hessian = at.jacobian.T @ (objective.curvature(at.terms)[:, None] * at.jacobian)
        return at.loss, at.gradient, hessian

    def residuals(point):
        """Each width's logarithm is the square of one more, less a constant."""
        misfits, widths, _ = objective._split(objective.terms_at(point))
        return jax.numpy.append(misfits / jax.numpy.exp(widths), (2 * widths + 100) ** 0.5)

    plain, slopes = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    def with_scipy(point):
        options = {"bounds": (low, high), "max_nfev": 1000, "ftol": 1e-12}
        return float(whole(scipy.optimize.least_squares(plain, point, slopes, **options).x)[0])

    def evaluated(point):
        loss, gradient, hessian = map(np.array, whole(point))
        return float(loss) if np.isfinite(loss) else np.inf, gradient, hessian

    def with_fides(point):
        return fides.Optimizer(evaluated, high, low, logging.ERROR).minimize(point)[0]

    def from_values(run):
        return lambda start: run(
            np.clip(space.point(jax.flatten_util.ravel_pytree(start)[0]), low, high)
        )

    return {"SciPy": from_values(with_scipy), "fides": from_values(with_fides)}


def optimisers():
    rows = []
    with collection() as folder, warnings.catch_warnings(action="ignore"):
        for name in PROBLEMS if folder else ():
            problem = mj.petab.load(folder / name / f"{name}.yaml")
            best, draws = problem.fit(), problem.sample(STARTS, 0)
            runs = {"ours": lambda start, problem=problem: problem.fit(start).loss}
            for key, run in (runs | _peers(best._optimum().objective)).items():
                run(best.params)
                began, losses = time.perf_counter(), []
                while len(losses) < STARTS and time.perf_counter() - began < SECONDS:
                    losses.append(np.inf)
                    with contextlib.suppress(ValueError, RuntimeError):  # The start failed.
                        losses[-1] = run({k: x[len(losses) - 1] for k, x in draws.items()})
                seconds, reached = (
                    time.perf_counter() - began,
                    np.sum(np.array(losses) < best.loss + NEAR),
                )
                rows.append(
                    [name.partition("_")[0], key, len(losses), reached, f"{reached / seconds:.2g}"]
                )
    table(
        "Random starts that reach the optimum", ["", "", "starts", "reach it", "each second"], rows
    )
