"""Which model meets which way, whether the run is right, and the least model on which it is not."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import mprk_jax as mj
from tests.net import ways
from tests.net.gradients import gradient
from tests.net.models import OWN, Model
from tests.net.truth import Unsure, truth

RIGHT, REFUSED, WRONG = "right", "refused", "wrong"


class Way(NamedTuple):
    """It meets a `share` of the models that it `takes`."""

    run: Callable[[Model], ways.Run]
    share: float
    takes: Callable[[Model], bool] = lambda model: True
    single: bool = False


def _copied(model):
    own = (model.parts[name][field] for name, field in OWN if name in model.parts)
    return model.fits(ways.COPIED) and any(own)


def _switching(model):
    return _copied(model) and bool(truth(model).crossings)


_FORMS = ("maximum", "clip", "fori_loop", "scan", "cond", "SparsePDS", "ReactionNetwork")
WAYS = {
    "plain": Way(ways.plain, 1),
    "jitted": Way(ways.jitted, 1),
    "shifted": Way(ways.shifted, 1),
    "scaled": Way(ways.scaled, 1),
    "float32": Way(ways.float32, 1, single=True),
    "batched": Way(ways.batched, 0.2),
    **{x: Way(partial(ways.jitted, form=x), 0.3) for x in _FORMS},
    "identical-copies": Way(ways.identical_copies, 0.14, _copied),
    "different-copies": Way(ways.different_copies, 0.25, _switching),
    **{
        f"{mode}-{count}": Way(partial(gradient, mode=mode, count=count), 0.06)
        for mode in ("forward", "reverse")
        for count in (3, 100)
    },
    "gradient-in-scan": Way(partial(gradient, mode="forward", form="scan"), 0.06),
    "gradient-in-copies": Way(partial(gradient, mode="reverse", form="copies"), 0.001, _switching),
}


class Verdict(NamedTuple):
    kind: str
    why: str = ""


def judge(way, model):
    """It raises `Unsure` if the truth has no answer for this run."""
    truth(model)
    try:
        run = way.run(model)
    except (ways.Refused, mj.SolveError, ValueError) as error:
        if way.single and "float64" not in str(error):
            return Verdict(WRONG, f"refused without naming float64: {error}")
        return Verdict(REFUSED, str(error))
    got, want, sizes = np.broadcast_arrays(run.got, run.want, run.sizes)
    errors = np.where(np.isnan(want), 0, np.nan_to_num(abs(got - want) / sizes, nan=np.inf))
    if errors.max() <= (1e-2 if way.single else 1e-3):
        return Verdict(RIGHT)
    worst = tuple(map(int, np.unravel_index(errors.argmax(), errors.shape)))
    values = f"{got[worst]:.7g} for {want[worst]:.7g}"
    return Verdict(WRONG, f"off by {errors.max():.1e}: {values} at {worst} ({run.axes})")


def trials(way, models):
    """The way's share of these models, evenly spread, and the verdict on each."""
    owed = 0.0
    for model in models:
        with contextlib.suppress(Unsure):
            owed += way.share * way.takes(model)
            if owed > 0 and way.takes(model):
                yield model, judge(way, model)
                owed -= 1


def shrink(way, model, verdict):
    """Switch ingredients off while the verdict stays of its kind."""
    for name in reversed(model.ingredients):
        try:
            found = judge(way, less := model.without(name))
        except Unsure:
            continue
        if found.kind == verdict.kind:
            return shrink(way, less, found)
    return model, verdict


def describe(name, model, verdict):
    """The second line can be run, with the names of this module."""
    heading = f"# {name}, {verdict.kind}, {' + '.join(model.ingredients)}: {verdict.why}"
    return f"{' '.join(heading.split())}\njudge(WAYS[{name!r}], {model!r})"
