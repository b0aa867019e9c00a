"""Delays, priorities and meetings; algebraic rules; rests; and species that are overdrawn."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mprk_jax as mj
from mprk_jax import sbml
from tests.models import each
from tests.sbml import files as f


def fed(*more):
    parts = f.compartment(), f.species("A", 0), f.variable("feed", 1)
    return f.sbml(*parts, f.reaction("in", "-> A", "feed"), f.reaction("out", "A ->", "A"), *more)


def after(formula):
    return f.tag("delay", f.math(formula))


def ranked(formula):
    return f.tag("priority", f.math(formula))


def ends(*parts, end=10, **starts):
    model = sbml.load(f.sbml(*(f.variable(k, x) for k, x in starts.items()), *parts))
    return model.simulate([end]).table(starts)[0].tolist()


@each(mode={"forward": jax.jacfwd, "reverse": jax.jacrev})
def test_a_delay_and_the_derivative_in_its_length(mode):
    model = sbml.load(
        fed(f.parameter("lag", 2), f.event("stop", "A > 0.5", after("lag"), feed="0"))
    )

    def last(lag):
        return (value := model.simulate([4], {"lag": lag})["A"][0]), value

    slopes, values = jax.jit(jax.vmap(mode(last, has_aux=True)))(np.array([2.0, 5]))
    assert_allclose([values, slopes], [[0.252355, 1 - np.exp(-4)], [0.270671, 0]], rtol=1e-4)


def test_values_from_the_trigger_or_from_the_action_and_triggers_that_lapse():
    window = "time > 1 && time < 2"
    events = [
        f.event("set_a", window, after("3"), a="time"),
        f.event("set_b", window, after("3"), latched=False, b="time"),
        f.event("set_c", window, after("3"), persistent=False, c="1"),
        f.event("set_d", window, after("0.5"), persistent=False, d="1"),
    ]
    assert_allclose(ends(*events, a=0, b=0, c=0, d=0), [1, 4, 0, 1])


def test_priorities_and_a_cascade():
    events = [
        f.event("double", "time > 1", ranked("1"), latched=False, x="2 * x"),
        f.event("add", "time > 1", ranked("x + 1"), latched=False, x="x + 3"),
        f.event("react", "x > 3.5", ranked("1.5"), latched=False, y="x"),
    ]
    assert ends(*events, x=1, y=0) == [8, 4]


def test_several_are_pending_at_once_up_to_the_limit():
    ticks = f.event(
        "tick", "sin(2 * pi * time) < 0", after("lag"), x="x + floor(time)", latched=False
    )
    model = sbml.load(f.sbml(f.variable("x", 0), f.parameter("lag", 5), ticks))
    assert model.simulate([10])["x"][0] == 5 + 6 + 7 + 8 + 9
    with pytest.raises(mj.SolveError, match="more events are pending than the limit"):
        model.simulate([300], {"lag": 200})
    with pytest.raises(mj.SolveError, match="delay is negative"):
        model.simulate([10], {"lag": -1})


def test_a_trigger_with_equals_fires_when_its_sides_meet():
    triggers = {"time == 2.3": 1, "3 == clock": 1, "time % 3 == 0": 3, "time % 4 == 3": 2}
    triggers |= {"time == 1 || time == 7": 2, "time == 5 && clock > 6": 0, "sin(time) == 0.5": 4}
    names = [f"n{i}" for i in range(len(triggers))]
    events = [
        f.event(f"e{x}", trigger, starts_true=True, **{x: f"{x} + 1"})
        for x, trigger in zip(names, triggers, strict=True)
    ]
    counts = ends(*events, f.rate("clock", "1"), **dict.fromkeys([*names, "clock"], 0))
    assert counts[:-1] == list(triggers.values())


def test_algebraic_rules_and_their_derivatives():
    rules = [f.tag("algebraicRule", f.math(x)) for x in ("z^3 + z - A", "w + z - 2 * A")]
    model = sbml.load(f.decay(f.variable("z", 1), f.variable("w"), *rules))
    a = 3 * np.exp(-1)
    z = np.roots([1, 0, 1, -a]).real.max()
    value, slope = jax.value_and_grad(lambda k: model.simulate([2], {"k": k})["w"][0])(0.5)
    assert_allclose([value, slope], [2 * a - z, -2 * a * (2 - 1 / (3 * z**2 + 1))], rtol=1e-5)


def test_the_rest_follows_overrides_and_none_is_dropped_in_silence():
    species = f.compartment(size=2), f.species("A"), f.species("B", 0), f.parameter("total", 1)
    reactions = f.reaction("on", "A -> B", "3 * cell * A"), f.reaction("off", "B -> A", "cell * B")
    model = sbml.load(f.sbml(*species, *reactions, f.initially("A", "total")))
    rest = model.steady_state({"total": 10})
    assert rest.success
    assert_allclose([rest["A"], rest.amount("A")], [2.5, 5])
    assert_allclose(jax.grad(lambda x: model.steady_state({"total": x})["A"])(10.0), 0.25)
    with pytest.raises(ValueError, match="change the model's start"):
        mj.steady_state(model.system, model.y0, {"total": 10})


@pytest.mark.parametrize("time", ["5", "1e8"])
def test_the_rest_waits_for_an_event(time):
    assert_allclose(
        sbml.load(fed(f.event("up", f"time > {time}", feed="3"))).steady_state()["A"], 3
    )


def test_a_start_at_another_time():
    run = sbml.load(f.decay()).simulate([-5, -3], t0=-5)
    assert_allclose(run["A"], [3, 3 / np.e], rtol=1e-5)


def test_an_early_and_tiny_overdraft_is_followed():
    names = [f"X{i}" for i in range(8)]
    steps = [f.reaction(f"r{i}", f"X{i} -> X{i + 1}", f"X{i}") for i in range(7)]
    steps += [f.reaction("in", "-> X0", "1"), f.reaction("pair", "X7 -> D", "X7 * (X7 - 1) / 2")]
    species = [f.species(x, 0) for x in (*names, "D", "Z")]
    model = sbml.load(f.sbml(f.compartment(), *species, *steps, f.reaction("out", "D -> Z", "D")))
    with pytest.warns(mj.OverdrawnWarning, match="'D'"):
        assert_allclose(model.simulate([10])["D"], 0.630120, rtol=1e-4)


def test_a_species_that_only_makes_itself_stays_absent():
    species = f.compartment(), f.species("E", 0), f.species("C", 1)
    reactions = f.reaction("grow", "-> E", "30 * E * C"), f.reaction("fade", "C ->", "0.001 * C")
    assert sbml.load(f.sbml(*species, *reactions)).simulate([100])["E"][0] == 0


@pytest.mark.parametrize("level", [2, 3])
def test_a_mistake_in_a_picture_is_passed_over(level):
    header = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1" '
    header += 'layout:required="false" old:required="false" '
    header += 'xmlns:old="http://projects.eml.org/bcb/sbml/level2"'
    picture = '<layout:listOfLayouts><layout:layout layout:id="A"/></layout:listOfLayouts></model>'
    model = sbml.load(f.decay(level=level, header=header).replace("</model>", picture))
    assert_allclose(model.simulate([2])["A"], 3 / np.e, rtol=1e-5)
