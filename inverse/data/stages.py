"""Which stages of a test a law describes, from the curve of its force against its deformation.

Both are given per stage, in the order of time, and with the signs that make them grow.
"""

import numpy as np
import scipy
from scipy import ndimage, special

from inverse.data.survey import robust_std

WILD = 5.0  # deviations
SLIGHT = 0.1  # of the load: stages that differ by less are repeats, and a curve hardly bends
_STRAIGHT = 3e-4  # of the force: no modulus is needed more exactly


def first_loading(deformation: np.ndarray, force: np.ndarray) -> np.ndarray:
    """The stages that are left without wild ones, unloading, and whatever follows the peak."""
    x, y = (ndimage.median_filter(values, 3, mode="nearest") for values in (deformation, force))
    kept = np.abs(deformation - np.maximum.accumulate(x)) <= _jitter(deformation)
    kept &= np.abs(force - y) <= _jitter(force)
    kept[np.flatnonzero(force >= y.max() - _jitter(force))[-1] + 1 :] = False
    return np.flatnonzero(kept | (kept.sum() < 2))  # a test may be one of unloading alone


def straight_part(deformation: np.ndarray, force: np.ndarray) -> tuple[np.ndarray, bool]:
    """The stages before the curve softens, less those that stray from their line, as in a toe.

    It is cut back from its end, since the first few stages of a real test are the least straight.
    Stiffening is no sign of yield, so such a curve stays whole. The flag says whether it was cut.
    """
    kept, yields = np.argsort(deformation), False
    while len(kept) > 3 and not are_repeats(deformation[kept]):
        x, y = deformation[kept], force[kept]
        # Once it is known to yield, a lesser sign of that will do.
        if soft := _soft_tail(x, y, doubt=0.01 if yields else 0.001):
            kept, yields = kept[: -max(soft // 4, 1)], True
            continue
        some = slice(None, None, len(x) // 200 + 1)
        left = y - scipy.stats.siegelslopes(y[some], x[some]).slope * x
        left = np.abs(left - np.median(left))
        near = left <= max(_wild(len(x)) * robust_std(left), WILD * _STRAIGHT * np.abs(y).max())
        if near.all():
            break
        kept = kept[near]
    return np.sort(kept), yields


def are_repeats(deformation: np.ndarray) -> bool:
    return bool(np.ptp(deformation) < SLIGHT * np.abs(deformation).max())


def slope_weights(deformation: np.ndarray) -> np.ndarray:
    """Those that give a line's slope from its values. Only repeats need it to start at zero."""
    arms = deformation - (0 if are_repeats(deformation) else deformation.mean())
    return arms / (arms @ arms)


def slope_error(deformation: np.ndarray, force: np.ndarray) -> float:
    """Of that slope. The scatter may vary along the line, and neighbours may share it."""
    weights, intercept = slope_weights(deformation), not are_repeats(deformation)
    if (freedom := len(force) - 1 - intercept) < 1:
        return 0.0
    left = force - (weights @ force) * deformation
    left -= intercept * left.mean()
    leverage = weights**2 / (weights @ weights) + intercept / len(force)
    variance = np.sum((weights * left) ** 2 / np.maximum(1 - leverage, 1e-6) ** 1.5)
    shared = _shared(left[np.argsort(deformation)]) if intercept else 1.0
    # Few stages give a poor estimate; with Student's factor, two deviations still mean 95 %.
    return float(np.sqrt(variance * shared) * special.stdtrit(freedom, special.ndtr(2)) / 2)


def landmarks(deformation: np.ndarray, force: np.ndarray, count: int) -> list[np.ndarray]:
    """Up to so many stages, evenly along the curve. Each comes first among those nearest to it."""
    way = (deformation / np.abs(deformation).max() + force / np.abs(force).max()) / 2
    places = np.linspace(way.max(), min(way.min(), 0), 2 * count)[::2]
    marks = np.abs(way - places[:, None]).argmin(axis=1) if len(way) > count else np.argsort(-way)
    marks = marks[np.r_[True, -np.diff(way[marks]) > SLIGHT / 4]][::-1]
    distance = np.abs(way - way[marks, None])
    order, nearest = np.argsort(distance.min(axis=0), kind="stable"), distance.argmin(axis=0)
    return [order[nearest[order] == k] for k in range(len(marks))]


def _jitter(values: np.ndarray) -> float:
    """By how much scatter may take a value from its neighbours in time."""
    return max(_wild(len(values)) * _scatter(values), WILD * _STRAIGHT * np.abs(values).max())


def _wild(count: int) -> float:
    """In deviations. A few values show their scatter poorly."""
    return max(WILD, special.stdtrit(max(count / 2 - 1, 1), 0.9999))


def _scatter(values: np.ndarray) -> float:
    """Their standard deviation about a smooth curve, which may have a few kinks."""
    bends = np.sort(np.abs(np.diff(values, 2)))
    return robust_std(bends[(len(bends) - 1) // 2]) / np.sqrt(6) if len(bends) else np.inf


def _soft_tail(x: np.ndarray, y: np.ndarray, doubt: float) -> int:
    """How many of the last stages lie below the line of those before; 0 if chance explains it."""
    longest, size = len(x) - max(3, len(x) // 4), np.abs(y).max()
    for tail in np.unique(np.geomspace(1, longest, 8).round().astype(int))[::-1].tolist():
        head, weights = len(x) - tail, slope_weights(x[:-tail])
        left = y - (weights @ y[:head]) * x
        left -= left[:head].mean()
        reach = x[head:].mean() - x[:head].mean()
        spread = np.sqrt(1 / tail + 1 / head + reach**2 * weights @ weights)
        chance = spread * np.std(left[:head], ddof=2) * special.stdtrit(head - 2, 1 - doubt)
        least = max(spread * _scatter(left) * special.ndtri(1 - doubt), _STRAIGHT * size)
        # A real curve wanders, which is chance too. But the bend of a knee would pass for that.
        shared = np.sqrt(_shared(left[:head]))
        allowed = max(chance / shared, min(chance * shared, SLIGHT * size), least)
        if -left[head:].mean() > allowed:
            return tail
    return 0


def _shared(left: np.ndarray) -> float:
    """Over how many neighbours a line's residual is shared. At least three values stay apart."""
    steps = np.sum(np.diff(left) ** 2) + 1e-300
    return float(np.clip(4 * (left @ left) / steps - 1, 1, max(len(left) / 3, 1)))
