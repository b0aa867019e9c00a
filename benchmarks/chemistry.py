"""Air chemistry from its files. MPRK_DATA names a folder with mechanisms.zip."""

import os
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import mprk_jax as mj
from benchmarks.harness import duration, table, timed
from benchmarks.mechanisms import ERROR, against_micm, micm_run
from conformance.mechanisms import unpacked

ARCHIVE = Path(os.environ.get("MPRK_DATA", "")) / "mechanisms.zip"
CELLS, HOUR = 256, 3600.0


def chemistry():
    if not ARCHIVE.is_file():
        print("\nThe files of air chemistry are skipped: set MPRK_DATA to their folder.")
        return
    with unpacked(ARCHIVE) as cases:
        case, began = cases["mcm_isoprene"], time.perf_counter()
        mj.load(case["file"]).simulate(
            case["ts"], case["inputs"], case["start"]
        ).ys.block_until_ready()
        row = [duration(time.perf_counter() - began)]
        table("The MCM's isoprene scheme", ["from its file to a result"], [row])
        _cells(cases["ts1"])
        _gradient(cases["ts1"])


def _cells(case):
    air, inputs, floor = mj.load(case["file"]), case["inputs"], case["floor"]
    temperatures, start = (
        np.random.default_rng(0).uniform(270, 300, CELLS),
        air.start | case["start"],
    )

    def cell(temperature, tol):
        options = {"rtol": tol, "atol": floor * tol, "throw": False}
        return air.simulate([0, HOUR], inputs | {"temperature": temperature}, start, **options).ys[
            -1
        ]

    def prepare(state):
        state.set_conditions(temperatures.tolist(), [inputs["pressure"]] * CELLS)
        state.set_user_defined_rate_parameters(
            {k: [x] * CELLS for k, x in inputs.items() if "." in k}
        )
        state.set_concentrations({name: [start[name]] * CELLS for name in air.species})

    def theirs(kind):
        return micm_run(
            {"config_path": str(case["file"])}, kind, air.species, CELLS, prepare, HOUR, floor
        )

    run = jax.jit(jax.vmap(cell, (0, None)))
    row = against_micm(lambda tol: run(temperatures, tol), theirs, floor)
    header = ["ours", "MICM", "its best solver", "MICM / ours", "compile"]
    table(f"An hour of {CELLS} cells of TS1 from 270 to 300 K, to {ERROR:g}", header, [row])


def _gradient(case):
    air = mj.load(case["file"])

    def ozone(logs):
        given = case["ts"][:1] + case["ts"][-1:], case["inputs"], case["start"]
        return jnp.log(air.simulate(*given, factors=jnp.exp(logs), throw=False)["O3"][-1])

    logs, plain = np.zeros(len(air.reactions)), jax.jit(ozone)
    slopes, seconds, compiling = timed(jax.jit(jax.grad(ozone)), logs)
    direction = np.random.default_rng(0).normal(size=len(logs))
    up, down = mj.ensemble(ozone, np.array([1e-3, -1e-3])[:, None] * direction)
    assert abs((up - down) / 2e-3 - slopes @ direction) < 1e-3 * np.linalg.norm(slopes)
    solve = timed(plain, logs)[1]
    row = [duration(solve), duration(seconds), f"{seconds / solve:.1f}", f"{compiling:.1f} s"]
    title = f"TS1's final ozone in all {len(logs)} rate constants, with no option set"
    table(title, ["solve", "gradient", "ratio", "compile"], [row])
