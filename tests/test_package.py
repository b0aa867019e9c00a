import re
import subprocess
import sys

import pytest

from tests.models import ROOT


def python(code, *arguments):
    command = [sys.executable, "-c", code, *arguments]
    done = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True)
    assert "AccuracyWarning" not in done.stderr
    return done.stdout


def test_import_loads_no_extra_and_changes_no_setting():
    python(
        """
import os, sys, jax
before = dict(os.environ), dict(jax.config.values)
import mprk_jax
assert not {"matplotlib", "tqdm", "diffrax", "numpyro"} & set(sys.modules)
assert dict(os.environ) == before[0] and before[1].items() <= jax.config.values.items()
"""
    )


def test_no_private_interface_is_imported():
    for path in (ROOT / "mprk_jax").rglob("*.py"):
        assert not re.search(r"(jax|equinox|diffrax|optax)\.(_|internal)", path.read_text()), path


@pytest.mark.sweep
def test_the_demonstration(tmp_path):
    picture = tmp_path / "demo.png"
    output = python("from mprk_jax.__main__ import main; main()", picture)
    rows = re.findall(r"error +(\S+) +smallest +(\S+) +mass drift +(\S+)", output)
    errors, smallest, drifts = ([float(x) for x in column] for column in zip(*rows, strict=True))
    assert smallest[0] < -1 < 0 <= min(smallest[1:])
    assert max(errors[2:]) < 1e-2
    assert max(drifts) < 1e-12
    assert picture.read_bytes().startswith(b"\x89PNG")
