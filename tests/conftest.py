import gc
import os

# Two test processes would have their BLAS threads spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Otherwise tracing records pytest's deep stack for each operation.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import compiler
import hypothesis
import jax
import matplotlib
import pytest
import seeds
from models import Y, folded
from montecarlo import run

from numpyro_sfs.fit import stages

stages.IS_STRICT = True
# Tracing makes millions of small objects, which the collector would look through again and again.
gc.set_threshold(200_000, 50, 100)
matplotlib.use("Agg")
# Compiling makes the first example slow.
hypothesis.settings.register_profile("seeded", deadline=None, max_examples=20, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="add the long tier to the quick one")


def pytest_collection_modifyitems(config, items):
    for item in items:
        if hypothesis.is_hypothesis_test(item.function):
            hypothesis.seed(seeds.SEED)(item.function)
    if not config.getoption("long"):
        config.hook.pytest_deselected(items=[x for x in items if x.get_closest_marker("long")])
        items[:] = [x for x in items if not x.get_closest_marker("long")]
    gc.freeze()


def pytest_configure(config):
    # In `pyproject.toml`, this would import the package before the settings above, and before any
    # measure of coverage.
    config.addinivalue_line("filterwarnings", "error::numpyro_sfs.SFSWarning")
    compiler.prefer_quick_compiling(config.cache.mkdir("jax"))


@pytest.fixture
def optimised():
    """For a test that computes more than it compiles."""
    with compiler.optimising():
        yield


@pytest.fixture(autouse=True)
def release_programs():
    """Every compiled program maps memory, and Linux allows a process only 65,530 mappings."""
    yield
    if os.path.exists("/proc/self/maps"):
        with open("/proc/self/maps", "rb") as maps:
            if maps.read().count(b"\n") > 35_000:
                jax.clear_caches()


@pytest.fixture(scope="session")
def one_chain():
    """A finished run of `folded`. Tests share it, so they only read it."""
    return run(folded, Y)


@pytest.fixture(scope="session")
def two_chains():
    """The same with two chains."""
    return run(folded, Y, num_chains=2)
