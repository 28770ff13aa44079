"""Fits of waves beside a direct Helmholtz inversion, as Markdown.

    python benchmarks/elastography.py DATA_FOLDER [CASE ...]

The third-party cases are read from `experiments`, beside DATA_FOLDER. Cases marked † played no
part in choosing the defaults. See docs/waves.md.
"""

import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import phantoms
from gels import BRAIN, DENSITY, DISCS, gel, helmholtz, in_skull, noisy, plane_waves, shaken
from materials import fit_table
from phantoms import lattice
from scipy import ndimage
from scipy.interpolate import LinearNDInterpolator
from shaped import centres
from tables import Row, tabulate

import inverse
from inverse.case import build_case, parse_case

TISSUE = {"mu": "field", "nu": 0.49, "loss_factor": "field", "density": DENSITY, "progress": False}
SIDE, STEP, NOISE = 71, 0.0015, 0.03
POINTS = lattice((SIDE, SIDE), 0.0075, 0.0075 + STEP * (SIDE - 1))
AUTHORS = {30: 940, 40: 1290, 50: 1610, 60: 1640}


def errors(mu: np.ndarray, true: np.ndarray) -> tuple[float, float]:
    """The mean errors of G′ and of the loss factor."""
    loss = (mu.imag / mu.real) / (true.imag / true.real)
    return np.nanmean(np.abs(mu.real / true.real - 1)), np.nanmean(np.abs(loss - 1))


def judged(result: inverse.Result, modulus: Callable) -> tuple[float, float, float]:
    """Those, and the share of the cells beyond two deviations."""
    true = modulus(*centres(result))
    slant = result.settings.get("scale_std", 0) * result.mu  # no wave crosses these slices
    off = np.abs(result.mu - true.real) / np.sqrt(result.std.get("mu", np.inf) ** 2 - slant**2)
    missed = np.mean(off[np.isfinite(off)] > 2)
    return *errors(result.mu * (1 + 1j * result.loss_factor), true), missed


def compared(result: inverse.Result, modulus: Callable, direct: np.ndarray) -> str:
    """The direct inversion is spared its outer three points."""
    inner = (slice(3, -3),) * direct.ndim
    true = modulus(*np.meshgrid(*result.nodes, indexing="ij"))
    found = "G′ {:.1%}, loss {:.1%}, missed {:.0%}".format(*judged(result, modulus))
    storage, loss = (
        np.mean(abs(part(direct) / part(true) - 1)[inner]) for part in (np.real, np.imag)
    )
    return f"{found}; direct: G′ {storage:.1%}, G″ {loss:.0%}"


def best_direct(scans: dict[float, np.ndarray], step: float, true: np.ndarray) -> np.ndarray:
    """With the smoothing that suits it best, which only the true map can tell."""
    inner = (slice(3, -3),) * true.ndim
    found = (helmholtz(scans, step, blur) for blur in (0.5, 1, 1.5, 2, 3))
    return min(found, key=lambda mu: errors(mu[inner], true[inner])[0])


def fit_scans(
    scans: dict[float, np.ndarray], modulus: Callable
) -> tuple[inverse.Result, np.ndarray]:
    experiments = [inverse.Experiment(POINTS, u, frequency=f) for f, u in scans.items()]
    images = {f: u[:, np.isfinite(u[0])].reshape(SIDE, SIDE, -1) for f, u in scans.items()}
    direct = best_direct(images, STEP, modulus(*POINTS.T).reshape(SIDE, SIDE))
    return inverse.fit(experiments, plane="strain", **TISSUE), direct


def discs(mu: np.ndarray, x: np.ndarray, y: np.ndarray) -> str:
    means = (mu[np.hypot(x - a, y - b) < radius].mean().real for a, b, radius in DISCS)
    return ", ".join(f"{mean / 10e3 - 1:+.0%}" for mean in means)


def gels(_: Path) -> Iterator[Row]:
    exact = {f: shaken(gel, f)(POINTS) for f in (50, 75, 100)}
    result, direct = fit_scans({f: noisy(u, NOISE, f) for f, u in exact.items()}, gel)
    yield "a gel at 50, 75 and 100 Hz", compared(result, gel, direct)
    both = discs(result.mu, *centres(result)), discs(direct.ravel(), *POINTS.T)
    yield "its discs of 10, 6, 4 and 3 mm", "{}; direct: {}".format(*both)
    for name, values in {
        "75 Hz alone": noisy(exact[75], NOISE),
        "with 15 % noise": noisy(exact[75], 0.15),
        "uy alone": noisy(exact[75], NOISE) * [np.nan, 1],
        "uz alone, and a pressure wave": noisy(shaken(gel, 75, through=True)(POINTS), NOISE) + 1e-5,
    }.items():
        result, direct = fit_scans({75: values}, gel)
        yield name, compared(result, gel, direct)


