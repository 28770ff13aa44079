"""Memory per device of a fit in 3D: python benchmarks/spreading.py CELLS DEVICES [DEVICES ...]

It compiles the fit's largest program, and counts its arguments, results and working memory.
"""

import sys

import jax
import numpy as np
from phantoms import lattice, noisy

import inverse
from inverse.fitting.setup import set_up
from inverse.physics.model import _evaluate

cells, *counts = map(int, sys.argv[1:])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", max(counts))

points = lattice((cells + 1,) * 3)
experiment = inverse.Experiment(points, noisy(0.01 * points**2, 0.001))
print(
    "| devices | bytes per cell and device: arguments, results, working | in all |\n|---|---|---|"
)
for count in counts:
    problem = set_up([experiment], inverse.Description.of(nu=0.45, devices=count))
    forward = problem.forward
    given = forward.placement.put((forward, problem.start, forward.at_rest()))
    memory = jax.jit(_evaluate).lower(*given, np.array(1e-3)).compile().memory_analysis()
    sizes = memory.argument_size_in_bytes, memory.output_size_in_bytes, memory.temp_size_in_bytes
    parts = [round(size / cells**3) for size in sizes]
    print(f"| {count} | {', '.join(map(str, parts))} | {sum(parts)} |", flush=True)
