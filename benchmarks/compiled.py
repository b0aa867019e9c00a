"""One run beside compiled solvers: small networks at three errors, and a large one."""

import os
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

import mprk_jax as mj
from benchmarks import cases, compiled_peers, peers
from benchmarks.harness import duration, retime, table
from mprk_jax.analysis import work_precision

ERRORS = 1e-3, 1e-6, 1e-9


def _available(make, *arguments):
    try:
        return make(*arguments)
    except (ImportError, FileNotFoundError) as error:
        print(f"{make.__name__} is left out: {error}.", file=sys.stderr)
        return {}


def one_run():
    chosen = {"Robertson": cases.robertson(1), "SEIR": cases.seir(1)}
    chosen |= {
        "HIRES": cases.evenly(mj.problems.hires()),
        "POLLU": cases.evenly(mj.problems.pollu()),
    }
    if saprc := cases.mechanism("saprc99"):
        chosen["SAPRC-99"] = cases.evenly(saprc)
    rows, names = [], ("Auto", "CVODE", "diffsol", "heyoka")
    for name, case in chosen.items():
        p = case.problem
        reactants = [np.repeat(np.arange(len(x)), x).tolist() for x in peers.orders_of(p.system)]
        changes = scipy.sparse.csr_array(p.system.stoichiometry.astype(float))
        net = compiled_peers.Network(reactants, changes, p.args, p.y0, case.ts, case.floor)
        solvers = {"Auto": peers.batched(case, peers.our_member(case, mj.Auto()))}
        solvers |= _available(compiled_peers.cvode, net, ("dense", "KLU"))
        solvers |= _available(compiled_peers.diffsol, net)
        solvers |= _available(compiled_peers.heyoka, net) if name in ("SEIR", "HIRES") else {}
        options = {"ts": case.ts, "until": ERRORS[-1], "max_seconds": 1, "repeats": 20}
        result = work_precision(p, solvers, np.logspace(-1, -14, 40), **options)
        retime(result, solvers, ERRORS, budget=2)
        for error in ERRORS:
            best = [
                min([result.seconds_at(k, error) for k in solvers if k.startswith(x)], default=None)
                for x in names
            ]
            ratio = min(filter(None, best[1:]), default=np.nan) / best[0]
            rows.append(
                [name, f"{error:g}", *(duration(x) if x else "" for x in best), f"{ratio:.2g}"]
            )
    table("One run with 33 outputs", ["", "error", *names, "best peer / ours"], rows)


def large_network():
    """BCR to t = 1,000. Each species' error is judged on its peak."""
    if not (archive := Path(os.environ.get("MPRK_DATA", "")) / "networks.zip").exists():
        print(f"\n{archive.name} is not distributed with the project. Set MPRK_DATA to its folder.")
        return
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(archive) as files:
        path = files.extract(next(x for x in files.namelist() if x.endswith("bcr.net")), folder)
        began, ts, model = time.perf_counter(), np.linspace(0, 1000, 34), mj.load(path)
        ours = jax.jit(lambda tol: model.simulate(ts, rtol=tol, atol=tol / 100, throw=False).ys)
        ours = ours.lower(1.0).compile()
        waited = time.perf_counter() - began
        solvers = {"Auto": ours} | _available(_bngsim, path, ts)
    index = {name: i for i, name in enumerate(model.variables)}
    reactions = model.description.reactions
    entries = [
        (float(c), index[x], e)
        for e, r in enumerate(reactions)
        for x, c in r.branches[0].changes.items()
    ]
    values, *places = zip(*entries, strict=True)
    net = compiled_peers.Network(
        [[index[x] for x in r.reactants] for r in reactions],
        scipy.sparse.csr_array((values, places)),
        *map(np.asarray, (model.rate_constants(), model.y0, ts)),
        1e-2,
    )
    solvers |= _available(compiled_peers.cvode, net, ("KLU", "GMRES"))
    exact = np.array(solvers.get("CVODE, GMRES", ours)(1e-9))
    scale, rows = np.maximum(exact.max(axis=0), 1e-9 * exact.max()), []
    for name, solver in solvers.items():
        for tol in np.logspace(-2, -8, 13).tolist():
            began = time.perf_counter()
            error = np.max(abs(np.asarray(solver(tol)) - exact) / scale)
            if error <= ERRORS[0]:
                break
        rows.append([name, duration(time.perf_counter() - began), f"{error:.0e}"])
    table(f"BCR. We take {waited:.1f} s to read and compile it", ["", "time", "error"], rows)


def _bngsim(path, ts):
    import bngsim

    simulator = bngsim.Simulator(model := bngsim.Model.from_net(path))

    def solve(tol):
        model.reset()
        return simulator.run(
            sample_times=list(ts), rtol=tol, atol=tol / 100, max_steps=10**7
        ).species

    return {"bngsim": solve}
