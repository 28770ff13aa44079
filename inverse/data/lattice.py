"""The regular lattice that measured points lie on, or nearest to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from inverse.data.survey import data_spacing

NEIGHBOURS = 13
_AFFORDABLE = 2**19  # sites


class Lattice(NamedTuple):
    corner: np.ndarray
    spacing: np.ndarray
    shape: tuple[int, ...]

    @property
    def aspect(self) -> np.ndarray:
        """The spacing along each axis, over its geometric mean."""
        return self.spacing / np.prod(self.spacing) ** (1 / len(self.spacing))

    def sites(self, points: np.ndarray) -> np.ndarray:
        """The flat index of the site nearest to each point (..., d)."""
        index = np.rint((points - self.corner) / self.spacing).astype(int)
        return np.ravel_multi_index(tuple(np.moveaxis(index, -1, 0)), self.shape, mode="clip")

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Whether each point lies on a site, but for the rounding of its coordinates."""
        index = (points - self.corner) / self.spacing
        return (np.abs(index - np.rint(index)) < 0.01).all(axis=-1)

    def irregular(self, points: np.ndarray) -> np.ndarray:
        """Which of the points (N, d) share a site, or lie beside an empty one."""
        sites = self.sites(points)
        counts = np.bincount(sites, minlength=np.prod(self.shape)).reshape(self.shape)
        return ((counts > 1) | ndimage.binary_dilation(counts == 0)).ravel()[sites]

    def neighbours(self, points: np.ndarray) -> np.ndarray:
        """For each of the points (N, d), the rows of its nearest, itself among them."""
        ranks = np.arange(min(NEIGHBOURS, len(points))) + 1
        places = points / self.spacing
        return KDTree(places).query(places, ranks, workers=-1)[1]


def make_lattice(clouds: Sequence[np.ndarray], cells: int = 0) -> Lattice:
    """The lattice that covers all the clouds, at the spacing of the largest.

    It is coarser where it would be nearly empty, or cost far more than solving on the `cells`.
    """
    points = np.concatenate(clouds)
    extent = np.ptp(points, axis=0)
    steps = extent / data_spacing(max(clouds, key=len))
    most = min(10 * len(points), max(2 * cells, _AFFORDABLE))
    steps = np.maximum(np.rint(steps * min(most / steps.prod(), 1) ** (1 / len(steps))), 2)
    return Lattice(points.min(axis=0), extent / steps, tuple(int(n) + 1 for n in steps))
