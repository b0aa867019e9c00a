"""Changing a loaded model, against closed forms. Each format gives A' = -k A, B' = k A."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mprk_jax as mj
from tests.models import each
from tests.sbml import files as f

PARTS = f.compartment(), f.species("A", 3), f.species("B", 0)
FILES = {
    "a.xml": f.sbml(*PARTS, f.parameter("k", 0.5), f.reaction("R1", "A -> B", "k * A")),
    "a.kpp": "#DEFVAR A = IGNORE; B = IGNORE; #EQUATIONS A = B : k; #INITVALUES A = 3;\n"
    "#INLINE F90_INIT\nk = 0.5\n#ENDINLINE",
    "a.net": "begin parameters\n1 k 0.5\nend parameters\nbegin species\n1 A 3\n2 B 0\nend species\n"
    "begin reactions\n1 1 2 k\nend reactions",
}


@pytest.fixture(scope="module", params=FILES)
def model(request, tmp_path_factory):
    (path := tmp_path_factory.mktemp("model") / request.param).write_text(FILES[request.param])
    return mj.load(path)


RAMP = pd.Series([0, np.nan, 1], [0, 0.5, 1])


@pytest.mark.sample(every=2)
@each(
    case={
        "knockout": ({"values": {"R1": 0}}, 0),
        "factor": ({"factors": [2]}, 3 - 3 * np.exp(-2)),
        "function": ({"values": {"k": lambda t: t}}, 3 - 3 * np.exp(-2)),
        "table": ({"values": {"k": RAMP}}, 3 - 3 * np.exp(-1.5)),
        "held": ({"values": {"A": RAMP}}, 0.75),
        "dose": ({"doses": ([1], {"A": [2]})}, 5 - 3 * np.exp(-1) - 2 * np.exp(-0.5)),
    }
)
def test_a_change(model, case):
    assert_allclose(model.simulate([0, 2], **case[0])["B"][-1], case[1], 1e-5)


@pytest.mark.sample(every=3)
def test_derivatives_in_an_input_and_a_held_species(model):
    def made(x):
        return model.simulate([0, 2], {"k": lambda t: x[0] * t, "A": lambda t: x[1] + t})["B"][-1]

    assert_allclose(jax.jit(jax.grad(made))(jnp.array([0.5, 3])), [6 + 8 / 3, 1], 1e-5)


def test_a_rule_is_replaced():
    rules = f.variable("k"), f.always("k", "2 * time")
    model = mj.load(f.sbml(*PARTS, *rules, f.reaction("r", "A -> B", "k * A")))
    left, slope = jax.value_and_grad(lambda k: model.simulate([0, 1], {"k": k})["A"][-1])(3.0)
    assert_allclose([left, slope], [3 * np.exp(-3), -3 * np.exp(-3)], 1e-5)


@pytest.mark.sweep
def test_a_periodic_rest_and_its_derivative():
    model = mj.load(f.sbml(*PARTS[:2], f.parameter("k", 1), f.reaction("r", "A -> ", "k * A")))

    def trough(k):
        return model.steady_state({"k": k}, period=2, doses=([0], {"A": [5]}))["A"]

    want = 5 / (np.e - 1), -10 * np.e / (np.e - 1) ** 2
    assert_allclose(jax.value_and_grad(trough)(0.5), want, 1e-5)


@pytest.mark.sweep
@each(
    case={
        "another period": ((), {"k": lambda t: 2 + jnp.sin(t)}),
        "a later row": ((), {"k": pd.Series([1, 1, 2], [0, 50, 51])}),
        "one event": ([f.event("once", "time > 0.5", A="A + 1")], {}),
    }
)
def test_a_model_that_does_not_repeat_has_no_periodic_rest(case):
    parts = f.parameter("k", 1), f.reaction("r", "A -> ", "k * A"), *case[0]
    model, options = mj.load(f.sbml(*PARTS[:2], *parts)), {"period": 2, "doses": ([0], {"A": [5]})}
    with pytest.raises(ValueError, match="do not repeat"):
        model.steady_state(case[1], **options)
    assert model.steady_state(case[1], **options, throw=False).status == mj.Status.NO_PERIODIC_STATE
    if not case[0]:
        rest = model.steady_state({"k": pd.Series([0, 1], [0, 2])}, **options)
        assert_allclose(rest["A"], 5 / (np.e - 1), 1e-5)


SINK = f.sbml(*PARTS, f.parameter("k", 1), f.reaction("r", "A -> B", "k"))


@pytest.mark.sample(every=2)
@pytest.mark.filterwarnings("ignore::mprk_jax.OverdrawnWarning")
@each(
    case={
        "vmap": (lambda x: jax.vmap(x)(jnp.array([0.5, 2])), [2, -1]),
        "plain": (lambda x: x(2.0), -1),
        "jit": (lambda x: jax.jit(x)(2.0), -1),
        "grad of jit": (lambda x: jax.grad(jax.jit(x))(2.0), -2),
        "grad": (lambda x: jax.vmap(jax.grad(x))(jnp.array([0.5, 2])), [-2, -2]),
    }
)
@pytest.mark.parametrize("throw", [True, False])
def test_a_file_that_goes_below_zero_gives_its_own_numbers(case, throw):
    model = mj.load(SINK)
    assert_allclose(
        case[0](lambda k: model.simulate([0, 2], {"k": k}, throw=throw)["A"][-1]), case[1]
    )
