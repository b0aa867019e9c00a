import collections
import gc
import logging
import os

import hypothesis
import jax
import pytest

# Compiling takes nearly all of the time. Set XLA_FLAGS, even to nothing, to test optimised code.
QUICK = (
    "--xla_backend_optimization_level=0 --xla_disable_hlo_passes="
    "while-loop-invariant-code-motion,simplify-while-loops,while-loop-constant-sinking"
)
if jax.__version__.startswith("0.10."):  # Later versions lack these flags.
    QUICK += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", QUICK)
os.environ.setdefault("MPLBACKEND", "Agg")

gc.set_threshold(100_000)  # Tracing makes millions of objects that live on.
jax.config.update("jax_platforms", os.environ.setdefault("JAX_PLATFORMS", "cpu"))
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
hypothesis.settings.register_profile(
    "quick",
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
hypothesis.settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The cases of a test that its `sample` leaves out go to the sweep."""
    seen = collections.Counter()
    for item in items:
        if sample := item.get_closest_marker("sample"):
            if seen[item.function] % sample.kwargs["every"]:
                item.add_marker("sweep")
            seen[item.function] += 1


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and os.environ["JAX_PLATFORMS"] != "cpu":
        pytest.skip("this is about the CPU")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except NotImplementedError as error:
        if "for a GPU" in str(error) and os.environ["JAX_PLATFORMS"] != "cpu":
            pytest.skip(str(error))
        raise


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Compiled programs would otherwise use up the process's memory mappings."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _no_fallback(request, caplog):
    """What a test compiles is native, unless it says that it `falls_back` or chooses XLA."""
    yield
    said = [x for x in caplog.get_records("call") if x.name == "mprk_jax"]
    said = [x for x in said if "` for a GPU" not in x.getMessage()]
    if not request.node.get_closest_marker("falls_back"):
        assert not [x.getMessage() for x in said if x.levelno >= logging.WARNING]
