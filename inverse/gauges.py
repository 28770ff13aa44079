"""What is read off a fitted map or displacement: a gauge, a profile, and the features."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_NEAREST, _REACH = 9, 3.0  # points that a gauge's end rests on, within so many spacings
_LEAST_CELLS, _LEAST_PEAK = 5, 3.0  # of a feature: chance makes smaller and fainter ones


class Profile(NamedTuple):
    """A map along a line. It is NaN in empty space."""

    distance: np.ndarray
    value: np.ndarray
    std: np.ndarray


class Feature(NamedTuple):
    """Cells that touch, and all lie over two standard deviations to one side of the median."""

    centre: tuple[float, ...]
    size: float  # the diameter of a disc or a ball that is as large
    contrast: float  # its median over the map's; for a parameter that is no stiffness, less that
    std: float  # of the contrast, if all its cells err together


def at_points(nodes: Sequence[np.ndarray], cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The value of the cell that holds each point (..., d); NaN beyond the grid."""
    inside = [(x[0] <= p) & (p <= x[-1]) for x, p in zip(nodes, np.moveaxis(points, -1, 0))]
    return np.where(np.all(inside, axis=0), cells[_cells(nodes, points)], np.nan)


def _cells(nodes: Sequence[np.ndarray], points: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(np.searchsorted(x[1:-1], p) for x, p in zip(nodes, np.moveaxis(points, -1, 0)))


def interpolation(
    nodes: Sequence[np.ndarray], solid: np.ndarray, points: np.ndarray, at: np.ndarray
) -> np.ndarray | None:
    """Weights on the points that give a field's value `at` another; None if none is near.

    They rest on the nearest that no crack or hole hides. The rows are those of a quadratic, a
    plane and a mean.
    """
    spacing = np.array([np.median(np.diff(x)) for x in nodes])
    offsets = (points - at) / spacing
    distances = np.linalg.norm(offsets, axis=1)
    near = np.argsort(distances)[: 8 * _NEAREST]
    ways = np.linspace(at, points[near], 30)[1:-1]
    near = near[~(at_points(nodes, solid, ways) == 0).any(axis=0)][: _NEAREST * len(at)]
    gaps = np.linalg.norm(offsets[near, None] - offsets[near], axis=2)
    if len(near) <= len(at) or distances[near[0]] > _REACH * np.median(np.sort(gaps)[:, 1]):
        return None
    closeness, weights = 1 / (distances[near] ** 2 + 0.01), np.zeros((3, len(points)))
    plane = np.insert(offsets[near], 0, 1, axis=1)
    quadratic = (plane[:, :, None] * plane[:, None]).reshape(len(near), -1)
    for row, terms in zip(weights, (quadratic, plane[:_NEAREST], plane[:_NEAREST, :1])):
        used = closeness[: len(terms)]
        row[near[: len(terms)]] = np.linalg.pinv(used[:, None] * terms)[0] * used
    return weights


def unresolved(
    nodes: Sequence[np.ndarray],
    strain: np.ndarray,
    ends: np.ndarray,
    bases: np.ndarray,
    share: float,
) -> float:
    """The error of a gauge that the model's `strain` per cell leaves, whatever the noise.

    The model errs by a `share` of the strain. And each end is reached from the middle of its
    points, its base, through a strain that changes on the way, as beside a hole.
    """
    from scipy import ndimage

    # A point on an edge may lie in a cell whose centre is empty.
    nearest = ndimage.distance_transform_edt(np.isnan(strain[..., 0]), return_indices=True)[1]
    at_ends, at_bases = (strain[*nearest[:, *_cells(nodes, p)]] for p in (ends, bases))
    size = lambda x: np.linalg.norm(x, axis=-1)
    ways = size(at_ends - at_bases) * size(ends - bases) / 2 / size(ends[1] - ends[0])
    return float(np.linalg.norm([share * size(at_bases).max(), *ways]))


def features_of(
    nodes: Sequence[np.ndarray],
    values: np.ndarray,
    std: np.ndarray,
    scores: np.ndarray,
    ratio: bool,
) -> list[Feature]:
    """The clearest first. `scores` are distances from the median, in standard deviations."""
    from scipy import ndimage

    centres = np.meshgrid(*[(x[1:] + x[:-1]) / 2 for x in nodes], indexing="ij")
    volumes = np.prod(np.meshgrid(*map(np.diff, nodes), indexing="ij"), axis=0)
    median, found = np.nanmedian(values), []
    for labels, _ in (ndimage.label(sign * scores > 2) for sign in (1, -1)):
        for cells in ndimage.value_indices(labels, ignore_value=0).values():
            if len(cells[0]) < _LEAST_CELLS or np.abs(scores[cells]).max() < _LEAST_PEAK:
                continue
            centre = tuple(float(np.average(x[cells], weights=volumes[cells])) for x in centres)
            size = (2 * len(nodes) * volumes[cells].sum() / np.pi) ** (1 / len(nodes))
            level, bar = np.median(values[cells]), np.median(std[cells])
            contrast = (level / median, bar / median) if ratio else (level - median, bar)
            feature = Feature(centre, float(size), *map(float, contrast))
            found.append((np.abs(scores[cells]).sum(), feature))
    return [feature for _, feature in sorted(found, reverse=True)]
