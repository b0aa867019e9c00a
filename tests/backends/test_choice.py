"""Which back end runs a call."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import mprk_jax as mj
from mprk_jax.backends.choice import chosen_backend
from mprk_jax.backends.native import dispatcher, rules, runtime
from mprk_jax.fitting.running import in_parallel
from tests.backends.running import in_new_process, is_native, needs_native, seal
from tests.models import DECAY, ROOT, each

pytestmark = [needs_native, pytest.mark.cpu]
STIFF = mj.MPRosenbrock()


@pytest.fixture(autouse=True)
def _by_default():
    with mj.backend("auto"):
        yield


def end(k, system=DECAY, **options):
    y0 = np.array([1, 0], k.dtype)
    return mj.solve(system, STIFF, y0, [0, 1], k, throw=False, **options).ys[-1, 0]


def text(function, *inputs):
    return jax.jit(function).lower(*inputs).as_text()


DENSE = mj.PDS(lambda t, y, k: jnp.array([[0, 0], [1, 0]]) * k * y[0])
REFILL = mj.Event(lambda t, y, k: y[0] - 0.5, lambda t, y, k: y + 0.25)


@each(
    function={
        "step": lambda k: mj.MPRK43I().step(DECAY, 0, [1, 0], 1, k).y[0],
        "dense": lambda k: mj.MPRK4().step(DENSE, 0, [1, 0], 1, k).dense(0.5)[0],
        "solve": end,
        "rest": lambda k: mj.steady_state(DECAY, [1, 0], k, throw=False).y[1],
        "events": lambda k: end(k, events=REFILL),
        "doses": lambda k: end(k, doses=([0.5], [[1, 0]])),
        "float32": lambda k: end(k.astype("f4")),
        "adjoint": lambda k: end(k * jnp.ones(40), mj.ODE(lambda t, y, k: -k.mean() * y)),
    }
)
@pytest.mark.sample(every=3)
def test_every_call_and_its_derivatives_leave_xla_no_loop(function):
    for transformed in (function, jax.grad(function)):
        program = text(jax.vmap(transformed), np.ones(3))
        assert "mprk_jax_native" in program
        assert "stablehlo.while" not in program


def test_the_choice_is_part_of_the_cache_key_and_reaches_rules_and_threads():
    jitted, one = jax.jit(end), np.ones(())
    assert is_native(jitted, one)
    with mj.backend("xla"):
        assert not is_native(jitted, one)
        assert dict(in_parallel(lambda _: chosen_backend(), [0])) == {0: "xla"}

    def chooses(k):
        with mj.backend("xla"):
            return end(k)

    assert not is_native(jax.grad(jax.jit(chooses)), one)
    with pytest.raises(ValueError, match="'auto', 'native' or 'xla', got 'llvm'"):
        mj.backend("llvm")


def printing(t, y, k):
    jax.debug.print("{}", t)
    return k * y[:1]


def calling(t, y, k):
    return jax.pure_callback(lambda k: k, k, k) * y[:1]


def transforming(t, y, k):
    return jnp.fft.rfft(k * y[:1]).real


@pytest.mark.falls_back
@pytest.mark.parametrize(
    ("rates", "name"), [(printing, "debug_"), (calling, "pure_callback"), (transforming, "`")]
)
def test_what_has_no_rule_goes_to_xla_with_one_warning(rates, name, caplog):
    def step(k):
        return mj.MPE().step(mj.SparsePDS(rates, [0], [1]), 0, [1, 0], 1, k).dense(1.0)[0]

    assert jax.jit(step)(np.ones(())) == pytest.approx(0.5)
    (record,) = caplog.records
    assert name in record.getMessage()
    with mj.backend("native"), pytest.raises(NotImplementedError, match=name):
        jax.jit(step)(np.ones(()))


@pytest.mark.falls_back
def test_a_parameter_that_a_rule_does_not_list_is_refused(monkeypatch, caplog):
    known = rules.RULES["exp"]
    older = rules.Rule(known.function, known.kinds, known.used, frozenset(), known.reading)
    monkeypatch.setitem(rules.RULES, "exp", older)
    assert not is_native(seal(jnp.exp), 1.0)
    assert "`exp` with the parameter `accuracy`" in caplog.text
    assert not is_native(seal(jnp.negative), jnp.ones(2, "float16"))
    assert "float16" in caplog.text


def test_exports_go_to_xla_without_a_word():
    exported = jax.export.export(jax.jit(end))(np.ones(()))
    assert "mprk_jax_native" not in exported.mlir_module()
    assert exported.call(np.ones(())) == pytest.approx(np.exp(-1), rel=1e-3)
    with mj.backend("native"), pytest.raises(NotImplementedError, match=r"jax\.export"):
        jax.export.export(jax.jit(end))(np.ones(()))


@each(
    function={
        "solve": jax.vmap(end),
        "events": jax.vmap(lambda k: end(k, DENSE, events=REFILL)),
        "gradient": jax.grad(lambda ks: jax.vmap(end)(ks).sum()),
    }
)
@pytest.mark.sample(every=3)
def test_an_export_takes_a_batch_of_any_size(function):
    kind = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members"), float)
    exported, ks = jax.export.export(jax.jit(function))(kind), np.array([0.5, 1, 2])
    np.testing.assert_allclose(exported.call(ks), function(ks), rtol=1e-9)


def test_a_later_interface_has_to_pass_a_trial(monkeypatch):
    def start(*version):
        monkeypatch.setattr(dispatcher, "connect", lambda _: version)
        jax.jit(lambda: runtime.start())()

    start(0, 1000)
    with pytest.raises(RuntimeError, match="another major version"):
        start(1, 0)
    monkeypatch.setattr(runtime, "TARGET", "absent")
    with pytest.raises(RuntimeError, match=r"version 0\.1001: .*absent"):
        start(0, 1001)


@pytest.mark.sweep
@each(before={"no client yet": "", "with a client": "jax.devices()"})
def test_an_interface_that_jaxlib_refuses_gets_xla_and_one_warning(before):
    code = f"""
