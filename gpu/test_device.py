"""Values and gradients on the device are the CPU's, and both are right.

`python -m pytest gpu/test_device.py -k events` runs one check by itself.
"""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gpu import checks, device, plan

RTOL = {"float64": 1e-8, "float32": 1e-4}
ROUNDING = {"float64": 1e-11, "float32": 1e-4}


def differences(results, expected):
    """Each value is held to its own size, and the gradient to its largest entry."""
    (values, gradient), (right, slopes) = jax.device_get((results, expected))
    assert (values.shape, gradient.shape) == (right.shape, slopes.shape)
    return np.array(
        [abs(values / right - 1).max(), abs(gradient - slopes).max() / abs(slopes).max()]
    )


def central_gradient(function, inputs):
    steps = np.diag(1e-4 * inputs)
    return np.array([function(inputs + h) - function(inputs - h) for h in steps]) / (2e-4 * inputs)


@pytest.fixture(params=plan.PRECISIONS)
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.mark.parametrize("name", plan.CHECKS)
def test_check(name, precision, record_property):
    check = getattr(checks, name)()
    right = check.exact(check.inputs)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, right.shape) / right
    exact = right, central_gradient(lambda x: np.sum(weights * check.exact(x)), check.inputs)

    def program(inputs):
        values, pull = jax.vjp(lambda x: check.solved(x, RTOL[precision]), inputs)
        return values, pull(jnp.asarray(weights))[0]

    inputs = check.inputs.astype(precision)
    with ThreadPoolExecutor() as pool:
        with device.target_backend():
            compiling = pool.submit(device.lower(program, device.target(), inputs).compile)
        # A new function, so that nothing traced for the device is taken from a cache.
        on_host = device.lower(lambda x: program(x), device.host(), inputs).compile()
    on_host = on_host(jax.device_put(inputs, device.host()))
    on_target = compiling.result()(jax.device_put(inputs, device.target()))

    apart, wrong = differences(on_target, on_host), differences(on_target, exact)
    record_property("differences", [*apart.tolist(), *wrong.tolist()])
    device.assert_on(device.target(), on_target)
    device.assert_on(device.host(), on_host)
    assert [x.dtype for x in on_target] == [precision, precision]
    # Rounding can change which adaptive steps are taken, but not fixed ones.
    bound = 30 * RTOL[precision] if check.error is None else ROUNDING[precision]
    assert apart.max() < bound, "the device and the CPU disagree"
    assert wrong.max() < bound + (check.error or 1e-6), "the device is wrong"
