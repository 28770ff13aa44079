"""How long `jaxmac fit` takes from start to report, beside NGSolve, as a Markdown table.

    python benchmarks/commands.py DATA_FOLDER [window | rose | volume ...] [--peers PYTHON]

Run nothing else meanwhile.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import jax
import numpy as np
from fits import BALL, DISC, NOISE, field_errors, lesion_errors, pressed
from peers import HELP, contend
from phantoms import displacement, lattice, noisy
from tables import Row

import inverse
import jaxmac as jm

VOLUME = """
material = { nu = 0.45 }
[[experiment]]
data = "data.npz"
[experiment.boundary]
"z-" = { ux = 0, uy = 0, uz = 0 }
"z+" = { uz = -0.01 }
""" + "".join(f'"{side}" = "free"\n' for side in ("x-", "x+", "y-", "y+"))


def command(scratch: Path, *words: object) -> tuple[inverse.Result, float, float]:
    """Its result, its seconds and its peak in GB, with the cache in `scratch`."""
    words = sys.executable, "-m", "inverse.cli", "fit", *words, "--out", scratch / "out"
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(scratch / "cache")}
    started = time.perf_counter()
    process = subprocess.Popen([*map(str, words), "--quiet", "--overwrite"], env=environment)
    *_, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - started
    return inverse.load(scratch / "out"), seconds, usage.ru_maxrss * 1024 / 1e9


def gradient() -> float:
    return contend(arguments.peers, "ngsolve", 2, 256, 1.5, "gradient")["warm"]


def window(scratch: Path) -> Iterator[Row]:
    for side in (61, 64):
        points = lattice((side, side), 0.2, 0.8)
        exact, _ = displacement((60, 60), DISC, 0.495, "strain", pressed(2), points)
        table = np.c_[points, noisy(exact, 0.001)]
        np.savetxt(scratch / f"{side}.csv", table, delimiter=",", header="x,y,ux,uy", comments="")
    runs = {
        "61² points around a lesion, empty cache": (61, 0.495),
        "the same, full cache": (61, 0.495),
        "then with another ν": (61, 0.49),
        "then with 64² points": (64, 0.495),
    }
    units, seconds = [gradient()], {}
    for label, (side, nu) in runs.items():
        seconds[label] = command(scratch, scratch / f"{side}.csv", "--plane", "strain", "--nu", nu)[
            1
        ]
    unit = median([*units, gradient()])
    for label, taken in seconds.items():
        yield label, f"{taken:.1f} s: {taken / unit:.1f} gradients of {unit:.2f} s"


def rose(scratch: Path) -> Iterator[Row]:
    unit, (result, seconds, peak) = gradient(), command(scratch, arguments.data / "rose/case.toml")
    cost = f"{seconds:.0f} s: {seconds / unit:.0f} gradients of {unit:.2f} s; {peak:.1f} GB"
    yield "`rose`, 256², empty cache", f"{cost}; {field_errors(result, arguments.data / 'rose')}"


def volume(scratch: Path) -> Iterator[Row]:
    """Finite elements as fine as this would take too long, so a finer grid makes the data."""
    points, sides = lattice((65, 65, 65)), {"z-": jm.Clamped(), "z+": jm.Displacement(z=-0.01)}
    with jax.enable_x64(True):
        grid = jm.Grid.uniform((111, 111, 111))
        material = jm.Material.from_young(BALL(*map(np.asarray, grid.cell_points())), 0.45)
        exact = np.asarray(jm.solve(grid, material, sides).displacement_at(points))
    np.savez(scratch / "data.npz", points=points, displacement=noisy(exact, NOISE))
    (scratch / "case.toml").write_text(VOLUME)
    unit = contend(arguments.peers, "ngsolve", 3, 64, 1.5)["warm"]
    result, seconds, peak = command(scratch, scratch / "case.toml")
    cost = f"{seconds:.0f} s: {seconds / unit:.0f} solves of {unit:.0f} s; {peak:.1f} GB"
    yield "a sphere on 64³ cells, empty cache", f"{cost}; {lesion_errors(result, BALL)}"


if __name__ == "__main__":
    cases = {case.__name__: case for case in (window, rose, volume)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--peers", help=HELP)
    parser.add_argument("cases", nargs="*", help=", ".join(cases))
    arguments = parser.parse_intermixed_args()
    print("| case | measured |\n|---|---|")
    for name in arguments.cases or cases:
        with tempfile.TemporaryDirectory() as folder:
            for row in cases[name](Path(folder)):
                print("|", " | ".join(row), "|", flush=True)
