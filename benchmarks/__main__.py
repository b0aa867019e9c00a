"""Run each benchmark in a process of its own, pinned to one core."""

import argparse
import importlib.metadata
import platform

from benchmarks.harness import run_apart

BENCHMARKS = {
    "robertson": "curves",
    "npzd": "curves",
    "pollu": "curves",
    "saprc99": "curves",
    "schemes": "curves",
    "one_run": "compiled",
    "large_network": "compiled",
    "dense_coupling": "auto",
    "seir": "auto",
    "stiff_batches": "auto",
    "regimen": "auto",
    "training": "auto",
    "chemistry": "chemistry",
    "micm": "mechanisms",
    "large_mechanism": "mechanisms",
    "long_table": "mechanisms",
    "scaling": "large",
    "column": "large",
    "grid": "large",
    "gradient": "derivatives",
    "adjoint": "derivatives",
    "compiling": "derivatives",
    "second_derivative": "derivatives",
    "reverse_memory": "derivatives",
    "dosing": "events",
    "steady": "events",
    "networks": "networks",
    "default_steps": "mechanisms",
    "sbml": "sbml",
    "biomodels_wait": "biomodels",
    "biomodels": "biomodels",
    "petab": "petab",
    "boehm_starts": "petab",
    "pinene": "petab",
    "optimisers": "optimisers",
    "phenobarbital": "population",
    "subjects": "population",
    "coverage": "population",
    "pollu_step": "steps",
    "bare_step": "steps",
    "dense_output": "steps",
    "million": "ensembles",
    "cores": "ensembles",
    "releases": "releases",
}

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(BENCHMARKS)}")
names = parser.parse_args().names or list(BENCHMARKS)
if unknown := set(names) - set(BENCHMARKS):
    parser.error(f"there is no benchmark {', '.join(unknown)}")
versions = [f"{name} {importlib.metadata.version(name)}" for name in ("jax", "diffrax", "scipy")]
print(platform.machine(), f"Python {platform.python_version()}", *versions, sep=", ", flush=True)
for name in names:
    run_apart(BENCHMARKS[name], name)
