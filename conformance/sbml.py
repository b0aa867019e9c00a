"""The time courses of the SBML Test Suite: github.com/sbmlteam/sbml-test-suite.

A case is a folder with `N-settings.txt`, `N-results.csv` and models `N-sbml-l*.xml`. An
`index.json` beside the cases may give each one's `tags` and say whether it is `required`.
"""

import collections
import contextlib
import json
import re
import sys
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np

from conformance.workers import judged

VERDICTS = ("right", "refused", "wrong", "crashed")
"""From best to worst. A case gets the worst verdict of its models."""

SECONDS = 120

_REFUSED = re.compile("CSymbolDelay|FastReaction|fbc|RandomEventExecution")
_BEYOND = re.compile(f"{_REFUSED.pattern}|AlgebraicRule|EventWithDelay|EventPriority")


def recognises(path):
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith("-settings.txt") for name in archive.namelist())
    return any(path.glob("*/*-settings.txt"))


def run(path, chosen=(), every=1):
    """Print the score by tag. Return whether none is wrong and 99% of the required are right."""
    started = time.monotonic()
    with _unpacked(path) as root:
        folders = sorted(x.parent for x in root.rglob("*-settings.txt"))
        folders = [x for x in folders if not chosen or int(x.name) in map(int, chosen)][::every]
        index = next((json.loads(x.read_text()) for x in root.rglob("index.json")), {})
        cases = [index.get(x.name) or _describe(x) for x in folders]
        found = {}
        for folder, verdict in judged(judge, folders, SECONDS):
            found[folder] = ("crashed", verdict) if isinstance(verdict, str) else verdict
            if len(found) % 200 == 0:
                print(f"{len(found)} of {len(folders)} cases", file=sys.stderr, flush=True)
    verdicts = [found[folder][0] for folder in folders]
    in_scope = [not any(map(_REFUSED.match, case["tags"])) for case in cases]
    for folder, verdict, expected in zip(folders, verdicts, in_scope, strict=True):
        if verdict != "right" and (expected or verdict != "refused"):
            print(f"{folder.name} {verdict}: {found[folder][1]}")

    counts = collections.defaultdict(collections.Counter)
    for case, verdict, expected in zip(cases, verdicts, in_scope, strict=True):
        group = "required" if case["required"] else "others" if expected else "not supported"
        for tag in (*case["tags"], group, "all"):
            counts[tag][verdict] += 1
    totals = ["required", "others", "not supported", "all"]
    print(f"\n{'':32}", *(f"{x:>8}" for x in VERDICTS))
    for tag in sorted(counts.keys() - totals) + totals:
        print(f"{tag:32}", *(f"{counts[tag][x]:8}" for x in VERDICTS))
    print(f"\n{len(verdicts)} cases in {time.monotonic() - started:.0f} s")
    enough = counts["required"]["right"] >= 0.99 * counts["required"].total()
    return bool(verdicts) and enough and not {"wrong", "crashed"} & set(verdicts)


def judge(folder):
    """The verdict on a case and its reason, from each of its models in Levels 2 and 3."""
    models = sorted(folder.glob("*-sbml-l[23]v?.xml"))
    results = [_judge_model(folder, model) for model in models] or [("refused", "Level 1")]
    return max(results, key=lambda x: VERDICTS.index(x[0]))


def _judge_model(folder, path):
    from mprk_jax import sbml

    settings = _fields(folder / f"{folder.name}-settings.txt")
    try:
        with warnings.catch_warnings(action="ignore"):
            model = sbml.load(path)
            start, steps = float(settings["start"]), int(settings["steps"])
            ts = start + float(settings["duration"]) * np.arange(steps + 1) / steps
            result = model.simulate(ts)
        names = _items(settings["variables"])
        got = np.array([_column(result, name, settings) for name in names]).T
    except sbml.Unsupported as error:
        return "refused", str(error)
    except Exception as error:
        if "Random event order" in str(error):
            return "refused", str(error)
        return "crashed", f"{path.name}: {type(error).__name__}: {error}"
    want = np.loadtxt(folder / f"{folder.name}-results.csv", delimiter=",", skiprows=1)[:, 1:]
    tolerances = float(settings["relative"]), float(settings["absolute"])
    for row, column in np.argwhere(~np.isclose(got, want, *tolerances, equal_nan=True)):
        values = f"{got[row, column]:.8g}, not {want[row, column]:.8g}"
        return "wrong", f"{path.name}: {names[column]} at {ts[row]:g} is {values}"
    return "right", ""


def _column(result, name, settings):
    for kind in ("amount", "concentration"):
        if name in result.model.species and name in _items(settings[kind]):
            return getattr(result, kind)(name)
    return result[name]


@contextlib.contextmanager
def _unpacked(path):
    if path.is_dir():
        yield path
        return
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(path) as archive:
        archive.extractall(folder)
        yield Path(folder)


def _describe(folder):
    """A case's tags, from the description that the suite itself gives it."""
    fields = next((_fields(x) for x in folder.glob("*-model.m")), {})
    tags = _items(f"{fields.get('componentTags', '')},{fields.get('testTags', '')}")
    return {"tags": tags, "required": not any(map(_BEYOND.match, tags))}


def _fields(path):
    pairs = (line.partition(":") for line in path.read_text("utf-8", "replace").splitlines())
    return {key.strip(): value.strip() for key, _, value in pairs}


def _items(text):
    return [x.strip() for x in text.split(",") if x.strip()]
