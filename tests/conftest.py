from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party files, for tests marked `shared`."""
    return Path(__file__).parents[2] / "shared"


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """Most tests compile for far longer than they run, and unoptimised code takes half as long."""
    optimised = any(map(request.node.get_closest_marker, ("optimised", "shared")))
    jax.config.update("jax_disable_most_optimizations", not optimised)
