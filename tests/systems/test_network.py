import warnings

import numpy as np
import pytest

import mprk_jax as mj
from tests.models import assert_close


def test_species_stoichiometry_and_invariants():
    network = mj.ReactionNetwork(["E + S <=> ES", "ES -> E + P", "E + P -> E + P"])
    assert network.species == ("E", "S", "ES", "P")
    expected = [[-1, 1, 1, 0], [-1, 1, 0, 0], [1, -1, -1, 0], [0, 0, 1, 0]]
    np.testing.assert_array_equal(network.stoichiometry, expected)
    assert np.linalg.matrix_rank(network.invariants) == 2
    assert not np.any(network.invariants @ network.stoichiometry)


def test_mass_action_with_a_source_a_catalyst_and_a_fraction():
    network = mj.ReactionNetwork(
        ["-> A", "2 A + C -> 0.5 B + C", "0.5 B -> 0"], species=["C", "B", "A"]
    )
    slope = network.vector_field(0, {"A": 3, "B": 4, "C": 5}, [1, 2, 7])
    assert_close(slope, [0, 0.5 * 90 - 0.5 * 14, 1 - 2 * 90], rtol=1e-15)


def test_elements_are_kept_by_mprosenbrock_and_other_schemes_warn_once():
    network = mj.ReactionNetwork("A + B -> C")
    solution = mj.solve(network, mj.MPRosenbrock(), {"A": 1, "B": 2}, [0, 0.5, 1], 1.0, rtol=1e-8)
    assert solution["A"][-1] == pytest.approx(0.225400, abs=1e-6)
    assert_close(solution["A"] + solution["C"], 1, atol=1e-14)
    assert_close(solution["B"] + solution["C"], 2, atol=1e-14)
    with pytest.raises(KeyError, match="A, B, C"):
        solution["D"]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            end = mj.solve(network, mj.MPRK22(), [1, 2, 0], [0, 1], 1.0, dt=1e-3).ys[-1]
    (warning,) = caught
    assert warning.category is mj.InvariantWarning
    assert "MPRosenbrock" in str(warning.message)
    assert warning.filename == __file__
    assert end[0] == pytest.approx(0.225400, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y0": {"X": 1}}, "`y0` names 'X'"),
        ({"args": [1.0]}, "`args` must hold 2 rate constants"),
        ({"args": {"k": 1.0}}, "in order.*is a mapping"),
        ({"args": None}, "`args` must hold 2 rate constants"),
    ],
)
def test_bad_input(options, message):
    inputs = {"y0": [1, 0], "ts": [0, 1], "args": [1.0, 1.0]} | options
    with pytest.raises(ValueError, match=message):
        mj.solve(mj.ReactionNetwork("A <=> B"), mj.MPRK22(), **inputs)


def test_species_must_cover_the_reactions():
    with pytest.raises(ValueError, match="`species` lacks B"):
        mj.ReactionNetwork("A -> B", species=["A"])
