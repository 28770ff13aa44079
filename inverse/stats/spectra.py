"""The spectra of the statistical model, and their likeliest shape given a measured power."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize

Spectrum = Callable[[np.ndarray], np.ndarray]
"""From hyperparameters (count, trials, 1) to the variances (..., trials, bands)."""

_STEP = 1e-7  # of the differences that give the likelihood's gradient


def noise_shape(k: Sequence[np.ndarray], widths: np.ndarray, white: float) -> np.ndarray:
    """The noise's spectrum, 1 for long modes, if neighbours within `widths` points share it."""
    shape = np.ones(())
    for along, width in zip(k, widths):
        shape = shape * (white + (1 - white) / (1 + (along * width) ** 2 / 4) ** 4)
    return shape


def smooth_shape(squared_k: np.ndarray, length: float, order: float) -> np.ndarray:
    """A Matérn spectrum, 1 for long modes."""
    return (1 + squared_k * length**2 / (2 * order)) ** -order


def log_likelihood(spectrum: np.ndarray, power: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Whittle's for each trial, of sums of squares with these degrees of freedom."""
    terms = freedom[..., None, :] * np.log(spectrum) + power[..., None, :] / spectrum
    return -terms.sum(axis=(*range(terms.ndim - 2), -1)) / 2


def most_likely(
    spectrum: Spectrum,
    power: np.ndarray,
    freedom: np.ndarray,
    starts: Sequence[np.ndarray],
    bounds: np.ndarray,
) -> tuple[np.ndarray, float]:
    """The hyperparameters with the highest `log_likelihood`, and that."""
    likelihood = lambda trials: log_likelihood(spectrum(trials.T[..., None]), power, freedom)
    starts = [np.clip(start, *bounds.T) for start in starts]
    (offset,) = likelihood(starts[0][None])  # the tolerance is relative
    steps = _STEP * np.eye(len(bounds) + 1, len(bounds), -1)

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, *others = offset - likelihood(x + steps)
        return value, (np.array(others) - value) / _STEP

    found = [minimize(loss, x, jac=True, bounds=bounds, tol=1e-6) for x in starts]
    best = min(found, key=lambda result: result.fun)
    return best.x, offset - best.fun
