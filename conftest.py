"""Settings and fixtures for the tests and the docstring examples."""

import atexit
import gc
import importlib
import os
import sys
import tempfile
from pathlib import Path

import jax
import matplotlib
import pandas as pd
import pytest
from hypothesis import settings

from jaxnsts._stored import PUBLIC, STORED

# Compilation is most of the tests' time, and is far quicker with XLA's older code generator and no
# optimisation. Set XLA_FLAGS to nothing to test the code that users get.
# XLA aborts on a flag that it does not know, and newer releases lack the older generator.
_older = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level=0{_older}")
# On some CPUs XLA logs false errors as it loads its own cache, and notebooks must be silent.
os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
# Workers, notebooks and other child processes share what they compile.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxnsts-tests-")
    atexit.register(_cache.cleanup)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
# Traced programs are many small objects that stay, and sweeping them took a tenth of the time.
gc.set_threshold(100_000, 20, 100)
matplotlib.use("agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


def pytest_configure():
    """doctest skips a class that names another module as its own, unless ``__test__`` lists it."""
    for package in map(importlib.import_module, PUBLIC):
        for name in package.__all__:
            getattr(package, name)
    for name, (item, home) in STORED.items():
        vars(sys.modules[home]).setdefault("__test__", {})[name] = item


@pytest.fixture
def x64():
    """Run the test in float64."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def inner():
    """Mix dtypes as ``@pipeline`` lets inner functions do, for a test that calls them directly."""
    with jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture(scope="session")
def reference():
    """``reference("nile")`` reads a reference data set, or skips the test without them."""

    def read(name):
        folder = os.environ.get("JAXNSTS_REFERENCE_DATA")
        if not folder:
            pytest.skip("set JAXNSTS_REFERENCE_DATA to the folder of reference data sets")
        return pd.read_csv(Path(folder) / f"{name}.csv")

    return read


@pytest.fixture(autouse=True)
def bound_compiled_code():
    """Each compiled kernel maps memory, and a process that passes Linux's limit on maps crashes."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
