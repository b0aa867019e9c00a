"""The batches that are timed, and who solves them."""

import dataclasses
from collections.abc import Callable

import diffrax
import jax
import numpy as np
from scipy.integrate import odeint

import mprk_jax as mj
from benchmarks import cases, peers
from benchmarks.derivatives import slope_of


@dataclasses.dataclass(frozen=True)
class Race:
    """Each solver is a function of `(args, tol, pi)`, and `exact` is one of several `args`.

    `pi` picks diffrax's controller. Of `theirs`, the small run takes only the first.
    """

    case: cases.Case
    error: float
    ours: dict[str, Callable]
    theirs: dict[str, Callable]
    exact: Callable


def _race(case, error, scheme, rivals):
    def theirs(kind, to_outputs):
        def member(args, tol, pi):
            return peers.diffrax_member(case, kind(), pi=pi, to_outputs=to_outputs)(args, tol)

        return kind.__name__ + ", to outputs" * to_outputs, member

    ours = {type(scheme).__name__: lambda args, tol, pi: peers.our_member(case, scheme)(args, tol)}
    return Race(case, error, ours, dict(theirs(*x) for x in rivals), lambda x: _lsoda(case, x))


def _lsoda(case, args):
    """SciPy's curves for all of `args`, as one banded system."""
    p, size = case.problem, len(case.problem.y0)
    field = jax.jit(jax.vmap(p.system.vector_field, (None, 0, 0)))
    ys, report = odeint(
        lambda y, t: np.ravel(field(t, y.reshape(-1, size), args)), np.tile(p.y0, len(args)),
        case.ts, ml=size - 1, mu=size - 1, rtol=1e-11, atol=1e-18, mxstep=10**5, full_output=True,
    )  # fmt: skip
    assert "success" in report["message"], report["message"]
    return ys.reshape(len(case.ts), len(args), size).swapaxes(0, 1)


STIFF = (diffrax.Kvaerno5, True), (diffrax.Kvaerno3, True), (diffrax.Kvaerno3, False)


def robertson(members):
    return _race(cases.robertson(members), 1e-4, mj.Auto(), STIFF)


def seir(members):
    return _race(cases.seir(members), 1e-5, mj.Auto(), [(diffrax.Tsit5, False)])


def pollu(members):
    """Only the end states, as in the cells of an air model."""
    p = mj.problems.pollu()
    rivals = (diffrax.Kvaerno3, False), (diffrax.Kvaerno5, False)
    return _race(cases.varied(p, np.array(p.t_span), members), 1e-3, mj.MPRosenbrock(), rivals)


def gradients(members):
    """Of each Robertson curve's first species, summed over the outputs, in the first constant.

    diffrax differentiates in forward mode, which suits one input best.
    """
    curves = _race(cases.robertson(members), 5e-3, mj.MPRosenbrock(), STIFF)

    def slopes(solvers, reverse):
        def of(member):
            return lambda args, tol, pi: slope_of(lambda *x: member(*x, pi), reverse)(args, tol)

        return {name: of(member) for name, member in solvers.items()}

    def exact(args):
        step = args * [1e-4, 0, 0]
        up, down = np.split(curves.exact(np.r_[args + step, args - step])[:, 1:, 0].sum(1), 2)
        return (up - down) / (2 * step[:, 0])

    ours, theirs = slopes(curves.ours, True), slopes(curves.theirs, False)
    return dataclasses.replace(curves, ours=ours, theirs=theirs, exact=exact)
