"""A reader accounts for all of its file: a slip changes nothing, or is refused."""

import json
import re

import numpy as np
import pytest

import mprk_jax as mj
from tests.formats.test_bionetgen import NETWORK
from tests.formats.test_musica import VERSION_0, mechanism, reaction
from tests.models import each
from tests.sbml import files as f

KPP = """#LANGUAGE Fortran90
#DEFVAR
A = IGNORE;
B = IGNORE;
#DEFFIX
M = IGNORE;
#MONITOR A;
#EQUATIONS
A + hv = B : 1e-3 * slope(TEMP);
B + M = A : ARR_ab(2e-3, 50.) * RO2;
#INITVALUES
CFACTOR = 2;
A = 3;
#INLINE F90_INIT
  TEMP = 280
  FIX(indf_M) = 5
#ENDINLINE
#INLINE F90_RCONST
  RO2 = C(ind_A) + C(ind_B)
#ENDINLINE
#INLINE F90_RATES
  FUNCTION slope(x)
    IF (x > 273) THEN
      slope = x / 100
    ELSE
      slope = 1
    END IF
  END FUNCTION
#ENDINLINE
"""
TABLE = {
    "headers": ["time.s", "ENV.temperature.K", "CONC.NO.mol m-3", "PHOTO.r.min-1"],
    "rows": [[0, 280, 2, 0.3], [5, 290, None, 0.6]],
}
REACTIONS = reaction("PHOTOLYSIS", **{"scaling factor": 2}), reaction("TROE", k0_A=0.1, Fc=0.3)
BOX = {"conditions": {"data": [TABLE]}, "mechanism": mechanism(*REACTIONS)}
FILES = {
    "a.kpp": KPP,
    "a.net": NETWORK,
    "a.json": json.dumps(BOX, indent=1),
    "v0.json": json.dumps(VERSION_0, indent=1),
    "a.xml": f.decay(f.initially("B", "2 * k")),
}
AIR = {"v0.json": {"temperature": 280, "pressure": 9e4, "EMIS.source": 0.1, "NO": 1}}


def meaning(folder, name, text):
    """All that a solve would read, or `None` if the file is refused."""
    (folder / name).write_text(text)
    try:
        model, values = mj.load(folder / name), AIR.get(name)
        parts = [model.start(values).y, *(model.rate_constants(t, values) for t in (0, 7))]
    except (ValueError, UserWarning):
        return None
    return np.concatenate([*parts, model.system.stoichiometry.ravel()]).tolist()


@each(name={x: x for x in FILES})
def test_a_misspelt_word_is_refused_or_changes_nothing(tmp_path, name):
    text = FILES[name]
    clean, wrong, refused = meaning(tmp_path, name, text), [], 0
    assert clean is not None
    words = {x[0]: x for x in re.finditer(r"(?<![\w.])[A-Za-z]\w+|(?<=\.)[A-Za-z]\w*", text)}
    for word in words.values():
        found = meaning(tmp_path, name, f"{text[: word.end()]}q{text[word.end() :]}")
        refused += found is None
        wrong += [word[0]] * (found not in (None, clean))
    assert not wrong and refused > len(words) / 2


@each(
    case={
        "equation": ("a.kpp", "B = 2 A : 0.25;"),
        "reaction": ("a.net", "9 1 2,2 0.25"),
        "key": ("a.json", '"kinf_C": 70,'),
        "key of version 0": ("v0.json", '"C": 70,'),
    }
)
def test_a_line_that_is_added_is_never_lost(tmp_path, case):
    name, line = case
    lines, clean = FILES[name].split("\n"), meaning(tmp_path, name, FILES[name])
    texts = ("\n".join([*lines[:i], line, *lines[i:]]) for i in range(len(lines) + 1))
    found = [meaning(tmp_path, name, text) for text in texts]
    assert [i for i, x in enumerate(found) if x == clean] == [] and any(found)


@pytest.mark.parametrize("name", ["a.kpp", "a.net"])
def test_a_reaction_that_is_moved_is_never_lost(tmp_path, name):
    lines, clean = FILES[name].split("\n"), meaning(tmp_path, name, FILES[name])
    moved = lines.pop(next(i for i, x in enumerate(lines) if "hv" in x or "#_R1" in x))
    for i in range(len(lines) + 1):
        found = meaning(tmp_path, name, "\n".join([*lines[:i], moved, *lines[i:]]))
        assert found is None or sorted(found) == sorted(clean), i
