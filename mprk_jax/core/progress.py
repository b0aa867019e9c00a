"""Progress, on standard error."""

import contextlib
import importlib
import threading
from collections.abc import Iterator
from typing import Any

PATIENCE = 1.0
"""The seconds of work after which a terminal is shown a task."""


def bar(shown: bool | None = True, **options: Any) -> Any:
    """A tqdm bar. If `shown` is `None`, only a terminal sees it."""
    # In a notebook, `auto` imports the widgets, and warns if there are none.
    tqdm = importlib.import_module("tqdm.auto" if shown else "tqdm").tqdm
    return tqdm(disable=None if shown is None else not shown, **options)


@contextlib.contextmanager
def task(name: str) -> Iterator[None]:
    """Show a terminal the task and its time so far, on a line that is then erased."""
    done = threading.Event()
    with bar(None, desc=name, bar_format="{desc}: {elapsed}", delay=PATIENCE, leave=False) as line:

        def tick() -> None:
            while not done.wait(0.2):
                line.update()

        (thread := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            thread.join()
