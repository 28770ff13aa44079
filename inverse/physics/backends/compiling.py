"""Compiling a fit's programs, which is most of what a small fit waits for."""

from functools import partial
from typing import Any

import jax

# Up to JAX 0.10, XLA has a second code generator, which compiles these programs a quarter sooner.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_UNOPTIMISED = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
jit: Any = partial(jax.jit, compiler_options=_OPTIONS)
# For programs that hardly run: they compile six times as soon, and run a third as fast.
quick_jit: Any = partial(jax.jit, compiler_options=_OPTIONS | _UNOPTIMISED)


def build(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """In any thread: each has its own setting of the precision."""
    with jax.enable_x64(True):
        return lowered.compile()
