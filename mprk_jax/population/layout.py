"""A table as padded arrays: subjects, their occasions, and the doses and outputs of each.

An *occasion* begins at a subject's first row, at a reset, or at a dose at a steady state. It is one
solve. A *stretch* is a run of its rows with the same covariates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mprk_jax.core.types import Indices
from mprk_jax.files.mistakes import suggest
from mprk_jax.linalg.operations import spans
from mprk_jax.population.trial import DOSE, RESET, RESET_AND_DOSE, Trial

MAX_ENTRIES = 50_000_000

LAGGED = 3
"""A dose at a steady state may be lagged or drawn out by so many further intervals."""


class Doses(NamedTuple):
    """One of no amount is padding. An infinite one is an infusion that has run for ever."""

    times: np.ndarray
    amounts: np.ndarray
    rates: np.ndarray
    places: Indices
    stretches: Indices


class Occasion(NamedTuple):
    """In a `Layout`, each array has the subjects and their occasions as two more axes in front."""

    start: np.ndarray
    ends: np.ndarray
    """The time at which each stretch ends."""
    covariates: dict[str, np.ndarray]
    times: np.ndarray
    stretches: Indices
    kinds: Indices
    just_given: np.ndarray
    """For each output, the boluses by species at its time that stand before it in the table."""
    boluses: Doses | None
    infusions: Doses | None
    steady: Doses | None
    """Those up to the start, at a steady state. They repeat with the `period`."""
    period: np.ndarray


class Layout(NamedTuple):
    """`places` says where each observation is among the flattened outputs of all subjects."""

    occasions: Occasion
    places: Indices
    kinds: tuple[str, ...]
    names: tuple[str, ...]
    """Those of all the table's covariates."""
    has_steady_infusions: bool

    @property
    def observed_kinds(self) -> Indices:
        """For each observation, the place of its kind among `kinds`."""
        return self.occasions.kinds.ravel()[self.places]

    def spread(self, values: np.ndarray, fill: float) -> np.ndarray:
        """From one value for each observation to a row for each subject."""
        table = np.full(self.occasions.times.size, fill, values.dtype)
        table[self.places] = values
        return table.reshape(len(self.occasions.times), -1)


def compartments(trial: Trial, species: Sequence[str] | None) -> Indices:
    """The place of each dose's species. With no CMT it is the first."""
    is_dose = np.isin(trial.columns["EVID"], (DOSE, RESET_AND_DOSE))
    labels, index = np.unique(np.where(is_dose, trial.columns["CMT"], ""), return_inverse=True)
    known, places = list(species or ()), []
    for i, label in enumerate(labels.tolist()):
        number = max(int(label or 1), 1) - 1 if label.isdecimal() or not label else -1
        places.append(known.index(label) if label in known else number)
        if not 0 <= places[-1] < (len(known) or 10**6):
            names = f" They are {', '.join(known[:12])}." if known else ""
            cause = f"there is no compartment {label!r}.{suggest(label, known) or names}"
            trial.require(index != i, "CMT", cause)
    return np.array(places)[index]


