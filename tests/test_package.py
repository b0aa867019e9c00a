import ast
import re
import subprocess
import sys

import pytest

import mprk_jax as mj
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


LAYERS = """__main__ commands; petab population; sbml chemistry; formats; models; formulae; files;
problems analysis interop fitting ensemble; api; derivatives; driver; integrate; events;
schemes; systems; tracing; linalg; backends;
core"""


def test_imports_point_down_the_layout():
    ranks = {name: i for i, layer in enumerate(LAYERS.split(";")) for name in layer.split()}
    upwards = set()
    for path in (package := ROOT / "mprk_jax").rglob("*.py"):
        own = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())) if own != ("__init__",) else ():
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = (f"{getattr(node, 'module', '')}.{x.name}".strip(".") for x in node.names)
                used = (x.split(".")[1] for x in names if x.startswith("mprk_jax."))
                upwards |= {("/".join(own), x) for x in used if ranks[x] < ranks[own[0]]}
    assert upwards == {("schemes/base", "api")}


def test_only_the_schemes_know_their_classes():
    schemes = [
        x for x in vars(mj).values() if isinstance(x, type) and issubclass(x, mj.AbstractScheme)
    ]
    names = "|".join(x.__name__ for x in schemes if x is not mj.AbstractScheme)
    for path in set((ROOT / "mprk_jax").rglob("*.py")) - set((ROOT / "mprk_jax/schemes").iterdir()):
        assert not re.search(
            rf"(isinstance|issubclass|type)\(.*\b({names})\b(?!\()", path.read_text()
        ), path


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
