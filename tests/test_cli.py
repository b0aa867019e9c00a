import csv
import io
import os
import subprocess
import sys
import time

import numpy as np
import pytest

from mprk_jax import cli
from mprk_jax.files import tables
from tests.models import ROOT, each
from tests.sbml import files as f


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with a model in it. JAX's settings are left as they are."""
    (tmp_path / "a b.xml").write_text(f.decay().replace('id="A"', 'id="A" name="=1+1"'))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "_configure_jax", lambda: None)
    return tmp_path


@pytest.mark.sweep
def test_the_table_is_in_float64_and_the_program_is_kept(folder):
    command = [sys.executable, "-m", "mprk_jax.cli", "simulate", "a b.xml", "--to", "2"]
    command += ["--points", "3", "--set", "k=1", "--set", "A=2", "--rtol", "1e-10"]
    env = os.environ | {"XDG_CACHE_HOME": str(folder), "PYTHONPATH": str(ROOT)}
    env["MPRK_BACKEND"] = "xla"  # Only its programs take long enough to be worth keeping.
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    done = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
    header, *rows = csv.reader(io.StringIO(done.stdout))
    t = np.arange(3)
    assert (header, done.stderr) == (["time", "A", "B"], "")
    np.testing.assert_allclose(np.array(rows, float).T, [t, 2 / np.e**t, 2 - 2 / np.e**t], 1e-8)
    assert any((folder / "mprk_jax").iterdir())


def test_files_names_and_a_plot(folder, capsys):
    options = "--to 1 --points 3 --show A,r --names --out a.tsv --plot a.png"
    assert cli.main(["simulate", "a b.xml", *options.split()]) == 0
    assert capsys.readouterr() == ("", "")
    assert (folder / "a.tsv").read_text().splitlines()[:2] == ["time\t'=1+1\tr", "0.0\t3.0\t3.0"]
    assert (folder / "a.png").read_bytes().startswith(b"\x89PNG")


@each(
    case={
        "no file": ("absent.xml", "--to 1", "absent.xml: No such file"),
        "no end": ("a b.xml", "", "required: --to"),
        "bad end": ("a b.xml", "--to nan", "positive number"),
        "bad setting": ("a b.xml", "--to 1 --set k", "ID=VALUE"),
        "decimal comma": ("a b.xml", "--to 1 --set k=0,5", "'0,5'"),
        "unknown id": ("a b.xml", "--to 1 --set q=1", "'q'"),
        "unknown column": ("a b.xml", "--to 1 --show q", "'q'"),
        "no folder": ("a b.xml", "--to 1 --out absent/a.csv", "folder that exists"),
        "picture": ("a b.xml", "--to 1 --plot a.doc", ".png"),
        "overwriting": ("a.csv", "--to 1 --out a.csv", "overwritten"),
        "failed solve": ("a b.xml", "--to 1 --points 3 --set k=1e308 --out a.csv", "at t ="),
    }
)
def test_a_failure_is_one_line(folder, capsys, case):
    with pytest.raises(SystemExit) as caught:
        sys.exit(cli.main(["simulate", case[0], *case[1].split()]))
    out, error = capsys.readouterr()
    assert caught.value.code and not out and not (folder / "a.csv").exists()
    assert case[2] in error and error.count("\n") == 1


def test_a_missing_extra_says_what_to_install(folder, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    monkeypatch.delitem(sys.modules, "mprk_jax.sbml", raising=False)
    assert cli.main(["simulate", "a b.xml", "--to", "1"]) == 1
    assert "pip install python-libsbml" in capsys.readouterr().err


def test_a_terminal_is_shown_long_work(capsys, monkeypatch):
    monkeypatch.setattr(cli, "PATIENCE", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    shown, deadline = "", time.monotonic() + 30
    with cli._progress("Solving"):
        while not shown and time.monotonic() < deadline:
            shown = capsys.readouterr().err
    assert shown.startswith("Solving: ")
    assert capsys.readouterr().err.endswith(" \r")


def test_text_is_never_a_formula_and_numbers_stay_numbers():
    file = io.StringIO()
    tables.write(file, ["=a", " +b", "@c", "d,e"], [["-f", -0.1, np.float64(1 / 3), np.int64(2)]])
    assert file.getvalue() == "'=a,' +b,'@c,\"d,e\"\n'-f,-0.1,0.3333333333333333,2\n"
