"""AMICI on a PEtab problem. It needs no JAX, so that it can run in an environment of its own.

Usage: python -m benchmarks.amici_peer PROBLEM.yaml POINT.json RESULT.json
"""

import itertools
import json
import logging
import sys
import tempfile
import time
from pathlib import Path

import amici
import petab.v1
from amici.importers.petab.v1 import import_petab_problem
from amici.sim import sundials
from amici.sim.sundials.petab.v1 import simulate_petab


def measure(path, point, folder):
    began = time.perf_counter()
    problem = petab.v1.Problem.from_yaml(path)
    model = import_petab_problem(problem, folder, verbose=logging.ERROR)
    imported = time.perf_counter() - began

    def run(method, rtol, atol):
        solver = model.create_solver()
        solver.set_sensitivity_order(sundials.SensitivityOrder.first)
        solver.set_sensitivity_method(getattr(sundials.SensitivityMethod, method))
        solver.set_return_data_reporting_mode(sundials.RDataReporting.likelihood)
        solver.set_max_steps(10**6)
        for part in ("", "_quadratures"):
            getattr(solver, f"set_relative_tolerance{part}")(rtol)
            getattr(solver, f"set_absolute_tolerance{part}")(atol)
        found = simulate_petab(problem, amici_model=model, solver=solver, problem_parameters=point)
        if not found["sllh"]:
            return None
        times = []
        while len(times) < 3 or sum(times) < 0.3:  # Only the solver is timed.
            began = time.process_time()
            sundials.run_simulations(model, solver, found["edatas"])
            times.append(time.process_time() - began)
        label = f"{method}, rtol {rtol:.0e}, atol {atol:.0e}"
        return {"label": label, "value": found["llh"], "slopes": found["sllh"], "time": min(times)}

    reference, runs = run("forward", 1e-12, 1e-14), []
    for method, ratio in itertools.product(("forward", "adjoint"), (1, 1e-3, 1e-6)):
        for digits in range(3, 11):
            found = run(method, 10.0**-digits, ratio * 10.0**-digits)
            runs += [found] if found else []
            if found and found["time"] > reference["time"]:
                break
    return {"version": amici.__version__, "import": imported, "reference": reference, "runs": runs}


if __name__ == "__main__":
    logging.disable(logging.INFO)
    source, given, result = map(Path, sys.argv[1:])
    with tempfile.TemporaryDirectory() as scratch:
        found = measure(source, json.loads(given.read_text()), Path(scratch) / "model")
    result.write_text(json.dumps(found))
