"""One batch beside diffrax at equal error, as a job.

Tolerances are searched on the CPU, for a sample of the members, while the device's programs
compile. The device's own results must then meet the error on that sample, and all be finite.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import mprk_jax as mj
from benchmarks.curves import TOLERANCES
from benchmarks.harness import duration
from gpu import device, races
from mprk_jax.analysis import work_precision

SAMPLE = 16

RETRIES = 3
"""How many tighter tolerances are tried where the device misses the error."""

TRYING_SECONDS = 20
"""After this, no more of diffrax's settings are tried. The quickest on the CPU come first."""


class Program:
    """A solver over a batch, with the tolerance and the controller as arguments."""

    def __init__(self, member, where, args, pool):
        def batch(args, tol, pi):
            return mj.ensemble(lambda row: member(row, tol, pi), args, mesh=device.mesh())

        def finish():
            began = time.perf_counter()
            return lowered.compile(), tracing + time.perf_counter() - began

        self.args, began = jax.device_put(args, where), time.perf_counter()
        with device.target_backend():
            lowered = device.lower(batch, where, args, np.float64(0), np.float64(0))
        tracing = time.perf_counter() - began
        self.compiled = pool.submit(finish)

    def __call__(self, tol, pi):
        return self.compiled.result()[0](self.args, np.float64(tol), np.float64(pi))


@dataclasses.dataclass
class Entry:
    """A solver with one controller. `run(tolerance)` solves the whole batch on the device."""

    name: str
    run: Callable
    compile_seconds: float
    tolerance: float
    sample_seconds: float
    error: float = np.inf
    seconds: float = np.inf

    def timed(self):
        began = time.perf_counter()
        results = jax.block_until_ready(self.run(self.tolerance))
        return results, time.perf_counter() - began

    def retime(self):
        self.seconds = min(self.seconds, self.timed()[1])


class Judge:
    """Holds the solvers of a race to SciPy's answers for a sample that spans the batch."""

    def __init__(self, race):
        self.race, args = race, race.case.args
        spread = np.linspace(0, len(args) - 1, SAMPLE).round().astype(int)
        self.sample = np.sort(np.argsort(args[:, 0])[spread])
        with jax.default_device(device.host()):
            self.exact = race.exact(args[self.sample])

    def search(self, run):
        """The `Run` at the loosest tolerance that reaches the error, or at the last one."""
        case, error = self.race.case, self.race.error
        options = {"floor": case.floor, "reference": self.exact, "until": error, "repeats": 3}
        return work_precision(case.problem, {"": run}, TOLERANCES, **options).runs[""][-1]

    def try_out(self, entry):
        """Give `entry` a time, at the first tolerance that is good on the device too."""
        for tolerance in TOLERANCES[entry.tolerance >= TOLERANCES][: 1 + RETRIES]:
            entry.tolerance = tolerance
            results, seconds = entry.timed()
            device.assert_on(device.target(), results)
            misses = abs(np.asarray(results[self.sample]) - self.exact)
            error = np.max(misses / (abs(self.exact) + self.race.case.floor))
            if error <= self.race.error and jnp.isfinite(results).all():
                entry.error, entry.seconds = error, seconds
                if seconds < 2:  # Being the first call may have been most of it.
                    entry.retime()
                return


def prepare(judge, solvers):
    """Every solver's entries, compiled and with their tolerances."""
    args, entries = judge.race.case.args, []
    with ThreadPoolExecutor(2 * len(solvers)) as pool:
        small = whole = {key: Program(x, device.target(), args, pool) for key, x in solvers.items()}
        if len(args) != SAMPLE:
            sample = args[judge.sample]
            small = {key: Program(x, device.host(), sample, pool) for key, x in solvers.items()}
        for key, program in whole.items():
            for pi in (False, True) if key in judge.race.theirs else (False,):
                found = judge.search(functools.partial(small[key], pi=pi))
                run, compiling = functools.partial(program, pi=pi), program.compiled.result()[1]
                entries.append(
                    Entry(key + ", PI" * pi, run, compiling, found.tolerance, found.seconds)
                )
    return entries


def on_the_cpu(race, tolerance):
    """Our time on all of the host's cores."""
    with ThreadPoolExecutor(1) as pool:
        program = Program(*race.ours.values(), device.host(), race.case.args, pool)
    entry = Entry("", functools.partial(program, pi=False), 0, tolerance, 0)
    for _ in range(3):
        entry.retime()
    return entry.seconds


def cells(ours, theirs, host, note):
    def both(form):
        return " / ".join(form(x) if x.seconds < np.inf else "-" for x in (ours, theirs))

    ratio = theirs.seconds / ours.seconds
    return [
        both(lambda x: duration(x.seconds)),
        f"{ratio:.3g}{' (we lose)' * (ratio < 1)}" if 0 < ratio < np.inf else "",
        duration(host) if host else "",
        both(lambda x: f"{x.error:.0e}"),
        both(lambda x: f"{x.compile_seconds:.0f} s"),
        both(lambda x: x.name) + note,
    ]


def batch(name, members):
    """Yields the cells of a row, again whenever more is known."""
    jax.config.update("jax_enable_x64", True)
    race = getattr(races, name)(members)
    judge, rivals = Judge(race), list(race.theirs.items())[: None if device.has_gpu() else 1]
    ours, *rivals = prepare(judge, race.ours | dict(rivals))
    rivals.sort(key=lambda x: x.sample_seconds)
    yield None

    judge.try_out(ours)
    host = device.has_gpu() and on_the_cpu(race, ours.tolerance)
    yield cells(ours, rivals[0], host, "")
    began = time.perf_counter()
    for count, entry in enumerate(rivals, 1):
        judge.try_out(entry)
        theirs = min(rivals, key=lambda x: x.seconds)
        note = f" ({count} of {len(rivals)} settings tried)" * (count < len(rivals))
        yield cells(ours, theirs, host, note)
        if time.perf_counter() - began > TRYING_SECONDS and theirs.seconds < np.inf:
            break
    for side, entry in (("we", ours), ("diffrax", theirs)):
        assert entry.seconds < np.inf, f"{side} did not reach {race.error:g}"

    began, rounds = time.perf_counter(), 0
    while rounds < 2 or (rounds < 100 and time.perf_counter() - began < 2):
        ours.retime()  # In turn, as the machine's pace drifts.
        theirs.retime()
        rounds += 1
        yield cells(ours, theirs, host, note)
