"""A model as the library gets it: in each spelling, as each kind of system, and in copies."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mprk_jax as mj
from tests.net.models import OWN, A, B, C, D

COPIES = 100


def _summed(term, part):
    terms = term(**part)
    return terms.sum() if terms.ndim else terms


def _in_fori_loop(term, part):
    rows = jax.tree.map(jnp.atleast_1d, part)

    def add(i, total):
        return total + term(**{k: x[i] for k, x in rows.items()})

    return jax.lax.fori_loop(0, len(next(iter(rows.values()))), add, 0.0)


def _in_scan(term, part):
    rows = jax.tree.map(jnp.atleast_1d, part)
    return jax.lax.scan(lambda total, row: (total + term(**row), None), 0.0, rows)[0]


def _unrolled(term, part):
    rows = zip(*(x if x.ndim else [x] for x in part.values()), strict=True)
    return sum(term(**dict(zip(part, row, strict=True))) for row in rows)


class Spelling(NamedTuple):
    """`above(x, level, value)` is `value` or 0, and `total` adds up a term over a part's rows."""

    above: Callable = lambda x, level, value: jnp.where(x > level, value, 0)
    positive: Callable = lambda x: jnp.where(x > 0, x, 0)
    total: Callable = _summed


SPELLINGS = {
    "where": Spelling(),
    "maximum": Spelling(
        lambda x, level, value: value * jnp.maximum(jnp.sign(x - level), 0),
        lambda x: jnp.maximum(x, 0),
    ),
    "clip": Spelling(
        lambda x, level, value: value * jnp.clip(jnp.ceil(x - level), 0, 1),
        lambda x: jnp.clip(x, 0, None),
    ),
    "fori_loop": Spelling(total=_in_fori_loop),
    "scan": Spelling(positive=lambda x: (x + abs(x)) / 2, total=_in_scan),
    "cond": Spelling(
        lambda x, level, value: jax.lax.cond(x > level, lambda: value, lambda: 0 * value),
        lambda x: jax.lax.cond(x > 0, lambda: x, lambda: 0 * x),
        _unrolled,
    ),
}


def _inflow(spelling, t, p):
    above, positive, total = spelling

    def gamma(begin, width, height):
        x = positive(t - begin) / width
        return height * x**3 * jnp.exp(-x) / 6

    def tanh(begin, end, width, height):
        return height * (jnp.tanh((t - begin) / width) - jnp.tanh((t - end) / width)) / 2

    def sigmoid(begin, end, width, height):
        return height * jax.nn.sigmoid((t - begin) / width) * jax.nn.sigmoid((end - t) / width)

    def train(begin, period, width, height):
        return above(t, begin, above(width, (t - begin) % period, height))

    def daylight(begin, period, height):
        return height * positive(jnp.sin(2 * np.pi * (t - begin) / period))

    def gaussian(centre, width, height):
        return height * jnp.exp(-(((t - centre) / width) ** 2) / 2)

    terms = {
        "pulses": lambda begin, end, height: above(t, begin, above(end, t, height)),
        "tent": lambda centre, width, height: height * positive(1 - abs(t - centre) / width),
        "ramp": lambda begin, width, height: height * positive((t - begin) / width),
        **{x.__name__: x for x in (train, daylight, gaussian, tanh, sigmoid, gamma)},
    }
    found = [total(term, p[name]) for name, term in terms.items() if name in p]
    if "table" in p:
        found.append(jnp.interp(t, p["table"]["knots"], p["table"]["height"]))
    if "stairs" in p:
        found.append(p["stairs"]["height"][jnp.searchsorted(p["stairs"]["knots"], t)])
    return sum(found)


# From, and to. None is the outside.
_ROUTES = [(A, B), (B, A), (B, C), (A, C), (D, A), (C, D), (None, A), (None, D)]


