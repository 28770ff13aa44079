"""Between a grid and a coarser one: one small dense matrix per axis.

Points along an axis are counted in half cells, so nodes are even and centres odd.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmac.grid import Grid, seams_of
from jaxmac.linear.boxes import pick

MARGIN = 4  # points beyond each end
BLUR = 0.02  # the share of each neighbour in a coarse coefficient


class _Points:
    """Along one axis, twice the coordinate of each point, and the inverse of the span around it.

    Points beyond an end lie on it. Every matrix reads these two tables, which are compiled once.
    """

    def __init__(self, grid: Grid, axis: int):
        self.cells = n = grid.shape[axis]
        halves = np.arange(-MARGIN - 1, 2 * n + MARGIN + 3)
        ends = pick(grid.nodes[axis], np.clip(halves // 2, 0, n))
        x = ends[:-1] + ends[1:]
        self.x, self.inverse_span = x[1:-1], jnp.where(x[2:] > x[:-2], 1 / (x[2:] - x[:-2]), 0)


def averaging(fine: Grid, coarse: Grid, axis: int, on_nodes: bool) -> Array:
    """Means over the coarse cells, or the spans around the coarse nodes, for boxes with ghosts.

    An end node takes the value of the fine end node, which tells whether that side is held.
    """
    small, large = _Points(fine, axis), _Points(coarse, axis)
    n, m = small.cells + 3, large.cells + 3
    low, high = (_every_other(small.x, k - on_nodes, n)[None] for k in (-2, 0))
    start, stop = (_every_other(large.x, k - on_nodes, m)[:, None] for k in (-2, 0))
    overlap = jnp.maximum(jnp.minimum(stop, high) - jnp.maximum(start, low), 0)
    means = overlap * _every_other(large.inverse_span, -1 - on_nodes, m)[:, None]
    if on_nodes and axis in seams_of(fine):
        means = means.at[1].set((means[1] + means[-2]) / 2)
    elif on_nodes:
        for row, column in [(1, 1), (m - 2, n - 2)]:
            means = jnp.where(jnp.arange(m)[:, None] == row, jnp.arange(n)[None] == column, means)
    return means.astype(jnp.float32)


def blurred(means: Array, on_nodes: bool) -> Array:
    """Means that take in a little of their neighbours, except at the end nodes.

    Interpolation reaches further than a mean does. Without this a coarse point beside a pore could
    take the load of stiff fine points while it has hardly any stiffness, and would overshoot.
    """
    first = 1 + on_nodes
    if len(means) == means.shape[1]:  # the axis is not coarsened
        return means
    flux = BLUR * jnp.diff(means[first:-2], axis=0)
    return means + jnp.pad(flux, [(first, 3), (0, 0)]) - jnp.pad(flux, [(first + 1, 2), (0, 0)])


def interpolation(
    fine: Grid, coarse: Grid, axis: int, on_nodes: bool, gripped: Sequence[bool]
) -> Array:
    """Linear interpolation along an axis, from the coarse nodes or centres to the fine ones.

    Beyond the last centre it falls to zero at an end that is `gripped`. At any other it
    extrapolates, which keeps rotations rigid.
    """
    small, large = _Points(fine, axis), _Points(coarse, axis)
    m, centred, joined = large.cells, int(not on_nodes), axis in seams_of(fine)
    x = _every_other(small.x, centred, small.cells + 1)[:, None]
    # A hat is the difference of two ramps. Ramp k rises towards point k, between these limits.
    last = m + 1 - centred
    low, high = np.array([np.zeros(m + 2), np.arange(m + 2) <= last], np.float32)
    if on_nodes or not (joined or gripped[0]):
        low[:2] = 1, -np.inf if last > 1 else 0
    if on_nodes or not (joined or gripped[1]):
        high[last - 1 : last + 1] = np.inf if last > 1 else 1, 0

    def ramps(k: int) -> Array:
        start = _every_other(large.x, 2 * k + centred - 2, m + 1)[None]
        rise = (x - start) * _every_other(large.inverse_span, 2 * k + centred - 1, m + 1)[None]
        limits = (limit[None, k : k + m + 1] for limit in (low, high))
        return jnp.clip(rise.astype(jnp.float32), *limits)

    column = np.arange(m + 1)[None]
    hats = jnp.where(column < (m if joined else last), ramps(0) - ramps(1), 0)
    if joined:  # what the hats leave belongs to the value on the seam
        widths = coarse.widths[axis]
        first = 1 if on_nodes else widths[-1] / (widths[0] + widths[-1])
        seam = first * (column == 0) + (1 - first) * (column == m - 1)
        hats += (1 - hats.sum(axis=1, keepdims=True)) * seam.astype(jnp.float32)
    return hats


def _every_other(table: Array, first: int, count: int) -> Array:
    return jax.lax.slice_in_dim(table, MARGIN + first, MARGIN + first + 2 * count - 1, 2)
