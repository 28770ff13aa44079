"""The first solve of the CT volume of bone.py, compilation included. It takes the data's path."""

import json
import sys
import time

import jax
import numpy as np

import jaxmac as jm

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)

data = np.load(sys.argv[1])
solid, voxel = data["solid"], float(np.ravel(data["voxel_size"])[0])
start = time.perf_counter()
grid = jm.Grid.uniform(solid.shape, np.multiply(solid.shape, voxel))
plates = {"z-": jm.Clamped(), "z+": jm.Displacement(0.0, 0.0, 1.0)}
solution = jm.solve(grid, jm.Material.from_young(8748.0, 0.3), plates, solid=solid, rtol=1e-4)
stiffness = float(solution.reaction("z+")[2])
print(json.dumps({"first": time.perf_counter() - start, "stiffness": stiffness}))
