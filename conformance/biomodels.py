"""Curated models of BioModels, each from its file to a result with no option set.

An index.json gives each folder's `file`, its `end` time, and `values` at even times from 0 to that.
"""

import collections
import json
import re
import sys
import time
import warnings
import zipfile

import numpy as np

from conformance.workers import judged

TOLERANCE, SECONDS = 1e-3, 60
"""A value must be within this part of its variable's peak, and the model be done by then."""


MISSED = "with events that the reference misses"


def recognises(path):
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.startswith("BIOMD") for name in archive.namelist())


def run(path, chosen=(), every=1, record=None):
    """Print the score. With a file as its `record`, a stopped run keeps its verdicts."""
    with zipfile.ZipFile(path) as archive:
        index = json.loads(archive.read("index.json"))
    names = [x for x in sorted(index) if not chosen or int(x[5:]) in map(int, chosen)][::every]
    verdicts = _recorded(record)
    left = [(path, name, index[name]) for name in names if name not in verdicts]
    if len(left) < len(names):
        print(f"{len(names) - len(left)} verdicts are from {record}. Delete it to start again.")
    for count, ((_, name, _), verdict) in enumerate(judged(judge, left, SECONDS), 1):
        verdicts[name] = ["crashed", verdict, SECONDS] if isinstance(verdict, str) else verdict
        if record:
            with record.open("a") as file:
                print("", json.dumps([name, verdicts[name]]), sep="\n", end="", file=file)
        if count % 50 == 0:
            print(f"{count} of {len(left)} models", file=sys.stderr, flush=True)
    if record:
        record.unlink(missing_ok=True)
    return _report({name: verdicts[name] for name in names})


def _recorded(record):
    """A line that a stopped run left unfinished is passed over."""
    lines = record.read_text().splitlines() if record and record.exists() else []
    return dict(json.loads(line) for line in lines if line.endswith("]]"))


def _report(verdicts):
    counts = collections.Counter(verdict for verdict, _, _ in verdicts.values())
    causes = collections.defaultdict(list)
    for name, (verdict, why, _) in verdicts.items():
        if verdict == "refused":
            causes[re.sub(r"^\S+: |: .*|'[^']*'|\d+", "", why)].append(name)
        elif verdict != "right" or why:
            print(f"{name} {verdict}: {why}")
    for cause, names in sorted(causes.items(), key=lambda x: -len(x[1])):
        print(f"{len(names)} refused: {cause} ({', '.join(names)})")
    times = {name: seconds for name, (_, _, seconds) in verdicts.items()}
    slowest = sorted(times, key=times.get, reverse=True)[:5]
    print("The slowest:", ", ".join(f"{name} {times[name]:.1f} s" for name in slowest))
    print(f"BioModels: {counts['right']} of {len(verdicts)} right", end="")
    print(
        "".join(f", {counts[x]} {x}" for x in (MISSED, "refused", "failed", "wrong", "crashed")),
        end="",
    )
    print(f"; the median took {np.median(list(times.values())):.2f} s")
    return (
        counts["right"] + counts[MISSED] >= 0.99 * len(verdicts)
        and not counts["wrong"] + counts["crashed"]
    )


def _is_matched_without_meetings(text, ts, ids, want):
    """A solver that only samples a trigger never sees `time == 5` hold."""
    import libsbml

    from mprk_jax import sbml
    from mprk_jax.formats.sbml.files import decode
    from mprk_jax.formats.sbml.text import screen

    document = libsbml.readSBMLFromString(screen(decode(text)))
    nodes = [event.getTrigger().getMath() for event in document.getModel().events]
    for node in nodes:
        is_start = libsbml.formulaToL3String(node) == "time == 0"
        if node.getType() == libsbml.AST_RELATIONAL_EQ and not is_start:
            while node.getNumChildren():
                node.removeChild(0)
            node.setType(libsbml.AST_CONSTANT_FALSE)
        nodes += map(node.getChild, range(node.getNumChildren()))
    with warnings.catch_warnings(action="ignore"):
        got = sbml.load(libsbml.writeSBMLToString(document)).simulate(ts).table(ids)
    return bool(np.all(abs(got - want) <= TOLERANCE * abs(want).max(axis=0)))


def judge(case):
    """The verdict, its reason, and the seconds from the file to the result."""
    import mprk_jax as mj
    from mprk_jax import sbml

    path, name, entry = case
    with zipfile.ZipFile(path) as archive:
        text = archive.read(f"{name}/{entry['file']}")
    want, began = np.array(list(entry["values"].values()), float).T, time.perf_counter()
    ts, verdict, why = np.linspace(0, entry["end"], len(want)), "refused", ""
    try:
        with warnings.catch_warnings(action="ignore", record=True) as said:
            warnings.simplefilter("always", mj.AccuracyWarning)
            model, verdict = sbml.load(text), "failed"
            got = np.asarray(model.simulate(ts).table(entry["values"]))
        off = ~(abs(got - want) <= TOLERANCE * abs(want).max(axis=0))
        verdict, seconds = "wrong" if off.any() else "right", time.perf_counter() - began
        if off.any() and _is_matched_without_meetings(text, ts, list(entry["values"]), want):
            return [MISSED, "the reference is that of the model without its `==` triggers", seconds]
        why = "".join(f"it warns: {x.message}" for x in said[:1])
        for row, column in np.argwhere(off)[:1]:
            values = f"{got[row, column]:.6g}, not {want[row, column]:.6g}"
            why = f"{list(entry['values'])[column]} at {ts[row]:g} is {values}"
    except (ValueError, mj.SolveError) as error:
        why = str(error)
    except Exception as error:
        verdict, why = "crashed", f"{type(error).__name__}: {error}"
    return [verdict, why, time.perf_counter() - began]
