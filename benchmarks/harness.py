"""Processes, timing and tables."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "docs" / "figures"
WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"

_CHILD = """
import importlib, json, os, sys
module, name, arguments, cores, path = json.loads(sys.argv[1])
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, cores)
result = getattr(importlib.import_module("benchmarks." + module), name)(*arguments)
with open(path, "w") as file:
    json.dump(result, file)
"""


def run_apart(module, name, *arguments, cores=1, devices=None):
    """The result of a function in a new process, which by default has one JAX device a core."""
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(cores)
    env = {"BENCHMARK_CORES": json.dumps(sorted(allowed)), "XLA_FLAGS": WHOLE_LOOPS} | os.environ
    env |= {"JAX_ENABLE_X64": "1", "JAX_NUM_CPU_DEVICES": str(devices or cores)}
    env["MPLBACKEND"] = "Agg"
    env["EQX_ON_ERROR"] = "nan"  # A peer that fails at a loose tolerance goes on to the next.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "result.json"
        job = [module, name, arguments, json.loads(env["BENCHMARK_CORES"])[:cores], str(path)]
        command = [sys.executable, "-u", "-c", _CHILD, json.dumps(job)]
        subprocess.run(command, env=env, cwd=ROOT, check=True)
        return json.loads(path.read_text())


def timed(function, *arguments, budget=1.0):
    """The result, the least time of the later calls, and what the first call took beyond it."""
    import jax  # The parent process must not start JAX.

    times = []
    while len(times) < 2 or (len(times) < 200 and sum(times[1:]) < budget):
        start = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - start)
    return result, min(times[1:]), max(times[0] - min(times[1:]), 0)


def retime(result, solvers, errors, budget=4.0):
    """Time the runs of a `WorkPrecision` that count at `errors` again, each in turn.

    The pace of a shared machine drifts, and this lets every solver meet its good moments.
    """
    import jax

    counted = [
        (key, i)
        for key, runs in result.runs.items()
        for i, run in enumerate(runs)
        if run.seconds < budget / 10 and run.seconds in [result.seconds_at(key, e) for e in errors]
    ]
    began = time.perf_counter()
    while counted and time.perf_counter() - began < budget:
        for key, i in counted:
            for _ in range(2):  # The first fills the caches.
                run, start = result.runs[key][i], time.perf_counter()
                jax.block_until_ready(solvers[key](run.tolerance))
                seconds = min(run.seconds, time.perf_counter() - start)
                result.runs[key][i] = run._replace(seconds=seconds)
    return result


def peak_megabytes():
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def working_megabytes(compiled):
    """What a compiled program needs beyond its inputs and results."""
    from mprk_jax.backends.native.runtime import working_bytes  # See `timed`.

    return working_bytes(compiled) / 1e6


def duration(seconds):
    if seconds == float("inf"):
        return "not reached"
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def table(title, header, rows):
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
