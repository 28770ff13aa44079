"""The accuracy of `inverse.fit` with its default settings, as a Markdown table.

    python benchmarks/fits.py DATA_FOLDER [CASE ...]

DATA_FOLDER holds the third-party cases (see docs/accuracy.md). Without names, all cases run.
"""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
from phantoms import displacement, lattice, lesion, noisy, smeared, turned, with_glare
from scipy.ndimage import median_filter
from tables import Row, tabulate

import inverse
from inverse.case import build_case, parse_case

RATIO, NOISE = 4.0, 0.002


def fit_case(path: Path, data: str | None = None) -> inverse.Result:
    table = parse_case(path)
    if data:
        table["experiment"][0]["data"] = data
    case = build_case(table, path.parent)
    return inverse.fit(case.experiments, **case.arguments, progress=False)


def effort(result: inverse.Result) -> str:
    return f"{result.iterations} steps{'' if result.converged else ', NOT converged'}"


def field_errors(result: inverse.Result, folder: Path) -> str:
    """Against the truth, taking the fit from the cell that holds each of its points."""
    truth = np.load(folder / "truth.npz")
    cells = tuple(
        np.searchsorted(x[1:-1], column, "right")
        for x, column in zip(result.nodes, truth["points"].T)
    )
    errors = np.abs(result.E[cells] - truth["E"])
    text = f"E {np.mean(errors / truth['E']):.2%}"
    if "nu" in result.std:
        text += f", ν {np.mean(np.abs(result.nu[cells] - truth['nu'])):.4f}"
    covered = np.mean(errors < 2 * result.std["E"][cells])
    specks = np.mean(np.abs(result.E / median_filter(result.E, 3) - 1) > 0.2)
    return f"{text}; {covered:.0%} of E within 2 std; {specks:.2%} specks; {effort(result)}"


def field_case(folder: str, file: str, label: str):
    def rows(data: Path) -> Iterator[Row]:
        yield label, field_errors(fit_case(data / folder / file), data / folder)

    return rows


def plate(data: Path) -> Iterator[Row]:
    fits = [fit_case(data / "plate/case.toml", f"repeat-{n}.csv").constants for n in range(1, 11)]
    for name, truth in [("E", 210000), ("nu", 0.3)]:
        values, stds = np.array([fit[name] for fit in fits]).T / truth
        measured = f"{np.abs(values - 1).mean():.3%}; mean std {stds.mean():.3%}"
        yield f"`plate`, mean error of {name} in ten repeats", measured


def steel(data: Path) -> Iterator[Row]:
    result = fit_case(data / "steel/case.toml")
    (E, E_std), (nu, nu_std) = result.constants["E"], result.constants["nu"]
    measured = f"E {E / 1e3:.1f} ± {E_std / 1e3:.1f} GPa, ν {nu:.3f} ± {nu_std:.3f}"
    outliers = result.experiments[0].outliers.sum()
    yield "`steel`", f"{measured}, {outliers} outliers"


def pressed(ndim: int) -> dict:
    """Stuck to a table and pressed by 1 % with a slippery plate."""
    axes, up = "xyz"[:ndim], "xyz"[ndim - 1]
    return {f"{up}-": {f"u{axis}": 0.0 for axis in axes}, f"{up}+": {f"u{up}": -0.01}}


def with_free_sides(ndim: int) -> dict:
    return {axis + end: "free" for axis in "xyz"[: ndim - 1] for end in "-+"} | pressed(ndim)


DISC, BALL = lesion((0.45, 0.55), 0.13, RATIO), lesion((0.45, 0.55, 0.5), 0.25, RATIO)


