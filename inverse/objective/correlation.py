"""Errors that neighbouring points share, as overlapping subsets of an image make them.

They hardly show from one point to the next, but do not average out. Sums over patches reveal them.
"""

import numpy as np
from scipy.ndimage import uniform_filter

from inverse.noise import robust_std
from inverse.objective.data import Data, Weighing

_PATCHES = 40
_WIDTHS = (2, 4, 8)  # of patches, in points or in cells, whichever are larger
_FEWEST_PATCHES = 64
_EVIDENT = 1.7  # independent noise gives about 1
_UNSEEN = 1.3  # a field absorbs part of such errors, and a patch is not wide enough for all


def inflation(data: Data, influence: np.ndarray, residual: np.ndarray) -> float:
    """By how much the variance of Σ influence × residual exceeds that for unit white noise.

    A ratio that such noise could well have given counts as 1.
    """
    labels, boxes = _patches(data, data.relative, _PATCHES)
    labels += np.prod(boxes) * np.arange(len(labels))[:, None]
    sums = np.bincount(labels.ravel(), (influence * residual).sum(axis=-1).ravel())
    ratio = np.sum(sums**2) / max(np.sum(influence**2), 1e-300)
    return float(ratio) if ratio > 1.5 else 1.0


def excess_noise(data: Data, weighing: Weighing) -> np.ndarray:
    """Per experiment, by how much its noise must be raised to stand for the shared errors too.

    A field can absorb all errors of one component, so the component that shows most decides.
    """
    scatter = np.zeros((len(_WIDTHS), *data.measured.shape))
    for n, c in zip(*np.nonzero(data.measured)):
        used = data.weights[n, :, c] > 0
        places, errors = data.relative[n, used], weighing.errors[n, used, c]
        weights = weighing.precision[n, used, c] ** 2
        for k, width in enumerate(_WIDTHS):
            count = min(len(places), np.prod(data.cells)) / width ** len(data.cells)
            if count >= _FEWEST_PATCHES:
                scatter[k, n, c] = _patch_scatter(*_patches(data, places, count), errors, weights)
    # What only the widest patches show is a long wave that has not been fitted yet.
    evident = scatter[:-1].max(axis=(0, 2)) > _EVIDENT
    return np.where(evident, _UNSEEN * scatter.max(axis=(0, 2)), 1.0)


def _patches(data: Data, places: np.ndarray, count: float) -> tuple[np.ndarray, tuple[int, ...]]:
    """The patch of each place, with about `count` in the box, and their number along each axis."""
    cells = np.array(data.cells)
    boxes = np.rint(cells * (count / cells.prod()) ** (1 / len(cells))).clip(1).astype(int)
    index = np.moveaxis(places * boxes, -1, 0).astype(int)
    return np.ravel_multi_index(tuple(index), tuple(boxes), mode="clip"), tuple(boxes)


def _patch_scatter(
    labels: np.ndarray, boxes: tuple[int, ...], errors: np.ndarray, weights: np.ndarray
) -> float:
    """How far the patches' means lie from their surroundings'; 1 for independent errors."""
    sums = [np.bincount(labels, v, np.prod(boxes)) for v in (weights, weights * errors)]
    around = [3 ** len(boxes) * uniform_filter(s.reshape(boxes), mode="constant") for s in sums]
    table = np.stack([*sums, *map(np.ravel, around)])
    weight, error, wide_weight, wide_error = table[:, (table[0] > 0) & (table[2] > 1.5 * table[0])]
    surprise = (error / weight - wide_error / wide_weight) / np.sqrt(1 / weight - 1 / wide_weight)
    return robust_std(surprise) if surprise.size >= _FEWEST_PATCHES / 2 else 1.0
