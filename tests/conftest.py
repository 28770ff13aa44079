import gc
import os
from pathlib import Path

import jax
import pytest
import scipy.linalg  # noqa: F401, for its BLAS
from threadpoolctl import threadpool_limits

from inverse.cache import make_room

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Forward tests compile sooner with these. A fit gives its programs the options that users get.
FLAGS = [
    "--xla_cpu_parallel_codegen_split_count=1",  # the workers use the cores
    *["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11)),
]
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
threadpool_limits(1)  # beside other workers, spinning threads make a test ten times as slow
gc.set_threshold(100_000)  # tracing makes many objects, and few of them are garbage


@pytest.fixture(autouse=True, scope="session")
def programs(pytestconfig):
    """Workers and later runs share what was compiled."""
    if cache := getattr(pytestconfig, "cache", None):
        jax.config.update("jax_compilation_cache_dir", str(cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture(autouse=True)
def room_for_programs():
    make_room()


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """Most solves compile for far longer than they run, and unoptimised code takes half as long."""
    marked = request.node.get_closest_marker
    quick = not marked("optimised") if request.path.parent.name == "forward" else marked("brief")
    jax.config.update("jax_disable_most_optimizations", bool(quick))
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party files, for tests marked `shared`."""
    return Path(__file__).parents[2] / "shared"
