"""Files as people have them, and those that must be refused."""

import codecs
import gzip
import pickle

import numpy as np
import pytest

from mprk_jax import sbml
from mprk_jax.formats.sbml import text
from tests.models import each
from tests.sbml import files as f

TEXT = f.decay().replace('id="main"', 'id="main" name="Müller"')


def declared(encoding):
    return TEXT.replace("UTF-8", encoding).encode(encoding)


def slope(model):
    return model.system.vector_field(0, model.y0, model.parameters)


@each(
    data={
        "mark": codecs.BOM_UTF8 + TEXT.encode(),
        "utf-16": declared("UTF-16"),
        "utf-16 with no mark": declared("UTF-16BE"),
        "utf-16 declared as utf-8": TEXT.encode("utf-16"),
        "latin-1": declared("ISO-8859-1"),
        "undeclared latin-1": TEXT.encode("latin-1"),
        "windows": TEXT.replace("\n", "\r\n").encode(),
        "blank lines": b"\n \r\n" + TEXT.encode(),
        "no declaration": TEXT.partition("\n")[2].encode(),
        "gzip": gzip.compress(declared("UTF-16")),
        "level 2": f.decay(level=2).encode(),
        "bad units": TEXT.replace('id="k"', 'id="k" units="furlong"').encode(),
        "bad annotation": TEXT.replace(
            "<listOfC", "<annotation><x/></annotation><listOfC"
        ).encode(),
    }
)
def test_every_way_of_saving_gives_the_same_model(tmp_path, data):
    path = tmp_path / "un modèle.xml"
    path.write_bytes(data)
    for source in (path, str(path), data):
        model = sbml.load(source)
        assert model.parameters == {"k": 0.5}
        np.testing.assert_allclose(slope(model), [-3, 3])


def test_text_and_pickles():
    model = pickle.loads(pickle.dumps(sbml.load("\ufeff\n" + TEXT, free=["B"])))
    assert model.free == {"B"}
    np.testing.assert_allclose(model.y0, [6, 0])


def with_rate(formula, *more):
    return f.sbml(f.variable("x", 1), f.rate("x", formula), *more)


DOUBLING = [f.function(f"f{i + 1}", f"lambda(a, f{i}(f{i}(a)))") for i in range(40)]
ENTITY = TEXT.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY e SYSTEM "e.txt">]>\n<sbml')


@each(
    case={
        "empty": (b"", "empty"),
        "not xml": (b"time,A\n0,1\n", "plain text, not SBML"),
        "broken xml": (b"<sbml <", "Line 1 is not valid XML"),
        "not sbml": ("\n\n<svg></svg>", "Line 3 begins <svg>"),
        "web page": ("<!DOCTYPE html>\n<html><p>Not found<br></html>", "HTML"),
        "cut short": ("\n".join(TEXT.split("\n")[:7]), "cut short at line 7"),
        "cut gzip": (gzip.compress(TEXT.encode())[:-30], "cut short"),
        "unknown id": (with_rate("x * q"), r"'x' \(line 5\) names the unknown id 'q'"),
        "not an id": (with_rate("<ci>x rate</ci>"), "unknown id 'x rate'"),
        "unknown species": (f.decay(f.reaction("s", "Z ->", "k")), r"Line \d+ .*'Z'"),
        "unknown function": (with_rate("g(x)"), r"line 5\) calls 'g'"),
        "same id twice": (f.decay(f.parameter("A", 1)), r"Line 9 .*'A'"),
        "circle": (
            with_rate("a", f.variable("a"), f.always("a", "2 * a")),
            "'a' in a circle.*line",
        ),
        "recursion": (with_rate("1", f.function("g", "lambda(a, g(a))")), "'g'.*calls itself"),
        "decimal comma": (with_rate("<cn>0,5</cn>"), "Line 5 has '0,5'"),
        "comma in a value": (TEXT.replace('"0.5"', '"0,5"'), "Line 8"),
        "broken integer": (with_rate('<cn type="integer">1.5</cn>'), "'1.5'"),
        "base": (with_rate('<cn type="integer" base="2">10</cn>'), "base 10"),
        "entity": (ENTITY, "Line 2 has a DOCTYPE"),
        "depth": (with_rate("<apply><abs/>" * 10**5), "1,000 deep"),
        "width": (with_rate(f"<apply><plus/>{'<ci>x</ci>' * 10**5}</apply>"), "10,000 operands"),
        "doubling": (with_rate("1", f.function("f0", "lambda(a, a)"), *DOUBLING), "the limit"),
    }
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, case):
    data, message = case
    (tmp_path / "bad.xml").write_bytes(data if isinstance(data, bytes) else data.encode())
    with pytest.raises(ValueError, match=f"bad.xml: .*{message}") as caught:
        sbml.load(tmp_path / "bad.xml")
    assert not isinstance(caught.value, sbml.Unsupported)


