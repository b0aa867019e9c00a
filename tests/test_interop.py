import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optimistix
import pytest
import scipy.integrate

import mprk_jax as mj
from mprk_jax.interop import DiffraxSolver
from tests.models import DECAY, assert_close, each, every_scheme

TERM = diffrax.ODETerm(DECAY.vector_field)
Y0 = np.array([1.0, 0.0])


@pytest.mark.sweep
def test_an_event_and_its_derivative():
    def stop_time(k):
        event = diffrax.Event(lambda t, y, args, **_: y[0] - 0.6, optimistix.Newton(1e-10, 1e-10))
        controller = diffrax.PIDController(rtol=1e-8, atol=1e-10)
        solver = DiffraxSolver(mj.MPRK43I())
        return diffrax.diffeqsolve(
            TERM, solver, 0.0, 2.0, None, Y0, k, stepsize_controller=controller, event=event
        ).ts[0]

    assert_close(jax.jit(jax.value_and_grad(stop_time))(1.0), [0.510826, -0.510826], atol=1e-6)


@every_scheme
@pytest.mark.sample(every=9)
def test_saveat_reads_our_dense_output(scheme):
    theta = np.linspace(0, 1, 9)
    saved = diffrax.diffeqsolve(
        TERM, DiffraxSolver(scheme), 0, 2, 2, Y0, 5.0, saveat=diffrax.SaveAt(ts=2 * theta),
        adjoint=diffrax.ForwardMode(),
    )  # fmt: skip
    assert_close(saved.ys, scheme.step(DECAY, 0, Y0, 2, 5.0).dense(theta), atol=1e-13)


@each(
    term={
        "function": diffrax.ODETerm(lambda t, y, k: -y),
        "scaled": diffrax.ODETerm(eqx.Partial(lambda s, *x: 2 * s.vector_field(*x), DECAY)),
        "sum": diffrax.MultiTerm(TERM, diffrax.ODETerm(lambda t, y, k: -y)),
    }
)
def test_a_term_that_is_not_a_systems_own_is_refused(term):
    with pytest.raises(TypeError, match=r"system\.vector_field"):
        diffrax.diffeqsolve(term, DiffraxSolver(mj.MPE()), 0, 1, 0.1, Y0, 1.0)


def test_the_direct_adjoint_works_and_backsolve_is_refused():
    def end(k, adjoint):
        solver = DiffraxSolver(mj.MPE())
        return diffrax.diffeqsolve(TERM, solver, 0, 1, 1, Y0, k, adjoint=adjoint, max_steps=2).ys[
            0, 0
        ]

    assert jax.grad(end)(1.0, diffrax.DirectAdjoint()) == pytest.approx(-0.25)
    with pytest.raises(TypeError, match="BacksolveAdjoint"):
        jax.grad(end)(1.0, diffrax.BacksolveAdjoint())


def test_vector_field_in_scipy():
    result = scipy.integrate.solve_ivp(DECAY.vector_field, (0, 1), Y0, args=(1.0,), rtol=1e-8)
    assert result.y[0, -1] == pytest.approx(np.exp(-1), rel=1e-5)


@pytest.mark.sweep
def test_solve_inside_numpyro():
    ts = np.linspace(0, 2, 10)

    def model():
        k = numpyro.sample("k", numpyro.distributions.LogNormal())
        level = mj.solve(DECAY, mj.MPRK22(), Y0, ts, k, dt=0.05, throw=False)["A"]
        numpyro.sample("y", numpyro.distributions.Normal(level, 0.01), obs=jnp.exp(-0.8 * ts))

    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=100, num_samples=100, progress_bar=False
    )
    sampler.run(jax.random.key(0))
    draws = sampler.get_samples()["k"]
    assert draws.mean() == pytest.approx(0.8, abs=0.01)
    assert 0.003 < draws.std() < 0.02
