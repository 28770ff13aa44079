"""Patches of false values that agree with each other, which no test of single points can find."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

_TEAR = 10.0  # times the step between neighbours that nine in ten stay below
_LARGEST = 0.2  # share of the points; more than that is a part of the specimen


def false_patches(points: np.ndarray, values: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Which of the values (N,) were filled in, or are torn loose from the body all round.

    `near` holds each point's neighbours, nearest first.
    """
    steps = np.abs(values[near] - values[:, None])
    filled = np.zeros(len(values), dtype=bool)
    filled[near[~steps.any(axis=1)]] = True
    # Rounded or exact data repeat values too, but then they run on smoothly into the rest.
    distances = np.linalg.norm(points[near] - points[:, None], axis=-1)
    slopes = (steps / np.maximum(distances, 1e-300))[:, 1:]
    usual = np.quantile(slopes, 0.9)
    rim = filled[:, None] & ~filled[near[:, 1:]]
    if rim.any() and np.median(slopes[rim]) > usual:
        filled = np.isin(values, values[filled])
    else:
        filled[:] = False

    rows, columns = np.nonzero(slopes <= _TEAR * usual)
    links = coo_array((np.ones(len(rows)), (rows, near[rows, columns + 1])), (len(values),) * 2)
    pieces = connected_components(links, directed=False)[1]
    torn = np.bincount(pieces, (pieces[near] != pieces[:, None]).any(axis=1)) > 0
    false = filled | (torn & (np.bincount(pieces) < _LARGEST * len(values)))[pieces]
    return false & (usual > 0 and false.mean() < 0.5)  # or else it is how these data look
