import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """Most solves compile for far longer than they run, and unoptimised code takes half as long."""
    optimised = request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not optimised)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
