"""Compiling a fit's programs, which is most of what a small fit waits for."""

from functools import partial
from typing import Any

import jax

# XLA's older code generator for the CPU compiles these programs a quarter sooner.
jit: Any = partial(jax.jit, compiler_options={"xla_cpu_use_fusion_emitters": False})


def build(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """In any thread: each has its own setting of the precision."""
    with jax.enable_x64(True):
        return lowered.compile()
