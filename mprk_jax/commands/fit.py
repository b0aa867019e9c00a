"""`mprk-jax fit`: progress on standard error, tables, and a picture."""

import argparse
import sys
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from mprk_jax.core.types import PyTree
from mprk_jax.files import access, writing
from mprk_jax.fitting import plots
from mprk_jax.fitting.fit import Fit
from mprk_jax.fitting.result import DRAWS
from mprk_jax.petab.problem import Problem, load

INTERRUPTED = 130


def run(arguments: argparse.Namespace) -> int:
    """Fit, and return the exit status. Files are written again whenever a start ends."""
    problem, began = load(arguments.problem, free=arguments.free), time.monotonic()
    total = 1 if arguments.starts is None else arguments.starts
    result: Fit | None = None
    intervals, status = None, 0

    def keep(so_far: Fit) -> None:
        nonlocal result
        result = so_far
        if arguments.out is not None and access.is_plain(arguments.out):
            _write(problem, so_far, None, arguments.out)
        _say(
            f"{len(so_far.starts)} of {total} starts after {time.monotonic() - began:.0f} s: "
            f"best log-likelihood {so_far.log_likelihood:.4f}"
        )

    try:
        _say(f"Fitting {problem}. The first run compiles.")
        result = problem.fit(starts=total, key=arguments.seed, callback=keep)
        if arguments.intervals:
            _say("Finding the intervals.")
            intervals = result.intervals()
    except KeyboardInterrupt:
        status = INTERRUPTED
        _say(f"Interrupted, with {0 if result is None else len(result.starts)} starts finished.")
    if result is not None:
        _write(problem, result, intervals, arguments.out)
        _say(_summary(result))
        if arguments.plot is not None:
            _draw(result, arguments.plot)
    return status


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _summary(result: Fit) -> str:
    losses = np.asarray(result.starts.loss)
    verdict = "converged" if result.converged else "NOT converged"
    return (
        f"Log-likelihood {result.log_likelihood:.4f}, {verdict}. Of {len(losses)} starts, "
        f"{np.sum(losses < losses[0] + 0.01)} ended within 0.01 of it and "
        f"{np.isnan(losses).sum()} failed."
    )


def starts_table(out: Path | None) -> Path | None:
    """Where the end of every start goes, if anywhere."""
    return out.with_name(f"{out.stem}_starts{out.suffix}") if out and access.is_plain(out) else None


def _write(problem: Problem, result: Fit, intervals: PyTree, out: Path | None) -> None:
    names = list(problem.nominal)
    header = ["parameterId", "estimate", "stderr", "lowerBound", "upperBound"]
    rows = [[x, result.params[x], result.stderr[x], *problem.bounds[x]] for x in names]
    if intervals is not None:
        header += ["lower95", "upper95"]
        rows = [[*row, *intervals[row[0]]] for row in rows]
    _save(out, header, rows)
    if beside := starts_table(out):
        starts, scores = result.starts, ["loss", "log_likelihood", "converged", "steps"]
        columns = [*(getattr(starts, x) for x in scores), *(starts.params[x] for x in names)]
        _save(beside, scores + names, zip(*map(np.asarray, columns), strict=True))


def _save(path: Path | None, header: list[str], rows: Iterable[Iterable[object]]) -> None:
    with writing.opened(path) as file:
        writing.write(file, header, rows, "," if path and path.suffix.lower() == ".csv" else "\t")


def _draw(result: Fit, path: Path) -> None:
    curves, several = result._curves(DRAWS), len(result.starts) > 1
    axes = plots.grid(len(plots.titles(curves)) + several)
    plots.against_data(curves, axes)
    if several:
        result.starts.plot(ax=axes[-1])
    with access.replacing(path) as draft:
        axes[0].figure.figure.savefig(draft)
