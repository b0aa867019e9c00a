"""The usual pictures of a population's fit. Each takes the observations' columns by name."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mprk_jax.core.types import Axes
from mprk_jax.fitting.plots import grid, plain

Rows = Mapping[str, np.ndarray]

PERCENTILES = 5, 50, 95


def _by_kind(rows: Rows) -> Iterator[tuple[str, np.ndarray]]:
    for kind in (kinds := np.unique(rows["kind"]).tolist()):
        yield (
            plain(f"DVID {kind}") * (len(kinds) > 1),
            (rows["kind"] == kind) & ~np.isnan(rows["DV"]),
        )


def goodness(rows: Rows) -> list[Axes]:
    pairs, kinds = (
        (("PRED", "DV"), ("IPRED", "DV"), ("TIME", "CWRES"), ("PRED", "CWRES")),
        list(_by_kind(rows)),
    )
    axes = grid(4 * len(kinds), 2)
    for i, ax in enumerate(axes):
        (title, chosen), (x, y) = kinds[i // 4], pairs[i % 4]
        chosen = chosen & (rows["CENS"] == 0)
        ax.plot(rows[x][chosen], rows[y][chosen], "o", ms=3, alpha=0.6)
        ax.axline((0, 0), slope=int(y == "DV"), color="grey", linewidth=1)
        ax.set(xlabel=x, ylabel=y, title=title)
    return axes


def subjects(rows: Rows, ids: Sequence[str]) -> list[Axes]:
    axes = grid(len(ids))
    for ax, name in zip(axes, ids, strict=True):
        for i, (_, chosen) in enumerate(_by_kind(rows)):
            own = {key: x[chosen & (rows["ID"] == name)] for key, x in rows.items()}
            for side, marker in ((0, "o"), (1, "v"), (-1, "^")):
                ax.plot(
                    *(own[x][own["CENS"] == side] for x in ("TIME", "DV")), f"C{i}{marker}", ms=4
                )
            ax.plot(own["TIME"], own["IPRED"], f"C{i}-_", own["TIME"], own["PRED"], f"C{i}:")
        ax.set(title=plain(f"ID {name}"), xlabel="TIME")
    axes[0].figure.suptitle("dots: DV, line: IPRED, dotted: PRED")
    return axes


def predictive_check(rows: Rows, studies: np.ndarray, bins: Any) -> list[Axes]:
    """Simulations beyond the limits of the censored rows count as at them, as the data do."""
    kinds = list(_by_kind(rows))
    axes = grid(len(kinds))
    for ax, (title, chosen) in zip(axes, kinds, strict=True):
        t, sides, data = rows["TIME"][chosen], rows["CENS"][chosen], rows["DV"][chosen]
        limits = data[sides == 1].max(initial=-np.inf), data[sides == -1].min(initial=np.inf)
        data, made = (np.clip(x, *limits) for x in (data, studies[:, chosen]))
        edges = (
            bins
            if np.ndim(bins)
            else np.quantile(t, np.linspace(0, 1, bins + 1)[1:-1], method="higher")
        )
        groups = [np.digitize(t, edges) == i for i in np.unique(np.digitize(t, edges))]
        middles = [np.median(t[x]) for x in groups]
        ax.plot(t, data, "o", color="grey", ms=2, alpha=0.4)
        for level in PERCENTILES:
            each = [np.percentile(made[:, x], level, axis=1) for x in groups]
            colour = "C3" if level == 50 else "C0"
            ax.fill_between(
                middles, *np.nanpercentile(each, [2.5, 97.5], axis=1), color=colour, alpha=0.25
            )
            ax.plot(middles, [np.percentile(data[x], level) for x in groups], color=colour)
        ax.set(title=title, xlabel="TIME", ylabel="DV")
    return axes
