"""Descents run from Python: in slices, so that they can be interrupted, and one on each core."""

import os
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import TypeVar

import jax
import numpy as np

from mprk_jax.backends.choice import backend, chosen_backend
from mprk_jax.core.arrays import is_concrete
from mprk_jax.fitting.descent import State, descend
from mprk_jax.fitting.methods import Optax
from mprk_jax.fitting.objective import AbstractObjective

UNLIMITED = np.iinfo(np.int32).max
SLICE_SECONDS = 0.1

Item = TypeVar("Item")
Result = TypeVar("Result")

_worker = threading.local()


class _Cancelled(Exception):
    """Ends a worker whose result is no longer wanted."""


def finish(
    objective: AbstractObjective,
    optimizer: Optax | None,
    state: State,
    watch: Callable[[State], None] | None = None,
) -> State:
    """Run a descent to its end, and show `watch` the state now and then."""
    trials = 8
    while is_concrete(state):
        if state.done:
            return state
        if hasattr(_worker, "cancelled") and _worker.cancelled.is_set():
            raise _Cancelled
        began = time.perf_counter()
        state = jax.block_until_ready(
            descend(objective, optimizer, state, np.asarray(trials, "i4"))
        )
        trials = 2 * trials if time.perf_counter() - began < SLICE_SECONDS else -(-trials // 2)
        if watch is not None and is_concrete(state):
            watch(state)
    return descend(objective, optimizer, state, np.asarray(UNLIMITED, "i4"))


def in_parallel(
    work: Callable[[Item], Result], items: Sequence[Item]
) -> Generator[tuple[int, Result], None, None]:
    """The index and the result of each item as it ends. Compiled code runs outside the GIL.

    Threads, unlike a `vmap`, do not make every descent wait for the slowest.
    """
    cancelled, x64 = threading.Event(), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    name = chosen_backend()

    def run(item: Item) -> Result:
        _worker.cancelled = cancelled
        with jax.enable_x64(x64), backend(name):  # The caller may have set them for itself only.
            return work(item)

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(cores)
    try:
        futures = {pool.submit(run, item): index for index, item in enumerate(items)}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        cancelled.set()
        pool.shutdown(wait=False, cancel_futures=True)
