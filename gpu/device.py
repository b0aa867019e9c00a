"""The device under test: the one visible GPU, or else a second CPU device through XLA."""

import importlib.metadata
import platform

import jax

import mprk_jax as mj


def target():
    return jax.devices()[-1]


def host():
    return jax.devices("cpu")[0]


def has_gpu():
    return target().platform != "cpu"


def target_backend():
    return mj.backend("auto" if has_gpu() else "xla")


def mesh():
    """For `ensemble`: the device that `lower` is tracing for."""
    return jax.sharding.Mesh([jax.config.jax_default_device], ("members",))


def lower(function, device, *arguments):
    """`function` traced for arguments that lie on `device`."""
    with jax.default_device(device):
        return jax.jit(function).lower(*jax.device_put(arguments, device))


def assert_on(device, results):
    for leaf in jax.tree.leaves(results):
        assert leaf.devices() == {device}, f"a result lies on {leaf.devices()}, not on {device}"


def describe():
    """A job: whether there is a GPU, and a line about the machine."""
    versions = [f"{x} {importlib.metadata.version(x)}" for x in ("jax", "diffrax", "scipy")]
    words = [target().device_kind, platform.machine(), f"Python {platform.python_version()}"]
    yield has_gpu(), ", ".join(words + versions)
