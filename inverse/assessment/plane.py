"""Whether the data change their area as the chosen plane says that they should."""

from collections.abc import Iterator

import numpy as np

from inverse.infer.state import State
from inverse.stats.noise import Noise, Residual

_BLOCKS, _FEWEST = 6, 12  # along each axis, and points in each
_CONTRADICTED = 0.15  # a change of area, as a share of the strain
_INCOMPRESSIBLE = 0.475  # Poisson's ratio
_SHARED = 10.0  # times what neighbours show, the most that noise counts for


def about_plane(state: State, residual: Residual, n: int, name: str) -> Iterator[str]:
    if share := _contradiction(state, residual, n):
        yield (
            f"The change of area in {name} contradicts plane {state.problem.settings['plane']} "
            f"with this ν, by {share:.0%} of the strain, and the error bars allow for that. To "
            'narrow them, check both; for a section through tissue, give plane = "slice".'
        )


def plane_errors(state: State) -> dict[str, float]:
    """A map takes up a wrong plane as a gradual change of about the same share."""
    problem, fields = state.problem, state.problem.forward.parametrisation.fields
    if not (fields and isinstance(problem.noise, Noise)):
        return {}
    residual = problem.noise.residual(state.point.prediction.displacement)
    share = max(_contradiction(state, residual, n) for n in range(len(problem.series)))
    return {name: share for name in fields if problem.forward.law.parameters[name].stiffness}


def _contradiction(state: State, residual: Residual, n: int) -> float:
    """The change of area that the plane cannot explain, as a share of the strain; 0 if small."""
    problem, data = state.problem, state.problem.noise.data
    plane, parametrisation = problem.settings["plane"], problem.forward.parametrisation
    if (
        plane not in ("stress", "strain")
        or parametrisation.law.finite
        or not data.measured[n].all()
    ):
        return 0.0
    used = residual.kept[n].all(axis=1)
    noise = np.minimum(problem.noise.errors[n].noise, _SHARED * data.noise[n])
    values = np.c_[data.displacement[n], residual.errors[n]][used]
    roots = np.sqrt(data.weights[n, used].min(axis=1))
    if not (blocks := list(_slopes(data.points[n, used], values, roots, noise))):
        return 0.0
    slopes, variances = map(np.array, zip(*blocks))
    measured, missed = slopes[..., :2], slopes[..., 2:]
    # Held on all sides, an incompressible model follows any change of area, by a huge pressure.
    sealed = plane == "strain" and np.min(parametrisation.given.get("nu", 0)) > _INCOMPRESSIBLE
    area = np.trace(measured if sealed else missed, axis1=1, axis2=2)
    excess = np.mean(area**2) - 4 * variances.mean()
    strain = np.mean(np.sum((measured + measured.mT) ** 2, axis=(1, 2))) / 4
    return float(np.sqrt(excess / strain)) if excess > _CONTRADICTED**2 * strain else 0.0


def _slopes(
    points: np.ndarray, values: np.ndarray, roots: np.ndarray, noise: np.ndarray
) -> Iterator[tuple[np.ndarray, float]]:
    """Per block of points: the values' gradient, and the variance of a change of area.

    `roots` are those of the points' weights.
    """
    places = (points - points.min(axis=0)) / np.ptp(points, axis=0)
    blocks = np.minimum(places * _BLOCKS, _BLOCKS - 1).astype(int) @ [_BLOCKS, 1]
    for block in np.flatnonzero(np.bincount(blocks) >= _FEWEST):
        here = blocks == block
        root = roots[here, None]
        arms = root * (points[here] - np.average(points[here], 0, roots[here] ** 2))
        if np.linalg.matrix_rank(arms) == 2:
            inverse = np.linalg.pinv(arms)
            yield inverse @ (root * values[here]), float(noise**2 @ np.sum(inverse**2, axis=1))
