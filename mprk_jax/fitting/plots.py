"""Pictures of a fit. No legend lies over a curve."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from mprk_jax.core.optional import import_extra
from mprk_jax.core.types import Axes, PyTree

MAX_LEGEND = 12


class Curve(NamedTuple):
    """Data at `xs` and the model at `model_xs`, in the panel with that title."""

    panel: str
    label: str
    axis: str
    xs: np.ndarray
    data: np.ndarray
    errors: np.ndarray | None
    model_xs: np.ndarray
    model: np.ndarray
    logarithmic: bool = False
    band: np.ndarray | None = None

    def banded(self, draws: Sequence[np.ndarray]) -> "Curve":
        """With the middle 95% of those `draws` of the model that did not fail."""
        sound = [x for x in draws if np.isfinite(x).all()]
        return self._replace(band=np.quantile(sound, [0.025, 0.975], axis=0)) if sound else self


def _pyplot() -> ModuleType:
    return import_extra("matplotlib.pyplot", "plot")


def plain(text: str) -> str:
    return text.replace("$", r"\$")


def grid(count: int, columns: int | None = None) -> list[Axes]:
    """So many axes, in a new figure."""
    columns = columns or min(count, max(3, math.ceil(count**0.5)))
    rows = math.ceil(count / columns)
    figure = _pyplot().figure(figsize=(3.6 * columns + 1, 2.8 * rows + 0.4), layout="constrained")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def titles(curves: list[Curve]) -> list[str]:
    return list(dict.fromkeys(curve.panel for curve in curves))


def against_data(curves: list[Curve], axes: PyTree) -> list[Axes]:
    panels, labels = titles(curves), list(dict.fromkeys(curve.label for curve in curves))
    axes = grid(len(panels)) if axes is None else list(np.ravel(axes))
    if len(axes) < len(panels):
        raise ValueError(f"`axes` must be {len(panels)} axes, one for each of {panels}.")
    handles = {}
    for curve in curves:
        ax, place = axes[panels.index(curve.panel)], labels.index(curve.label)
        colour, marker = f"C{place}", "os^Dv"[place // 10 % 5]
        handles[curve.label] = ax.errorbar(
            curve.xs, curve.data, curve.errors, fmt=marker, color=colour, ms=3.5, elinewidth=0.6
        )
        order = np.argsort(curve.model_xs)
        style = "-" if np.ptp(curve.model_xs) > 0 else "_"
        ax.plot(curve.model_xs[order], curve.model[order], style, color=colour, ms=14)
        if curve.band is not None:
            band = curve.model_xs[order], *curve.band[:, order]
            (ax.fill_between if style == "-" else ax.vlines)(*band, color=colour, alpha=0.2)
        ax.set(title=plain(curve.panel), xlabel=curve.axis)
        ax.set(yscale="log" if curve.logarithmic else "linear")
        if curve.axis == "steady state":
            ax.set_xticks([])
    if 1 < len(labels) <= MAX_LEGEND:
        figure = axes[0].figure
        outside = figure.get_constrained_layout()
        where = {"loc": "outside lower center"} if outside else {"bbox_to_anchor": (1, 0)}
        texts = [plain(label) for label in handles]
        figure.legend(handles.values(), texts, ncols=min(4, len(axes) + 1), **where)
    return axes[: len(panels)]


def ends(losses: np.ndarray, converged: np.ndarray, ax: Axes | None) -> Axes:
    ax = ax or grid(1)[0]
    ranks, above = np.arange(1, len(losses) + 1), losses - losses[0]
    ax.plot(ranks[converged], above[converged], "o", color="C0", ms=4)
    ax.plot(ranks[~converged], above[~converged], "x", color="C3", ms=4)
    level = max(abs(losses[0]) * 1e-3, np.finfo(float).tiny ** 0.1)
    ax.set_yscale("symlog", linthresh=level)
    ax.set_ylim(-0.2 * level, 2 * max(np.nanmax(above), level))  # Rounding must look level.
    failed = np.isnan(losses).sum()
    title = "Starts: o converged, x not" + (f"; {failed} failed" if failed else "")
    ax.set(xlabel="start, best first", ylabel=f"loss above {losses[0]:.6g}", title=title)
    ax.locator_params(axis="x", integer=True)
    return ax


def profile(
    name: str, values: np.ndarray, losses: np.ndarray, limit: float, positive: bool, ax: Axes | None
) -> Axes:
    ax = ax or grid(1)[0]
    ax.plot(values, losses, ".-")
    ax.axhline(limit, color="grey", linestyle="--")
    wide = positive and values[-1] > 10 * values[0]
    ax.set(xlabel=plain(name), ylabel="least loss", xscale="log" if wide else "linear")
    if 0 < (rise := limit - losses.min()) < np.inf:
        ax.set_ylim(limit - 1.1 * rise, limit + rise)
    return ax
