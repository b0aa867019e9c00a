"""NONMEM's dosing table, checked row by row."""

import dataclasses
import itertools
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from mprk_jax.core.optional import import_extra
from mprk_jax.core.types import DataFrame, Indices, Numbers
from mprk_jax.files import tables
from mprk_jax.files import text as texts
from mprk_jax.files.mistakes import suggest
from mprk_jax.files.tables import BLANK, Table

OBSERVATION, DOSE, OTHER, RESET, RESET_AND_DOSE = range(5)

NUMBERS = "TIME", "DV", "AMT", "EVID", "MDV", "RATE", "II", "ADDL", "SS", "CENS"
LABELS = "ID", "CMT", "DVID"
REFUSED = {
    **dict.fromkeys(("DATE", "DAT1", "DAT2", "DAT3"), "Give the time as one number, in TIME."),
    **dict.fromkeys(("DUR", "TINF"), "Give an infusion by its RATE."),
    **dict.fromkeys(("PCMT", "CONT", "CALL", "L2", "LIMIT"), "Remove it."),
}
"""Columns that would change the result in NONMEM or its kin, each with the cure."""

MAX_DOSES = 10_000_000

_HEADER = re.compile(r"(?i)(?=.*\bID\b)(?=.*\bTIME\b)")
_REMARK = re.compile(r'[ \t"]*(?:[#@](?!N/A|[A-Z/0]+[!?])|TABLE NO\.)')
"""A spreadsheet's `#N/A` is none. NONMEM's users may hide the header in one, too."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trial:
    """A study's table. `read` makes one.

    Attributes:
        ids: those of the subjects, in the table's order.
        covariates: the names of the columns that NONMEM gives no meaning.
        observations: the place among the rows of each observation.
    """

    table: Table
    columns: dict[str, np.ndarray]
    """Each of NONMEM's. An empty number is 0, but in DV it is NaN."""
    ids: tuple[str, ...]
    subjects: Indices
    covariates: tuple[str, ...]
    observations: Indices
    layouts: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Trial({len(self.ids)} subjects, {len(self.observations)} observations)"

    @property
    def observed(self) -> np.ndarray:
        """The DV of each observation, which is NaN if it is still to be made."""
        return self.columns["DV"][self.observations]

    def with_observed(self, values: Numbers) -> "Trial":
        """The same design with other observations, such as simulated ones. None is censored."""
        if np.shape(values) != self.observations.shape:
            wanted = f"one number for each of the {len(self.observations)} observations"
            raise ValueError(f"`values` must hold {wanted}, but has shape {np.shape(values)}.")
        changed = {"DV": self.columns["DV"].copy(), "CENS": 0 * self.columns["CENS"]}
        changed["DV"][self.observations] = values
        return dataclasses.replace(self, columns=self.columns | changed)

    def require(self, holds: np.ndarray, column: str, cause: str) -> None:
        """Refuse the first row of which that does not hold."""
        for row in np.flatnonzero(~holds)[:1].tolist():
            raise tables.Cell("", self.table.file, self.table.numbers[row], column).mistake(cause)

    def covariate(self, name: str) -> np.ndarray:
        """Its value in each row. A gap takes the last value, or else the next.

        It looks across a reset only if there is none on its own side.
        """
        values = self.table.column(self.table.header.index(name), np.nan)
        every, is_given = np.arange(len(values)), ~np.isnan(values)
        earlier = np.maximum.accumulate(np.where(is_given, every, 0))
        later = np.minimum.accumulate(np.where(is_given, every, every[-1])[::-1])[::-1]
        periods = self.subjects + np.cumsum(self.columns["EVID"] >= RESET)
        for groups, source in itertools.product((periods, self.subjects), (earlier, later)):
            is_own = np.isnan(values) & (groups[source] == groups) & is_given[source]
            values = np.where(is_own, values[source], values)
        self.require(~np.isnan(values), name, "the model reads it, but this subject has no value.")
        return values

    def to_dataframe(self) -> DataFrame:
        """All rows, with numbers wherever a column holds only those."""
        pandas = import_extra("pandas", "pandas")
        frame = pandas.DataFrame(self.table.rows, columns=self.table.header).replace("", None)
        for name, column in frame.items():
            numbers = pandas.to_numeric(column, errors="coerce")
            frame[name] = numbers if numbers.count() == column.count() else column
        own = {x: self.columns[x] for x in ("DV", "CENS") if x == "DV" or x in frame}
        return frame.assign(**own)


def read(source: str | os.PathLike[str] | DataFrame) -> Trial:
    """Read a dosing table from a file or a DataFrame.

    Raises:
        ValueError: for a mistake, or a code that is not handled, with its row and column.
    """
    table = _cleaned(_from_frame(source) if hasattr(source, "columns") else _from_file(source))
    header = table.header
    for name in ("ID", "TIME"):
        if name not in header:
            raise ValueError(f"{table.file} lacks the column {name}.{suggest(name, header)}")
    for i, name in enumerate(header):
        if name.upper() in REFUSED and any(row[i] not in ("", "0") for row in table.rows):
            raise table.heading(i).mistake(f"this column is not handled. {REFUSED[name.upper()]}")
    defaults = dict.fromkeys(NUMBERS, 0.0) | {"DV": np.nan, "TIME": None}
    columns = {
        x: table.column(header.index(x), own) if x in header else np.full(len(table.rows), own)
        for x, own in defaults.items()
    }
    for name in LABELS:
        cells = [row[header.index(name)] if name in header else "" for row in table.rows]
        columns[name] = np.array([re.sub(r"^(-?\d+)\.0*$", r"\1", x) for x in cells])
    is_given = np.array(["EVID" in header and bool(x[header.index("EVID")]) for x in table.rows])
    is_dose = (columns["AMT"] != 0) | (columns["SS"] != 0)
    columns["EVID"] = np.where(is_given, columns["EVID"], is_dose)

    is_first = np.r_[True, columns["ID"][1:] != columns["ID"][:-1]]
    covariates = tuple(x for x in header if x not in (*NUMBERS, *LABELS))
    observations = np.flatnonzero((columns["EVID"] == OBSERVATION) & (columns["MDV"] == 0))
    ids = tuple(columns["ID"][is_first].tolist())
    trial = Trial(table, columns, ids, np.cumsum(is_first) - 1, covariates, observations)
    _check(trial, is_first)
    return trial


