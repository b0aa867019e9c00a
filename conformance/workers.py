"""Cases judged in processes of their own, so that one that crashes or hangs costs only itself."""

import gc
import multiprocessing
import os
import queue
from concurrent.futures import ThreadPoolExecutor

CHUNK = 40
"""Cases for each process. Neighbours share compiled programs, which use up memory."""


def judged(judge, cases, seconds=None):
    """Each case with `judge(case)` as it ends, or with the reason why it did not, as text."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    waiting, done = list(cases)[::-1], queue.SimpleQueue()
    count, threads = len(waiting), ThreadPoolExecutor(cores)

    def work():
        while waiting:
            with _Worker() as worker:
                for _ in range(CHUNK):
                    try:
                        case = waiting.pop()
                    except IndexError:
                        return
                    done.put((case, verdict := worker.run(judge, case, seconds)))
                    if isinstance(verdict, str):
                        break

    try:
        for _ in range(cores):
            threads.submit(work)
        for _ in range(count):
            yield done.get()
    finally:
        waiting.clear()
        for child in multiprocessing.active_children():
            child.kill()
        threads.shutdown()


class _Worker:
    def __enter__(self):
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,), daemon=True)
        self.process.start()
        theirs.close()
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.join()

    def run(self, judge, case, seconds):
        try:
            self.pipe.send((judge, case))
            return self.pipe.recv() if self.pipe.poll(seconds) else f"it took over {seconds} s"
        except (EOFError, OSError):
            return "the process died"


def _serve(pipe):
    import jax

    jax.config.update("jax_enable_x64", True)
    gc.set_threshold(100_000)
    while True:
        judge, case = pipe.recv()
        pipe.send(judge(case))
