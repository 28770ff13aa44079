"""Whether maps and their error bars hold on measured sheets and flawed windows, as Markdown.

    python benchmarks/trust.py DATA_FOLDER [CASE ...]

Cases marked † played no part in choosing the defaults. See docs/accuracy.md.
"""

import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

import jax
import numpy as np
import optax
from phantoms import bump, displacement, lattice, lesion, noisy, picture, smeared, texture
from scipy.ndimage import uniform_filter
from tables import Row, tabulate

import inverse
from inverse.case import build_case, parse_case

PRESSED = {"y-": {"ux": 0.0, "uy": 0.0}, "y+": {"uy": -0.01}}
FREE = {"x-": "free", "x+": "free"}
TISSUE = {"plane": "strain", "nu": 0.495}
NOISE, SIDE = 0.001, 64
FIELDS = {
    "texture": texture(0, 0.08, 0.35),
    "coarse texture": texture(7, 0.11, 0.3),
    "fine texture": texture(12, 0.09, 0.3),
    "gradient": lambda x, y: np.exp(0.7 * x + 0.4 * y),
    "uniform": lambda x, y: 1 + 0 * x,
    "lesion": lesion((0.45, 0.55), 0.13, 4.0),
    "soft lesion†": lesion((0.56, 0.47), 0.1, 0.4),
    "bump": bump((0.45, 0.55), 0.1, 3.0),
    "narrow bump": bump((0.52, 0.5), 0.07, 2.0),
}


def fit_sheet(folder: Path, file: str, free: bool = True, law: str = "isotropic") -> inverse.Result:
    table = parse_case(folder / file)
    table["material"] = {"law": law, "E": "field", "nu": 0.45}
    if not free:
        table["experiment"][0]["boundary"] |= dict.fromkeys(FREE, "measured")
    case = build_case(table, folder)
    return inverse.fit(case.experiments, **case.arguments, progress=False)


def evenness(result: inverse.Result) -> tuple[float, float]:
    """The spread of log E about a plane, and the share of cells beyond two deviations from it."""
    logs, bars = np.log(result.E).ravel(), (result.std["E"] / result.E).ravel()
    plane = np.c_[np.ones(logs.size), np.indices(result.E.shape).reshape(2, -1).T]
    left = logs - plane @ np.linalg.lstsq(plane, logs)[0]
    return left.std(), np.mean(np.abs(left) > 2 * bars)


def figure(result: inverse.Result, folder: Path) -> tuple[float, float]:
    """The contrast of the printed figure, and the share of it that is significantly stiffer."""
    regions = np.load(folder / "regions.npz")
    inside, outside = (
        tuple(np.searchsorted(x[1:-1], p, "right") for x, p in zip(result.nodes, regions[name].T))
        for name in ("inside", "outside")
    )
    level = np.median(result.E[outside])
    stiffer = result.E[inside] - level > 2 * result.std["E"][inside]
    return np.median(result.E[inside]) / level, stiffer.mean()


def sheets(data: Path) -> Iterator[Row]:
    for name in ("uniform-0", "uniform-2", "digit-1", "digit-2", "digit-4"):
        folder = data / "digit" / name
        for file, what in (("case.toml", "one stage"), ("series.toml", "series")):
            if name.startswith("digit"):
                contrast, share = figure(fit_sheet(folder, file), folder)
                yield f"{name}, {what}", f"contrast {contrast:.2f}, {share:.0%} significant"
                continue
            for free, sides in ((True, "free"), (False, "measured")):
                spread, missed = evenness(fit_sheet(folder, file, free))
                yield f"{name}, {what}, sides {sides}", f"spread {spread:.1%}, missed {missed:.0%}"


def judged(result: inverse.Result, modulus: Callable[..., np.ndarray], fitted: str = "E") -> str:
    centres = np.meshgrid(*[(x[1:] + x[:-1]) / 2 for x in result.nodes], indexing="ij")
    field = result.E if fitted == "E" else result.fields[fitted]
    logs, bars = np.log(result.E / modulus(*centres)), result.std[fitted] / field
    logs -= logs.mean() * result.relative
    error, missed = np.abs(np.expm1(logs)).mean(), np.mean(np.abs(logs) > 2 * bars)
    state = "" if result.converged else ", not converged"
    return f"E {error:.1%}, missed {missed:.0%}, median bar {np.median(bars):.1%}{state}"


@cache
def window(name: str) -> tuple[np.ndarray, np.ndarray]:
    points = lattice((SIDE, SIDE), 0.2, 0.8)
    return points, displacement((100, 100), FIELDS[name], 0.495, "strain", PRESSED, points)[0]


def fit_window(name: str, values: np.ndarray, width: float | None = None, **options) -> str:
    experiment = inverse.Experiment(window(name)[0], values, window=width)
    return judged(inverse.fit(experiment, **TISSUE, progress=False, **options), FIELDS[name])


def windows(_: Path) -> Iterator[Row]:
    for name in ("texture", "coarse texture", "fine texture", "gradient", "lesion", "soft lesion†"):
        yield name, fit_window(name, noisy(window(name)[1], NOISE))
    for name in ("texture", "coarse texture", "fine texture"):
        yield f"{name}, shared noise", fit_window(name, smeared(window(name)[1], NOISE, 5))
    points, exact = window("lesion")
    zeros = np.hypot(*(points - [0.68, 0.32]).T)[:, None] < 0.06
    yield "lesion, a patch of zeros", fit_window("lesion", np.where(zeros, 0, noisy(exact, NOISE)))


