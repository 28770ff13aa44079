"""The specimen: its grid, which cells are solid, and its named regions."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import ndimage

import jaxmac as jm
from inverse.checks import choose, interval, positive, vector
from inverse.data.experiment import Experiment
from inverse.data.sides import AXES
from inverse.data.survey import data_spacing
from inverse.errors import InputError
from inverse.limits import check_fit_size
from inverse.physics.coverage import gaps, largest_piece, margin

_FEWEST_CELLS = 2
# A Fibonacci lattice of points in a cell, about its centre. No two share a coordinate.
_SAMPLES = (np.outer(np.arange(89), [1, 55, 23]) / 89 + 0.5) % 1 - 0.5


class Domain(NamedTuple):
    """Nodes per axis, and booleans per cell. A cell is `solid` if its centre is."""

    nodes: tuple[np.ndarray, ...]
    solid: np.ndarray
    unmeasured: np.ndarray
    regions: dict[str, np.ndarray]
    fraction: np.ndarray | None = None  # the solid's share of each cell, if a shape cuts any

    @property
    def centres(self) -> tuple[np.ndarray, ...]:
        """The coordinates of the cells' centres, one array per axis in the shape of the grid."""
        return tuple(np.meshgrid(*[(x[1:] + x[:-1]) / 2 for x in self.nodes], indexing="ij"))

    @property
    def corner(self) -> np.ndarray:
        return np.array([x[0] for x in self.nodes])

    @property
    def size(self) -> np.ndarray:
        return np.array([x[-1] - x[0] for x in self.nodes])

    @property
    def spacing(self) -> float:
        """The side of a cube with the mean volume of a cell."""
        return float(np.prod(self.size / self.solid.shape) ** (1 / len(self.nodes)))

    @property
    def filled(self) -> np.ndarray:
        """The solid's share of each cell."""
        return self.solid * 1.0 if self.fraction is None else self.fraction

    def lenders(self) -> np.ndarray | None:
        """A cut cell whose centre is empty has no moduli of its own, but a solid neighbour's."""
        if self.fraction is None:
            return None
        nearest = ndimage.distance_transform_edt(~self.solid, return_indices=True)[1]
        cells = np.where(self.fraction > 0, nearest, np.indices(self.solid.shape))
        return np.ravel_multi_index(tuple(cells), self.solid.shape)

    def cell_of(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """The index of the cell that holds each point, or is nearest to it."""
        return tuple(np.searchsorted(x[1:-1], p, "right") for x, p in zip(self.nodes, points.T))

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Whether each point lies in a solid cell; rounding at the outer sides is forgiven."""
        low, slack = self.corner, 1e-3 * self.spacing
        inside = (points >= low - slack) & (points <= low + self.size + slack)
        return inside.all(axis=1) & self.solid[self.cell_of(points)]

    def nudged(self, points: np.ndarray) -> np.ndarray:
        """Points moved just inside their cells, so that round-off cannot leave them in a hole."""
        columns = []
        for x, index, column in zip(self.nodes, self.cell_of(points), points.T):
            margin = 1e-9 * (x[index + 1] - x[index])
            columns.append(np.clip(column, x[index] + margin, x[index + 1] - margin))
        return np.stack(columns, axis=1)

    def per_cell(self, what: str, given: Any, points: Any = None) -> np.ndarray:
        """An array per cell from such an array, a number or a function of the coordinates."""
        try:
            values = np.asarray(given(*(points or self.centres)) if callable(given) else given)
        except ValueError as error:
            raise InputError(f"{what} cannot be made an array: {error}") from None
        if values.dtype.kind not in "biuf" or values.shape not in ((), self.solid.shape):
            found = f"shape {values.shape}" if values.dtype.kind in "biuf" else f"{given!r:.40}"
            raise InputError(f"{what} needs one number per cell, {self.solid.shape}, not {found}")
        return np.broadcast_to(values, self.solid.shape)


def make_domain(experiments: Sequence[Experiment], grid: Any, solid: Any, regions: Any) -> Domain:
    """The domain for `fit`'s arguments."""
    clouds = [experiment.points for experiment in experiments]
    ndim = clouds[0].shape[1]
    if isinstance(grid, jm.Grid):
        if grid.ndim != ndim:
            raise InputError(f"the grid is {grid.ndim}D but the data are {ndim}D")
        check_fit_size(grid.shape, len(clouds), jax.process_count())
        nodes, holes = tuple(np.asarray(x, dtype=float) for x in grid.nodes), []
    elif grid is None or isinstance(grid, Mapping):
        nodes, holes = _nodes(clouds, grid or {}), (grid or {}).get("holes", [])
    else:
        raise InputError('grid must be a jaxmac.Grid or a dict such as {"cells": [64, 32]}')
    if isinstance(holes, str) or not isinstance(holes, Sequence):
        raise InputError("holes must be a list, such as [{centre = [4, 1], radius = 0.5}]")
    everywhere = np.ones([len(x) - 1 for x in nodes], dtype=bool)
    box = Domain(nodes, everywhere, everywhere, {})
    unmeasured = gaps(box.centres, experiments)
    if isinstance(solid, str):
        choose("value of solid (or give a shape)", solid, ["data"])
        solid = largest_piece(~unmeasured)
    filled = everywhere if solid is None else _cells_in(box, "solid", solid)
    for number, hole in enumerate(holes, 1):
        filled = filled & ~_cells_in(box, f"hole {number}", hole)
    if not filled.any():
        raise InputError("no solid cell is left; check the holes and their units")
    body, unmeasured = box._replace(solid=filled), unmeasured & ~margin(box.centres, experiments)
    return Domain(nodes, filled, unmeasured, _regions(body, regions), _fraction(body, solid, holes))


def _fraction(domain: Domain, solid: Any, holes: Sequence[Any]) -> np.ndarray | None:
    """None if every cell is whole, as with masks."""
    if not any(callable(shape) or isinstance(shape, Mapping) for shape in (solid, *holes)):
        return None
    widths = np.meshgrid(*map(np.diff, domain.nodes), indexing="ij", sparse=True)
    centres, count = domain.centres, np.zeros(domain.solid.shape)
    for offset in _SAMPLES:
        points = [x + t * h for x, t, h in zip(centres, offset, widths)]
        empty = [_inside(domain, "a hole", hole, points) for hole in holes]
        empty += [] if solid is None else [~_inside(domain, "solid", solid, points)]
        count += ~np.any(empty, axis=0)
    fraction = count / len(_SAMPLES) * ndimage.maximum_filter(domain.solid, 3)
    return None if np.array_equal(fraction, domain.solid) else fraction


def _nodes(clouds: Sequence[np.ndarray], grid: Mapping[str, Any]) -> tuple[np.ndarray, ...]:
    points = np.concatenate(clouds)
    axes = AXES[: points.shape[1]]
    for key in grid:
        choose("key of the grid", key, [*axes, "cells", "holes"])
    spacing = data_spacing(max(clouds, key=len))
    ends = np.array(
        [
            interval(f"the grid's {axis}", grid.get(axis, (column.min(), column.max())))
            for axis, column in zip(axes, points.T)
        ]
    )
    if not np.isfinite(ends).all():
        raise InputError("the grid's ends must be finite")
    natural = np.maximum(np.rint(np.ptp(ends, axis=1) / spacing), _FEWEST_CELLS)
    cells = vector("the grid's cells", grid.get("cells", natural), len(axes))
    if not all(n.is_integer() and n >= _FEWEST_CELLS for n in cells):
        raise InputError(f"the grid's cells must be whole numbers, at least {_FEWEST_CELLS}")
    check_fit_size(tuple(map(int, cells)), len(clouds), jax.process_count())
    return tuple(np.linspace(low, high, int(n) + 1) for (low, high), n in zip(ends, cells))


def _cells_in(domain: Domain, what: str, shape: Any) -> np.ndarray:
    inside = _inside(domain, what, shape, domain.centres)
    if not inside.any():
        raise InputError(f"{what} covers no cell's centre; check its place, or refine the grid")
    return inside


def _inside(domain: Domain, what: str, shape: Any, points: Sequence[np.ndarray]) -> np.ndarray:
    """Whether a point in each cell lies in a ball, a box, a mask or where a function is true."""
    if not isinstance(shape, Mapping):
        return domain.per_cell(what, shape, points) > 0
    named, inside = dict(zip(AXES, points)), np.ones_like(domain.solid)
    for key in shape:
        choose(f"key of {what}", key, ["centre", "radius", *named])
    if "centre" in shape or "radius" in shape:
        centre = vector(f"the centre of {what}", shape.get("centre"), len(points))
        radius = positive(f"the radius of {what}", shape.get("radius"))
        inside = np.linalg.norm([x - c for x, c in zip(points, centre)], axis=0) < radius
    for axis in named.keys() & shape.keys():
        low, high = interval(f"{axis} of {what}", shape[axis])
        inside = inside & (low <= named[axis]) & (named[axis] <= high)
    return inside


def _regions(domain: Domain, regions: Any) -> dict[str, np.ndarray]:
    if regions is None:
        return {}
    if not isinstance(regions, Mapping):
        labels = domain.per_cell("regions", regions)
        names = np.unique(labels[domain.solid])
        if not all(isinstance(n, numbers.Integral) or float(n).is_integer() for n in names):
            raise InputError("regions must be shapes by name, or a whole number per cell")
        return {str(int(name)): (labels == name) & domain.solid for name in names}
    found, left = {}, domain.solid
    for name, shape in reversed(list(regions.items())):
        found[str(name)] = left & _cells_in(domain, f"region {name!r}", shape)
        left = left & ~found[str(name)]
        if not found[str(name)].any():
            raise InputError(f"region {name!r} is empty space or hidden by later regions")
    if left.any():
        found["background"] = left | found.get("background", False)
    return dict(reversed(found.items()))
