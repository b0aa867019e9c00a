"""A model's solution in closed form, piece by piece, with NumPy and SciPy alone.

Between two switches the equations are linear, and on a short piece the inflow is a polynomial in
s, which runs from -1 to 1. With the powers of s as more variables, a piece is one `expm`.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from tests.net.inflows import cuts, inflow
from tests.net.models import LEVELS, A, B, C, D

NUDGE = 1e-3
_AMPLIFICATION = 30  # The most by which a sure model magnifies a nudge.
_MOST_CROSSINGS = 40
_POWERS = np.arange(10)
_ONE, _SIZE = 4, 4 + len(_POWERS)  # The place of s**0 among the variables, and their number.
_NODES = np.cos(np.pi * (_POWERS + 0.5) / len(_POWERS))
_FIT = np.linalg.inv(_NODES[:, None] ** _POWERS)
# Where a piece is searched for crossings: closely at first, for what is stiff.
_SAMPLES = np.r_[0, 2.0 ** np.arange(-16, -4), np.arange(1, 17) / 16]


class Unsure(Exception):
    """The model slides along a threshold, grazes one, or is otherwise no fair question."""


class Truth(NamedTuple):
    ys: np.ndarray
    peaks: np.ndarray
    crossings: list[str]

    @property
    def scales(self):
        """Each species' peak. One that is always empty takes the largest."""
        return np.where(self.peaks > 1e-12 * self.peaks.max(), self.peaks, self.peaks.max())

    @property
    def sizes(self):
        """What an error in each output is a fraction of."""
        return np.maximum(abs(self.ys), 1e-3 * self.scales)


@functools.lru_cache(4096)
def truth(model):
    """The solution, if slightly other levels and starts give nearly the same."""
    found = follow(model)
    if not 1e-3 < found.peaks.max() < 1e3:
        raise Unsure("nothing happens, or too much")
    if model.parts.keys() & {*LEVELS, "donor"}:
        for by in (-NUDGE, NUDGE):
            near = follow(model.nudged(by))
            if sorted(near.crossings) != sorted(found.crossings):
                raise Unsure("a level is grazed")
            if np.any(abs(near.ys - found.ys) > _AMPLIFICATION * NUDGE * found.sizes):
                raise Unsure("an output lies on an event, or is ill conditioned")
    return found


def follow(model):
    times = np.unique(np.r_[model.ts, cuts(model.parts), np.linspace(0, 1, 9)].clip(0, 1))
    lengths = np.diff(times)
    nodes = times[:-1, None] + lengths[:, None] * (_NODES + 1) / 2
    polynomials = inflow(model.parts, nodes) @ _FIT.T
    state = _State(model.parts)
    state.arrive(0.0)
    ys = [state.z[:4].copy()]
    for end, length, polynomial in zip(times[1:], lengths, polynomials, strict=True):
        state.cross(length, polynomial)
        state.arrive(end)
        ys.append(state.z[:4].copy())
    return Truth(np.array(ys)[np.searchsorted(times, model.ts)], state.peaks, state.crossings)


def _row(*entries):
    row = np.zeros(_SIZE)
    for place, value in entries:
        row[place] += value
    return row


