"""Processor time and peak memory of `inverse.read` on a large table, and the time for a series.

    python benchmarks/reading.py [POINTS ...]

Each read runs in a process of its own, so that its peak memory is its own (Linux).
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import inverse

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


def frames(folder: Path, count: int = 900, points: int = 2000) -> None:
    """A load series with a force in each header, beside a loop of numpy.loadtxt."""
    rng = np.random.default_rng(0)
    places = 100 * rng.random((points, 2))
    for k in range(1, count + 1):
        rows = np.c_[places, 1e-5 * k * places + rng.normal(0, 1e-4, places.shape)]
        text = "%.7f,%.7f,%.7f,%.7f\n" * points % tuple(rows.ravel().tolist())
        (folder / f"frame-{k}.csv").write_text(f"# Force: {k} N\nx [mm],y [mm],ux,uy\n{text}")
    loop = lambda: [np.loadtxt(path, delimiter=",", skiprows=2) for path in folder.iterdir()]
    series = lambda: inverse.read_series(folder / "frame-*.csv", progress=False)
    for name, read in (("numpy.loadtxt", loop), ("read_series", series)) * 2:
        start = time.process_time()
        assert len(read()) == count
        print(f"{count} frames of {points} points, {name}: {time.process_time() - start:.2f} s")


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
    with tempfile.TemporaryDirectory() as folder:
        frames(Path(folder))


if __name__ == "__main__":
    main([int(float(count)) for count in sys.argv[1:]] or [5_000_000])
