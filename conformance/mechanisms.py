"""Mechanisms in KPP's and MUSICA's files, each run with no solver option set.

An index.json gives each one's `file`, `inputs` and `start`, and its `values` at `ts`, which count
above its `floor`. It may give `rate_constants` at `rate_time`.
"""

import contextlib
import json
import tempfile
import time
import zipfile
from pathlib import Path

import jax
import numpy as np

import mprk_jax as mj

TOLERANCE, RATE_TOLERANCE = 1e-3, 1e-9


def recognises(path):
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith(".eqn") for name in archive.namelist())


@contextlib.contextmanager
def unpacked(path):
    """The index, in which each `file` is a path."""
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(path) as archive:
        archive.extractall(folder)
        index = next(Path(folder).rglob("index.json"))
        cases = json.loads(index.read_text())
        yield {name: x | {"file": index.parent / x["file"]} for name, x in cases.items()}


def run(path):
    """Print a line for each, and return whether all pass."""
    jax.config.update("jax_enable_x64", True)
    with unpacked(path) as cases:
        verdicts = [_judge(name, case) for name, case in cases.items()]
    print(f"Mechanisms: {sum(verdicts)} of {len(verdicts)} pass")
    return all(verdicts)


def _judge(name, case):
    began, mechanism = time.perf_counter(), mj.load(case["file"])
    solution = mechanism.simulate(case["ts"], case["inputs"], case["start"])
    got = np.asarray(solution.ys)[:, [mechanism.species.index(x) for x in case["values"]]]
    seconds, want = time.perf_counter() - began, np.array(list(case["values"].values())).T
    error = abs(got[want > case["floor"]] / want[want > case["floor"]] - 1).max()
    passed = (len(mechanism.species), len(mechanism.reactions)) == (
        case["species"],
        case["reactions"],
    )
    if "rate_constants" in case:
        constants = mechanism.rate_constants(case["rate_time"], case["inputs"])
        passed &= np.allclose(constants, case["rate_constants"], RATE_TOLERANCE, 0)
    passed &= error <= TOLERANCE
    print(f"{'pass' if passed else 'FAIL'} {name}: error {error:.0e} ({seconds:.1f} s)", flush=True)
    return bool(passed)