class _State:
    """The variables `z`, and `above`: the side of each level, and whether the donor has any."""

    def __init__(self, parts):
        self.parts, self.crossings, self.peaks = parts, [], np.zeros(4)
        self.z = _row(*enumerate(self.get("start", x) for x in "abc"))
        self.z[D], self.z[_ONE] = self.get("donor", "amount"), 1
        self.levels = {
            x: _row((A if x == "overflow" else B, 1), (_ONE, -parts[x]["level"]))
            for x in LEVELS
            if x in parts
        }
        self.above = {x: row @ self.z > 0 for x, row in self.levels.items()}
        self.into_donor = _row((_ONE, self.get("supply", "flux")), (C, self.get("waning", "rate")))
        self.out_of_donor = _row((_ONE, self.get("donor", "flux")))
        if "donor" in parts:
            self.above["donor"] = self.z[D] > 0 or self.into_donor @ self.z > parts["donor"]["flux"]
        self.equations = functools.cache(self._equations)

    def get(self, name, field):
        return self.parts[name][field] if name in self.parts else 0.0

    def _equations(self, *sides):
        """The matrix of the slopes, and for each switch a row that is positive until it flips."""
        get, above, levels = self.get, dict(sides), self.levels
        fluxes = [
            (A, B, _row((A, get("rates", "absorb") + get("exchange", "rate")))),
            (B, A, _row((B, get("exchange", "rate")))),
            (B, C, _row((B, get("rates", "clear")))),
            (C, D, _row((C, get("waning", "rate")))),
            (D, A, self.out_of_donor if above.get("donor", True) else self.into_donor),
        ]
        if above.get("threshold"):
            fluxes.append((B, C, _row((B, get("threshold", "rate")))))
        if above.get("overflow"):
            fluxes.append((A, C, get("overflow", "rate") * levels["overflow"]))
        slopes = np.zeros((_SIZE, _SIZE))
        slopes[D, _ONE] = get("supply", "flux")
        for donor, receiver, flux in fluxes:
            slopes[donor] -= flux
            slopes[receiver] += flux
        margins = [row if above[x] else -row for x, row in levels.items()]
        if "donor" in above:
            margins.append(_row((D, 1)) if above["donor"] else self.out_of_donor - self.into_donor)
        return slopes, np.reshape(margins, (-1, _SIZE))

    def cross(self, length, polynomial):
        """Go through one piece, and through the switches in it."""
        self.z[_ONE:], left = (-1.0) ** _POWERS, 1.0
        while True:
            slopes, margins = self.equations(*self.above.items())
            matrix = length * slopes
            matrix[A, _ONE:] += length * polynomial
            matrix[_ONE:, _ONE:] += np.diag(2.0 * _POWERS[1:], -1)
            matrix *= left
            samples = _sample(matrix, self.z)
            fraction, which = _first_root(matrix, samples, margins)
            self.z = expm(fraction * matrix) @ self.z
            seen = samples[fraction >= _SAMPLES, :4].max(axis=0)
            self.peaks = np.max([self.peaks, seen, self.z[:4]], axis=0)
            if which is None:
                return
            left *= 1 - fraction
            self.flip(list(self.above)[which])

    def flip(self, name):
        self.above[name] = not self.above[name]
        self.crossings.append(name)
        if len(self.crossings) > _MOST_CROSSINGS:
            raise Unsure("it slides along a level, or events pile up")
        if name == "donor":
            self.z[D] = 0
        elif name == "refill" and not self.above[name]:
            self.jump((A, self.get("refill", "amount")))
        elif name == "flush" and self.above[name]:
            self.jump((B, -self.z[B] / 2), (C, self.z[B] / 2))

    def jump(self, *changes):
        """Change the state at once. That flips each level which it carries a species across."""
        change = _row(*changes)
        self.z += change
        if change[D] and "donor" in self.above:
            self.above["donor"] = True
        for name, row in self.levels.items():
            if row @ change and (row @ self.z > 0) != self.above[name]:
                self.flip(name)

    def arrive(self, t):
        for name, species in (("doses", A), ("restock", D)):
            if given := np.dot(np.equal(self.get(name, "time"), t), self.get(name, "amount")):
                self.jump((species, given))
        if "timer" in self.parts and t == self.get("timer", "time"):
            self.jump((A, -self.z[A] / 2), (C, self.z[A] / 2))


def expm(matrix):
    """Taylor's series, scaled and squared. SciPy's uses threads, which stall on busy cores."""
    squarings = max(0, int(np.frexp(abs(matrix).sum(axis=0).max())[1]) + 4)
    small = matrix / 2**squarings
    change = term = small  # Kept apart from the identity, so that squaring loses no digits.
    for order in range(2, 9):
        term = term @ small / order
        change = change + term
    for _ in range(squarings):
        change = 2 * change + change @ change
    return np.eye(len(matrix)) + change


def _sample(matrix, z):
    step, samples = expm(matrix * _SAMPLES[1]), [z]
    for _ in range(12):
        samples.append(step @ z)
        step = step @ step
    for _ in range(16):
        samples.append(z := step @ z)
    return np.array(samples)


def _first_root(matrix, samples, margins):
    """The fraction of the piece at which a margin first runs out, and which one that is."""
    negative = samples[1:] @ margins.T < -1e-10 * (abs(samples[1:]) @ abs(margins.T))
    if not negative.any():
        return 1.0, None
    before = negative.any(axis=1).argmax()
    low, high = _SAMPLES[before : before + 2]

    def root(which):
        def margin(x):
            return margins[which] @ expm(x * matrix) @ samples[0]

        if margin(high) >= 0:  # The root is on the sample, to within rounding.
            return high
        return brentq(margin, low, high, xtol=1e-15) if margin(low) > 0 else low

    return min((root(x), x) for x in np.flatnonzero(negative[before]))
