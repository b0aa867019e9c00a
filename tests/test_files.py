"""No command writes over a file that it reads."""

import os
from pathlib import Path

import pytest

from mprk_jax.commands import main as cli
from mprk_jax.files import access
from tests.models import each
from tests.petab import problems
from tests.sbml import files as f

INPUTS = ["problem.yaml", "model.xml", "parameters.tsv", "conditions.tsv", "observables.tsv"]
ALIASES = {"symbolic": os.symlink, "hard": os.link}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    problems.write(tmp_path, problems.LINE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "_configure_jax", lambda: None)
    return tmp_path


def assert_refused(command, capsys):
    def contents():
        return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}

    before = contents()
    assert cli.main(command.split()) == 1
    assert "would be overwritten" in capsys.readouterr().err
    assert contents() == before


@pytest.mark.parametrize("name", [*INPUTS, "measurements.tsv"])
def test_no_file_of_a_problem_is_an_output(folder, capsys, name):
    assert_refused(f"fit problem.yaml --out {name}", capsys)
    assert_refused(f"fit problem.yaml --out ../{folder.name}/{name}", capsys)


@each(link=ALIASES)
@each(
    case={
        "table": ("x.tsv", "--out x.tsv"),
        "table of starts": ("x_starts.tsv", "--out x.tsv"),
        "picture": ("x.png", "--plot x.png"),
    }
)
def test_nor_is_a_link_to_one(folder, capsys, link, case):
    link("measurements.tsv", case[0])
    assert_refused(f"fit problem.yaml {case[1]}", capsys)


@each(link=ALIASES)
def test_a_model_its_parts_and_the_other_output_are_kept(folder, capsys, link):
    (folder / "part.xml").write_text(f.decay())
    (folder / "whole.xml").write_text(f.including("part.xml"))
    (folder / "old.png").write_text("kept")
    for name in ("whole.xml", "part.xml", "old.png"):
        link(name, f"{name}.csv")
        assert_refused(f"simulate whole.xml --to 1 --out {name}.csv --plot old.png", capsys)


def test_a_file_is_replaced_whole_or_not_at_all(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")
    path.chmod(0o600)
    with pytest.raises(KeyboardInterrupt), access.replacing(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")
    with access.replacing(path) as draft:
        draft.write_text("new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)
