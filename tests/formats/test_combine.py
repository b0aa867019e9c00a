import zipfile

import pytest

import mprk_jax as mj
from tests.models import each
from tests.sbml import files as f

SBML = "http://identifiers.org/combine.specifications/sbml.level-3.version-2"
MODELS = {"a.xml": f.decay(), "in/b.xml": f.decay().replace('value="0.5"', 'value="2"')}


def archive(folder, models=MODELS, master=None, listed=MODELS):
    entries = (f.tag("content", location=f"./{x}", format=SBML, master=x == master) for x in listed)
    with zipfile.ZipFile(folder / "a.omex", "w", zipfile.ZIP_DEFLATED) as file:
        for name, text in {"manifest.xml": f.tag("omexManifest", *entries), **models}.items():
            file.writestr(name, text)
    return folder / "a.omex"


def test_the_master_is_read_unless_another_is_chosen(tmp_path):
    path = archive(tmp_path, master="in/b.xml")
    assert [mj.load(path, member=x).parameters["k"] for x in (None, "a.xml", "b.xml")] == [
        2,
        0.5,
        2,
    ]


@each(
    case={
        "ambiguous": ({}, "'a.xml'.*'in/b.xml'.*member="),
        "missing": ({"models": {}, "master": "a.xml"}, "lacks it"),
        "no model": ({"listed": []}, "no SBML model"),
        "too large": ({"models": MODELS | {"zeros": bytes(2**21)}}, "passes a limit"),
    }
)
def test_what_is_refused(tmp_path, monkeypatch, case):
    monkeypatch.setattr("mprk_jax.formats.sbml.text.MAX_BYTES", 2**20)
    with pytest.raises(ValueError, match=case[1]):
        mj.load(archive(tmp_path, **case[0]))


def test_an_archive_that_is_cut_short(tmp_path):
    path = archive(tmp_path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="cut short"):
        mj.load(path)
