"""The change of volume that is missed by sampling a function in the middle of faces and cells.

In a sealed body the mean pressure is λ times the net change, so at λ = 1e7 μ this would swamp it.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmac.grid import Grid, as_number, on_layer, points_on_side, spacing, total

_GAUSS = list(zip(*(x / 2 for x in np.polynomial.legendre.leggauss(4))))  # places and weights

Held = Mapping[tuple[int, int], Sequence[tuple[Any, Array | None]]]
"""By axis and end of a side, each normal displacement and the faces that it covers."""


def unsampled_swelling(grid: Grid, held: Held, dilations: Sequence[Any]) -> Array | None:
    """Per cell and volume. It is None if no function is given."""
    parts = [-_excess(grid, value) for value in dilations if callable(value)]
    for (axis, end), patches in held.items():
        if any(callable(value) for value, _ in patches):
            excess = jnp.zeros(())
            for value, where in patches:
                own = _excess(grid, value, (axis, end)) if callable(value) else 0
                excess = jnp.where(True if where is None else where, own, excess)
            outward = (2 * end - 1) * on_layer(grid.shape, axis, end)
            parts.append(outward * excess / spacing(grid, axis, on_nodes=False))
    return total(parts) if parts else None


def _excess(grid: Grid, function: Any, side: tuple[int, int] | None = None) -> Array:
    """A function's mean over each cell, or each face of a side, less its value in the middle."""
    normal = () if side is None else side[:1]
    middles = grid.cell_points() if side is None else points_on_side(grid, *side, normal)
    axes = [axis for axis in range(grid.ndim) if axis not in normal]
    excess = -as_number(function(*middles))
    for rule in itertools.product(_GAUSS, repeat=len(axes)):
        points = list(middles)
        for axis, (place, _) in zip(axes, rule):
            points[axis] += float(place) * spacing(grid, axis, on_nodes=False).squeeze(normal)
        excess += float(math.prod(weight for _, weight in rule)) * as_number(function(*points))
    return jnp.expand_dims(jnp.broadcast_to(excess, middles[0].shape), normal)
