"""Profile likelihood: the least loss with one parameter held, and where that crosses a level."""

import dataclasses
import warnings
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from mprk_jax.core.types import Axes
from mprk_jax.fitting import plots
from mprk_jax.fitting.descent import begin
from mprk_jax.fitting.objective import AbstractObjective
from mprk_jax.fitting.running import finish, in_parallel
from mprk_jax.fitting.space import names_of

MAX_POINTS = 60
MAX_LOG_DISTANCE = 25.0
"""A profile that is still low at this many factors of e from the estimate is taken to stay so."""

STRIDE = 0.35
"""The aim of each step outwards, as a share of the way to the end of the interval."""


@dataclasses.dataclass(frozen=True)
class Profile:
    """The least loss at each of some values of one parameter.

    Attributes:
        name: the parameter.
        values: those tried, in rising order.
        losses: the least loss at each.
        limit: the loss at the ends of the interval.
        interval: the confidence interval. An end that the data do not set is the bound.
        positive: whether the parameter was fitted by its logarithm.
    """

    name: str
    values: Float[np.ndarray, " points"]
    losses: Float[np.ndarray, " points"]
    limit: float
    interval: tuple[float, float]
    positive: bool

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the profile, and the level that sets the interval. Returns the axes."""
        return plots.profile(self.name, self.values, self.losses, self.limit, self.positive, ax)


class Optimum(NamedTuple):
    objective: AbstractObjective
    values: Float[np.ndarray, " parameters"]
    stderr: Float[np.ndarray, " parameters"]
    loss: float
    max_steps: int


class _Visit(NamedTuple):
    distance: float
    height: float
    """The root of the rise over that at the end of the interval: near linear in `distance`."""
    loss: float
    values: Float[np.ndarray, " parameters"]


def profiles(optimum: Optimum, indices: list[int], level: float) -> list[Profile]:
    if not 0 < level < 1:
        raise ValueError(f"`level` must be between 0 and 1, such as 0.95, but is {level!r}.")
    space = optimum.objective.space
    rise = float(optimum.objective.threshold(optimum.loss, level))
    sides = [(index, sign) for index in indices for sign in (-1, 1)]
    walks = dict(in_parallel(lambda side: _walk(optimum, *side, rise), sides))
    found = []
    for place, index in enumerate(indices):
        (low, left), (high, right) = walks[2 * place], walks[2 * place + 1]
        values, losses = np.array(sorted({(v.values[index], v.loss) for v in left + right})).T
        name, limit = names_of(space.start)[index], optimum.loss + rise
        if losses.min() < optimum.loss - 0.01 * rise:
            warnings.warn(
                f"The loss is lower, {losses.min():.6g}, at {name} = {values[losses.argmin()]:.6g} "
                "than at the estimate, so its interval does not hold. Fit again from there.",
                stacklevel=3,
            )
        if np.isnan([low, high]).any():
            warnings.warn(
                f"An end of the interval of {name} is NaN: the model fails before it is reached.",
                stacklevel=3,
            )
        found.append(Profile(name, values, losses, limit, (low, high), bool(space.positive[index])))
    return found


def _walk(optimum: Optimum, index: int, sign: int, rise: float) -> tuple[float, list[_Visit]]:
    """Step away from the estimate until the loss has risen by `rise`, and close in on that."""
    space, centre = optimum.objective.space, optimum.values[index]
    positive = bool(space.positive[index])
    bound = float((space.upper if sign > 0 else space.lower)[index])
    inside, outside = _Visit(0, 0, optimum.loss, optimum.values), None
    visits = [inside]
    if rise == 0 or rise == np.inf or bound == centre:
        return float(centre if rise == 0 else bound), visits
    size = 1.0 if positive else abs(centre) or 1.0
    with np.errstate(divide="ignore"):
        room = abs(np.log(bound / centre) if positive else bound - centre)
    error = optimum.stderr[index] / (centre if positive else 1)
    step = 2 * STRIDE * error if 0 < error < np.inf else size / 2
    step = min(step, 0.5) if positive else step
    horizon = min(room, MAX_LOG_DISTANCE if positive else max(size, step) * 1e8)

    def value_at(distance: float) -> float:
        moved = centre * np.exp(sign * distance) if positive else centre + sign * distance
        return bound if distance >= room else float(moved)

    for _ in range(MAX_POINTS):
        distance = min(inside.distance + step, horizon)
        if outside is not None:
            share = (1 - inside.height) / (outside.height - inside.height)
            gap = outside.distance - inside.distance
            if min(1 - inside.height, outside.height - 1) < 1e-3:
                return value_at(inside.distance + share * gap), visits
            if gap < 1e-3 * outside.distance:
                # A jump may be another valley, entered by a long step: try a short one.
                again = _visit(optimum, index, value_at(outside.distance), inside.values, rise)
                if again.height < 1:
                    inside, outside = again._replace(distance=outside.distance), None
                    continue
                return value_at(outside.distance) if again.loss < np.inf else np.nan, visits
            distance = inside.distance + gap * (np.clip(share, 0.1, 0.9) if share > 0 else 0.5)
        visit = _visit(optimum, index, value_at(distance), inside.values, rise)
        visit = visit._replace(distance=distance)
        visits += [visit] if visit.loss < np.inf else []
        if visit.height >= 1:
            outside = visit
        elif distance >= horizon:
            return bound, visits
        else:
            step *= np.clip(STRIDE / max(visit.height - inside.height, 1e-9), 0.5, 3)
            inside = visit
    return np.nan, visits


def _visit(optimum: Optimum, index: int, value: float, start: np.ndarray, rise: float) -> _Visit:
    """Fit the other parameters from `start`. Equal bounds hold one, and compile nothing new."""
    space = optimum.objective.space
    here = np.arange(len(start)) == index
    lower, upper, start = (np.where(here, value, x) for x in (space.lower, space.upper, start))
    held = eqx.tree_at(lambda o: (o.space.lower, o.space.upper), optimum.objective, (lower, upper))
    best = finish(held, None, begin(held, None, start, optimum.max_steps)).best
    loss, point = float(best.loss), np.asarray(best.point)
    values = space.values_in_numpy(point)
    return _Visit(0, np.sqrt(max(loss - optimum.loss, 0) / rise), loss, values)
