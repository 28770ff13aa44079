"""What every contender solves, and how it is timed.

The unit square or cube is clamped, and has a centred ball of radius 1/4 that is ten times as
stiff. λ is `ratio` times μ everywhere, and the force (1/2 − y, x − 1/2) turns about the centre.
A contender is a script: it takes NDIM CELLS RATIO [TASK] and prints one line of JSON.
"""

import json
import resource
import statistics
import sys
import time
from collections.abc import Callable

import numpy as np

NDIM, CELLS, RATIO = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])
TASK = sys.argv[4] if len(sys.argv) > 4 else "solve"
RTOL = 1e-8
PROBE = (0.5, 0.125, 0.5)[:NDIM]  # u_x here shows that all solved the same problem
REPEAT_FOR_SECONDS = 6


def shear_modulus(centres: np.ndarray) -> np.ndarray:
    """`centres` has one row per axis."""
    return np.where(((centres - 0.5) ** 2).sum(axis=0) < 1 / 16, 10.0, 1.0)


def cell_moduli() -> np.ndarray:
    return shear_modulus((np.indices((CELLS,) * NDIM) + 0.5) / CELLS)


def measure(prepare: Callable[[], Callable], describe: Callable[..., dict]) -> None:
    """`prepare` does what does not depend on μ, and returns the function that does the rest."""
    start = time.perf_counter()
    solve = prepare()
    result = solve()
    first, warm = time.perf_counter() - start, []
    description = describe(result)
    del result
    while len(warm) < 9 and sum(warm) < REPEAT_FOR_SECONDS:
        start = time.perf_counter()
        solve()
        warm.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(json.dumps({"first": first, "warm": statistics.median(warm), "GB": peak} | description))
