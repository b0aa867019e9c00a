"""Hold a GPU's results to the CPU's, and time it beside diffrax. With no GPU, do so in small.

The exit status is 1 if a row failed, and otherwise 3 if one ran out of time.
"""

import argparse
import os
import sys
import time

from benchmarks.harness import WHOLE_LOOPS
from gpu import jobs, plan

SECONDS, SECONDS_WITHOUT_GPU = 450, 3600
BYTES_A_WORKER = 3 * 2**30


def set_environment():
    """That of the workers, which share one card."""
    os.environ["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    os.environ["JAX_NUM_CPU_DEVICES"] = "2"  # With no GPU, the second stands in for one.
    os.environ["EQX_ON_ERROR"] = (
        "nan"  # A peer that fails at a loose tolerance goes on to the next.
    )
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    os.environ.pop("MPRK_BACKEND", None)
    if (platforms := os.environ.get("JAX_PLATFORMS")) and "cpu" not in platforms:
        os.environ["JAX_PLATFORMS"] += ",cpu"


def count_workers():
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return max(min(cores, memory // BYTES_A_WORKER), 1)


def table(title, columns, rows, deadline):
    """Print each row as its job ends, and return the troubles. `rows` maps first cells to jobs."""

    def show(cells):
        padded = (f"{x:<{width}}" for x, width in zip(cells, columns.values(), strict=True))
        print("|", " | ".join(padded), "|", flush=True)

    if not rows:
        return []
    print(f"\n{title}\n")
    show(columns)
    show("-" * width for width in columns.values())
    troubles, outcomes = [], jobs.run(list(rows.values()), count_workers(), deadline)
    for first, (cells, trouble) in zip(rows, outcomes, strict=True):
        show([*first, *(cells or [""] * (len(columns) - len(first) - 1)), trouble or "ok"])
        troubles.append(trouble)
    return troubles


def check(names, deadline):
    rows = {
        (title, precision): ("gpu.checking", "check", name, precision)
        for precision in plan.PRECISIONS
        for name, title in plan.CHECKS.items()
        if name in names
    }
    columns = {"check": 32, "precision": 9, "values, CPU": 11, "gradient, CPU": 13}
    columns |= {"values, exact": 13, "gradient, exact": 15, "": 3}
    title = "Relative differences from the CPU's default back end, and from the exact answer"
    return table(title, columns, rows, deadline)


def race(batches, deadline):
    rows = {(name, f"{size:,}"): ("gpu.timing", "batch", name, size) for name, size in batches}
    columns = {"batch": 9, "members": 9, "time": 19, "diffrax / ours": 16, "ours, CPU": 9}
    columns |= {"error": 13, "compile": 13, "solver": 39, "": 3}
    title = "Ours / diffrax's best, at equal error, in float64. Programs compile side by side."
    return table(title, columns, rows, deadline)


def main():
    began, known = time.monotonic(), [*plan.CHECKS, *dict(plan.BATCHES)]
    parser = argparse.ArgumentParser("python -m gpu", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(known)}")
    names = parser.parse_args().names or known
    if unknown := set(names) - set(known):
        parser.error(f"there is no check or batch {', '.join(unknown)}")

    set_environment()
    [(found, trouble)] = jobs.run([("gpu.device", "describe")], 1, began + SECONDS)
    if trouble:
        return f"JAX did not start. {trouble}"
    has_gpu, machine = found
    if not has_gpu:
        print("JAX sees no GPU, so this runs in small on the CPU, through XLA.")
        print("Its times say nothing of a GPU. If there is one, install JAX with its CUDA extra.")
        os.environ.setdefault("XLA_FLAGS", WHOLE_LOOPS)
    print(f"Device: {machine}", flush=True)

    deadline = began + (SECONDS if has_gpu else SECONDS_WITHOUT_GPU)
    batches = [x for x in (plan.BATCHES if has_gpu else plan.SMALL_BATCHES) if x[0] in names]
    troubles = check(names, deadline) + race(batches, deadline)
    passed, where = troubles.count(""), "on the GPU" if has_gpu else "with no GPU"
    print(
        f"\n{passed} of {len(troubles)} rows are ok {where}, in {time.monotonic() - began:.0f} s."
    )
    return 1 if any(x.startswith("FAILED") for x in troubles) else 3 * any(troubles)


if __name__ == "__main__":
    sys.exit(main())
