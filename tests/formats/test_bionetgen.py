"""BioNetGen's networks, against their equations written out by hand."""

import numpy as np
import pytest
import scipy.integrate
from numpy.testing import assert_allclose

import mprk_jax as mj
from tests.models import each

NETWORK = """# Made up.
begin parameters
 1 base 0.5 # Constant
 2 bind 2*base # ConstantExpression
 3 half 1.5
end parameters
begin functions
 1 feedback() if(Bound>100,0,base/(1+Bound))
end functions
begin species
 1 A(b) 8*base
 2 A(b!1).A(b!1) 0
 3 $E() 2
 4 P() 0
end species
begin reactions
 1 1,1 2 0.5*bind #_R1
 2 2,3 4,3 feedback
 3 4 0 Sat base half
 4 2 1 Hill bind half 2
 5 1,3 4,3 MM base half
 6 0 1 base
end reactions
begin groups
 1 Bound 2*2
 2 Total 1,2*2
end groups
"""


def load(folder, text=NETWORK):
    (folder / "a.net").write_text(text)
    return mj.load(folder / "a.net")


def test_every_kind_of_rate_against_scipy(tmp_path):
    def slope(t, y, k=0.25):
        a, b, p = y
        free = (a - 3.5 + np.sqrt((a - 3.5) ** 2 + 6 * a)) / 2
        r = k * a * a, 2 * b * k / (1 + 2 * b), k * p / (1.5 + p), 2 * k * b * b / (2.25 + b * b)
        turned = 2 * k * free / (1.5 + free)
        return [k - 2 * r[0] + r[3] - turned, r[0] - r[1] - r[3], r[1] - r[2] + turned]

    a, b, p = scipy.integrate.solve_ivp(slope, [0, 3], [2, 0, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    run = load(tmp_path).simulate([0, 3], {"base": 0.25})
    got = run.table(["S1", "A(b!1).A(b!1)", "S3", "S4", "Total"])[-1]
    assert_allclose(got, [a, b, 2, p, a + 2 * b], 1e-5)


@each(
    case={
        "species": (("1 1,1 2", "1 1,7 2"), "line 17: there is no species 7"),
        "names": (("Sat base half", "Sat top low"), "line 19: nothing defines 'top'.*'low'"),
        "law": (("half 2", "half"), "line 20: `Hill` cannot take 2"),
        "twice": ((" 3 half", " 3 base"), "line 5: 'base' is already defined in line 3"),
        "cut short": (("end groups", ""), "line 24: .*cut short"),
    }
)
def test_mistakes_name_their_line(tmp_path, case):
    with pytest.raises(ValueError, match=f"a.net, {case[1]}"):
        load(tmp_path, NETWORK.replace(*case[0]))
