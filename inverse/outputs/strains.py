"""Strain from displacement at points, taken in the same way from the data and from the model."""

import numpy as np
from scipy.spatial import KDTree

from inverse.data.survey import data_spacing
from inverse.result import Comparison

_PLACES = 2000  # at which a picture shows the strain
_NEIGHBOURS = 4, 12  # the least and the most that are averaged, along each axis
_NOISE = 0.04  # of the larger strains: what the averaging aims to leave


def strain_of(points: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    """The uniform strain (..., d, d) that best fits each set of points (..., n, d).

    It is the stretch less one, so it holds after any rotation. If a component was not measured,
    the strains that need it are NaN, and the others are linear.
    """
    arms = points - points.mean(axis=-2, keepdims=True)
    moments = arms.mT @ arms
    moments += 1e-12 * moments.max() * np.eye(points.shape[-1])  # the points may lie on a line
    gradient = np.linalg.solve(moments, arms.mT @ displacement)
    if np.isnan(gradient).any():
        return (gradient + gradient.mT) / 2
    turn, stretches, _ = np.linalg.svd(gradient + np.eye(points.shape[-1]))
    return turn * (stretches - 1)[..., None, :] @ turn.mT


def usable(comparison: Comparison) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points that the fit used, with the measured and the fitted displacement there."""
    seen = np.isfinite(comparison.measured).any(axis=0)
    used = np.isfinite(comparison.measured + comparison.fitted)[:, seen].all(axis=1)
    used &= ~comparison.outliers
    fitted = np.where(seen, comparison.fitted, np.nan)
    return comparison.points[used], comparison.measured[used], fitted[used]


def local_strains(comparison: Comparison, shown: np.ndarray) -> np.ndarray:
    """The measured and the fitted strain (2, n, d, d) around the points (n, d) that are shown."""
    points, *both = usable(comparison)
    spacing, ndim = data_spacing(points), points.shape[1]
    step = spacing * np.sqrt(max(len(shown) / _PLACES, 1))
    boxes = np.round((shown - shown.min(axis=0)) / step)
    _, first, box = np.unique(boxes, axis=0, return_index=True, return_inverse=True)
    tree, (least, most) = KDTree(points / spacing), _NEIGHBOURS

    def around(places: np.ndarray, width: float) -> np.ndarray:
        near = tree.query(places / spacing, min(round(width**ndim), len(points)))[1]
        return np.array([strain_of(points[near], moved[near]) for moved in both])

    # A slope through n points each way has an error of noise / spacing × √(12 / n^(d + 2)).
    rough = around(shown[first[:: 1 + len(first) // 100]], least)[1]
    aim = _NOISE * np.percentile(np.nanmax(np.abs(rough), axis=(1, 2)), 90) + 1e-100
    width = (12 * (np.nanmax(comparison.noise) / spacing.min() / aim) ** 2) ** (1 / (ndim + 2))
    return around(shown[first], np.clip(width, least, most / (ndim - 1)))[:, box.ravel()]
