"""Rigid motions, which measured displacement contains and an elastic model cannot explain."""

import itertools

import numpy as np

from inverse.data.experiment import Experiment
from inverse.data.shapes import AXES

_DOMINANT = 2.5  # times the spread of the turn; shear reaches about 1, and a clamped beam 1.7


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


def second_order_turn(
    points: np.ndarray, displacement: np.ndarray, whole_turn: bool = False
) -> np.ndarray:
    """What to take from a displacement (N, d) to make the turn of the whole body a small rotation.

    A turn by θ reads as a strain of θ²/2. The result is zero unless every component was measured
    and all parts turn alike and by more than the strain, so that it is no part of the deformation.
    At finite strain a small rotation is no rigid motion, so the `whole_turn` is taken.
    """
    whole = kept = np.isfinite(displacement).all(axis=1)
    if whole.sum() < len(points) / 2:
        return np.zeros_like(points)
    for _ in range(3):  # each pass leaves out the outliers of the last
        turn, arms = _turn(points[kept], displacement[kept]), points - points[kept].mean(axis=0)
        swing = arms @ turn - arms
        deformation = np.nan_to_num(displacement - displacement[kept].mean(axis=0) - swing)
        size = np.linalg.norm(deformation, axis=1)
        kept = whole & (size <= 5 * np.median(size[whole]))

    strain = np.median(size[whole]) / np.median(np.linalg.norm(arms, axis=1))
    ends = [kept & (x >= np.quantile(x[kept], 0.75)) for x in (*points.T, *-points.T)]
    spread = max(np.linalg.norm(_turn(points[e], displacement[e]) - turn, 2) for e in ends)
    if np.linalg.norm(turn - np.eye(len(turn)), 2) < max(strain, _DOMINANT * spread):
        return np.zeros_like(points)
    small = 0 if whole_turn else arms @ (turn - turn.T) / 2
    return swing - small + deformation - deformation @ turn.T


def _turn(points: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    """The rotation R for which points @ R comes nearest to the moved points, shifts aside."""
    before, after = (x - x.mean(axis=0) for x in (points, points + displacement))
    left, _, right = np.linalg.svd(before.T @ after)
    left[:, -1] *= np.sign(np.linalg.det(left @ right))  # never a reflection
    return left @ right


def unsupported(experiment: Experiment, size: np.ndarray) -> np.ndarray:
    """The projector onto the motions that the prescribed displacements leave possible.

    The body is a box of this size, centred on the origin.
    """
    corners = np.array(list(itertools.product([-0.5, 0.5], repeat=len(size)))) * size
    motions = rigid_motions(corners)
    rows = [np.zeros((1, motions.shape[-1]))]
    for contact in experiment._contacts:
        for component in contact.components("displacement"):
            on_side = (corners[:, AXES.index(contact.name[0])] > 0) == (contact.name[1] == "+")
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
