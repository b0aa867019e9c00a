import json
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mprk_jax as mj
from tests.distributed_worker import CANNOT_ISOLATE
from tests.models import DECAY, ROOT, assert_close

ONE_DEVICE = jax.sharding.Mesh(jax.devices()[:1], ("x",))


def member(k, start=1.0):
    return mj.solve(DECAY, mj.MPRK22(), [start, 0], [0, 1], k, throw=False)


def cheap(row):
    return {"sum": row["a"].sum() * row["b"], "big": row["a"] > 3}


@pytest.mark.parametrize("count", [0, 1, 5, 131])
@pytest.mark.parametrize("mesh", [None, ONE_DEVICE], ids=["two devices", "one device"])
def test_the_results_of_vmap_for_any_count(count, mesh):
    inputs = {"a": np.arange(2.0 * count).reshape(count, 2), "b": np.arange(count)}
    expected = jax.vmap(cheap)(inputs)
    for chunk_size in (None, 2):
        result = mj.ensemble(cheap, inputs, mesh=mesh, chunk_size=chunk_size)
        jax.tree.map(np.testing.assert_array_equal, result, expected)


@pytest.mark.cpu
def test_both_devices_work():
    index = mj.ensemble(lambda x: jax.lax.axis_index("members") + 0 * x, np.arange(6), chunk_size=2)
    np.testing.assert_array_equal(index, [0, 0, 0, 1, 1, 1])


def test_a_failure_stays_its_members():
    k = np.array([1, 2, np.nan, 3, 4, 5, 6])
    batch = mj.ensemble(member, k, chunk_size=3)
    np.testing.assert_array_equal(batch.success, ~np.isnan(k))
    np.testing.assert_allclose(batch["A"][:, -1], np.exp(-k), rtol=1e-4)


def test_gradient_in_inputs_and_in_what_is_closed_over():
    def total(k, start):
        return mj.ensemble(lambda k: member(k, start)["A"][-1], k, chunk_size=2).sum()

    k = np.linspace(1, 2, 5)
    in_k, in_start = jax.jit(jax.grad(total, (0, 1)))(k, 2.0)
    assert_close(in_k, -2 * np.exp(-k), rtol=1e-5)
    assert in_start == pytest.approx(np.exp(-k).sum(), rel=1e-5)


def test_progress(capsys):
    assert_close(mj.ensemble(jnp.sqrt, np.arange(301.0) ** 2, progress=True), np.arange(301))
    assert "301/301" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        ((np.ones(2), np.ones(3)), {}, "same first axis"),
        ([1.0, 2.0], {}, "A list is a pytree"),
        (np.ones(2), {"chunk_size": 0}, "`chunk_size`"),
        (np.ones(2), {"mesh": "cpu"}, "`mesh`"),
    ],
)
def test_bad_input(inputs, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mj.ensemble(jnp.sum, inputs, **options)


@pytest.mark.sweep
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [sys.executable, "-m", "tests.distributed_worker", str(port)]
    workers = [
        subprocess.Popen([*command, rank], cwd=ROOT, env=env, stdout=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    if workers[0].returncode == CANNOT_ISOLATE:
        pytest.skip("keeping the collectives on 127.0.0.1 needs a Linux namespace")
    assert [worker.returncode for worker in workers] == [0, 0]
    for output in outputs:
        report = json.loads(output.splitlines()[-1])
        assert_close(report["values"], np.exp(-np.arange(5)), rtol=1e-3)
        assert report["spans"]
        assert report["hosts"] == ["127.0.0.1"]


def test_a_changed_global_is_seen_and_compiles_nothing():
    settings, compiled = {"rate": 1.0}, []

    def member(x):
        return mj.solve(DECAY, mj.MPE(), [1, 0], [0, 1], x * settings["rate"], dt=1).ys[-1, 0]

    def count(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    xs = np.arange(1.0, 4.0)
    assert_close(mj.ensemble(member, xs), 1 / (1 + xs), rtol=1e-12)
    settings["rate"] = 3.0
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        found = mj.ensemble(member, xs), mj.ensemble(lambda x: member(x), xs)
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    assert_close(found, [1 / (1 + 3 * xs)] * 2, rtol=1e-12)
    assert not compiled
