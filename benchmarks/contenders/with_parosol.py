"""The problem of with_tibia.py, at the same nominal tolerance."""

import json
import sys
import tempfile
import time

import numpy as np
import parosol_py

data = np.load(sys.argv[1])
solid, voxel = data["solid"], float(np.ravel(data["voxel_size"])[0])
with tempfile.TemporaryDirectory() as folder:
    start = time.perf_counter()
    result = parosol_py.solve(
        material=8748.0 * solid,
        spacing=(voxel,) * 3,
        array_order="xyz",
        poisson_ratio=0.3,
        tolerance=1e-4,
        work_dir=folder,
    )
    first = time.perf_counter() - start
stiffness = abs(result.diagnostics["mechanics"]["generalized_stiffness"]["value"])
print(json.dumps({"first": first, "stiffness": stiffness}))
