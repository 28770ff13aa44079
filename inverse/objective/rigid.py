"""Rigid motions, which measured displacement contains and an elastic model cannot explain."""

import itertools

import numpy as np

from inverse.experiment import Experiment
from inverse.sides import AXES


def rigid_motions(points: np.ndarray) -> np.ndarray:
    """Translations and small rotations at points (..., d), as (..., d, motions)."""
    ndim = points.shape[-1]
    unit = np.eye(ndim)
    translations = [np.broadcast_to(direction, points.shape) for direction in unit]
    rotations = [
        points[..., [i]] * unit[j] - points[..., [j]] * unit[i]
        for i, j in itertools.combinations(range(ndim), 2)
    ]
    return np.stack(translations + rotations, axis=-1)


def unsupported(experiment: Experiment, size: np.ndarray) -> np.ndarray:
    """The projector onto the motions that the prescribed displacements leave possible.

    The body is a box of this size, centred on the origin.
    """
    corners = np.array(list(itertools.product([-0.5, 0.5], repeat=len(size)))) * size
    motions = rigid_motions(corners)
    rows = [np.zeros((1, motions.shape[-1]))]
    for (side, component), condition in experiment._conditions.items():
        if condition.kind == "displacement":
            on_side = (corners[:, AXES.index(side[0])] > 0) == (side[1] == "+")
            rows.append(motions[on_side, component])
    held = np.concatenate(rows)
    return np.round(np.eye(held.shape[1]) - np.linalg.pinv(held) @ held, 12)


def orthonormal(motions: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Combinations of the motions that are orthonormal once weighted: as they are, and weighted.

    Both are (experiments, points, d, motions). One that the data cannot show becomes zero.
    """
    count, number = len(motions), motions.shape[-1]
    flat = motions.reshape(count, -1, number)
    weighted = precision.reshape(count, -1, 1) * flat
    sizes, directions = np.linalg.eigh(weighted.mT @ weighted)
    seen = sizes > 1e-12 * sizes[:, -1:]
    mix = directions * (seen / np.sqrt(np.where(seen, sizes, 1)))[:, None]
    return (flat @ mix).reshape(motions.shape), (weighted @ mix).reshape(motions.shape)
