"""Memory: python benchmarks/capacity.py CELLS solves the 3D ball problem once, on one device.

With DEVICES after it, it compiles value and gradient for that many CPU devices and for one, and
prints the working memory per device and the communication inside the iteration.
"""

import re
import resource
import sys
import time
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np

import jaxmac as jm

cells, devices = int(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 1
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", devices)

grid = jm.Grid.uniform((cells,) * 3)
x, y, z = np.meshgrid(*(np.asarray(c) - 0.5 for c in grid.centres), indexing="ij", sparse=True)
E = np.where(x**2 + y**2 + z**2 < 1 / 16, 10.0, 1.0)


def loss(E: jax.Array) -> jax.Array:
    force = (lambda x, y, z: 0.5 - y, lambda x, y, z: x - 0.5, 0.0)
    solution = jm.solve(grid, jm.Material.from_young(E, 0.3), jm.Clamped(), force)
    return sum(jnp.sum(u**2) for u in solution.displacement)


if devices == 1:
    program = jax.jit(loss).lower(E).compile()
    print(f"working memory {program.memory_analysis().temp_size_in_bytes / E.size:.0f} B per cell")
    start = time.perf_counter()
    program(E).block_until_ready()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"{time.perf_counter() - start:.0f} s, peak {peak / 1e9:.1f} GB")
else:
    for field in (E, jm.shard(E)):
        program = jax.jit(jax.value_and_grad(loss)).lower(field).compile()
        print(f"{program.memory_analysis().temp_size_in_bytes / E.size:.0f} B per cell and device")
    pattern = r"= \(?(\w+\[[\d,]*\]).* (all-\w+|collective-permute)\(.*transpose.*while/body/while"
    for (shape, kind), count in Counter(re.findall(pattern, program.as_text())).most_common():
        print(count, kind, shape)
