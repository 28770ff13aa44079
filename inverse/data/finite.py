"""How large and how even the strain is, judged from the data before anything is solved."""

import numpy as np

from inverse.data.experiment import Experiment
from inverse.data.lattice import NEIGHBOURS
from inverse.data.rigid import second_order_turn
from inverse.data.series import Reduced
from inverse.data.survey import Neighbourhoods, data_spacing, typical_strain

LARGE_STRAIN = 0.05  # a linear law errs by about as large a share


def needs_finite_strain(experiment: Experiment, linear: Reduced) -> bool:
    """If the strain is large, or parts of the body turn so far that it would seem to be."""
    points, values, weights = experiment.points, experiment.displacement, experiment.weights
    if values.ndim == 2:
        return _is_large(points, np.where(weights > 0, values, np.nan))[0]
    stage = lambda s: _is_large(points, np.where(weights[s] > 0, values[s], np.nan))
    last, straight = (
        s[np.abs(linear.deformation[s]).argmax()] for s in (linear.rising, linear.used)
    )
    large, strain = stage(last)
    if not (large and linear.forces):
        return large
    # Rubber's secant modulus falls about as its section does, and a metal's far more at yield.
    ends, force = [last, straight], next(iter(linear.forces.values()))
    secant, initial = np.abs(force[ends] / linear.deformation[ends])
    return bool(secant * (1 + strain) > 0.7 * initial) or stage(straight)[0]


def is_even(experiment: Experiment) -> bool:
    """Whether one uniform strain explains all but a hundredth of the deformation."""
    seen = np.isfinite(experiment.displacement).all(axis=1) & experiment._measured()
    if seen.sum() < len(seen) / 2:
        return False
    points, values = experiment.points[seen], experiment.displacement[seen]
    arms, moved = points - points.mean(axis=0), values - values.mean(axis=0)
    gradient = np.linalg.lstsq(arms, moved)[0]
    return bool(np.std(moved - arms @ gradient) < 0.01 * np.std(arms @ (gradient + gradient.T) / 2))


def _is_large(points: np.ndarray, values: np.ndarray) -> tuple[bool, float]:
    """With the strain. A turn of the whole body is no reason, since any fit takes it out."""
    seen = np.isfinite(values).any(axis=1)
    if seen.sum() < NEIGHBOURS:
        return False, 0.0
    points, values = points[seen], values[seen] - second_order_turn(points[seen], values[seen])
    spacing, given = data_spacing(points), np.isfinite(values)
    if (whole := given.all(axis=1)).sum() >= NEIGHBOURS:
        given &= whole[:, None]
    gradient = {
        c: Neighbourhoods(points[rows] / spacing, values[rows, c], np.ones(rows.sum())).slopes()
        / spacing
        for c, rows in enumerate(given.T)
        if rows.sum() >= NEIGHBOURS
    }
    strain = typical_strain(gradient)
    if whole.sum() < NEIGHBOURS:
        return strain > LARGE_STRAIN, strain
    H = np.stack(list(gradient.values()), axis=1)
    if np.median(np.linalg.det(np.eye(len(spacing)) + H)) <= 0:  # no body can do that: a wrong unit
        return False, strain
    small, false = (H + H.mT) / 2, H.mT @ H / 2
    size = lambda tensor: np.quantile(np.linalg.norm(tensor, axis=(1, 2)), 0.8)
    # Green's strain undoes the false one of real turns. To a linear simulation's it adds one.
    real = size(small + false) < size(small)
    turns = real and size(false) > 2 * LARGE_STRAIN * size(small)
    return bool(strain > LARGE_STRAIN or turns), strain