@cache
def tissue(low: float = 0.0, high: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    points = lattice((65, 65), low, high)
    return points, displacement((110, 110), DISC, 0.495, "strain", pressed(2), points)[0]


def lesion_errors(result: inverse.Result, modulus) -> str:
    truth = modulus(*np.meshgrid(*[(x[1:] + x[:-1]) / 2 for x in result.nodes], indexing="ij"))
    ratio = result.E[truth > 1].mean() / result.E[truth == 1].mean()
    error = np.mean(np.abs(result.E / np.median(result.E / truth) / truth - 1))
    return f"ratio {ratio:.2f} ({ratio / RATIO - 1:+.1%}), E {error:.1%}; {effort(result)}"


def fit_tissue(points: np.ndarray, values: np.ndarray, boundary: dict, nu: float = 0.495) -> str:
    experiment = inverse.Experiment(points, values, boundary)
    return lesion_errors(inverse.fit(experiment, plane="strain", nu=nu, progress=False), DISC)


def axial(_: Path) -> Iterator[Row]:
    points, exact = tissue()
    values = noisy(exact, NOISE) * [np.nan, 1]
    yield "phantom, axial data only", fit_tissue(points, values, with_free_sides(2))


def window(_: Path) -> Iterator[Row]:
    points, exact = tissue(0.2, 0.8)
    yield "phantom, all sides measured", fit_tissue(points, noisy(exact, NOISE), {})


def noise(_: Path) -> Iterator[Row]:
    points, exact = tissue()
    for level in (0.0, 0.0005, 0.005, 0.05):
        measured = fit_tissue(points, noisy(exact, level), with_free_sides(2))
        yield f"phantom, noise {level:.2%}", measured


def flaws(_: Path) -> Iterator[Row]:
    points, exact = tissue()
    values, sides = noisy(exact, NOISE), with_free_sides(2)
    flawed = {
        "noise of 1 % shared over 5 points": smeared(exact, 0.01, 5),
        "turned by 5°": turned(points, values, 5),
        "a patch of wild values": with_glare(points, values),
    }
    for flaw, measured in flawed.items():
        yield f"phantom, {flaw}", fit_tissue(points, measured, sides)
    for nu in (0.49, 0.5):
        yield f"phantom, fitted with ν = {nu}", fit_tissue(points, values, sides, nu)


def sphere(_: Path) -> Iterator[Row]:
    points = lattice((25, 25, 25))
    exact, _ = displacement((18, 18, 18), BALL, 0.45, None, pressed(3), points)
    experiment = inverse.Experiment(points, noisy(exact, NOISE), with_free_sides(3))
    result = inverse.fit(experiment, nu=0.45, progress=False)
    yield "phantom, a sphere on 24³ cells", lesion_errors(result, BALL)


def coverage(_: Path) -> Iterator[Row]:
    truth, points = {"E": 3.0, "nu": 0.3}, lattice((25, 25))
    held = {"x-": {"ux": 0.0}, "y-": {"uy": 0.0}, "y+": {"uy": 0.01}}
    exact, forces = displacement((8, 8), lambda x, y: 3 + 0 * x, 0.3, "stress", held, points)
    loaded = {"ux": "measured", "uy": "measured", "fy": forces["y+", "uy"]}
    boundary = {"x-": "free", "x+": "free", "y+": loaded}
    hits = dict.fromkeys(truth, 0)
    for seed in range(100):
        experiment = inverse.Experiment(points, noisy(exact, 0.02, seed), boundary)
        result = inverse.fit(
            experiment, plane="stress", E="constant", nu="constant", progress=False
        )
        for name, (value, std) in result.constants.items():
            hits[name] += abs(value - truth[name]) < 1.96 * std
    measured = f"E {hits['E']}, ν {hits['nu']}"
    yield "95 % intervals that cover the truth, of 100", measured


CASES = {
    "rose": field_case("rose", "case.toml", "`rose`"),
    "dragon": field_case("dragon", "case.toml", "`dragon`, one load"),
    "dragon4": field_case("dragon", "four-loads.toml", "`dragon`, four loads"),
    "inclusion": field_case("inclusion", "case.toml", "`inclusion`"),
    "brain": field_case("brain", "case.toml", "`brain`"),
    **{
        case.__name__: case
        for case in (plate, steel, axial, window, sphere, coverage, noise, flaws)
    },
}

if __name__ == "__main__":
    tabulate(CASES, __doc__)
