"""The accuracy of orthotropic and hyperelastic fits, as a Markdown table.

    python benchmarks/materials.py DATA_FOLDER [CASE ...]

The open-hole strip and the rubbers are read from `exports` and `experiments`, beside DATA_FOLDER.
See docs/accuracy.md.
"""

from collections.abc import Iterator
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from phantoms import displacement, lattice, lesion, noisy
from rubber import deformed
from tables import Row, tabulate
from trust import FREE, PRESSED, evenness, figure, fit_sheet, judged

import inverse
from inverse.case import build_case, parse_case

WOOD = {"E1": 15100, "E2": 1910, "G12": 1109, "nu12": 0.47}
STRIP = {"E1": 13900, "E2": 5000, "G12": 2000, "nu12": 0.1}
RUBBERS = {
    "neo-hookean": {"C10": 0.5, "K": 3},
    "ogden": {"mu": 1.69, "alpha": 1.3, "K": 3},
    "isihara": {"C10": 0.5, "C01": 1, "C20": 1, "K": 3},
}
LESION = lesion((0.45, 0.55), 0.18, 3.0)


def fit_table(table: dict, folder: Path, **changes: object) -> inverse.Result:
    case = build_case(table, folder)
    return inverse.fit(case.experiments, **case.arguments | changes, progress=False)


def constants(result: inverse.Result, truth: dict) -> str:
    def one(name: str) -> str:
        value, std = result.constants[name]
        if name in ("nu", "nu12", "angle"):
            return f"{name} {value - truth[name]:+.4f} ± {std:.4f}"
        return f"{name} {value / truth[name] - 1:+.1%} ± {std / value:.1%}"

    return ", ".join(map(one, result.constants))


def fit_wood(data: Path) -> inverse.Result:
    return fit_table(parse_case(data / "wood/case.toml"), data / "wood")


def fit_strip(data: Path, window: float | None = 0.525, **changes: object) -> inverse.Result:
    """Its authors give the width, the hole and the subsets. With y down, their 105° are 75°."""
    top = {"ux": "measured", "uy": "measured", "fy": 950}
    table = {
        "plane": "stress",
        "thickness": 1,
        "grid": {"x": [2.5, 12.5], "holes": [{"centre": [7.5, 18.75], "radius": 1.65}]},
        "material": {"law": "orthotropic", "angle": 75},
        "experiment": [
            {"data": "Img_Simu_0001.bmp 1.csv", "window": window, "boundary": FREE | {"y+": top}}
        ],
    }
    return fit_table(table, data.parent / "exports/matchid_columns", **changes)


def orthotropic(data: Path) -> Iterator[Row]:
    yield "`wood`", constants(fit_wood(data), WOOD)
    yield "the open-hole strip", constants(fit_strip(data), STRIP)
    yield "the same, without `window`", constants(fit_strip(data, None), STRIP)


