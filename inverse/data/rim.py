"""The shape that a cloud of points fills."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from inverse.data.shapes import Shape

_ROLLED = 3.0  # in spacings: the radius of the ball that is rolled around the points


def rim_of(points: np.ndarray, spacing: np.ndarray, margin: np.ndarray) -> Shape:
    """Their rim, moved out by a margin per axis. Gaps inside it are filled."""
    ndim, beyond = points.shape[1], float(np.mean(margin / spacing))
    step, radius = 0.5 if ndim == 2 else 1.0, _ROLLED + beyond
    origin = points.min(axis=0) - (radius + 2) * spacing
    places = (points - origin) / spacing
    shape = np.ceil((places.max(axis=0) + radius + 2) / step).astype(int) + 1
    raster = step * np.moveaxis(np.indices(shape), 0, -1)
    distance = KDTree(places).query(raster, distance_upper_bound=radius + 2)[0]
    covered = ndimage.binary_fill_holes(distance <= radius)
    # How far each place lies from where the ball's centre can go, which is between two pixels.
    to_outside, nearest = ndimage.distance_transform_edt(covered, step, return_indices=True)
    depth = to_outside - np.minimum(distance[tuple(nearest)] - radius, step) - _ROLLED

    def contains(at: np.ndarray) -> np.ndarray:
        index = np.moveaxis((at - origin) / spacing / step, -1, 0)
        return ndimage.map_coordinates(depth, index, order=1, cval=-1.0) > -1e-6

    return Shape(contains, points.min(axis=0) - margin, points.max(axis=0) + margin)
