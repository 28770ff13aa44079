import gc
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(100_000)  # tracing makes many objects, and few of them are garbage


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party files, for tests marked `shared`."""
    return Path(__file__).parents[2] / "shared"
