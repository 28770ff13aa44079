import gc
import os
from pathlib import Path

import jax
import pytest
import scipy.linalg  # noqa: F401, for its BLAS
from threadpoolctl import threadpool_limits

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Compiling is most of the tests' time. With these it takes half as long, and workers use the cores.
FLAGS = [
    "--xla_backend_optimization_level=1",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
    # These passes are half of the time that Newton's nested loops take to compile.
    "--xla_disable_hlo_passes=simplify-while-loops,small-while-loop-hoisting,"
    "while-loop-invariant-code-motion,while-loop-trip-count-annotator",
    *["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11)),
]
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
threadpool_limits(1)  # beside other workers, spinning threads make a test ten times as slow
gc.set_threshold(100_000)  # tracing makes many objects, and few of them are garbage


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
