"""The ways to solve a model. Each gives a `Run`, or raises `Refused` or `Unsure`."""

import functools
import warnings
from typing import NamedTuple

import jax
import numpy as np

import mprk_jax as mj
from tests.net import systems
from tests.net.models import EVENTS, EVERYTHING, OFF, STRUCTURES, Model
from tests.net.truth import NUDGE, follow, truth

# An event is one number, so a hundred copies would need hundreds of events.
COPIED = tuple(x for x in EVERYTHING if x not in (*EVENTS, "doses", "restock"))


class Refused(Exception):
    """The library said that it has no answer."""


class Run(NamedTuple):
    """What was found, what is true, and the size of which each error is a fraction."""

    got: np.ndarray
    want: np.ndarray
    sizes: np.ndarray
    axes: str = "output, species"


def outputs(solution):
    if not solution.success:
        raise Refused(f"{mj.Status(int(solution.status)).name}: {solution.message}")
    return np.asarray(solution.ys)


def _run(model, ys, note=""):
    return Run(ys, truth(model).ys, truth(model).sizes, "output, species" + note)


@functools.cache
def _jitted(form):
    return jax.jit(functools.partial(systems.solve, form, throw=False))


_batched = jax.jit(jax.vmap(functools.partial(systems.solve, "where", throw=False)))


def plain(model):
    """No `jit`, no option, and the least structure. A warning excuses no wrong number."""
    structure = next(x for x in STRUCTURES if model.fits(x))
    with warnings.catch_warnings():
        for category in (mj.AccuracyWarning, mj.OverdrawnWarning):
            warnings.simplefilter("ignore", category)
        return _run(model, np.asarray(systems.solve("where", *model.values(structure)).ys))


def jitted(model, form="where"):
    return _run(model, outputs(_jitted(form)(*model.values())))


def shifted(model):
    random = model.random("shift")
    origin = float(f"{random.choice([-1, 1, 1]) * 10 ** random.uniform(-0.5, 5):.3g}")
    ys = outputs(_jitted("where")(*model.values(origin=origin)))
    return _run(model, ys, f"; origin={origin:g}")


def scaled(model):
    time, amount = (float(f"{x:.3g}") for x in 10 ** model.random("units").uniform([-9, -18], 12))
    ys = outputs(_jitted("where")(*model.values(time=time, amount=amount)))
    return _run(model, ys / amount, f"; time={time:g}, amount={amount:g}")


def batched(model):
    """Beside members that switch at other times, do not switch, and fail."""
    bare = Model(0, model.ts, {"rates": model.parts["rates"], "start": {**OFF["start"], "a": 1.0}})
    others = [bare.values(), model.values(origin=0.5), bare.changed("start", "a", np.nan).values()]
    place = model.seed % 4
    members = [*others[:place], model.values(), *others[place:]]
    batch = _batched(*jax.tree.map(lambda *x: np.stack(x), *members))
    return _run(model, outputs(jax.tree.map(lambda x: np.asarray(x)[place], batch)))


def float32(model):
    with jax.enable_x64(False):
        return _run(model, outputs(_jitted("where")(*model.values(dtype=np.float32))))


def _copies(models):
    values = systems.in_copies([x.values(COPIED)[1] for x in models])
    return outputs(_jitted("copies")(np.array(models[0].ts), values)).swapaxes(0, 1)


def identical_copies(model):
    ys = _copies([model] * systems.COPIES)
    return Run(ys, truth(model).ys, truth(model).sizes, "copy, output, species")


def different_copies(model):
    """They differ by no more than the nudge that the truth is sure under. Four are judged."""
    spread = NUDGE * model.random("spread").choice([1, 1e-3, 1e-9])
    models = [model.nudged(x) for x in np.linspace(-spread, spread, systems.COPIES)]
    want = np.array([follow(x).ys for x in models[::33]])
    axes = f"copy / 33, output, species; spread={spread:g}"
    return Run(_copies(models)[::33], want, truth(model).sizes, axes)