def _rates(spelling, t, y, p):
    """What moves along each of the routes."""
    above, positive, total = spelling
    a, b, c, d = y

    def part(name, term):
        return total(term, p[name]) if name in p else jnp.zeros_like(a)

    return [
        (p["rates"]["absorb"] + p["exchange"]["rate"]) * a,
        p["exchange"]["rate"] * b,
        p["rates"]["clear"] * b + part("threshold", lambda level, rate: above(b, level, rate * b)),
        part("overflow", lambda level, rate: rate * positive(a - level)),
        part("donor", lambda amount, flux: above(d, 0, flux)),
        part("waning", lambda rate: rate * c),
        _inflow(spelling, t, p),
        p["supply"]["flux"] if "supply" in p else jnp.zeros_like(a),
    ]


def _slopes(spelling, t, y, p):
    slopes = dict.fromkeys((A, B, C, D, None), 0)
    for (donor, receiver), rate in zip(_ROUTES, _rates(spelling, t, y, p), strict=True):
        slopes[donor], slopes[receiver] = slopes[donor] - rate, slopes[receiver] + rate
    return jnp.stack([slopes[x] for x in (A, B, C, D)])


def _axes(p):
    return {name: {k: 0 if (name, k) in OWN else None for k in part} for name, part in p.items()}


def in_copies(values):
    """The arrays of one system that holds all these models, which differ only in `OWN`."""
    return {
        name: {
            k: np.array([x[name][k] for x in values]) if (name, k) in OWN else shared
            for k, shared in part.items()
        }
        for name, part in values[0].items()
    }


@functools.cache
def system(form):
    """A form is a spelling of an `ODE`, another kind of system, or "copies"."""
    spelling = SPELLINGS.get(form, SPELLINGS["where"])
    slopes, rates = functools.partial(_slopes, spelling), functools.partial(_rates, spelling)
    if form == "copies":
        return mj.ODE(lambda t, y, p: jax.vmap(slopes, (None, 0, _axes(p)))(t, y, dict(p)))
    if form == "SparsePDS":

        def source(t, y, p):
            into_a, into_d = rates(t, y, p)[6:]
            return jnp.array([into_a, 0, 0, into_d])

        routes = np.transpose(_ROUTES[:6])
        return mj.SparsePDS(lambda t, y, p: jnp.stack(rates(t, y, p)[:6]), *routes, source=source)
    if form == "ReactionNetwork":
        lines = [" -> ".join("0" if x is None else "ABCD"[x] for x in ends) for ends in _ROUTES]
        return mj.ReactionNetwork(
            lines, species=list("ABCD"), rates=lambda t, y, p: jnp.stack(rates(t, y, p))
        )
    return mj.ODE(slopes)


def _halve(species):
    return lambda t, y, p: y.at[species].multiply(0.5).at[C].add(y[species] / 2)


EVENTS = {
    "refill": mj.Event(
        lambda t, y, p: y[B] - p["refill"]["level"],
        lambda t, y, p: y.at[A].add(p["refill"]["amount"]),
        direction=-1,
    ),
    "flush": mj.Event(lambda t, y, p: y[B] - p["flush"]["level"], _halve(B), direction=1),
    "timer": mj.Event(lambda t, y, p: t - p["timer"]["time"], _halve(A), direction=1),
}


def start(p):
    a, b, c = (p["start"][x] for x in "abc")
    return jnp.stack([a, b, c, p["donor"]["amount"] if "donor" in p else 0 * a], axis=-1)


def doses(p):
    amounts = jnp.zeros((3, 4), p["doses"]["amount"].dtype)
    amounts = amounts.at[:2, A].set(p["doses"]["amount"]).at[2, D].set(p["restock"]["amount"])
    return jnp.append(p["doses"]["time"], p["restock"]["time"]), amounts


def solve(form, ts, p, **options):
    if "doses" in p:
        options["doses"] = doses(p)
    if events := [event for name, event in EVENTS.items() if name in p]:
        options["events"] = events
    return mj.solve(system(form), mj.Auto(), start(p), ts, p, **options)
