"""Preconditioner calls of the default solve, on growing grids and on hard problems."""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxmac as jm

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from forward.tools import ball, counting_iterations, stretched, swirl  # noqa: E402

jax.config.update("jax_enable_x64", True)


def clamped(grid: jm.Grid, contrast: float = 10.0) -> tuple:
    return (
        grid,
        np.where(ball(grid), contrast, 1.0),
        {"boundary": jm.Clamped(), "force": swirl(grid)},
    )


def bent(grid: jm.Grid) -> tuple:
    return grid, np.ones(grid.shape), {"boundary": {"x-": jm.Clamped(), "x+": jm.Traction(y=-1.0)}}


square, cube = jm.Grid.uniform((256, 256)), jm.Grid.uniform((32, 32, 32))
rough = 50 ** np.random.default_rng(0).random((2, 256))
pulled = {"boundary": {"x-": jm.Clamped(), "x+": jm.Traction(x=1.0)}, "solid": ~ball(square)}
problems = {f"{n}²": clamped(jm.Grid.uniform((n, n))) for n in (64, 128, 256, 512)} | {
    "32³": clamped(cube),
    "251 × 257 (primes)": clamped(jm.Grid.uniform((251, 257))),
    "256², contrast 1e4": clamped(square, 1e4),
    "256², contrast 1e-4": clamped(square, 1e-4),
    "32³, contrast 1e4": clamped(cube, 1e4),
    "32³, contrast 1e-4": clamped(cube, 1e-4),
    "256², a hole": (square, np.ones(square.shape), pulled),
    "256², widths graded 50:1": clamped(stretched(*[np.geomspace(1, 50, 256)] * 2)),
    "256², random widths up to 50:1": clamped(stretched(*rough)),
    "32³, widths graded 50:1": clamped(stretched(*[np.geomspace(1, 50, 32)] * 3)),
    "400 × 8 × 8, every cell 50:1": clamped(jm.Grid.uniform((400, 8, 8))),
    "1000 × 20, every cell 50:1": clamped(jm.Grid.uniform((1000, 20))),
    "640 × 32, a 20:1 cantilever": bent(jm.Grid.uniform((640, 32), (20, 1))),
    "160 × 8 × 8, a 20:1 cantilever": bent(jm.Grid.uniform((160, 8, 8), (20, 1, 1))),
}

print("| problem | λ/μ = 1.5 | 1e3 | 1e7 | inf |\n" + "|---" * 5 + "|")
with counting_iterations() as count:
    for name, (grid, mu, options) in problems.items():
        counts = [count(grid, jm.Material(r * mu, mu), **options) for r in (1.5, 1e3, 1e7, np.inf)]
        print("|", " | ".join(map(str, [name, *counts])), "|", flush=True)
    rubber = jm.Material(np.where(ball(square), np.inf, 1.5), np.where(ball(square), 1e-3, 1.0))
    calls = count(square, rubber, jm.Clamped(), swirl(square))
    print(f"\nA rubber inclusion (λ = inf, μ = 0.001) in a compressible matrix, 256²: {calls}")
