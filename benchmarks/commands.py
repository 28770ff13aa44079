"""How long `jaxmac fit` takes from start to report, beside NGSolve, as a Markdown table.

    python benchmarks/commands.py DATA_FOLDER [window | rose | volume | large ...] [--peers PYTHON]

Each figure is the median of `--rounds`, which take turns with NGSolve. Run nothing else meanwhile.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median

import jax
import numpy as np
from fits import BALL, DISC, NOISE, field_errors, lesion_errors, pressed
from peers import HELP, contend
from phantoms import displacement, lattice, noisy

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


Run = tuple[str, float, float, float, str]  # a label, seconds, NGSolve's, peak GB, and the errors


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


def window(scratch: Path) -> Iterator[Run]:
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
    unit = gradient()
    for label, (side, nu) in runs.items():
        _, seconds, peak = command(scratch, scratch / f"{side}.csv", "--plane=strain", "--nu", nu)
        yield label, seconds, unit, peak, ""


def rose(scratch: Path) -> Iterator[Run]:
    unit, (result, seconds, peak) = gradient(), command(scratch, arguments.data / "rose/case.toml")
    errors = field_errors(result, arguments.data / "rose")
    yield "`rose`, 256², empty cache", seconds, unit, peak, errors


def write_volume(folder: Path, cells: int) -> None:
    """Finite elements as fine as this would take too long, so a finer grid makes the data."""
    points, sides = lattice((cells + 1,) * 3), {"z-": jm.Clamped(), "z+": jm.Displacement(z=-0.01)}
    with jax.enable_x64(True):
        grid = jm.Grid.uniform((cells + 47,) * 3)
        material = jm.Material.from_young(BALL(*map(np.asarray, grid.cell_points())), 0.45)
        exact = np.asarray(jm.solve(grid, material, sides).displacement_at(points))
    np.savez(folder / "data.npz", points=points, displacement=noisy(exact, NOISE))
    (folder / "case.toml").write_text(VOLUME)


def volume(scratch: Path, cells: int = 64) -> Iterator[Run]:
    # In a process of its own, or the command's peak memory would start from this one's.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(write_volume, scratch, cells).result()
    unit = contend(arguments.peers, "ngsolve", 3, 64, 1.5)["warm"]
    result, seconds, peak = command(scratch, scratch / "case.toml")
    yield f"a sphere, {cells}³, empty cache", seconds, unit, peak, lesion_errors(result, BALL)


def one_round(case: Callable[[Path], Iterator[Run]]) -> list[Run]:
    with tempfile.TemporaryDirectory() as folder:
        return list(case(Path(folder)))


if __name__ == "__main__":
    cases = {"window": window, "rose": rose, "volume": volume, "large": partial(volume, cells=128)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--peers", help=HELP)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("cases", nargs="*", help=", ".join(cases))
    arguments = parser.parse_intermixed_args()
    print("| case | time | NGSolve's | ratio | peak memory | errors |\n" + "|---" * 6 + "|")
    for name in arguments.cases or cases:
        for runs in zip(*(one_round(cases[name]) for _ in range(arguments.rounds))):
            (label, *_), seconds, units, peaks, (errors, *_) = zip(*runs)
            times = f"{median(seconds):.1f} s | {median(units):.2f} s"
            costs = f"{median(np.divide(seconds, units)):.1f} | {max(peaks):.1f} GB"
            print(f"| {label} | {times} | {costs} | {errors} |", flush=True)
