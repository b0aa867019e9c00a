"""Seeded models, drawn again until their truth is sure."""

import functools

import numpy as np

from tests.net.models import EVERYTHING, FORCED, LEVELS, SHARP, SMOOTH, SWITCHED, A, B, Model
from tests.net.truth import Unsure, follow, truth


@functools.cache
def draw(seed):
    random = np.random.default_rng(seed)
    structure = (FORCED, SWITCHED, EVERYTHING, EVERYTHING)[seed % 4]
    while True:
        names = _ingredients(random, structure)
        for _ in range(4):  # New values first, so that no ingredient becomes rare.
            try:
                model = _model(random, seed, names)
                truth(model)
                return model
            except Unsure:
                pass


def _ingredients(random, structure):
    optional = [x for x in structure if x not in ("start", "exchange", "supply", "waning")]
    chance = np.array([3.0 if x in (*LEVELS, "donor", "doses") else 1.0 for x in optional])
    count = random.integers(1, 4 if structure is SWITCHED else 7)
    names = set(random.choice(optional, count, replace=False, p=chance / chance.sum()))
    chances = {"start": 0.6, "exchange": 0.15}
    if "donor" in names:
        chances |= {"supply": 0.3, "waning": 0.3}
        chances |= {"restock": 0.3} if "restock" in structure else {}
    names |= {x for x, p in chances.items() if random.random() < p}
    if not names & {"donor", "doses", *SHARP, *SMOOTH}:
        names.add("start")
    return [x for x in EVERYTHING if x in names]


def _model(random, seed, names):
    ts = [0.0, *sorted(_instant(x) for x in random.uniform(0.02, 0.98, 5)), 1.0]
    parts = {"rates": {"absorb": _size(random, 0.5, 30), "clear": _size(random, 0.2, 20)}}
    parts |= {x: _part(random, x) for x in names if x not in LEVELS}
    if "doses" in parts and random.random() < 0.3:
        parts["doses"]["time"] = sorted([parts["doses"]["time"][0], ts[3]])
    if levels := [x for x in names if x in LEVELS]:
        peaks = follow(Model(seed, ts, parts)).peaks
        for name in levels:
            level = _short(peaks[A if name == "overflow" else B] * random.uniform(0.15, 0.85))
            parts[name] = {"level": level}
            if name == "refill":
                parts[name]["amount"] = _short(level * random.uniform(1, 5))
            elif name != "flush":
                parts[name]["rate"] = _size(random, 0.5, 20)
    return Model(seed, ts, parts)


def _short(x):
    return float(f"{x:.3g}")


def _size(random, low, high):
    return _short(np.exp(random.uniform(np.log(low), np.log(high))))


def _instant(x):
    """On a grid on which float32 adds and subtracts exactly, so that it solves the same model."""
    return round(float(x) * 2**22) / 2**22


def _part(random, name):
    def size(low=0.1, high=10):
        return _size(random, low, high)

    def when():
        return _instant(random.uniform(0.02, 0.85))

    def narrow():
        return _instant(size(1e-6, 1e-1))

    width, begin = narrow(), when()
    height = _short(size() / width)
    match name:
        case "start":
            return {x: size() if x == "a" or random.random() < 0.5 else 0.0 for x in "abc"}
        case "exchange":
            return {"rate": size(1e2, 1e5)}
        case "pulses":
            begins, widths = sorted(when() for _ in range(3)), [narrow() for _ in range(3)]
            ends = [x + w for x, w in zip(begins, widths, strict=True)]
            return {"begin": begins, "end": ends, "height": [_short(size() / w) for w in widths]}
        case "train":
            period = _instant(max(size(0.03, 0.4), 2 * width))
            return {"begin": begin, "period": period, "width": width, "height": height}
        case "tent" | "gaussian":
            return {"centre": begin, "width": width, "height": height}
        case "ramp":
            return {"begin": begin, "width": 1.0, "height": size(1, 100)}
        case "daylight":
            return {"begin": begin, "period": _instant(size(0.08, 0.8)), "height": size(1, 30)}
        case "table" | "stairs":
            return _table(random, name, [x for x in (begin, when()) for _ in range(4)], width)
        case "tanh" | "sigmoid":
            edge = _instant(max(1e-6, width * size(0.02, 1)))
            return {"begin": begin, "end": begin + width, "width": edge, "height": height}
        case "gamma":
            return {"begin": begin, "width": width, "height": height}
        case "donor":
            amount = size()
            flux = _short(amount * size(1.1, 20))
            return {"amount": 0.0 if random.random() < 0.1 else amount, "flux": flux}
        case "supply":
            return {"flux": size(0.05, 3)}
        case "waning":
            return {"rate": size(0.2, 5)}
        case "doses":
            first = 0.0 if random.random() < 0.3 else begin
            return {"time": sorted([first, when()]), "amount": [size(), size()]}
        case "restock":
            return {"time": begin, "amount": size()}
        case "timer":
            return {"time": begin}
    raise KeyError(name)


def _table(random, name, begins, width):
    """Two bursts of four knots each, with nothing before, between or after them."""
    knots = np.sort(np.array(begins) + width * np.tile(np.arange(4), 2))
    if np.diff(knots).min() < width / 2:
        raise Unsure("two knots nearly meet")
    inner = 2 if name == "table" else 3
    first, second = ([_size(random, 0.1 / width, 3 / width) for _ in range(inner)] for _ in "12")
    if knots[4] != max(begins):
        raise Unsure("the bursts overlap")
    between = [0.0, 0.0] if name == "table" else [0.0]
    return {"knots": knots.tolist(), "height": [0.0, *first, *between, *second, 0.0]}
