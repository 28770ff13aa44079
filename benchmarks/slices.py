"""The middle slice of a block of tissue under a probe, fitted in a plane, as Markdown.

    python benchmarks/slices.py DATA_FOLDER [CASE ...]

Cases marked † played no part in choosing the defaults. See docs/accuracy.md.
"""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import jax
import numpy as np
from phantoms import lattice, smeared
from tables import Row, tabulate

import inverse
import jaxmac as jm

NU, SIDE = 0.495, 48
POINTS = lattice((SIDE, SIDE)) * [[0.6, 0.6]] + [[0.2, 0.36]]
# Half the probe's length and width; the ball's centre, radius, contrast and width of rim.
BLOCKS = {
    "a narrow probe": ((0.35, 0.07), (0.5, 0.68), 0.1, 3.0, 0),
    "a wide probe": ((0.4, 0.4), (0.45, 0.62), 0.1, 3.0, 0),
    "no ball": ((0.35, 0.07), (0.5, 0.68), 0.1, 1.0, 0),
    "a small probe†": ((0.2, 0.12), (0.56, 0.74), 0.08, 3.0, 0),
    "a soft ball†": ((0.35, 0.1), (0.42, 0.7), 0.11, 0.4, 0),
    "a ball with a rim": ((0.35, 0.07), (0.5, 0.68), 0.1, 3.0, 0.04),
    "a soft ball with a rim": ((0.2, 0.12), (0.55, 0.7), 0.12, 0.4, 0.06),
}


@cache
def middle_slice(name: str, cells: int = 80) -> np.ndarray:
    """Of the unit cube on a table, pressed from above. Half of it is solved, in 3D."""
    (long, wide), (a, b), radius, contrast, rim = BLOCKS[name]
    with jax.enable_x64(True):
        grid = jm.Grid.uniform((cells, cells, cells // 2), (1, 1, 0.5))
        ball = lambda x, y, z: radius - ((x - a) ** 2 + (y - b) ** 2 + z**2) ** 0.5
        share = jm.fraction_inside(grid, ball)
        if rim:
            share = (1 + np.tanh(2 * ball(*grid.cell_points()) / rim)) / 2
        material = jm.Material.from_young(contrast**share, NU)
        probe = jm.Displacement(y=-0.01, where=lambda x, y, z: (abs(x - 0.5) < long) & (z < wide))
        sides = {"y-": jm.Clamped(), "y+": probe, "z-": jm.Displacement(z=0.0)}
        points = np.c_[POINTS, np.zeros(len(POINTS))]
        return np.asarray(jm.solve(grid, material, sides).displacement_at(points))[:, :2]


def fit_slice(values: np.ndarray, plane: str = "slice", axial: bool = False) -> inverse.Result:
    values = smeared(values, 0.001, 3) * [[np.nan if axial else 1, 1]]
    return inverse.fit(inverse.Experiment(POINTS, values), plane=plane, nu=NU, progress=False)


def judged(result: inverse.Result, name: str) -> tuple[float, float, float]:
    """Of the background, the false ratio with depth and the share missed; the ball's contrast."""
    _, (a, b), radius, *_ = BLOCKS[name]
    x, y = np.meshgrid(*[(x[1:] + x[:-1]) / 2 for x in result.nodes], indexing="ij")
    distance = np.hypot(x - a, y - b) / radius
    background = np.where(distance > 1.3, np.log(result.E), np.nan)
    level, bars = np.nanmedian(background), result.std["E"] / result.E
    missed = np.mean((np.abs(background - level) > 2 * bars)[distance > 1.3])
    contrast = np.exp(np.median(np.log(result.E[distance < 0.8])) - level)
    return np.exp(np.ptp(np.nanmedian(background, axis=0))), missed, contrast


def blocks(_: Path) -> Iterator[Row]:
    for name in BLOCKS:
        for what, *how in (
            ("as plane strain", "strain"),
            ("as a slice", "slice"),
            ("as a slice, from uy alone", "slice", True),
        ):
            found = judged(fit_slice(middle_slice(name), *how), name)
            yield f"{name}, {what}", "ratio {:.2f}, missed {:.0%}, contrast {:.2f}".format(*found)


if __name__ == "__main__":
    tabulate({"blocks": blocks}, __doc__)
