"""Curated models of BioModels: the wait for a first result, and batches beside libroadrunner.

MPRK_DATA names a folder with biomodels.zip, whose index.json gives each model's `file`, its
count of `species`, its `tags` and an `end` time.
"""

import importlib.util
import json
import os
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np

from benchmarks.harness import duration, run_apart, table
from benchmarks.sbml import compare

ARCHIVE = Path(os.environ.get("MPRK_DATA", "")) / "biomodels.zip"
MEMBERS, ERROR = 256, 1e-4


def _models(count):
    """The models of 5 to 60 species in the order of their size, from each of `count` places on."""
    if not ARCHIVE.is_file():
        print("\nBioModels is skipped: set MPRK_DATA to a folder that holds biomodels.zip.")
        return []
    with zipfile.ZipFile(ARCHIVE) as archive:
        index = json.loads(archive.read("index.json"))
    entries = [x | {"id": key} for key, x in index.items() if 5 <= x["species"] <= 60]
    entries.sort(key=lambda x: (x["species"], x["id"]))
    return [entries[(2 * i + 1) * len(entries) // (2 * count) :] for i in range(count)]


def _text(entry):
    with zipfile.ZipFile(ARCHIVE) as archive:
        return archive.read(f"{entry['id']}/{entry['file']}").decode()


def first_result(entry):
    from mprk_jax.sbml import load

    text, began = _text(entry), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        model = load(text)
        np.asarray(model.simulate(np.linspace(0, entry["end"], 101)).table(model.species))
    return time.perf_counter() - began


def biomodels_wait():
    if not (entries := _models(15)):
        return
    waits = [run_apart("biomodels", "first_result", entry) for entry, *_ in entries]
    theirs = run_apart("derivatives", "compile_robertson", False, False)
    row = [*map(duration, np.quantile(waits, [0, 0.5, 1])), f"{np.median(waits) / theirs:.2f}"]
    header = ["least", "median", "most", "median / diffrax's first Robertson call"]
    table(f"{len(waits)} BioModels files, each to its first result in a new process", header, [row])


def _batch(entry):
    """Our time and the peer's, or `None` if the model does not suit.

    The peer is started by setting amounts and parameters, so there may be no events. And the
    varied parameters must leave a solution that is finite and not negative.
    """
    from mprk_jax.sbml import load

    if "event" in entry["tags"] or not entry["reactions"]:
        return None
    text, ts, rng = _text(entry), np.linspace(0, entry["end"], 50), np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore"):
        model = load(text)
    varied = {key: x for key, x in model.parameters.items() if x and "." not in key}
    starts = np.asarray(model.formulae(model.variables)(0, *model.start()))
    varied |= {
        key: x for key, x in zip(model.variables, starts, strict=True) if key in model.species
    }
    sets = {key: x * rng.uniform(0.9, 1.1, MEMBERS) for key, x in varied.items()}
    times = compare(text, model, ts, {}, sets, [ERROR])
    return times and (entry, times[0][0], times[1][0])


def biomodels():
    """Every parameter and start is scaled by a factor of its own, within 10%."""
    if importlib.util.find_spec("roadrunner") is None:
        print("\nThe batches are skipped: `pip install libroadrunner`.")
        return
    runs = [next(filter(None, map(_batch, entries))) for entries in _models(10)]
    rows = [[x["id"], x["species"], duration(a), duration(b), f"{b / a:.1f}"] for x, a, b in runs]
    if rows:
        rows.append(["median", "", "", "", f"{np.median([b / a for _, a, b in runs]):.1f}"])
        header = ["", "species", "ours", "libroadrunner", "libroadrunner / ours"]
        table(f"{MEMBERS} runs to {ERROR:g}, in CPU time", header, rows)