def axial(_: Path) -> Iterator[Row]:
    for name in ("uniform", "lesion", "soft lesion†"):
        values = smeared(window(name)[1], NOISE, 5) * [np.nan, 1]
        yield f"one component: {name}, shared noise", fit_window(name, values)
    for name in ("bump", "narrow bump"):
        yield (
            f"one component: {name}",
            fit_window(name, noisy(window(name)[1], NOISE) * [np.nan, 1]),
        )
    values = noisy(window("lesion")[1], np.array([30 * NOISE, NOISE]))
    yield "lesion, ux 30 times as noisy", fit_window("lesion", values)


def subsets(_: Path) -> Iterator[Row]:
    """Signal and noise are both means over 5 × 5 points."""
    exact = window("lesion")[1].reshape(SIDE, SIDE, 2)
    padded = np.pad(exact, [(2, 2), (2, 2), (0, 0)], "reflect", reflect_type="odd")
    values = smeared(uniform_filter(padded, (5, 5, 1))[2:-2, 2:-2].reshape(-1, 2), NOISE, 5)
    yield "lesion seen through subsets", fit_window("lesion", values)
    yield "the same, with `window` given", fit_window("lesion", values, 5 * 0.6 / (SIDE - 1))


def descent(_: Path) -> Iterator[Row]:
    points, exact = window("lesion")
    values, adam = noisy(exact, NOISE), optax.adam(0.05)
    experiment, started = inverse.Experiment(points, values), time.perf_counter()

    def lap() -> str:
        nonlocal started
        before, started = started, time.perf_counter()
        return f"{started - before:.1f} s"

    for name, optimiser in (("Gauss–Newton", None), ("Adam", adam), ("L-BFGS", "lbfgs")):
        jax.clear_caches()
        yield (
            f"lesion, `fit` with {name}",
            f"{fit_window('lesion', values, optimiser=optimiser)}; {lap()}",
        )
    for calibrate in (False, True):
        with jax.enable_x64(True):
            jax.clear_caches()
            lap()
            objective = inverse.Objective(experiment, **TISSUE, calibrate=calibrate)
            made, gradient = lap(), jax.jit(jax.grad(objective))
            unknowns, memory = objective.start, adam.init(objective.start)
            for _ in range(500):
                updates, memory = adam.update(gradient(unknowns), memory)
                unknowns = optax.apply_updates(unknowns, updates)
            found = judged(objective.result(unknowns), FIELDS["lesion"])
        yield f"lesion, 500 steps of Adam, `calibrate={calibrate}`", f"{found}; made in {made}"


def pictures(_: Path) -> Iterator[Row]:
    """E and ν both unknown, with noise of a thousandth of each component's mean."""
    points = lattice((129, 129))
    for name, seed in (("picture", 0), ("picture†", 5)):
        E, nu = picture(seed, 0.1, 1, 80), picture(seed + 1, 0.1, 0.45, 30)
        exact, forces = displacement((160, 160), E, nu, "stress", PRESSED, points)
        noise = (
            np.abs(exact.mean(axis=0)) / 1000 * np.random.default_rng(0).normal(size=exact.shape)
        )
        boundary = FREE | PRESSED | {"y+": {"uy": -0.01, "fy": forces["y+", "uy"]}}
        experiment = inverse.Experiment(points, exact + noise, boundary)
        yield name, judged(inverse.fit(experiment, plane="stress", nu="field", progress=False), E)


def rim_errors(radius: float, side: int, seed: int = 0) -> list[float]:
    """The mean error of E in each ring of cells around the hole of a uniform plate."""
    points = lattice((side, side))
    points = points[np.hypot(*(points - 0.5).T) > 1.005 * radius]
    exact, forces = displacement(
        (48, 48), FIELDS["uniform"], 0.3, "stress", PRESSED, points, radius
    )
    boundary = FREE | PRESSED | {"y+": {"uy": -0.01, "fy": forces["y+", "uy"]}}
    experiment = inverse.Experiment(points, noisy(exact, NOISE, seed), boundary)
    grid = {"holes": [{"centre": [0.5, 0.5], "radius": radius}]}
    result = inverse.fit(experiment, plane="stress", nu=0.3, grid=grid, progress=False)
    centres = np.meshgrid(*[(x[1:] + x[:-1]) / 2 - 0.5 for x in result.nodes], indexing="ij")
    rings = np.floor((np.hypot(*centres) - radius) * (side - 1))
    return [np.abs(result.E[rings == ring] - 1).mean() for ring in range(5)]


def holes(_: Path) -> Iterator[Row]:
    for radius, side in [(0.15, 41), (0.1, 65), (0.23, 65)]:
        errors = ", ".join(f"{error:.1%}" for error in rim_errors(radius, side))
        yield f"rings around a hole of {radius * (side - 1):.0f} cells' radius", errors


CASES = {
    case.__name__: case for case in (sheets, windows, axial, subsets, descent, pictures, holes)
}

if __name__ == "__main__":
    tabulate(CASES, __doc__)
