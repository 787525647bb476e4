"""One throwaway cache for the whole session, so that tests share maps and compiled code."""

import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest

from bipedjax.config import Config, SurveyConfig
from bipedjax.runtime.worker import spare_tracing
from bipedjax.xla import COMPILE_QUICKLY

# Most of the tests' time is compilation, and this takes a third off it. To test with XLA's own
# settings, give XLA_FLAGS any value.
QUICK_COMPILER = " ".join(f"--{name}={value}".lower() for name, value in COMPILE_QUICKLY.items())


def pytest_configure(config):
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        # Each takes its own cores, or the runs of both would pin their workers to the first.
        index, count = int(config.workerinput["workerid"][2:]), config.workerinput["workercount"]
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[index::count] or cores)
    # xdist workers and subprocesses inherit the variable, and with it the cache.
    if not hasattr(config, "workerinput"):
        os.environ.setdefault("XLA_FLAGS", QUICK_COMPILER)
        kept = os.environ.get("BIPEDJAX_TEST_CACHE")
        os.environ["BIPEDJAX_CACHE"] = cache = kept or tempfile.mkdtemp(prefix="bipedjax-tests-")
        if not kept:
            config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))
    spare_tracing()
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_compilation_cache_dir", str(Path(os.environ["BIPEDJAX_CACHE"], "xla")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def pytest_collection_modifyitems(items):
    """Files with slow tests go first, so that neither core is left to finish one alone."""
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path not in slow)


@pytest.fixture
def unoptimised():
    """For a test whose programs take far longer to compile than to run."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def small():
    """Pendulums on 6 m of rough ground. Tests that vary only its numbers share one compilation."""
    mapping = SurveyConfig(kernel="rbf", seed=0)
    return Config(terrain="T4", sim="lipm", method="paper", trials=70, mapping=mapping)


@pytest.fixture(scope="session")
def small_run(small, tmp_path_factory):
    from bipedjax import run

    return run(small, tmp_path_factory.mktemp("run"))