def test_the_limit_on_size_holds_after_unpacking(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 2**20)
    (tmp_path / "big.xml.gz").write_bytes(gzip.compress(TEXT.encode() + b" " * 2**20))
    with pytest.raises(ValueError, match="larger than 1 MiB"):
        sbml.load(tmp_path / "big.xml.gz")


def test_long_formulae_and_chains_of_rules_are_within_the_limits():
    chain = [f.always(f"a{i}", f"a{i + 1} + 1") for i in range(1200)] + [f.always("a1200", "x")]
    deep = "<apply><abs/>" * 900 + "<ci>a0</ci>" + "</apply>" * 900
    model = sbml.load(with_rate(deep, *(f.variable(f"a{i}") for i in range(1201)), *chain))
    assert model.formulae(["a0"])(0, *model.start()) == 1201


FBC = 'xmlns:fbc="http://www.sbml.org/sbml/level3/version1/fbc/version2" fbc:required="false"'
QUAL = 'xmlns:qual="http://www.sbml.org/sbml/level3/version1/qual/version1" qual:required="true"'
LAWLESS = f.tag("reaction", id="open", reversible=False)


@each(
    case={
        "index 2": (f.decay(f.tag("algebraicRule", f.math("A - 1"), id="z")), "algebraic.*'z'"),
        "delay": (with_rate("delay(x, 1)"), "`delay`.*'x'"),
        "fast": (f.decay(f.reaction("z", "B ->", "B", fast=True), level=2), "fast reaction.*'z'"),
        "random order": (
            f.decay(*(f.event(x, "A < 1", f.tag("priority", f.math("1")), A="B") for x in "yz")),
            "random event order.*'z'",
        ),
        "flux balance": (f.decay(LAWLESS, header=FBC), "flux balance.*'open'"),
        "package": (f.decay(header=QUAL), "package qual"),
    }
)
def test_what_cannot_be_simulated_is_named(case):
    with pytest.raises(sbml.Unsupported, match=case[1]):
        sbml.load(case[0])


def test_a_submodel_may_be_a_file_beside_or_below(tmp_path):
    (tmp_path / "my parts").mkdir()
    (tmp_path / "my parts" / "décay.xml").write_bytes(declared("UTF-16"))
    (tmp_path / "whole.xml").write_text(f.including("my%20parts/décay.xml"), "utf-8")
    model = sbml.load(tmp_path / "whole.xml")
    assert model.species == ("part__A", "part__B")
    np.testing.assert_allclose(slope(model), [-3, 3])


@each(
    case={
        "above": ("../outside.xml", "only a local file"),
        "absolute": ("{root}/outside.xml", "only a local file"),
        "link": ("link.xml", "only a local file"),
        "not a file": ("urn:example:model", "only a local file"),
        "absent": ("absent.xml", "no such file"),
        "itself": ("whole.xml", "contains itself"),
        "entity": ("entity.xml", "In entity.xml: Line 2 has a DOCTYPE"),
    }
)
def test_any_other_submodel_is_refused(tmp_path, case):
    folder = tmp_path / "models"
    folder.mkdir()
    (tmp_path / "outside.xml").write_text(f.decay())
    (folder / "link.xml").symlink_to(tmp_path / "outside.xml")
    (folder / "entity.xml").write_text(ENTITY, "utf-8")
    (folder / "whole.xml").write_text(f.including(case[0].format(root=tmp_path)))
    with pytest.raises(ValueError, match=case[1]):
        sbml.load(folder / "whole.xml")


def test_what_a_file_leaves_out_is_said():
    with pytest.warns(UserWarning, match="'cell'.*no size"):
        model = sbml.load(f.sbml(f.compartment(size=None), f.species("A", 3), f.rate("A", "1")))
    np.testing.assert_allclose(model.y0, [3])
    model = sbml.load(f.decay().replace(' value="0.5"', ""))
    with pytest.raises(ValueError, match="no value for 'k'"):
        model.start()
    np.testing.assert_allclose(model.start({"k": 1}).y, [6, 0])


def test_a_species_without_a_start_is_empty_with_a_warning():
    parts = f.compartment(), f.species("A", 3), f.species("B"), f.reaction("r", "A -> B", "A")
    model = sbml.load(f.sbml(*parts))
    with pytest.warns(UserWarning, match="no start for 'B', so 0 is used"):
        assert model.simulate([1])["B"][0] == pytest.approx(3 - 3 / np.e, rel=1e-5)
    assert model.simulate([1], {"B": 1})["B"][0] == pytest.approx(4 - 3 / np.e, rel=1e-5)
