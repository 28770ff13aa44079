"""The specimen on its grid: which cells are solid, and its named regions."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from inverse.errors import InputError
from inverse.physics.edge import Edge


class Domain(NamedTuple):
    """Nodes per axis, and booleans per cell. A cell is `solid` if its centre is."""

    nodes: tuple[np.ndarray, ...]
    solid: np.ndarray
    unmeasured: np.ndarray  # gaps in the data that were not declared
    unseen: np.ndarray  # left out for want of data, though the specimen may go on there
    regions: dict[str, np.ndarray]
    fraction: np.ndarray | None = None  # the solid's share of each cell, if a shape cuts any
    edge: Edge | None = None  # waves need none
    shaped: bool = False  # whether more holds it than the sides of the grid
    cracks: Sequence[np.ndarray] = ()
    holds: Callable[[np.ndarray], np.ndarray] | None = None  # a finer test of points than `solid`
    thickness: Any = 1.0  # over its default; per cell if it varies
    # With a layer of cells around the grid: what is taken for empty only since the data end.
    assumed: np.ndarray | None = None

    @classmethod
    def box(cls, nodes: tuple[np.ndarray, ...]) -> "Domain":
        nowhere = np.zeros([len(x) - 1 for x in nodes], dtype=bool)
        return cls(nodes, ~nowhere, nowhere, nowhere, {})

    @property
    def centres(self) -> tuple[np.ndarray, ...]:
        """The coordinates of the cells' centres, one array per axis in the shape of the grid."""
        return tuple(np.meshgrid(*[(x[1:] + x[:-1]) / 2 for x in self.nodes], indexing="ij"))

    @property
    def widths(self) -> tuple[np.ndarray, ...]:
        """Likewise."""
        return tuple(np.meshgrid(*map(np.diff, self.nodes), indexing="ij"))

    @property
    def corner(self) -> np.ndarray:
        return np.array([x[0] for x in self.nodes])

    @property
    def size(self) -> np.ndarray:
        return np.array([x[-1] - x[0] for x in self.nodes])

    @property
    def spacing(self) -> float:
        """The side of a cube with the volume of a typical cell."""
        return float(np.prod([np.median(np.diff(x)) for x in self.nodes]) ** (1 / len(self.nodes)))

    @property
    def filled(self) -> np.ndarray:
        """The solid's share of each cell."""
        return self.solid * 1.0 if self.fraction is None else self.fraction

    def lines(self, component: int) -> list[np.ndarray]:
        """Per axis, the coordinates at which a component of the displacement lies."""
        return [x if a == component else (x[1:] + x[:-1]) / 2 for a, x in enumerate(self.nodes)]

    def lenders(self) -> np.ndarray | None:
        """A cut cell whose centre is empty has no moduli of its own, but a solid neighbour's."""
        if self.fraction is None:
            return None
        nearest = ndimage.distance_transform_edt(~self.solid, return_indices=True)[1]
        cells = np.where(self.fraction > 0, nearest, np.indices(self.solid.shape))
        return np.ravel_multi_index(tuple(cells), self.solid.shape)

    def cell_of(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """The index of the cell that holds each point (..., d), or is nearest to it."""
        lines = zip(self.nodes, np.moveaxis(points, -1, 0))
        return tuple(np.searchsorted(x[1:-1], p, "right") for x, p in lines)

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Whether each point lies in the body; rounding at its edge is forgiven."""
        low, slack = self.corner, 1e-3 * self.spacing
        inside = (points >= low - slack) & (points <= low + self.size + slack)
        inside = inside.all(axis=1) & self.solid[self.cell_of(points)]
        return inside if self.holds is None else inside & self.holds(points)

    def nudged(self, points: np.ndarray) -> np.ndarray:
        """Points moved just inside their cells, so that round-off cannot leave them in a hole."""
        columns = []
        for x, index, column in zip(self.nodes, self.cell_of(points), points.T):
            margin = 1e-9 * (x[index + 1] - x[index])
            columns.append(np.clip(column, x[index] + margin, x[index + 1] - margin))
        return np.stack(columns, axis=1)

    def per_cell(self, what: str, given: Any) -> np.ndarray:
        """An array per cell from such an array, a number or a function of the coordinates."""
        try:
            values = np.asarray(given(*self.centres) if callable(given) else given)
        except ValueError as error:
            raise InputError(f"{what} cannot be made an array: {error}") from None
        if values.dtype.kind not in "biuf" or values.shape not in ((), self.solid.shape):
            found = f"shape {values.shape}" if values.dtype.kind in "biuf" else f"{given!r:.40}"
            raise InputError(f"{what} needs one number per cell, {self.solid.shape}, not {found}")
        return np.broadcast_to(values, self.solid.shape)
