"""Whether the data change their area as the chosen plane says that they should."""

from collections.abc import Iterator

import numpy as np

from inverse.infer.state import State
from inverse.stats.noise import Residual

_BLOCKS, _FEWEST = 6, 12  # along each axis, and points in each
_CONTRADICTED = 0.15  # a change of area, as a share of the strain
_INCOMPRESSIBLE = 0.475  # Poisson's ratio
_SHARED = 10.0  # times what neighbours show, the most that noise counts for


def about_plane(state: State, residual: Residual, n: int, name: str) -> Iterator[str]:
    problem, data = state.problem, state.problem.noise.data
    plane, parametrisation = problem.settings["plane"], problem.forward.parametrisation
    if (
        plane not in ("stress", "strain")
        or parametrisation.law.finite
        or not data.measured[n].all()
    ):
        return
    used = residual.kept[n].all(axis=1)
    noise = np.minimum(problem.noise.errors[n].noise, _SHARED * data.noise[n])
    values = np.c_[data.displacement[n], residual.errors[n]][used]
    if not (blocks := list(_slopes(data.points[n, used], values, noise))):
        return
    slopes, variances = map(np.array, zip(*blocks))
    measured, missed = slopes[..., :2], slopes[..., 2:]
    # Held on all sides, an incompressible model follows any change of area, by a huge pressure.
    sealed = plane == "strain" and np.min(parametrisation.given.get("nu", 0)) > _INCOMPRESSIBLE
    area = np.trace(measured if sealed else missed, axis1=1, axis2=2)
    excess = np.mean(area**2) - 4 * variances.mean()
    strain = np.mean(np.sum((measured + measured.mT) ** 2, axis=(1, 2))) / 4
    if excess > _CONTRADICTED**2 * strain:
        yield (
            f"The change of area in {name} contradicts plane {plane} with this ν, by "
            f"{np.sqrt(excess / strain):.0%} of the strain, so gradual changes of the map may be "
            'false. Check both; for a section through tissue, give plane = "slice".'
        )


def _slopes(
    points: np.ndarray, values: np.ndarray, noise: np.ndarray
) -> Iterator[tuple[np.ndarray, float]]:
    """Per block of points: the values' gradient, and the variance of a change of area."""
    places = (points - points.min(axis=0)) / np.ptp(points, axis=0)
    blocks = np.minimum(places * _BLOCKS, _BLOCKS - 1).astype(int) @ [_BLOCKS, 1]
    for block in np.flatnonzero(np.bincount(blocks) >= _FEWEST):
        arms = points[blocks == block] - points[blocks == block].mean(axis=0)
        if np.linalg.matrix_rank(arms) == 2:
            inverse = np.linalg.pinv(arms)
            yield inverse @ values[blocks == block], float(noise**2 @ np.sum(inverse**2, axis=1))
