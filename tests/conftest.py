import os
import sys
from collections import Counter
from pathlib import Path

import jax
import jaxlib.version
import pytest

import gee2jax as gj
from gee2jax.backend import cache
from gee2jax.backend.compilation import _OPTION_VERSIONS

# Four devices test sharding without sockets.
jax.config.update("jax_num_cpu_devices", 4)
os.environ["MPLBACKEND"] = "Agg"

# The test data are small, so optimization and parallel code generation cost more than they save.
XLA_FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if jaxlib.version.__version_info__[:3] <= _OPTION_VERSIONS["xla_cpu_use_fusion_emitters"][1]:
    XLA_FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(XLA_FLAGS))  # an empty value keeps users' options


def pytest_configure(config):
    config.addinivalue_line("markers", "sampled(step): all but every step-th case are `slow`")


@pytest.hookimpl(tryfirst=True)  # before -m deselects
def pytest_collection_modifyitems(items):
    case_counts = Counter()
    for item in items:
        if marker := item.get_closest_marker("sampled"):
            if case_counts[item.function] % marker.args[0]:
                item.add_marker("slow")
            case_counts[item.function] += 1


@pytest.fixture(scope="session", autouse=True)
def shared_executables(tmp_path_factory, worker_id):
    """Compiling takes most of the time, so the workers of one run share what they compile.

    A run's executables exceed `cache.MAX_CACHE_BYTES`, so this directory is exempt from eviction.
    """
    base_directory = tmp_path_factory.getbasetemp()
    directory = gj.enable_cache(
        (base_directory if worker_id == "master" else base_directory.parent) / "programs"
    )
    os.environ["GEE2JAX_CACHE"] = str(directory)  # for the processes that tests start
    evict_entries = cache._evict_entries
    cache._evict_entries = lambda path: None if path == directory else evict_entries(path)


@pytest.fixture(scope="session")
def reference():
    """The directory of other packages' results, and of the data that we may not redistribute."""
    directory = os.environ.get("GEE2JAX_REFERENCE")
    if not directory:
        pytest.skip("GEE2JAX_REFERENCE is not set")
    return Path(directory)


@pytest.fixture
def trial():
    return gj.simulate.parzen_trial(30, (20, 40), seed=1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