def _from_file(source: Any) -> Table:
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"`source` must be a path or a DataFrame, but is {source!r}.")

    def is_header(cells: list[str]) -> bool:
        return "ID" in map(_heading, cells) and len(cells) > 1

    lines = texts.read(path := Path(source).expanduser()).split("\n")
    headers = [i for i, x in enumerate(lines[: tables.MAX_TITLE]) if _HEADER.match(x)]
    header = next((i for i in headers if not _REMARK.match(lines[i])), max(headers, default=None))
    text = "\n".join("" if i != header and _REMARK.match(x) else x for i, x in enumerate(lines))
    return tables.parse(text, path.name, is_header, "the columns ID and TIME", " ")


def _from_frame(frame: DataFrame) -> Table:
    frame = frame.reset_index([x for x in frame.index.names if x and x not in frame.columns])
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    rows = [
        [str(int(x) if isinstance(x, bool | np.bool_) else x).strip() for x in row] for row in cells
    ]
    header = [str(x).strip() for x in frame.columns]
    return Table("The DataFrame", header, 0, rows, list(range(1, len(rows) + 1)))


def _heading(text: str) -> str:
    name = text.lstrip('#@ "').rstrip('"')
    return name.upper() if name.upper() in (*NUMBERS, *LABELS) else name


def _cleaned(table: Table) -> Table:
    """With NONMEM's names in capitals, no dots, and no row that a first column C marks."""
    header = list(map(_heading, table.header))
    for i, name in enumerate(header):
        if header.index(name) < i:
            raise table.heading(i).mistake(f"the column {name} is there twice.")
    pairs = zip(table.rows, table.numbers, strict=True)
    kept = [(row, n) for row, n in pairs if header[0] != "C" or row[0][:1] not in ("C", "c", "#")]
    if not kept:
        raise ValueError(f"{table.file} has no rows.")
    rows = [["" if x == "." or x in BLANK else x for x in row] for row, _ in kept]
    table = table._replace(header=header, rows=rows, numbers=[number for _, number in kept])
    if header[0] == "C":  # Any other word there may be meant as a mark too, and is refused.
        table.column(0, 0)
    return table


def _check(trial: Trial, is_first: np.ndarray) -> None:
    c, require = trial.columns, trial.require
    require(c["ID"] != "", "ID", "it is empty.")
    is_summary = np.isin(np.char.lower(c["ID"]), ("total", "sum", "mean", "average"))
    require(~is_summary, "ID", "this row sums up the others. Remove it.")
    is_new = np.zeros(len(is_first), bool)
    is_new[np.unique(c["ID"], return_index=True)[1]] = True
    require(is_new | ~is_first, "ID", "it has been used before. Keep a subject's rows together.")
    codes = {"EVID": range(5), "MDV": (0, 1), "SS": (0, 1), "CENS": (-1, 0, 1)}
    for name, known in codes.items():
        require(np.isin(c[name], known), name, f"only the codes {list(known)} are handled.")
    is_dose, is_steady = np.isin(c["EVID"], (DOSE, RESET_AND_DOSE)), c["SS"] == 1
    has = set(trial.table.header)
    require(~is_dose | ("AMT" in has), "EVID", "this is a dose, but there is no column AMT.")
    is_once = (c["II"] == 0) | bool(has & {"ADDL", "SS"})
    require(
        ~is_dose | is_once, "II", "the dose has an interval, but there is no column ADDL or SS."
    )
    require(c["RATE"] >= 0, "RATE", "a rate or a duration from the model is not handled.")
    for name in ("AMT", "RATE", "II", "ADDL", "SS"):
        require(c[name] >= 0, name, "it must not be negative.")
        require(is_dose | (c[name] == 0) | (name == "II"), name, "only a dose may have one.")
    require(c["ADDL"] % 1 == 0, "ADDL", "it must be a whole number.")
    require(
        np.cumsum(c["ADDL"]) <= MAX_DOSES, "ADDL", f"the doses pass the limit of {MAX_DOSES:,}."
    )
    is_constant = is_steady & (c["AMT"] == 0) & (c["RATE"] > 0) & (c["ADDL"] == 0)
    repeats = (c["ADDL"] > 0) | (is_steady & ~is_constant)
    require(~repeats | (c["II"] > 0), "II", "a dose that repeats needs its interval.")
    require((c["RATE"] == 0) | (c["AMT"] > 0) | is_constant, "AMT", "an infusion needs its amount.")
    goes_on = np.r_[True, np.diff(c["TIME"]) >= 0] | is_first | (c["EVID"] >= RESET)
    require(goes_on, "TIME", "it goes back. Sort a subject's rows, or reset with EVID 3 or 4.")
    require((c["CENS"] == 0) | ~np.isnan(c["DV"]), "DV", "a censored row holds its limit here.")
    is_off = np.char.startswith(c["CMT"], "-")
    require(~is_off, "CMT", "turning a compartment off, or reading one so, is not handled.")
