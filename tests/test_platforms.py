"""What is lowered for a GPU, and what must not hang on a CPU."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import mprk_jax as mj
from tests.models import DECAY, ROOT, both_kinds

pytestmark = pytest.mark.cpu


def lowered(function, *arguments, platform="cuda"):
    with mj.backend("xla" if platform == "cpu" else "auto"):
        return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


@both_kinds
@pytest.mark.sample(every=2)
def test_a_batch_of_gradients_lowers_for_cuda_with_no_call_to_the_host(scheme):
    def text(throw):
        def end(k):
            return mj.solve(DECAY, scheme, [1, 0], [0, 1], k, dt=0.1, throw=throw).ys[-1, 0]

        return lowered(jax.vmap(jax.grad(end)), np.ones(4), platform="cpu" if throw else "cuda")

    assert "stablehlo.while" in text(False)
    assert "custom_call" not in text(False)
    assert "callback" in text(True)


def test_no_loop_launches_one_operation_at_a_time_on_a_gpu():
    """A list of operations is a table of indices with one row for each turn of its loop."""
    p = mj.problems.diffusion(5000)

    def turns(platform):
        text = lowered(
            lambda y: mj.MPRosenbrock().step(p.system, 0, y, 1, p.args).y, p.y0, platform=platform
        )
        tables = re.findall(r"constant dense<[^>]*> : tensor<(\d+)x(\d+)xu?i32>", text)
        return max(int(rows) for rows, columns in tables if int(columns) > 1)

    assert turns("cpu") > 5000 > 50 * turns("cuda")


def test_no_loop_goes_through_the_members_on_a_gpu():
    def end(k):
        refill = mj.Event(lambda t, y, k: y[0] - 0.5, lambda t, y, k: y + 0.25)
        options = {"events": refill, "dense": True, "max_steps": 50, "throw": False}
        return mj.solve(DECAY, mj.MPExplicit(), [1, 0], [0, 1], k, **options).evaluate(0.9)

    def counts_to_members(platform):
        text = lowered(jax.vmap(end), np.ones(777), platform=platform)
        return bool(re.search(r"constant dense<777> .*\n.*compare +LT", text))

    assert counts_to_members("cpu") and not counts_to_members("cuda")


def test_products_in_float32_ask_for_full_precision():
    system = mj.ODE(lambda t, y, matrix: matrix @ y)
    text = lowered(
        lambda y: (
            mj.solve(system, mj.MPE(), y, [0, 1], -np.eye(9, dtype=y.dtype), dt=1, throw=False).ys
        ),
        np.ones(9, np.float32),
    )
    products = re.findall(r"dot_general.*", text)
    assert products
    assert all("HIGHEST" in product for product in products)


@pytest.mark.sweep
def test_a_large_batch_of_lapack_calls_does_not_deadlock():
    code = """
import jax, numpy as np, mprk_jax as mj
system = mj.PDS(lambda t, y, k: k * y)
def member(y):
    return mj.MPRK4().step(system, 0, y, 1, np.ones((5, 5))).dense(np.linspace(0, 1, 9))
run = jax.jit(jax.vmap(member))
for _ in range(10):
    assert np.allclose(run(np.ones((2000, 5))), 1)
"""
    env = os.environ | {"JAX_ENABLE_X64": "1"}
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=env, check=True, timeout=200)