def lesion(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    inside = np.hypot((x - 0.065) / 0.018, (y - 0.05) / 0.011) < 1
    return np.where(inside, 2.5e3 * (1 + 0.4j), 6e3 * (1 + 0.2j))


def texture(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 3e3 * np.exp(4 * x + 0.2 * np.sin(90 * x + 40 * y) * np.cos(110 * y)) * (1 + 0.25j)


def unseen(_: Path) -> Iterator[Row]:
    for name, modulus in (("a soft, lossy lesion†", lesion), ("a gradual texture†", texture)):
        result, direct = fit_scans(
            {60: noisy(shaken(modulus, 60, ratio=500)(POINTS), 0.05)}, modulus
        )
        yield name, compared(result, modulus, direct)


def tumour(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.where(np.hypot(x - 0.025, y - 0.03) < 0.012, 5e3, 2.5e3) * (1 + 0.3j)


def head(_: Path) -> Iterator[Row]:
    """Wrapped phases and their magnitude, with a dark skull, a bright scalp and noisy air."""
    shape, random = (60, 72), np.random.default_rng(0)
    points = (np.argwhere(np.ones(shape)) - np.divide(shape, 2)) * 0.0025
    radius = np.linalg.norm(points / BRAIN, axis=1)
    signal = np.select([radius < 1, radius < 1.08, radius < 1.17], [1 + 4 * points[:, 0], 0, 1.2])
    turns = np.exp(2j * np.pi * np.arange(4) / 4)[:, None]
    phases = np.real(3 * turns * in_skull(tumour, 50, points)[:, None]) + 40 * points[:, 1:, None]
    noise = 0.04 * random.normal(size=(*phases.shape, 2)) @ [1, 1j]
    images = (signal[:, None, None] * np.exp(1j * phases) + noise).reshape(*shape, 1, 4, 3)
    affine = nibabel.affines.from_matvec(2.5 * np.eye(3), [-75, -90, 0])
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("phase.nii", "magnitude.nii")]
        for path, part in zip(files, (np.angle, np.abs)):
            nibabel.save(nibabel.Nifti1Image(part(images), affine), path)
        scan = inverse.read(files[0], magnitude=files[1], frequency=50, unit="m")
    regions = {"brain": lambda x, y: np.hypot(x / BRAIN[0], y / BRAIN[1]) < 0.95}
    regions["tumour"] = {"centre": [0.025, 0.03], "radius": 0.012}
    for name, seen in {"all": [1, 1, 1], "ux and uy": [1, 1, 0], "uz": [0, 0, 1]}.items():
        values = scan.displacement * np.where([seen], 1, np.nan)
        options = TISSUE | {"loss_factor": "constant", "regions": regions}
        result = inverse.fit(replace(scan, displacement=values), plane="strain", **options)
        means = result.settings["region_means"]
        found = ("{} {:.0f} ± {:.0f}".format(n, *means[n]["G'"]) for n in regions)
        yield f"a head, from {name}", f"{', '.join(found)}, loss {result.loss_factor[30, 30]:.2f}"


def fit_shared(data: Path, name: str) -> inverse.Result:
    folder = data.parent / "experiments/waves" / name
    return fit_table(parse_case(folder / "case.toml"), folder)


def image(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    step = np.median(np.diff(np.unique(points[:, 0])))
    index = np.rint((points - points.min(axis=0)) / step).astype(int)
    found = np.full((*index.max(axis=0) + 1, values.shape[1]), np.nan + 0j)
    found[*index.T] = values
    return found, step


def true_layers(data: Path) -> Callable:
    truth = np.load(data.parent / "experiments/waves/layers/truth.npz")
    return LinearNDInterpolator(
        truth["points"], truth["mu"] * (1 + 1j * truth["loss_factor"]), 1e4 + 1e3j
    )


def layers(data: Path) -> Iterator[Row]:
    result, modulus = fit_shared(data, "layers"), true_layers(data)
    u, step = image(result.experiments[0].points, result.experiments[0].measured)
    direct = best_direct({100: u}, step, modulus(*np.meshgrid(*result.nodes, indexing="ij")))
    yield "`layers`", compared(result, modulus, direct)


def brain(data: Path) -> Iterator[Row]:
    result, folder = fit_shared(data, "brain"), data.parent / "experiments/waves/brain"
    yield (
        "`brain`",
        ", ".join(f"{k} {c.value:.2f} ± {c.std:.2f}" for k, c in result.constants.items()),
    )
    for scan in build_case(parse_case(folder / "case.toml"), folder).experiments:
        rise = (scan.frequency / result.settings["reference_frequency"]) ** result.power
        u, step = image(scan.points, scan.displacement[:, 2:] - scan.displacement[:, 2].mean())
        inner = ndimage.binary_erosion(np.isfinite(u[..., 0]), iterations=8)
        with np.errstate(all="ignore"):
            direct = [
                helmholtz({scan.frequency: np.nan_to_num(u)}, step, b)[inner] for b in (1, 2, 3)
            ]
        yield (
            f"its median G′ at {scan.frequency:g} Hz",
            f"{np.nanmedian(rise * result.mu):.0f} Pa; the authors: {AUTHORS[scan.frequency]}; "
            f"direct, smoothed over 1, 2 and 3 points: {np.median(direct, axis=1).real.round()}",
        )


def fit_organ(
    side: int, kind: str, seen: tuple = (1, 1, 1), seed: int = 0
) -> tuple[inverse.Result, Callable]:
    """Voxels of 2.5 mm in a ball, with twelve to a wavelength."""
    points, mu = lattice((side,) * 3, 0, 0.0025 * (side - 1)), 3e3 * (1 + 0.3j)
    values = noisy(plane_waves(points, mu, 60, seed), NOISE) * np.where(seen, 1, np.nan)[None]
    inside = np.linalg.norm(points - points.mean(axis=0), axis=1) < 0.00125 * side
    experiment = inverse.Experiment(points[inside], values[inside], frequency=60)
    return inverse.fit(
        experiment, **TISSUE | {"mu": kind, "loss_factor": kind}
    ), lambda x, *_: mu + 0 * x


def organ(_: Path) -> Iterator[Row]:
    for name, *how in (
        ("constants", "constant"),
        ("fields", "field"),
        ("fields from uz alone", "field", (0, 0, 1)),
    ):
        result, modulus = fit_organ(25, *how)
        found = "G′ {:.1%}, loss {:.1%}, missed {:.0%}".format(*judged(result, modulus))
        yield f"a uniform organ of 25³ voxels: {name}", f"{found}; {result.seconds:.0f} s"


def volume(_: Path) -> Iterator[Row]:
    points, mu = lattice((48,) * 3, 0, 0.12), 3e3 * (1 + 0.15j)
    experiment = inverse.Experiment(points, noisy(plane_waves(points, mu, 70), NOISE), frequency=70)
    result = inverse.fit(experiment, **TISSUE)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    found = "G′ {:.1%}, loss {:.1%}".format(*judged(result, lambda x, *_: mu + 0 * x)[:2])
    yield "fields in 48³ voxels", f"{found}; {result.seconds:.0f} s, {memory:.1f} GB"


def timing(_: Path) -> Iterator[Row]:
    """With compiling, if the cache is empty."""
    held, window = (
        {"y-": {"ux": 0.0, "uy": 0.0}, "y+": {"uy": -0.01}},
        lattice((SIDE, SIDE), 0.2, 0.8),
    )
    stiff = phantoms.lesion((0.45, 0.55), 0.13, 4.0)
    static = phantoms.noisy(
        phantoms.displacement((100, 100), stiff, 0.49, "strain", held, window)[0], 0.001
    )
    wave, started = noisy(shaken(gel, 75)(POINTS), NOISE), time.perf_counter()
    inverse.fit(inverse.Experiment(POINTS, wave, frequency=75), plane="strain", **TISSUE)
    seconds = time.perf_counter() - started
    other = inverse.fit(inverse.Experiment(window, static), plane="strain", nu=0.49, progress=False)
    yield f"{SIDE}² points", f"{seconds:.1f} s, {seconds / other.seconds:.1f} times a static fit"


CASES = {case.__name__: case for case in (timing, gels, unseen, head, layers, brain, organ, volume)}

if __name__ == "__main__":
    tabulate(CASES, __doc__)
