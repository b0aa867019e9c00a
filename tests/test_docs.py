"""The samples of each page run in order, and print what their comments say."""

import re

import matplotlib.pyplot as plt
import pytest

import mprk_jax as mj
from tests.models import ROOT, each

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def samples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@each(page={name: page for name, page in PAGES.items() if samples(page)})
@pytest.mark.sample(every=11)
def test_samples(page, capsys):
    scope = {"__name__": __name__}
    for code in samples(page):
        exec(compile(code, page.name, "exec"), scope)
        promised = re.findall(r"^ *print\(.*\)  # (.*)$", code, re.MULTILINE)
        assert capsys.readouterr().out.splitlines() == promised
    plt.close("all")


@each(page=PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("module", [mj, mj.problems, mj.analysis], ids=lambda m: m.__name__)
def test_the_reference_names_every_export(module):
    words = set(re.findall(r"\w+", PAGES["reference.md"].read_text()))
    assert set(module.__all__) <= words