import logging, sys
from mprk_jax.backends import choice
from mprk_jax.backends.native import dispatcher
choice.logger.addHandler(logging.StreamHandler(sys.stdout))
text = dispatcher._text("cpu").replace("ptr null, i32 0, i32 3", "ptr null, i32 99, i32 0")
dispatcher._text = lambda _: text
{before}
assert not choice.prefers_native()
def step(k):
    return mj.MPE().step(mj.ReactionNetwork("A -> B"), 0, [1, 0], 1, [k]).y[0]
assert step(1.0) == jax.jit(step)(1.0) == 0.5
try:
    with mj.backend("native"):
        step(1.0)
except RuntimeError as error:
    print(error)
"""
    warning, error = in_new_process(code, MPRK_BACKEND="auto").splitlines()
    assert warning.startswith("XLA compiles everything") and warning.endswith(error)
    assert "99" in error and "MPRK_BACKEND=xla" in error


def test_automatic_sharding_goes_to_xla_and_shard_map_stays_native():
    mesh, split = jax.sharding.Mesh(jax.devices(), ("members",)), PartitionSpec("members")
    ks = jax.device_put(np.arange(1.0, 7), NamedSharding(mesh, split))
    assert not is_native(jax.vmap(end), ks)
    slopes = jax.shard_map(jax.vmap(jax.grad(end)), mesh=mesh, in_specs=split, out_specs=split)
    assert is_native(slopes, ks)
    np.testing.assert_allclose(jax.jit(slopes)(ks), -np.exp(-ks), rtol=1e-2)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("before", "name", "says"),
    [
        ("", "", "True 0.5"),
        ("", "xla", "False 0.5"),
        ("sys.modules['llvmlite'] = None", "", "False 0.5"),
        ("import platform; platform.machine = lambda: 'arm64'", "", "False 0.5"),
        ("import platform; platform.machine = lambda: 'arm64'", "native", "True 0.5"),
        ("sys.modules['llvmlite'] = None", "native", "needs llvmlite"),
        ("", "fast", "MPRK_BACKEND must be"),
    ],
)
def test_the_default_follows_the_environment(before, name, says):
    code = f"""
import sys, jax, mprk_jax as mj
{before}
step = jax.jit(lambda k: mj.MPE().step(mj.ReactionNetwork("A -> B"), 0, [1, 0], 1, [k]).y[0])
print("mprk_jax_native" in step.lower(1.0).as_text(), step(1.0))
"""
    env = os.environ | {"MPRK_BACKEND": name}
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, env=env, capture_output=True, text=True
    )
    assert says in (run.stderr if run.returncode else run.stdout)
