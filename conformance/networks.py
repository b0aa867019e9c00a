"""BioNetGen's networks, each with no option set, beside bngsim at a tight tolerance."""

import os
import re
import tempfile
import time
import zipfile
from pathlib import Path

import jax
import numpy as np

import mprk_jax as mj

TOLERANCE, FLOOR = 1e-4, 1e-9
"""Each species and group must be within this part of its peak, or of that part of the largest."""

ENDS = {"bcr": 1000, "Repressilator": 10_000}
"""Other networks run to t = 10."""


def recognises(path):
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith(".net") for name in archive.namelist())


def run(path, chosen=()):
    """Print a line for each, and return whether all pass."""
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(path) as archive:
        archive.extractall(folder)
        files = sorted(x for x in Path(folder).rglob("*.net") if not chosen or x.stem in chosen)
        verdicts = list(map(_judge, files))
    print(f"Networks: {sum(verdicts)} of {len(verdicts)} pass")
    return all(verdicts)


def reference(path, ts):
    """The species and the groups, by id."""
    os.environ["BNGSIM_NO_CODEGEN"] = "1"
    import bngsim

    # It refuses a group that has a parameter's name, so it is given a copy in which none has.
    head, mark, tail = path.read_text().partition("begin groups")
    taken = re.findall(r"(?m)^ *\d+ +(\w+)", head.partition("end parameters")[0])
    tail = re.sub(r"(?m)^( *\d+ +)(\w+)", lambda x: x[0] + "_group" * (x[2] in taken), tail)
    (copy := path.with_suffix(".copy")).write_text(head + mark + tail)
    simulator = bngsim.Simulator(bngsim.Model.from_net(str(copy)))
    result = simulator.run(sample_times=list(ts), rtol=1e-10, atol=1e-12, max_steps=10**7)
    species = {f"S{i}": x for i, x in enumerate(np.asarray(result.species).T, 1)}
    names = [x.removesuffix("_group") for x in result.observable_names]
    groups = np.asarray(result.observables).T
    return species | dict(zip(names, groups, strict=True))


def _judge(path):
    ts, began = np.linspace(0, ENDS.get(path.stem, 10), 11), time.perf_counter()
    model, loaded = mj.load(path), time.perf_counter()
    solution, solved = model.simulate(ts), time.perf_counter()
    values = reference(path, ts)
    got, want = np.asarray(solution.table(values)), np.array(list(values.values())).T
    peaks = abs(want).max(axis=0)
    error = (abs(got - want) / np.maximum(peaks, FLOOR * peaks.max())).max()
    times = f"read in {loaded - began:.2f} s, solved in {solved - loaded:.1f} s"
    print(f"{'pass' if error <= TOLERANCE else 'FAIL'} {path.stem}: error {error:.0e} ({times})")
    return bool(error <= TOLERANCE)
