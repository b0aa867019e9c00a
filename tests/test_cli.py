import csv
import io
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from mprk_jax.commands import main as cli
from mprk_jax.core import progress
from mprk_jax.files import writing as tables
from tests.backends.running import needs_native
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
    command = [sys.executable, "-m", "mprk_jax.commands.main", "simulate", "a b.xml", "--to", "2"]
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


@pytest.mark.sweep
@pytest.mark.skipif(sys.platform != "linux", reason="the folder is another elsewhere")
def test_the_cache_heals_and_stays_within_its_limit(tmp_path):
    def run(factors, limit=10**6):
        code = f"""
import jax
from mprk_jax.commands import cache
cache.MAX_BYTES = {limit}
cache.keep_programs()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
assert all(jax.jit(lambda x: x * k)(1.0).item() == k for k in {factors})
print(sum("cache_hits" in name for name in events))
"""
        env = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION")}
        env["XDG_CACHE_HOME"] = str(tmp_path)
        command = [sys.executable, "-c", code]
        done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
        assert not done.returncode and "Warning" not in done.stderr, done.stderr
        return int(done.stdout)

    assert run([2]) == 0
    (entry,) = tmp_path.glob("mprk_jax/*-cache")
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    assert [run([2]), run([2])] == [0, 1]
    next(tmp_path.glob("mprk_jax/*-atime")).unlink()  # As a cache with no limit has none.
    run(range(3, 12), limit=3 * size)
    assert size < sum(x.stat().st_size for x in tmp_path.glob("mprk_jax/*-cache")) <= 3 * size


@pytest.mark.sweep
@needs_native
@each(number={"Ctrl-C": signal.SIGINT, "kill": signal.SIGTERM})
def test_a_signal_ends_a_long_solve(folder, number):
    code = """
import signal, sys, jax
from mprk_jax.commands import main as cli, simulate as simulation
from tests.backends.running import seal
signal.signal(signal.SIGINT, signal.default_int_handler)
def run(*_):
    spin = jax.jit(seal(lambda n: jax.lax.fori_loop(0, n, lambda i, x: x / 2 + 1, 0.0)))
    print(spin(1), flush=True)
    spin(10**15).block_until_ready()
simulation.run = run
sys.exit(cli.main(["simulate", "any.xml", "--to", "1"]))
"""
    env = os.environ | {"XDG_CACHE_HOME": str(folder), "MPRK_BACKEND": "native"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, env=env, **pipes) as child:
        try:
            child.stdout.readline()
            time.sleep(1)
            child.send_signal(number)
            assert child.communicate(timeout=30)[1] == "mprk-jax: error: Interrupted.\n"
        finally:
            child.kill()


def test_files_names_and_a_plot(folder, capsys):
    options = "--to 1 --points 3 --show A,r --names --out a.tsv --plot a.png"
    assert cli.main(["simulate", "a b.xml", *options.split()]) == 0
    assert capsys.readouterr() == ("", "")
    assert (folder / "a.tsv").read_text().splitlines()[:2] == ["time\t'=1+1\tr", "0.0\t3.0\t3.0"]
    assert (folder / "a.png").read_bytes().startswith(b"\x89PNG")


