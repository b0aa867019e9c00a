"""Jobs in processes of their own, under one deadline.

A job is a generator, named as `(module, function, *arguments)`. It yields its result so far, which
outlives a crash or the deadline. Jobs run side by side, in waves. One that yields `None` waits for
the rest of its wave, and then goes on alone, so that nothing disturbs its clock.
"""

import importlib
import multiprocessing
import time
import traceback
from typing import Any, NamedTuple

LATE = "not run: out of time"
PATIENCE = 60
"""A wait may take half of the time that is left, or this many seconds if that is more."""


class Outcome(NamedTuple):
    result: Any = None
    trouble: str = ""


def run(jobs, workers, deadline):
    """Each job's `Outcome`, in order, as it comes. `deadline` is on `time.monotonic`."""
    for first in range(0, len(jobs), workers):
        wave = jobs[first : first + workers]
        if time.monotonic() >= deadline:
            yield from [Outcome(trouble=LATE)] * len(wave)
            continue
        started = [_Worker(job) for job in wave]
        try:
            yield from _in_turn(started, deadline)
        finally:
            for worker in started:
                worker.process.kill()


def _in_turn(workers, deadline):
    def limit():
        left = deadline - time.monotonic()
        return deadline - left + max(left / 2, min(left, PATIENCE))

    prepared_by, waiting = limit(), []
    for worker in workers:
        worker.listen(prepared_by)
        if waiting or worker.is_ready:
            waiting.append(worker)
        else:
            yield worker.outcome
    for worker in waiting:
        if worker.is_ready:
            worker.resume(limit())
        yield worker.outcome


class _Worker:
    def __init__(self, job):
        context = multiprocessing.get_context("spawn")  # CUDA does not survive a fork.
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(job, theirs), daemon=True)
        self.process.start()
        theirs.close()
        self.outcome, self.is_ready = Outcome(), False

    def listen(self, limit):
        """Take its results until it is ready for its turn, ends, or is ended at `limit`."""
        try:
            while self.pipe.poll(max(limit - time.monotonic(), 0)):
                kind, content = self.pipe.recv()
                if kind == "end":
                    return self._end(content)
                if content is None:
                    self.is_ready = True
                    return
                self.outcome = Outcome(content)
        except (EOFError, OSError):
            self.process.join(1)
            return self._end(f"FAILED: the process ended with {self.process.exitcode}")
        self._end(LATE if self.outcome.result is None else "cut short: out of time")

    def resume(self, limit):
        try:
            self.pipe.send("go")
        except OSError:
            return self._end("FAILED: the process ended while it waited")
        self.listen(limit)

    def _end(self, trouble):
        self.process.kill()
        self.process.join(1)  # This frees its memory on the device.
        self.outcome, self.is_ready = self.outcome._replace(trouble=trouble), False


def _serve(job, pipe):
    module, function, *arguments = job
    try:
        for result in getattr(importlib.import_module(module), function)(*arguments):
            pipe.send(("result", result))
            if result is None:
                pipe.recv()
    except Exception as error:
        traceback.print_exc()
        reason = str(error).strip().partition("\n")[0][:120]
        pipe.send(("end", f"FAILED: {type(error).__name__}: {reason}"))
    else:
        pipe.send(("end", ""))
