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


def _models(count, suits=lambda entry: True):
    """Models of 5 to 60 species, evenly spaced in the order of their size."""
    if not ARCHIVE.is_file():
        print("\nBioModels is skipped: set MPRK_DATA to a folder that holds biomodels.zip.")
        return []
    with zipfile.ZipFile(ARCHIVE) as archive:
        index = json.loads(archive.read("index.json"))
    entries = [x | {"id": key} for key, x in index.items() if 5 <= x["species"] <= 60 and suits(x)]
    entries.sort(key=lambda x: (x["species"], x["id"]))
    return [entries[(2 * i + 1) * len(entries) // (2 * count)] for i in range(count)]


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
    waits = [run_apart("biomodels", "first_result", entry) for entry in entries]
    theirs = run_apart("derivatives", "compile_robertson", False, False)
    row = [*map(duration, np.quantile(waits, [0, 0.5, 1])), f"{np.median(waits) / theirs:.2f}"]
    header = ["least", "median", "most", "median / diffrax's first Robertson call"]
    table(f"{len(waits)} BioModels files, each to its first result in a new process", header, [row])


def biomodels():
    """Every parameter is scaled by a factor of its own, within 10%.

    The peer is started by setting amounts and parameters, so the models have no events, which hold
    other state.
    """
    if importlib.util.find_spec("roadrunner") is None:
        print("\nThe batches are skipped: `pip install libroadrunner`.")
        return
    from mprk_jax.sbml import load

    rows, ratios, rng = [], [], np.random.default_rng(0)
    for entry in _models(10, lambda x: "event" not in x["tags"] and x["reactions"]):
        text, ts = _text(entry), np.linspace(0, entry["end"], 50)
        with warnings.catch_warnings(action="ignore"):
            model = load(text)
        varied = {key: x for key, x in model.parameters.items() if x and "." not in key}
        sets = {key: x * rng.uniform(0.9, 1.1, MEMBERS) for key, x in varied.items()}
        starts = np.asarray(model.formulae(model.variables)(0, *model.start()))
        sets |= {
            key: x * rng.uniform(0.9, 1.1, MEMBERS)
            for key, x in zip(model.variables, starts, strict=True)
        }
        (ours,), (theirs,), _ = compare(text, model, ts, {}, sets, [ERROR])
        ratios.append(theirs / ours)
        times = duration(ours), duration(theirs)
        rows.append([entry["id"], entry["species"], *times, f"{ratios[-1]:.1f}"])
    if rows:
        rows.append(["median", "", "", "", f"{np.median(ratios):.1f}"])
        header = ["", "species", "ours", "libroadrunner", "libroadrunner / ours"]
        table(f"{MEMBERS} runs to {ERROR:g}, in CPU time", header, rows)