@each(
    case={
        "no file": ("absent.xml", "--to 1", "absent.xml: No such file"),
        "no end": ("a b.xml", "", "--to --steady is required"),
        "bad end": ("a b.xml", "--to nan", "finite number"),
        "end before start": ("a b.xml", "--from 2 --to 1", "after the start"),
        "points": ("a b.xml", "--to 1 --points 100000000", "limit of 1,000,000"),
        "picture of a rest": ("a b.xml", "--steady --plot a.png", "cannot go with"),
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


@each(option={"seed": "--seed " + "1" * 22, "starts": "--starts 1000000000"})
def test_a_size_past_its_limit_is_refused_at_once(folder, capsys, option):
    with pytest.raises(SystemExit):
        cli.main(["fit", "absent.yaml", *option.split()])
    assert "the limit of" in capsys.readouterr().err


def table(capsys, *words):
    assert cli.main(["simulate", *words]) == 0
    header, *rows = csv.reader(io.StringIO(capsys.readouterr().out))
    return header, np.array(rows, float)


def test_another_start_and_the_rest(folder, capsys):
    _, rows = table(capsys, "a b.xml", "--from", "-2e0", "--to", "0", "--points", "2")
    np.testing.assert_allclose(rows[:, :2], [[-2, 3], [0, 3 / np.e]], 1e-5)
    _, rows = table(capsys, "a b.xml", "--steady", "--set", "A=5")
    np.testing.assert_allclose(rows, [[np.inf, 0, 5]], atol=1e-12)


def test_a_mechanism(folder, capsys):
    text = "#DEFVAR A = IGNORE; B = IGNORE; #EQUATIONS A + hv = B : J(J_A); B = A : TEMP / 300;"
    (folder / "air.eqn").write_text(text)
    given = ["air.eqn", "--set", "J_A=3", "--set", "temp=300", "--set", "a=4"]
    header, rows = table(capsys, *given, "--from", "1", "--to", "1.25", "--plot", "air.svg")
    assert header == ["time", "A", "B"] and "10^{" in (folder / "air.svg").read_text()
    np.testing.assert_allclose(rows[-1], [1.25, 1 + 3 / np.e, 3 - 3 / np.e], 1e-5)
    np.testing.assert_allclose(table(capsys, *given, "--steady")[1], [[np.inf, 1, 3]])


def test_inputs_from_a_table(folder, capsys):
    (folder / "air.eqn").write_text("#DEFVAR A = IGNORE; #EQUATIONS A = PROD : J(1) * J(2);")
    (folder / "sun.csv").write_text("time;J(1)\n0;0\n2;0,5\n", encoding="utf-16")
    words = "air.eqn --to 2 --set A=1 --set J(2)=2 --inputs sun.csv"
    np.testing.assert_allclose(table(capsys, *words.split())[1][-1], [2, 1 / np.e], 1e-5)


def test_an_output_behind_a_link_is_whole_or_as_it_was(folder, monkeypatch):
    def stopped(file, *_):
        file.write("half")
        raise KeyboardInterrupt

    (folder / "old.csv").write_text("old")
    (folder / "link.csv").symlink_to("old.csv")
    command = ["simulate", "a b.xml", "--to", "1", "--points", "3", "--out", "link.csv"]
    with monkeypatch.context() as patch:
        patch.setattr(tables, "write", stopped)
        assert cli.main(command) == 130
    assert (folder / "old.csv").read_text() == "old" and len(list(folder.iterdir())) == 3
    assert cli.main(command) == 0
    assert (folder / "link.csv").is_symlink() and (folder / "old.csv").read_text()[:4] == "time"


def test_a_missing_extra_says_what_to_install(folder, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    for name in [x for x in sys.modules if x.startswith("mprk_jax.formats.sbml")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.delattr("mprk_jax.formats.sbml", raising=False)
    assert cli.main(["simulate", "a b.xml", "--to", "1"]) == 1
    assert "pip install python-libsbml" in capsys.readouterr().err


def test_a_terminal_is_shown_long_work(capsys, monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0.01)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    shown, deadline = "", time.monotonic() + 30
    with progress.task("Solving"):
        while not shown and time.monotonic() < deadline:
            shown = capsys.readouterr().err
    assert shown.lstrip().startswith("Solving: ")
    assert capsys.readouterr().err.endswith(" \r")


def test_text_is_never_a_formula_and_numbers_stay_numbers():
    file = io.StringIO()
    tables.write(file, ["=a", " +b", "@c", "d,e"], [["-f", -0.1, np.float64(1 / 3), np.int64(2)]])
    assert file.getvalue() == "'=a,' +b,'@c,\"d,e\"\n'-f,-0.1,0.3333333333333333,2\n"
