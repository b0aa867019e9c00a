"""What goes wrong in one job stays in its row."""

import os
import threading
import time

import pytest

from gpu import jobs


def act(ending):
    yield None
    yield "so far"
    if ending == "raises":
        raise MemoryError("no room\nand a long story")
    if ending == "crashes":
        os._exit(9)
    yield "all"


def hang():
    yield threading.Event().wait()


@pytest.mark.parametrize("workers", [1, 3])
def test_a_failure_keeps_its_result_and_hides_no_other(workers):
    listed = [(__name__, "act", ending) for ending in ("raises", "crashes", "ends")]
    assert list(jobs.run(listed, workers, time.monotonic() + 3600)) == [
        ("so far", "FAILED: MemoryError: no room"),
        ("so far", "FAILED: the process ended with 9"),
        ("all", ""),
    ]


def test_the_deadline_ends_a_job_and_starts_no_more():
    listed = [(__name__, "hang"), (__name__, "act", "ends")]
    assert list(jobs.run(listed, 1, time.monotonic() + 0.5)) == [(None, jobs.LATE)] * 2
