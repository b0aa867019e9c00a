"""What a model means, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mprk_jax as mj
from mprk_jax import sbml
from tests.models import each
from tests.sbml import files as f

TS = np.array([0.5, 1, 2])


def close(got, want):
    assert_allclose(got, np.broadcast_to(want, np.shape(got)), rtol=2e-5, atol=1e-9)


@pytest.fixture(scope="module")
def decay():
    return sbml.load(f.decay())


def test_a_run_gives_every_id_from_time_zero(decay):
    run, a = decay.simulate(TS), 3 * np.exp(-TS / 2)
    assert isinstance(run, mj.Solution) and run.success
    assert_allclose(run.ts, TS)
    close(run.ys, np.c_[2 * a, 6 - 2 * a])
    close(run.table(["A", "k", "r"]), np.c_[a, [0.5] * 3, a])
    close(run.amount("A"), 2 * a)
    close(run.concentration("B"), 3 - a)
    close(run.to_dataframe()["A"][1.0], a[1])
    close(run.plot().lines[0].get_ydata(), a)


def test_the_system_is_an_ordinary_one(decay):
    solution = mj.solve(decay.system, mj.MPRK43I(), decay.y0, [0, 1], {"k": 2.0})
    assert_allclose(solution["A"][1], 6 * np.exp(-2), rtol=1e-4)


def test_a_new_value_compiles_nothing(decay, caplog):
    decay.simulate(TS)["A"]
    with jax.log_compiles():
        run = decay.simulate(2 * TS, {"k": 2, "A": 1.0, "cell": np.float32(5)})
        close(run.amount("A"), 5 * np.exp(-4 * TS))
    assert "Compiling" not in caplog.text


def test_atol_is_in_the_units_of_the_formulae(decay):
    close(decay.simulate(TS, {"cell": 1e-15}, atol=1e-12)["A"], 3 * np.exp(-TS / 2))


@each(
    case={
        "unknown": ({"values": {"K": 1}}, ValueError, "'K', which is not an id"),
        "negative": ({"values": {"A": -1}}, ValueError, "'A' starts below zero"),
        "array": ({"values": {"k": [1, 2]}}, ValueError, "'k' must be a single number"),
        "list": ({"values": [1]}, TypeError, "must map ids"),
        "early": ({"ts": [-1, 1]}, ValueError, "starts at time 0"),
    }
)
def test_bad_arguments(decay, case):
    with pytest.raises(case[1], match=case[2]):
        decay.simulate(**{"ts": TS} | case[0])


def test_sizes_rules_and_stoichiometry():
    """Separate small models in one file, so that they are compiled once."""
    awkward = {"E": 1, "S": 2, "I": 3, "N": 4, "gamma": 5, "lambda": 6, "pi_": 7, "t": 8, "time": 9}
    text = f.sbml(
        f.compartment(),
        *(f.compartment("ruled", None, False), f.always("ruled", "2 + time")),
        f.species("diluted", 3, compartment="ruled"),
        *(f.compartment("growing", 1, False), f.rate("growing", "1")),
        f.species("spread", 6, compartment="growing"),
        *(f.species("led", 2, compartment="growing"), f.rate("led", "-led")),
        *(f.variable("x", 0), f.rate("x", "-first"), f.variable("first"), f.variable("second")),
        *(f.always("first", "2 * second"), f.always("second", "time")),
        *(f.parameter(name, value) for name, value in awkward.items()),
        *(f.variable("sum"), f.always("sum", " + ".join(f"${x}" for x in awkward) + " + time")),
        *(
            f.species("held", 2, boundaryCondition=True),
            f.parameter("k", 9),
            f.parameter("ten", 10),
        ),
        f.species("P", amount=0, hasOnlySubstanceUnits=True, conversionFactor="ten"),
        *(f.species("Q", 0), f.species("R", 0), f.always("count", "time")),
        f.reaction("make", "held -> 0.5 P + 3 Q + count R", "k * held", {"k": 0.25}),
        f.species("brief", 1),
        f.reaction("pulse", "brief ->", "brief * piecewise(500, time > 0.7 && time < 0.702, 0)"),
        *(f.variable("slope"), f.always("slope", "rateOf(spread)")),
    )
    model = sbml.load(text)
    run = model.simulate(TS)
    close(run.amount("diluted"), 6)
    close(run["diluted"], 6 / (2 + TS))
    close(run["slope"], -6 / (1 + TS) ** 2)
    close(run["led"], 2 * np.exp(-TS))
    close(run.amount("led"), 2 * np.exp(-TS) * (1 + TS))
    close(run["brief"], np.exp([0, -1, -1]))
    close(run["x"], -(TS**2))
    close(run["sum"], 45 + TS)
    close(run.table(["held", "P", "Q", "R"]), np.c_[[2] * 3, 2.5 * TS, 1.5 * TS, TS**2 / 4])
    close(model.simulate(TS, {"make.k": 1})["Q"], 6 * TS)


def test_a_model_in_which_nothing_is_integrated():
    run = sbml.load(f.sbml(f.variable("x"), f.always("x", "sin(time)"))).simulate(TS)
    close(run["x"], np.sin(TS))


def test_initial_assignments_are_worked_out_again():
    parts = f.parameter("half"), f.initially("half", "ln(2) / k"), f.initially("B", "half * A")
    model = sbml.load(f.decay(*parts))
    assert model.parameters == {"k": 0.5}
    close(model.start({"k": np.log(2), "A": 5}).y, [10, 10])
    close(model.start({"k": np.log(2), "half": 4, "cell": 1}).y, [3, 12])
    close(model.start({"B": 7}).y, [6, 14])


def test_a_species_is_not_held_at_zero_in_silence():
    text = f.sbml(f.compartment(), f.species("A", 1), f.reaction("r", "A ->", "1"))
    with pytest.warns(mj.OverdrawnWarning, match="'A'"):
        run = sbml.load(text).simulate(TS)
    close(run["A"], 1 - TS)
    assert run.overdrawn.all()
    close(sbml.load(text, free=["A"]).simulate(TS)["A"], 1 - TS)


@each(case={"level 3": (3, False, 13), "already true": (3, True, 3), "level 2": (2, False, 3)})
def test_a_trigger_that_is_true_at_the_start(case):
    level, starts_true, a = case
    dose = f.event("dose", "is_due(time)", starts_true=starts_true, A="A + 10")
    is_due = f.function("is_due", "lambda(t, t >= 0)")
    close(sbml.load(f.decay(dose, is_due, level=level)).y0, [2 * a, 0])


@each(when={"at the start": 0, "later": 1})
def test_events_at_one_time(when):
    now = "time >= when"
    text = f.sbml(
        *(f.variable(name, 1) for name in "abcde"),
        f.parameter("when", when),
        *(f.compartment(constant=False), f.species("A", 4)),
        f.event("cascade", "a > 1", e="-a"),
        f.event("first", now, a="2", cell="4"),
        f.event("latched", now, b="10 * a"),
        f.event("unlatched", now, latched=False, c="10 * a"),
        f.event("cancelled", f"{now} && a < 2", persistent=False, d="0"),
    )
    run = sbml.load(text).simulate([when, 2])
    close(run.table("abcdeA"), [2, 10, 20, 1, -2, 1])


def test_events_that_set_one_another_off_for_ever():
    events = f.event("down", "x > 0", x="-1"), f.event("up", "x < 0", x="1")
    with pytest.raises(mj.SolveError, match="pile up without end at t = 0"):
        sbml.load(f.sbml(f.variable("x", 1), *events)).simulate(TS)


@pytest.mark.sweep
def test_triggers_of_every_shape():
    triggers = {
        "time > 0": 1,
        "time > 700 && time < 700.01": 1,
        "time == 5": 1,
        "rem(time, 240) > 100 && rem(time, 240) < 101": 4,
        "rem(time + 1, 170) < 0.05": 5,
        "B > 2 && B < 2.001": 1,
        "xor(time > 1, time > 2, time > 3)": 2,
        "floor(time / 300) >= 2": 1,
        "A < 1 || A > 5": 1,
        "B > 0": 1,
        "time < 5": 0,
    }
    names = [f"n{i}" for i in range(len(triggers))]
    events = [
        f.event(f"e{name}", trigger, starts_true=True, **{name: f"{name} + 1"})
        for name, trigger in zip(names, triggers, strict=True)
    ]
    run = sbml.load(f.decay(*(f.variable(name, 0) for name in names), *events)).simulate([0, 1000])
    assert_allclose(run.table(names), [[0] * len(names), list(triggers.values())], atol=1e-9)


@pytest.mark.sweep
def test_batches_and_gradients_pass_through_assignments_and_events():
    text = f.decay(
        *(f.parameter("dose", 1), f.parameter("level", 2), f.parameter("half", 1)),
        f.initially("k", "ln(2) / half"),
        f.event("loading", "time >= 0", A="A + dose"),
        f.event("refill", "A < level", A="A + dose"),
    )
    model = sbml.load(text)

    def simulated(x):
        return model.simulate([1.25], x, rtol=1e-8)["A"][0]

    def exact(x):
        refilled = x["half"] * jnp.log2((x["A"] + x["dose"]) / x["level"])
        return (x["level"] + x["dose"]) * 2 ** ((refilled - 1.25) / x["half"])

    values = {"A": [3, 2.8], "dose": [1, 1.1], "level": [2, 2.1], "half": [1, 0.95]}
    values = {name: np.array(x, float) for name, x in values.items()}
    got, want = (jax.jit(jax.vmap(jax.value_and_grad(g)))(values) for g in (simulated, exact))
    jax.tree.map(close, got, want)


def test_a_batch_of_runs_is_read_like_one(decay):
    k = np.array([0.5, 1])
    runs = jax.tree.map(lambda *x: jnp.stack(x), *(decay.simulate(TS, {"k": x}) for x in k))
    close(runs["r"], 6 * k[:, None] * np.exp(-np.outer(k, TS)))
