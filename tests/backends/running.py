"""Any function as a sealed call, on a chosen back end and processor."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import mprk_jax as mj
from mprk_jax.backends.choice import is_native_by_default
from mprk_jax.backends.native import machine, runtime
from mprk_jax.derivatives.calls import differentiable
from tests.models import ROOT

needs_native = pytest.mark.skipif(not is_native_by_default(), reason="no native back end here")

SSE2 = frozenset(["64bit", "cmov", "cx8", "fxsr", "mmx", "sse", "sse2"])
AVX2 = SSE2 | {"sse3", "ssse3", "sse4.1", "sse4.2", "popcnt", "avx", "avx2", "fma", "bmi", "bmi2"}
AVX512 = AVX2 | {"evex512", "f16c", "avx512f", "avx512dq", "avx512vl", "avx512bw", "avx512cd"}
PROCESSORS = {
    2: machine.Processor("x86-64", SSE2),
    4: machine.Processor("haswell", AVX2),
    8: machine.Processor("skylake-avx512", AVX512),
}


def in_new_process(code, **variables):
    env = os.environ | {"JAX_ENABLE_X64": "1", "MPRK_BACKEND": "native"} | variables
    command = [sys.executable, "-c", f"import jax, numpy as np, mprk_jax as mj\n{code}"]
    run = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=200)
    assert run.returncode == 0, run.stderr
    return run.stdout


def use_width(monkeypatch, width):
    if not PROCESSORS[width].features - {"evex512"} <= machine.host().features:
        pytest.skip(f"this processor has no vectors of {width} doubles")
    monkeypatch.setattr(machine, "host", lambda: PROCESSORS[width])


def seal(function):
    return lambda *inputs: differentiable(lambda inputs: function(*inputs), inputs)


def is_native(function, *inputs):
    return runtime.TARGET in jax.jit(lambda *xs: function(*xs)).lower(*inputs).as_text()


def natively(function, *inputs):
    """It raises unless every sealed call in `function` is native."""
    with mj.backend("native"):
        return jax.jit(lambda *xs: function(*xs))(*inputs)


def assert_same(found, expected, rtol=0.0, atol=0.0):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if a.dtype.kind == "f":
            np.testing.assert_allclose(a, b, rtol=rtol, atol=atol)
        else:
            np.testing.assert_array_equal(a, b)
