"""One load case: what was measured, and what is known about the sides."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from inverse.checks import checked_weights, real_array, vector_field
from inverse.errors import InputError
from inverse.sides import Condition, parse_boundary


@dataclass(init=False, repr=False, eq=False)
class Experiment:
    """Displacement measured under one load, and the conditions on the specimen's sides.

    Args:
        points: (N, d) coordinates in the undeformed body, d = 2 or 3, in any order.
        displacement: (N, d) in the coordinates' unit; NaN where a component was not measured.
        boundary: by side ("x-", "x+", "y-", ...), as in the case file: "measured" (the default),
            "free", or a dict of `ux` (a displacement or "measured"), `tx` (a traction) and `fx`
            (the total force on the side: a load-cell reading beside `ux`, else a uniform
            traction), and likewise for y and z. Components not named are free of traction. A
            displacement or traction is a number, a function of the coordinates, or an array
            (2D on the side of a 3D body) spread evenly from end to end.
        weights: (N,) or (N, d), in proportion to 1 / variance; 0 leaves a value out.
        noise: standard deviation of a value of weight 1, one number or one per component.
            Estimated from the data if not given.
        name: what messages and reports call this experiment.
    """

    points: np.ndarray
    displacement: np.ndarray
    boundary: Mapping[str, Any]
    weights: np.ndarray
    noise: np.ndarray | None
    name: str | None
    _conditions: dict[tuple[str, int], Condition] = field(init=False)

    def __init__(
        self,
        points: ArrayLike,
        displacement: ArrayLike,
        boundary: Mapping[str, Any] | None = None,
        *,
        weights: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        self.points, self.displacement = vector_field(points, displacement)
        shape = self.points.shape
        given = np.ones(shape) if weights is None else checked_weights(weights, shape[:1], shape)
        self.weights = np.broadcast_to(given.reshape(shape[0], -1), shape)
        self.noise = None if noise is None else _noise(noise, self.displacement)
        self.boundary = {} if boundary is None else boundary
        self.name = None if name is None else str(name)
        self._conditions = parse_boundary(self.boundary, self.points.shape[1])

    def __repr__(self) -> str:
        count, ndim = self.points.shape
        return f"Experiment({count} points in {ndim}D, sides named: {list(self.boundary)})"


def _noise(noise: ArrayLike, displacement: np.ndarray) -> np.ndarray:
    values, ndim = real_array("noise", noise), displacement.shape[1]
    if values.shape not in ((), (ndim,)):
        raise InputError(f"noise must be one number or {ndim}, one per component")
    values = np.broadcast_to(values, ndim)
    needed = values[~np.isnan(displacement).all(axis=0)]
    if not (np.isfinite(needed) & (needed > 0)).all():
        raise InputError("noise must be positive; leave it out to have it estimated")
    return values
