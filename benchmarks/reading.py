"""Processor time and peak memory of `inverse.read` on tables of growing size.

    python benchmarks/reading.py [POINTS ...]

Each read runs in a process of its own, so that its peak memory is its own (Linux).
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

READ = r"""
import re, sys, time
from inverse import read

def peak():
    return int(re.search(r"VmHWM:\s*(\d+)", open("/proc/self/status").read())[1]) * 1024

before, start = peak(), time.process_time()
count = len(read(sys.argv[1]).points)
print(count, time.process_time() - start, peak() - before)
"""
BLOCK = 100_000


def write(folder: Path, count: int) -> dict[str, Path]:
    """The same scattered field as a clean CSV, as a spreadsheet saves it, and as NPZ."""
    points = 100 * np.random.default_rng(0).random((count, 2))
    displacement = 0.1 + 1e-3 * points + 1e-2 * np.sin(points[:, ::-1])
    displacement[::20] = np.nan
    paths = {"CSV": folder / "a.csv", "CSV, decimal commas": folder / "b.csv"}
    with paths["CSV"].open("w") as clean, paths["CSV, decimal commas"].open("w") as saved:
        for start in range(0, count, BLOCK):
            rows = np.c_[points[start : start + BLOCK], displacement[start : start + BLOCK]]
            text = "x,y,ux,uy\n" * (start == 0)
            text += "%.9g,%.9g,%.9g,%.9g\n" * len(rows) % tuple(rows.ravel().tolist())
            clean.write(text)
            saved.write(text.replace(",", ";").replace(".", ",").replace("nan", "-nan(ind)"))
    np.savez(folder / "c.npz", points=points, displacement=displacement)
    return paths | {"NPZ": folder / "c.npz"}


def main(counts: list[int]) -> None:
    print("| file | rows | MB | CPU seconds | peak MB |\n|---|---|---|---|---|")
    for count in counts:
        with tempfile.TemporaryDirectory() as folder:
            for name, path in write(Path(folder), count).items():
                output = subprocess.check_output([sys.executable, "-c", READ, path], text=True)
                valid, seconds, peak = map(float, output.split())
                assert valid == count - len(range(0, count, 20))
                size = path.stat().st_size
                print(
                    f"| {name} | {count:,} | {size / 1e6:.0f} | {seconds:.2f} | {peak / 1e6:.0f} |"
                )


if __name__ == "__main__":
    main([int(float(count)) for count in sys.argv[1:]] or [500_000, 5_000_000])
