"""Heavy tails: each value's error is Gaussian, but its variance is an unknown of its own.

The likeliest variance follows from the value's error, which keeps the cost a sum of squares. It is
the usual one up to `tuning.SURPRISING` deviations, and then grows so fast that the value's pull
falls again. Otherwise a field would latch on to those of the wild values that it can reach.
"""

import numpy as np

from inverse import tuning
from inverse.stats.observations import Observations

_OUTLIER = 5.0  # deviations


def tail(surprise: np.ndarray) -> np.ndarray:
    """The factor on 1 / standard deviation, for an error of so many usual ones."""
    return np.maximum(surprise / tuning.SURPRISING, 1) ** -4.0


def robust_weights(
    data: Observations, errors: np.ndarray, noise: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """Of all values. `noise` and the `grid`'s error are standard deviations, (experiments, d).

    Errors that neighbours share are the spectrum's affair, so each value is set against their
    median. Neighbours share their variance too, as under glare or along an edge.
    """
    ranked = lambda rows, share: np.sort(rows, axis=1)[:, int(share * rows.shape[1])]
    robust = np.ones(errors.shape)
    for (n, c), (used, near) in data.neighbours.items():
        values, root = errors[n, used, c], np.sqrt(data.weights[n, used, c])
        median = ranked(values[near], 0.5)
        offset = root * np.abs(values - median)
        spread = root * ranked(np.abs(values[near] - median[:, None]), 0.5)
        rough = ranked(offset[near], 0.75)
        fine, coarse = np.hypot(noise[n, c], grid[n, c] * np.array([1, tuning.AT_EDGES]))
        own, shared = offset / np.hypot(coarse, spread), rough / max(np.median(rough), coarse)
        local = np.maximum(rough / max(np.median(rough), fine) / tuning.ROUGH, 1)
        robust[n, used, c] = np.minimum(tail(np.maximum(own, shared)), 1 / local)
    return robust


def outliers(data: Observations, robust: np.ndarray) -> np.ndarray:
    """(experiments, points): those that the fit all but ignores."""
    return data.patches | (robust < tail(np.array(_OUTLIER))).any(axis=-1)
