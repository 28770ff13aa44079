"""Compiling a fit's programs, which is most of what a small fit waits for."""

from functools import partial
from typing import Any

import jax

# Up to JAX 0.10, XLA has a second code generator, which compiles these programs a quarter sooner.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
jit: Any = partial(jax.jit, compiler_options=_OPTIONS)


def build(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """In any thread: each has its own setting of the precision."""
    with jax.enable_x64(True):
        return lowered.compile()
