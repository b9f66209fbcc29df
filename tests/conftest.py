import gc
import os

# Two test processes, as in CI, would have their BLAS threads spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Otherwise tracing records pytest's deep stack for each operation.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax
import matplotlib
import pytest
from hypothesis import settings

from numpyro_sfs.fit import stages

stages.IS_STRICT = True
# Tracing makes millions of small objects, which the collector would look through again and again.
gc.set_threshold(200_000, 50, 100)
matplotlib.use("Agg")
# Examples are seeded, and compiling makes the first one slow.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def configure(name, value):
    # Through the environment, the processes that tests start share it.
    os.environ[name.upper()] = str(value)
    jax.config.update(name, value)


@pytest.fixture(scope="session", autouse=True)
def quick_compiling(tmp_path_factory):
    """Compiling is most of the time that tests take, and NumPyro does it again for every chain."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    configure("jax_compilation_cache_dir", str(folder / "jax-cache"))
    configure("jax_persistent_cache_min_compile_time_secs", 0)
    configure("jax_disable_most_optimizations", True)


@pytest.fixture
def optimised():
    """For a test that computes more than it compiles."""
    configure("jax_disable_most_optimizations", False)
    yield
    configure("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True)
def release_programs():
    """Every compiled program maps memory, and Linux allows a process only 65,530 mappings."""
    yield
    if os.path.exists("/proc/self/maps"):
        with open("/proc/self/maps") as maps:
            if sum(1 for _ in maps) > 35_000:
                jax.clear_caches()
