"""The ways to differentiate a model, held to the truth's finite differences.

Three of a model's numbers are the inputs. Their places are data, so other inputs compile nothing.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tests.net import systems
from tests.net.models import EVERYTHING, INSTANTS, OWN
from tests.net.truth import Unsure, follow, truth
from tests.net.ways import COPIED, Refused, Run, outputs

_STEP = 2.0**-18  # Of an input's scale.
_ROWS = [3, 6]  # The outputs that are differentiated: reverse mode takes a pass for each number.
_COPY = 37


class Input(NamedTuple):
    name: str
    field: str
    index: int

    def __str__(self):
        return f"{self.name}.{self.field}[{self.index}]"

    def of(self, model):
        return np.ravel(model.parts[self.name][self.field])[self.index]

    def moved(self, model, by):
        value = np.array(model.parts[self.name][self.field])
        value.flat[self.index] += by
        return model.changed(self.name, self.field, value)

    def scale(self, model):
        """Its size; or for a time, the width of the feature that it moves."""
        part = model.parts[self.name]
        if self.field == "knots":
            return np.diff(part["knots"]).min()
        if self.name == "pulses" and self.field != "height":
            return part["end"][self.index] - part["begin"][self.index]
        if self.field in (*INSTANTS, "period"):
            return part.get("width", part.get("period", 1.0))
        return self.of(model)


def _inputs(model, own):
    """Times and levels come first more often. Dropping an ingredient keeps the others' order."""

    def rank(x):
        chance = model.random(str(x)).random() ** (1 / np.size(model.parts[x.name][x.field]) ** 0.5)
        return chance / (4 if x.field in (*INSTANTS, "level") else 1)

    found = [
        Input(name, field, i)
        for name, part in model.parts.items()
        for field, value in part.items()
        for i in np.flatnonzero(value)  # A zero can move only one way.
        if not own or (name, field) in OWN
    ]
    return sorted(found, key=rank)[:3]


@functools.lru_cache(4096)
def slope(model, x):
    """The derivative and its size at each output. It is NaN where the two sides disagree."""
    centre, scale = truth(model), x.scale(model)
    step = 2.0 ** np.round(np.log2(scale * _STEP))
    up, down = ((follow(x.moved(model, h)).ys - centre.ys) / h for h in (step, -step))
    want = (up + down) / 2
    peaks = np.maximum(abs(np.where(up * down > 0, want, 0)).max(axis=0), centre.scales / scale)
    is_sure = abs(up - down) < 4e-4 * np.maximum(abs(want), 1e-2 * peaks)
    sizes = np.maximum(abs(want), 0.1 * peaks)  # The check allows 100 times `rtol` of the peak.
    return np.where(is_sure, want, np.nan)[_ROWS], sizes[_ROWS]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class _Args(Mapping):
    """`values`, with an input wherever `places` has its number.

    They are put in as the rates read them, so that in `args` only `x` has a derivative.
    """

    x: jax.Array
    places: dict
    values: dict

    def __getitem__(self, name):
        def filled(place, value):
            for i, x in enumerate([self.x[0], self.x[1], self.x[2:].mean()]):
                value = jnp.where(place == i, x, value)
            return value

        return jax.tree.map(filled, self.places[name], self.values[name])

    def __contains__(self, name):
        return name in self.values

    def __iter__(self):
        return iter(self.values)

    def __len__(self):
        return len(self.values)


@functools.cache
def _derivative(form, mode):
    def solved(x, places, ts, values):
        solution = systems.solve(form, ts, _Args(x, places, values), throw=False)
        ys = solution.ys[np.array(_ROWS)]
        return ys.sum(axis=1) if form == "copies" else ys, solution

    def one(x, weights, *rest):
        ys, solution = solved(x, *rest)
        return jnp.sum(jnp.where(weights > 0, ys, 0)), solution

    if mode == "forward":
        return jax.jit(jax.jacfwd(solved, has_aux=True))
    gradient = jax.jit(jax.grad(one, has_aux=True))

    def jacobian(x, *rest):
        rows = []
        for weights in np.eye(4 * len(_ROWS)).reshape(-1, len(_ROWS), 4):
            row, solution = gradient(x, weights, *rest)
            outputs(solution)
            rows.append(row)
        return np.reshape(rows, (len(_ROWS), 4, -1)), solution

    return jacobian


def gradient(model, mode, count=3, form="where"):
    """With more than three inputs, the third number is the mean of all but two of them.

    With copies, the inputs belong to one of a hundred that are the same, and the outputs are sums.
    """
    copies = form == "copies"
    inputs = _inputs(model, own=copies)
    if not inputs:
        raise Unsure("the copies have nothing of their own")
    want, sizes = np.stack([slope(model, x) for x in inputs], axis=-1)
    if np.isnan(want).all():
        raise Unsure("no derivative is well conditioned")
    ts, values = model.values(COPIED if copies else EVERYTHING)
    values = systems.in_copies([values] * systems.COPIES) if copies else values

    places, x = jax.tree.map(lambda x: np.full(x.shape, -1), values), np.ones(count)
    for i, one in enumerate(inputs):
        places[one.name][one.field].flat[_COPY if copies else one.index] = i
        x[i if i < 2 else slice(2, None)] = one.of(model)

    found, solution = _derivative(form, mode)(x, places, ts, values)
    outputs(solution)
    got = np.add.reduceat(np.asarray(found), [0, 1, 2], axis=-1)[..., : len(inputs)]
    if np.isnan(got[~np.isnan(want)]).any():
        raise Refused("NaN: the gradient is not a number")
    return Run(
        got, want, sizes, f"output of {_ROWS}, species, input of {', '.join(map(str, inputs))}"
    )
