"""Shapes, as case files write them: balls, boxes, polygons, masks and functions."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy import ndimage

from inverse.checks import choose, interval, positive, vector
from inverse.errors import InputError

AXES = "xyz"


class Shape(NamedTuple):
    contains: Callable[[np.ndarray], Any]  # from points (..., d) to booleans
    low: np.ndarray  # of a box around it; infinite where none is known
    high: np.ndarray
    corners: np.ndarray = np.zeros((0, 2))  # in a plane: where its edge may turn sharply

    def clipped(self) -> "Shape":
        """Without what a smoothed edge puts beyond its box."""
        return intersection([self, _box(self.low, self.high)])


class Mask(NamedTuple):
    """Booleans on a lattice. The point of index i lies at origin + axes @ i."""

    values: np.ndarray
    axes: np.ndarray
    origin: np.ndarray

    def shape(self) -> Shape:
        """Its edge runs smoothly between the lattice's points."""
        padded, inverse = np.pad(self.values, 1).astype(np.float32), np.linalg.inv(self.axes)

        def contains(points: np.ndarray) -> np.ndarray:
            index = np.moveaxis((points - self.origin) @ inverse.T + 1, -1, 0)
            return ndimage.map_coordinates(padded, index, order=1) >= 0.5

        rim = self.values & ~ndimage.binary_erosion(self.values)
        rim, half = np.argwhere(rim) @ self.axes.T + self.origin, np.abs(self.axes).max(axis=1) / 2
        return Shape(contains, rim.min(axis=0) - half, rim.max(axis=0) + half, rim[:, :2])


def make_shape(what: str, given: Any, ndim: int) -> Shape:
    """The parts of a table all hold at once. In 3D, a disc or a polygon runs along z."""
    everywhere = np.full(ndim, np.inf)
    if isinstance(given, Shape):
        return given
    if isinstance(given, Mask):
        return given.shape()
    if callable(given):
        test = lambda p: np.broadcast_to(given(*np.moveaxis(p, -1, 0)), p.shape[:-1]) > 0
        return Shape(test, -everywhere, everywhere)
    if not isinstance(given, Mapping):
        return _polygon(what, given, ndim)
    for key in given:
        choose(f"key of {what}", key, ["centre", "radius", "polygon", *AXES[:ndim]])
    low, high = -everywhere, everywhere.copy()
    for axis in (a for a in range(ndim) if AXES[a] in given):
        low[axis], high[axis] = interval(f"{AXES[axis]} of {what}", given[AXES[axis]])
    parts = [_box(low, high)]
    if "centre" in given or "radius" in given:
        parts.append(_ball(what, given.get("centre"), given.get("radius"), ndim))
    if "polygon" in given:
        parts.append(_polygon(what, given["polygon"], ndim))
    return intersection(parts)


def intersection(parts: Sequence[Shape]) -> Shape:
    return Shape(
        lambda points: np.all([part.contains(points) for part in parts], axis=0),
        np.max([part.low for part in parts], axis=0),
        np.min([part.high for part in parts], axis=0),
        np.concatenate([part.corners for part in parts]),
    )


def vertices(what: str, given: Any, least: int, widths: Sequence[int] = (2,)) -> np.ndarray:
    """A list of points, without repeats of the one before."""
    try:
        points = np.array(given, dtype=float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim == 2 and points.shape[1] in widths and np.isfinite(points).all():
        points = points[np.r_[True, np.diff(points, axis=0).any(axis=1)]]
        if len(points) >= least:
            return points
    raise InputError(
        f"{what} must be {'a shape such as {centre = [0, 0], radius = 1}, or ' * (least > 2)}"
        f"a list of at least {least} points [x, y], not {given!r:.40}"
    )


def _box(low: np.ndarray, high: np.ndarray) -> Shape:
    corners = np.array(list(itertools.product(*zip(low[:2], high[:2]))))
    contains = lambda points: ((low <= points) & (points <= high)).all(axis=-1)
    return Shape(contains, low, high, corners[np.isfinite(corners).all(axis=1)])


def _ball(what: str, centre: Any, radius: Any, ndim: int) -> Shape:
    axes = 2 if np.size(centre) == 2 else ndim
    middle = vector(f"the centre of {what}", centre, axes)
    size = positive(f"the radius of {what}", radius)
    contains = lambda points: np.linalg.norm(points[..., :axes] - middle, axis=-1) < size
    return _along_z(contains, middle - size, middle + size, ndim)


def _polygon(what: str, given: Any, ndim: int) -> Shape:
    corners = vertices(what, given, 3)
    if np.linalg.matrix_rank(corners - corners[0]) < 2:
        raise InputError(f"{what} has no area; give at least three corners that are not in line")
    polygon = shapely.Polygon(corners)
    # Edges that only touch or run back along each other, as a slit's do, enclose what they should.
    if not np.isclose(shapely.make_valid(polygon).area, polygon.area, atol=0):
        raise InputError(
            f"{what} crosses itself ({shapely.is_valid_reason(polygon)}); list the corners in "
            "their order around the edge"
        )
    shapely.prepare(polygon)
    contains = lambda points: shapely.intersects_xy(polygon, points[..., 0], points[..., 1])
    return _along_z(contains, corners.min(axis=0), corners.max(axis=0), ndim)._replace(
        corners=corners
    )


def _along_z(contains: Callable, low: np.ndarray, high: np.ndarray, ndim: int) -> Shape:
    more = np.full(ndim - len(low), np.inf)
    return Shape(contains, np.r_[low, -more], np.r_[high, more])
