"""The truth's own reading of the inflows: their values, and where to cut time into pieces."""

import numpy as np
from scipy.special import expit

# In widths from a smooth edge. Between two of these a polynomial of degree 9 is good to 1e-8.
_AFTER = np.array([0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 28, 40])
_AROUND = np.r_[-_AFTER, _AFTER]


def inflow(parts, t):
    return sum((_value(name, t, **part) for name, part in parts.items()), np.zeros_like(t))


def cuts(parts):
    """Times between which every inflow is nearly a polynomial."""
    return np.concatenate([np.ravel(_cuts(name, **part)) for name, part in parts.items()])


def _value(name, t, begin=0, end=0, centre=0, width=1, period=1, knots=(), height=0, **_):
    match name:
        case "pulses":
            return ((t[..., None] > begin) & (t[..., None] < end)) @ np.array(height)
        case "train":
            return height * ((t > begin) & ((t - begin) % period < width))
        case "tent":
            return np.interp(t - centre, [-width, 0, width], [0, height, 0])
        case "ramp":
            return height * np.maximum(t - begin, 0) / width
        case "daylight":
            return height * np.maximum(np.sin(2 * np.pi * (t - begin) / period), 0)
        case "table":
            return np.interp(t, knots, height)
        case "stairs":
            return np.array(height)[np.digitize(t, knots)]
        case "gaussian":
            return height * np.exp(-(((t - centre) / width) ** 2) / 2)
        case "tanh":
            return height * (expit(2 * (t - begin) / width) - expit(2 * (t - end) / width))
        case "sigmoid":
            return height * expit((t - begin) / width) * expit((end - t) / width)
        case "gamma":
            x = np.maximum(t - begin, 0) / width
            return height * x**3 * np.exp(-x) / 6
    return 0


def _cuts(name, begin=0, end=0, centre=0, width=1, period=1, knots=(), time=(), **_):
    match name:
        case "pulses":
            return [begin, end]
        case "train":
            begins = begin + period * np.arange(1 / period)
            return [begins, begins + width]
        case "tent":
            return [centre - width, centre, centre + width]
        case "ramp":
            return begin
        case "daylight":
            return begin + period / 4 * np.arange(-(4 // period) - 1, 4 / period)
        case "table" | "stairs":
            return knots
        case "gaussian":
            return centre + width * _AROUND[abs(_AROUND) < 12]
        case "tanh" | "sigmoid":
            return [begin + width * _AROUND, end + width * _AROUND]
        case "gamma":
            return begin + width * _AFTER
    return time
