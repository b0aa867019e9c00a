"""What is computed on the device, each with an answer that owes nothing to the library."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint
from scipy.linalg import expm

import mprk_jax as mj
from gpu import device


@dataclasses.dataclass(frozen=True)
class Check:
    """`solved(inputs, rtol)` should be `exact(inputs)`.

    A check with fixed steps states their `error`. That of the others follows `rtol`.
    """

    inputs: np.ndarray
    solved: Callable
    exact: Callable
    error: float | None = None


def _lsoda(field, y0, ts):
    return odeint(field, y0, ts, rtol=1e-12, atol=1e-20, mxstep=10**5)


def network():
    """Five of Robertson's curves in chunks of two, so that the last chunk overlaps."""
    system, ts = mj.problems.robertson().system, np.array([0, 0.1, 1, 40])

    def solved(ks, rtol):
        def member(k):
            args = k * jnp.array([1, 0, 0]) + jnp.array([0, 3e7, 1e4])
            return mj.solve(system, mj.Auto(), {"A": 1}, ts, args, rtol=rtol, throw=False).ys[1:]

        return mj.ensemble(member, ks, chunk_size=2, mesh=device.mesh())

    def field(y, k):
        first, second, third = k * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
        return third - first, first - second - third, second

    def exact(ks):
        return np.array([_lsoda(lambda y, t, k=k: field(y, k), [1, 0, 0], ts)[1:] for k in ks])

    return Check(np.linspace(0.02, 0.06, 5), solved, exact)


def dense():
    """The dense output of every step of an exchange, over a grid of thetas."""
    system = mj.PDS(lambda t, y, k: jnp.array([[0, k[1] * y[1]], [k[0] * y[0], 0]]))
    steps, dt, thetas = 20, 0.02, np.linspace(0, 1, 11)

    def solved(k, rtol):
        def advance(y, t):
            step = mj.MPRK43I().step(system, t, y, dt, k)
            return step.y, step.dense(jnp.asarray(thetas))

        return jax.lax.scan(advance, jnp.array([0.9, 0.1]), dt * jnp.arange(steps))[1]

    def exact(k):
        rest, ts = k[1] / k.sum(), dt * np.add.outer(np.arange(steps), thetas)
        first = rest + (0.9 - rest) * np.exp(-k.sum() * ts)
        return np.stack([first, 1 - first], axis=-1)

    return Check(np.array([2.0, 1.0]), solved, exact, error=2e-4)


def events():
    """A decay that is topped up whenever it falls to a threshold, which happens three times."""
    system, ts = mj.ODE(lambda t, y, k: -k[0] * y), np.array([0, 1, 2.5])
    refill = mj.Event(lambda t, y, k: y[0] - k[1], lambda t, y, k: y + 1 - k[1], direction=-1)

    def solved(k, rtol):
        options = {"events": [refill], "rtol": rtol, "throw": False}
        solution = mj.solve(system, mj.MPExplicit(), jnp.ones(1), ts, k, **options)
        return jnp.concatenate([solution.ys[1:, 0], solution.events.times[0, :3]])

    def exact(k):
        period = -np.log(k[1]) / k[0]
        return np.r_[np.exp(-k[0] * (ts[1:] % period)), period * np.arange(1, 4)]

    return Check(np.array([1.0, 0.5]), solved, exact)


def ring():
    """A sparse elimination, which a GPU runs level by level, and inputs enough for an adjoint."""
    cells = np.arange(48)
    system = mj.SparsePDS(lambda t, y, speeds: speeds * y, cells, np.roll(cells, -1))
    y0 = 2 + np.sin(cells)

    def solved(speeds, rtol):
        y = jnp.asarray(y0)
        return mj.solve(system, mj.MPRosenbrock(), y, [0, 1], speeds, dt=0.05, throw=False).ys[-1]

    def exact(speeds):
        return expm(np.roll(np.diag(speeds), 1, axis=0) - np.diag(speeds)) @ y0

    return Check(1.5 + np.cos(2.0 * cells), solved, exact, error=1e-6)
