"""Robust weights: how far each value is believed, given its neighbours."""

import numpy as np

from inverse import tuning
from inverse.stats.observations import Observations

_STEEPNESS = 4  # or a field would latch on to those of the wild values that it can reach
_OUTLIER = 5.0  # deviations


def robust_weights(
    data: Observations, errors: np.ndarray, noise: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """The factor, at most 1, on each value's precision.

    `noise` and the `grid`'s error are standard deviations, (experiments, d). A value is set against
    its neighbours, as in particle image velocimetry's median test. A whole patch of wild values,
    such as glare leaves, passes that test, but is rough.
    """
    ranked = lambda rows, share: np.sort(rows, axis=1)[:, int(share * rows.shape[1])]
    size = lambda offsets: float(np.quantile(offsets, 0.8))
    robust = np.ones(errors.shape)
    for (n, c), (used, near) in data.neighbours.items():
        values, root = errors[n, used, c], np.sqrt(data.weights[n, used, c])
        median = ranked(values[near], 0.5)
        spread = root * ranked(np.abs(values[near] - median[:, None]), 0.5)
        offset = root * np.abs(values - median)
        rough = ranked(offset[near], 0.75) / tuning.ROUGH
        usual = tuning.ROUGH * np.median(rough)
        fine, coarse = np.hypot(noise[n, c], grid[n, c] * np.array([1, tuning.AT_EDGES]))
        alone = offset / np.hypot(coarse, spread) / tuning.SURPRISING
        wild = np.maximum(alone, rough / max(usual, coarse)) ** _STEEPNESS
        doubt = np.maximum(np.maximum(wild, rough / max(usual, fine)), 1)
        for row in data.outer_rows(n, used):
            poor = size(offset[row]) / max(size(offset), coarse) / tuning.POOR_ROW
            doubt[row] = np.maximum(doubt[row], poor**2)
        robust[n, used, c] = 1 / doubt
    return robust


def outliers(data: Observations, robust: np.ndarray) -> np.ndarray:
    """(experiments, points): those that the fit all but ignores."""
    return data.patches | (robust < (tuning.SURPRISING / _OUTLIER) ** _STEEPNESS).any(axis=-1)
