"""Fits of specimens with outlines, contacts and cracks, beside a hand calculation, as Markdown.

    python benchmarks/shaped.py DATA_FOLDER [CASE ...]

The third-party cases are read from `experiments`, beside DATA_FOLDER. See docs/accuracy.md.
"""

import time
from collections.abc import Iterator
from pathlib import Path

import jax
import laboratory
import numpy as np
from laboratory import NU, THICKNESS, E, Test
from materials import constants, fit_table
from phantoms import displacement, lattice, lesion, noisy
from tables import Row, tabulate

import inverse
import jaxmac as jm
from inverse.case import parse_case

SHEET = {"plane": "stress", "thickness": THICKNESS, "progress": False}
ANSWERS = {
    "beam": {"E": 69000},
    "gauge": {"E": 66500, "nu": 0.313},
    "disc": {"E": 210000, "nu": 0.3},
    "crack": {"E": 72000, "nu": 0.33},
}


def fit_shared(data: Path, name: str, **changes: object) -> inverse.Result:
    folder = data.parent / "experiments" / name
    return fit_table(parse_case(folder / "case.toml"), folder, **changes)


def significant(result: inverse.Result) -> float:
    """The share of the cells that differ from the median by over two deviations."""
    off = np.abs(np.log(result.E / np.nanmedian(result.E))) / (result.std["E"] / result.E)
    return np.mean(off[np.isfinite(off)] > 2)


def shared(data: Path) -> Iterator[Row]:
    for name, truth in ANSWERS.items():
        yield f"`{name}`", constants(fit_shared(data, name), truth)
    field = fit_shared(data, "gauge", E="field")
    low, high = np.nanmin(field.E), np.nanmax(field.E)
    yield "`gauge` as a field", f"E {low:.0f} to {high:.0f}, {significant(field):.1%} significant"


def fit_constants(test: Test) -> inverse.Result:
    return inverse.fit(test.experiment, E="constant", nu="constant", **test.specimen, **SHEET)


def simulated(_: Path) -> Iterator[Row]:
    for name in ("bending", "dog_bone", "disc", "link", "notched", "cracked"):
        test = getattr(laboratory, name)()
        found = constants(fit_constants(test), {"E": E, "nu": NU})
        yield name.replace("_", "-"), f"{found}; by hand, E {test.by_hand / E - 1:+.1%}"


def fit_unsaid(test: Test) -> inverse.Result:
    bare = inverse.Experiment(test.experiment.points, test.experiment.displacement)
    return inverse.fit(bare, nu=NU, **SHEET)


def unsaid(_: Path) -> Iterator[Row]:
    for test, name in ((laboratory.dog_bone(), "dog-bone"), (laboratory.disc(), "disc")):
        off = np.abs(fit_unsaid(test).E - 1)
        yield (
            f"{name}, nothing said",
            f"worst cell {np.nanmax(off):.1%}, mean {np.nanmean(off):.1%}",
        )


def centres(result: inverse.Result) -> list[np.ndarray]:
    return np.meshgrid(*[(x[1:] + x[:-1]) / 2 for x in result.nodes], indexing="ij")


def fit_weld(step: float = 0.5) -> tuple[inverse.Result, np.ndarray]:
    test = laboratory.dog_bone(step=step, modulus=laboratory.weld)
    result = inverse.fit(test.experiment, nu=NU, **test.specimen, **SHEET)
    return result, np.abs(result.E / laboratory.weld(*centres(result)) - 1)


def weld(_: Path) -> Iterator[Row]:
    result, off = fit_weld()
    missed = np.mean((off > 2 * result.std["E"] / result.E)[np.isfinite(off)])
    yield "a dog-bone with a soft weld", f"E {np.nanmean(off):.1%}, missed {missed:.0%}"


def organ_errors(side: int = 25, cells: int = 72) -> Iterator[tuple[float, int]]:
    """The error and the steps in a mask, and then in a box, over the same cells."""
    ball, points = lesion((0.48, 0.52, 0.5), 0.17, 3.0), lattice((side,) * 3, 0.1, 0.9)
    with jax.enable_x64(True):  # finite elements fine enough would take too long
        grid = jm.Grid.uniform((cells,) * 3)
        material = jm.Material.from_young(ball(*map(np.asarray, grid.cell_points())), 0.45)
        solution = jm.solve(grid, material, {"z-": jm.Clamped(), "z+": jm.Displacement(z=-0.01)})
        values = noisy(np.asarray(solution.displacement_at(points)), 0.002)
    x, y, z = (points - 0.5).T
    inside = np.sqrt(x**2 + y**2 + z**2) < 0.37 + 0.04 * np.sin(9 * x + 5 * y) * np.cos(7 * z)
    organ = None
    for given in (np.where(inside[:, None], values, np.nan), values):
        result = inverse.fit(inverse.Experiment(points, given), nu=0.45, progress=False)
        organ = np.isfinite(result.E) if organ is None else organ
        logs = np.log(result.E / ball(*centres(result)))[organ]
        yield np.abs(np.expm1(logs - np.median(logs))).mean(), result.iterations


def organ(_: Path) -> Iterator[Row]:
    for name, (off, steps) in zip(("an irregular mask", "a box"), organ_errors()):
        yield f"a lesion in 3D, in {name}", f"E {off:.1%}, {steps} steps"


def timing(_: Path) -> Iterator[Row]:
    """With compiling. The box is a window in a uniform sheet, with as many points."""

    def seconds(*arguments: object, **options: object) -> float:
        started = time.perf_counter()
        inverse.fit(*arguments, nu=NU, **options, **SHEET)
        return time.perf_counter() - started

    for n, name in enumerate(("bending", "dog_bone", "disc", "link")):
        test = getattr(laboratory, name)(step=0.55)
        points = lattice((side := round(len(test.experiment.points) ** 0.5), side + 1 + n))
        held = {"y-": {"ux": 0.0, "uy": 0.0}, "y+": {"uy": -0.01}}
        values = displacement(
            (30, 30), lambda x, y: 1 + 0 * x, NU, "stress", held, 0.2 + 0.6 * points
        )[0]
        box = seconds(inverse.Experiment(0.6 * points, noisy(values, 0.001)))
        shaped = seconds(test.experiment, **test.specimen)
        yield (
            f"a field in the {name.replace('_', '-')}",
            f"{shaped:.1f} s, {shaped / box:.1f} times a box",
        )


CASES = {case.__name__: case for case in (shared, simulated, unsaid, weld, organ, timing)}

if __name__ == "__main__":
    tabulate(CASES, __doc__)
