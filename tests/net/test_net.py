"""Random models are right or refused, however they are run. The net itself is checked first."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.net import systems
from tests.net.draws import draw
from tests.net.gradients import Input, slope
from tests.net.inflows import cuts
from tests.net.models import EVENTS, EVERYTHING, LEVELS, Model
from tests.net.truth import Unsure, truth
from tests.net.verdicts import (
    REFUSED,
    RIGHT,
    WAYS,
    WRONG,
    Way,
    describe,
    judge,
    shrink,
    trials,
)
from tests.net.ways import Refused, Run

TS = [0.0, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0]
DECAY = {"rates": {"absorb": 2.0, "clear": 0.0}, "start": {"a": 1.0, "b": 0.0, "c": 0.0}}


def by_scipy(model, slopes):
    """`solve_ivp` on the functions that the library gets. It stops at events, but not levels."""
    ts, p = model.values()
    times, amounts = map(np.asarray, systems.doses(p))
    events = {x: systems.EVENTS[x] for x in ("refill", "flush") if x in model.parts}

    def stop(event, since):
        def condition(t, y):
            return event.condition(t, y, p) if t > since + 1e-9 else event.direction

        condition.terminal, condition.direction = True, event.direction
        return condition

    def updated(name, t, y):
        after = np.array(systems.EVENTS[name].update(t, jax.numpy.asarray(y), p))
        carried = name == "flush" and y[1] > p["refill"]["level"] > after[1]
        return updated("refill", t, after) if carried else after

    t, y, ys, on_device = 0.0, np.array(systems.start(p)), {}, jax.device_put(p)
    fired = dict.fromkeys(events, -1.0)
    method = "Radau" if "donor" in model.parts else "LSODA"  # LSODA stalls on an empty donor.
    for end in np.unique(np.r_[ts, cuts(model.parts)].clip(0, 1)):
        while t < end:
            inside = np.nextafter(t, 2), np.nextafter(end, -1)
            piece = solve_ivp(
                lambda t, y, inside=inside: slopes(np.clip(t, *inside), y, on_device),
                (t, end),
                y,
                method,
                events=[stop(event, fired[name]) for name, event in events.items()],
                rtol=1e-8,
                atol=1e-12,
            )
            t, y = piece.t[-1], piece.y[:, -1]
            for name, roots in zip(events, piece.t_events, strict=True):
                if len(roots):
                    y, fired[name] = updated(name, t, y), t
        y = y + (times == end) @ amounts
        y = ys[end] = updated("timer", t, y) if end == p["timer"]["time"] else y
    return np.array([ys[x] for x in ts])


@pytest.mark.parametrize("seeds", [(7, 13), pytest.param(range(40), marks=pytest.mark.sweep)])
def test_the_truth_is_scipys(seeds):
    """SciPy cannot hold a donor at zero, so its flux falls off steeply over the last 1e-9."""
    field = systems.system("where").vector_field

    @jax.jit
    def slopes(t, y, p):
        donor = {**p["donor"], "flux": 0.0}
        given = p["donor"]["flux"] * y[3] / (abs(y[3]) + 1e-9)
        return field(t, y, {**p, "donor": donor}) + given * np.array([1, 0, 0, -1])

    for model in map(draw, seeds):
        errors = abs(by_scipy(model, slopes) - truth(model).ys) / truth(model).sizes
        assert errors.max() < 1e-4, model


def test_the_truth_of_a_donor_that_is_held_at_zero():
    model = Model(0, TS, {**DECAY, "donor": {"amount": 1.0, "flux": 3.0}, "supply": {"flux": 1.0}})
    ts, ys = np.array(TS), truth(model).ys
    np.testing.assert_allclose(ys[:, 3], np.maximum(1 - 2 * ts, 0), atol=1e-12)
    np.testing.assert_allclose(ys.sum(axis=1), 2 + ts, rtol=1e-12)


def test_the_truth_of_a_gradient_in_a_switch_time():
    pulses = {"begin": [0.25, 2, 4], "end": [0.25 + 2**-20, 3, 5], "height": [1e6, 0, 0]}
    want, _ = slope(Model(0, TS, {**DECAY, "pulses": pulses}), Input("pulses", "begin", 0))
    np.testing.assert_allclose(want[:, 0], -1e6 * np.exp(-2 * np.array([0.15, 0.75])), rtol=1e-6)


@pytest.mark.parametrize(
    ("parts", "why"),
    [
        ({"threshold": {"level": 0.2, "rate": 100.0}}, "slides"),
        ({"threshold": {"level": 0.9999 * (1 - np.exp(-2)), "rate": 0.0}}, "grazed"),
        ({"flush": {"level": 1 - np.exp(-2 * 0.8)}}, "on an event"),
    ],
)
def test_an_unfair_model_is_unsure(parts, why):
    with pytest.raises(Unsure, match=why):
        truth(Model(0, TS, DECAY | parts))


def test_every_ingredient_is_drawn_and_every_level_is_crossed():
    models = [draw(seed) for seed in range(48)]
    assert {x for model in models for x in model.ingredients} == set(EVERYTHING)
    assert {x for model in models for x in truth(model).crossings} == {*LEVELS, "donor"}
    assert set(EVENTS) == set(systems.EVENTS)


@pytest.mark.parametrize(
    ("answer", "single", "kind"),
    [
        (1 + 9e-4, False, RIGHT),
        (1 + 2e-3, False, WRONG),
        (1 + 9e-3, True, RIGHT),
        (1 + 2e-2, True, WRONG),
        (np.nan, False, WRONG),
        ("no", False, REFUSED),
        ("no", True, WRONG),
        ("use float64", True, REFUSED),
    ],
)
def test_verdicts(answer, single, kind):
    def run(model):
        if isinstance(answer, str):
            raise Refused(answer)
        return Run(answer * truth(model).ys, truth(model).ys, truth(model).sizes)

    assert judge(Way(run, 1, single=single), Model(0, TS, DECAY)).kind == kind


def test_a_solver_that_misses_pulses_is_shrunk_to_them():
    def run(model):
        return Run(truth(model.without("pulses")).ys, truth(model).ys, truth(model).sizes)

    way, model = Way(run, 1), draw(0)
    least, verdict = shrink(way, model, judge(way, model))
    assert len(model.ingredients) > 2
    assert (verdict.kind, len(least.ingredients)) == (WRONG, 2) and "pulses" in least.parts


def check(name, models):
    """None is wrong, and in float64 under 1% are refused. It stops as soon as that cannot hold."""
    way, verdicts = WAYS[name], []
    for model, verdict in trials(way, models):
        verdicts.append(verdict.kind)
        allowed = len(models) / 2 if way.single else 0.01 * len(models) * way.share
        if verdict.kind == WRONG or verdicts.count(REFUSED) >= allowed:
            pytest.fail(describe(name, *shrink(way, model, verdict)), pytrace=False)
    return verdicts


@pytest.mark.parametrize("name", ["jitted", "shifted", "scaled", "float32", "scan"])
def test_a_few_models(name):
    assert RIGHT in check(name, [draw(seed) for seed in range(48)])


@pytest.mark.sweep
@pytest.mark.parametrize("name", WAYS)
def test_a_thousand_models(name):
    assert len(check(name, [draw(seed) for seed in range(1000)])) >= 200 * WAYS[name].share