def _counted(groups: Indices) -> Indices:
    """The place of each entry within its run of equal, rising `groups`."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def lay_out(
    trial: Trial, places: Indices, size: int, covariates: Sequence[str], is_lagged: bool
) -> Layout:
    c, rows = trial.columns, trial.observations
    t, is_steady = c["TIME"], c["SS"] == 1
    begins = np.r_[True, np.diff(trial.subjects) > 0] | (c["EVID"] >= RESET) | is_steady
    occasion, first = np.cumsum(begins) - 1, np.flatnonzero(begins)
    turn = _counted(trial.subjects[first])
    shape = len(trial.ids), int(turn.max()) + 1
    slot = (trial.subjects[first] * shape[1] + turn)[occasion]

    def padded(rows: Indices, values: np.ndarray, fill: float | np.ndarray = 0) -> np.ndarray:
        width = int((column := _counted(slot[rows])).max(initial=0)) + 1
        if shape[0] * shape[1] * width * size > MAX_ENTRIES:
            raise ValueError(
                f"With every subject padded to the longest, {trial.table.file} passes the limit of "
                f"{MAX_ENTRIES:,} entries. Run its long subjects apart."
            )
        table = np.empty((shape[0] * shape[1], width, *values.shape[1:]), values.dtype)
        table[:] = np.reshape(fill, (-1, *[1] * (table.ndim - 1)))
        table[slot[rows], column] = values
        return table.reshape(*shape, *table.shape[1:])

    # An occasion that is padding is like the subject's first, but ends as it starts.
    like = np.repeat(first[turn == 0], shape[1])
    like[slot[first]] = first
    until = t[like]
    np.maximum.at(until, slot[rows], t[rows])

    values = {name: trial.covariate(name) for name in covariates}
    is_last = np.r_[begins[1:], True]
    for x in values.values():
        is_last[:-1] |= np.diff(x) != 0
    last, stretch = np.flatnonzero(is_last), np.cumsum(is_last) - is_last
    stretch = (stretch - stretch[first][occasion]).astype(np.int32)

    def doses(rows: Indices, shifts: np.ndarray, amounts: np.ndarray) -> Doses | None:
        parts = (
            t[rows] + shifts,
            amounts,
            c["RATE"][rows],
            places[rows].astype(np.int32),
            stretch[rows],
        )
        return Doses(*(padded(rows, x) for x in parts)) if len(rows) else None

    # The doses of a steady state reach back as far as any could still be on its way.
    is_constant = is_steady & (c["AMT"] == 0) & (c["RATE"] > 0)
    period = np.where(is_steady & ~is_constant, c["II"], 1)
    amount = np.where(is_constant, np.inf, c["AMT"])
    lasts = np.divide(c["AMT"], c["RATE"] * period, np.zeros(len(t)), where=c["RATE"] > 0)
    back = (is_steady & ~is_constant) * (np.maximum(np.ceil(lasts) - 1, 0) + LAGGED * is_lagged)
    trial.require(back < 1000, "RATE", "the infusion lasts over 1,000 intervals, the limit.")
    needed = np.floor((until[slot] - t) / np.where(c["II"] > 0, c["II"], np.inf))

    def series(chosen: np.ndarray, ahead: np.ndarray) -> Doses | None:
        counts = np.where(chosen, back + 1 + ahead, 0).astype(int)
        rows = np.repeat(np.arange(len(t)), counts)
        intervals = np.where(is_steady, period, c["II"])[rows]
        return doses(rows, spans(-back.astype(int), counts) * intervals, amount[rows])

    is_given, ahead = c["AMT"] > 0, np.clip(needed, 0, c["ADDL"])
    is_bolus = is_given & (c["RATE"] == 0)
    # Rows at one time act in their order.
    moment = np.cumsum(begins | np.r_[True, np.diff(t) != 0])
    just_given, before = np.zeros((len(rows), size)), rows - 1
    while (at_once := (before >= 0) & (moment[before] == moment[rows])).any():
        just_given[np.arange(len(rows)), places[before]] += (at_once & is_bolus[before]) * c["AMT"][
            before
        ]
        before = before - 1

    labels = c["DVID"][rows] if "DVID" in trial.table.header else c["CMT"][rows]
    kinds, kind = np.unique(labels, return_inverse=True)
    if len(kinds) > 1:
        is_named = ~np.isin(np.arange(len(t)), rows[labels == ""])
        column = "DVID" if "DVID" in trial.table.header else "CMT"
        trial.require(is_named, column, "it is empty, but other observations have their kind here.")
    occasions = Occasion(
        t[like].reshape(shape),
        padded(last, np.where(np.r_[begins[1:], True][last], np.inf, t[last]), np.inf),
        {name: padded(last, x[last], x[like]) for name, x in values.items()},
        padded(rows, t[rows], until),
        padded(rows, stretch[rows]),
        padded(rows, kind.astype(np.int32)),
        padded(rows, just_given),
        series(is_bolus, ahead),
        series(is_given & ~is_bolus, ahead),
        series(is_steady, 0 * ahead),
        period[like].reshape(shape),
    )
    places = slot[rows] * occasions.times.shape[-1] + _counted(slot[rows])
    return Layout(
        occasions, places, tuple(kinds.tolist()), trial.covariates, bool(c["RATE"][is_steady].any())
    )
