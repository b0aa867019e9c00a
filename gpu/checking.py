"""One check under pytest, as a job."""

import contextlib
import io
import sys
from pathlib import Path

import pytest


class _Reports(list):
    def pytest_runtest_logreport(self, report):
        self.append(report)


def check(name, precision):
    """Yields the differences from the CPU and from the exact answer, and raises if it fails."""
    test = f"{Path(__file__).with_name('test_device.py')}::test_check[{precision}-{name}]"
    # A warning from a driver, or from another release of JAX, is no reason to lose a check.
    options = ["-q", "--tb=short", "-p", "no:cacheprovider", "-o", "filterwarnings=default"]
    reports, said = _Reports(), io.StringIO()
    with contextlib.redirect_stdout(said):
        status = pytest.main([test, *options], plugins=[reports])
    if reports and (found := dict(reports[-1].user_properties).get("differences")):
        yield [f"{x:.0e}" for x in found]
    if status != pytest.ExitCode.OK:
        print(said.getvalue(), file=sys.stderr, flush=True)
        raise AssertionError("see pytest's report above")