def fibres(angle, side: int = 41, hole: float = 0.15) -> inverse.Experiment:
    """A pressed plate with the strip's constants, whose angle is a function of the place."""
    E1, E2, G12, nu12 = STRIP.values()
    compliance = np.array([[1 / E1, -nu12 / E1, 0], [-nu12 / E1, 1 / E2, 0], [0, 0, 1 / G12]])

    def stiffness(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        c, s = np.cos(np.radians(angle(x, y))), np.sin(np.radians(angle(x, y)))
        T = np.array(
            [[c * c, s * s, c * s], [s * s, c * c, -c * s], [-2 * c * s, 2 * c * s, c * c - s * s]]
        )
        return np.einsum("ki...,kl,lj...->...ij", T, np.linalg.inv(compliance), T)

    points = lattice((side, side))
    points = points[np.hypot(*(points - 0.5).T) >= 1.005 * hole]
    exact, forces = displacement((48, 48), np.hypot, 0, "stress", PRESSED, points, hole, stiffness)
    boundary = FREE | PRESSED | {"y+": {"uy": -0.01, "fy": forces["y+", "uy"]}}
    return inverse.Experiment(points, noisy(exact, 0.001), boundary)


def angles(_: Path) -> Iterator[Row]:
    options = {"plane": "stress", "law": "orthotropic", "progress": False}
    grid = {"holes": [{"centre": [0.5, 0.5], "radius": 0.15}]}
    for angle in (20, 55, 85, -40):
        found = inverse.fit(
            fibres(lambda x, y, a=angle: a + 0 * x), angle="constant", grid=grid, **options
        )
        yield (
            f"a plate with a hole at {angle}°, angle unknown",
            constants(found, STRIP | {"angle": angle}),
        )
    wavy = lambda x, y: 25 + 15 * np.sin(5 * x + 2 * y)
    found = inverse.fit(fibres(wavy, hole=0), angle="field", **STRIP, **options)
    centres = np.meshgrid(*[(x[1:] + x[:-1]) / 2 for x in found.nodes], indexing="ij")
    yield "a field of angles, 25° ± 15°", f"{np.abs(found.angle - wavy(*centres)).mean():.1f}° off"


def stretch_error(data: Path, name: str, law: str) -> float:
    folder = data / "stretch" / name
    result, truth = (
        fit_table(parse_case(folder / "case.toml"), folder, law=law),
        np.load(folder / "truth.npz"),
    )
    cells = [np.searchsorted(x[1:-1], p, "right") for x, p in zip(result.nodes, truth["points"].T)]
    logs = np.log(result.E[*cells] / truth["E"])
    return np.abs(np.expm1(logs - logs.mean())).mean()


def stretch(data: Path) -> Iterator[Row]:
    for name in ("random-field", "brain", "valve"):
        errors = [stretch_error(data, name, law) for law in ("neo-hookean", "isotropic")]
        yield f"`stretch/{name}`: neo-Hookean, linear", "E {:.1%}, {:.1%}".format(*errors)


def tissue(strain: float, side: int = 49, elements: int = 48, stages: int = 3) -> tuple:
    """Points, and per stage their displacement and the force: a lesion between slippery plates."""
    points, nodes = lattice((side, side)), [np.linspace(0, 1, elements + 1)] * 2
    sides = {"x-": {"ux": 0.0}, "y-": {"uy": 0.0}, "y+": {"uy": strain}}
    values, forces = deformed(nodes, lambda x, y: LESION(x, y) / 2.98, 49.0, sides, points, stages)
    return points, np.array(values), [force["y+", "uy"] for force in forces]


def fit_tissue(points, values, force, law="neo-hookean", **options) -> inverse.Result:
    options = {"nu": 0.49} | options if isinstance(law, str) else options
    boundary = {
        "x-": {"ux": 0},
        "x+": "free",
        "y-": {"uy": 0},
        "y+": {"uy": "measured", "fy": force},
    }
    experiment = inverse.Experiment(points, values, boundary)
    square = {"x": [0, 1], "y": [0, 1]}
    return inverse.fit(experiment, plane="strain", grid=square, law=law, progress=False, **options)


def lesions(_: Path) -> Iterator[Row]:
    for strain in (-0.3, 0.3):
        points, stages, forces = tissue(strain)
        for law in ("neo-hookean", "isotropic"):
            found = fit_tissue(points, noisy(stages[-1], 0.001), forces[-1], law)
            yield f"a lesion at {strain:.0%}, {law}", judged(found, LESION)
    settling = 0.003 * np.sin(4 * points[:, ::-1]) * points
    series = np.array([noisy(stage, 0.001, n) + settling for n, stage in enumerate(stages)])
    yield (
        "the same from three stages, with settling",
        judged(fit_tissue(points, series, forces), LESION),
    )


def own_neo_hookean(F, p):
    log_J = jnp.log(jnp.linalg.det(F))
    return p["shear"] * ((jnp.sum(F**2) - 3) / 2 - log_J + 49 / 2 * log_J**2)


def fit_own_energy(strain: float, **sizes: int) -> inverse.Result:
    points, stages, forces = tissue(strain, **sizes)
    values = noisy(stages[-1], 0.001)
    return fit_tissue(points, values, forces[-1], own_neo_hookean, parameters={"shear": "field"})


def isihara(F, p):
    J = jnp.linalg.det(F)
    C = F.T @ F / J ** (2 / 3)
    I1, I2 = jnp.trace(C), (jnp.trace(C) ** 2 - jnp.sum(C**2)) / 2
    shear = p["C10"] * (I1 - 3) + p["C01"] * (I2 - 3) + p["C20"] * (I1 - 3) ** 2
    return shear + p["K"] / 2 * (J - 1) ** 2


def fit_rubber(data: Path, name: str, **changes: object) -> inverse.Result:
    folder = data.parent / "experiments/rubber" / name
    if name == "isihara":
        changes |= {"law": isihara, "parameters": dict.fromkeys(RUBBERS[name], "constant")}
    return fit_table(parse_case(folder / "case.toml"), folder, **changes)


def rubbers(data: Path) -> Iterator[Row]:
    for name, truth in RUBBERS.items():
        found = fit_rubber(data, name)
        text = constants(found, truth)
        if name == "isihara":
            text += f"; C10 + C01 {np.nanmean(found.mu) / 3 - 1:+.1%}"
        yield f"`rubber/{name}`", text


def own(_: Path) -> Iterator[Row]:
    found = fit_own_energy(0.3)
    yield "a lesion at 30%, a field of one's own parameter", judged(found, LESION, "shear")


def sheets(data: Path) -> Iterator[Row]:
    for name in ("uniform-0", "uniform-2", "digit-1", "digit-2", "digit-4"):
        folder = data / "digit" / name
        for law in ("neo-hookean", "isotropic"):
            found = fit_sheet(folder, "series.toml", law=law)
            if name.startswith("digit"):
                text = "contrast {:.2f}, {:.0%} significant".format(*figure(found, folder))
            else:
                text = "spread {:.1%}, missed {:.0%}".format(*evenness(found))
            measured = found.experiments[0].measured
            share = found.misfit / np.sqrt(np.nanvar(measured, axis=0).mean())
            yield f"{name}, {law}", f"{text}, residual {share:.1%} of the displacement"


CASES = {
    case.__name__: case for case in (orthotropic, angles, stretch, lesions, rubbers, own, sheets)
}

if __name__ == "__main__":
    tabulate(CASES, __doc__)
