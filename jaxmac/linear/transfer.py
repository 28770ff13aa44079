"""Between a grid and a coarser one: one small dense matrix per axis.

Points along an axis are counted in half cells, so nodes are even and centres odd.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmac.grid import Grid
from jaxmac.linear.boxes import pick

MARGIN = 4  # points beyond each end


def averaging(fine: Grid, coarse: Grid, axis: int, on_nodes: bool) -> Array:
    """Means over the coarse cells, or the spans around the coarse nodes, for boxes with ghosts.

    An end node takes the value of the fine end node, which tells whether that side is held.
    """

    def spans(grid: Grid) -> list[Array]:
        return [_locate(grid, axis, k - on_nodes, grid.shape[axis] + 3) for k in (-2, 0)]

    (low, high), (start, stop) = spans(fine), spans(coarse)
    if on_nodes:
        entry = np.arange(start.size)
        stop = jnp.where(entry == 1, high[1], stop)
        start = jnp.where(entry == start.size - 2, low[-2], start)
    start, stop = start[:, None], stop[:, None]
    overlap = jnp.minimum(stop, high[None]) - jnp.maximum(start, low[None])
    return jnp.where(overlap > 0, overlap / (stop - start), 0).astype(jnp.float32)


def interpolation(
    fine: Grid, coarse: Grid, axis: int, on_nodes: bool, gripped: Sequence[bool]
) -> Array:
    """Linear interpolation along an axis, from the coarse nodes or centres to the fine ones.

    Beyond the last centre it falls to zero at an end that is `gripped`. At any other it
    extrapolates, which keeps rotations rigid.
    """
    m, centred = coarse.shape[axis], int(not on_nodes)
    x = _locate(fine, axis, centred, fine.shape[axis] + 1)[:, None]
    # A hat is the difference of two ramps. Ramp k rises towards point k, between these limits.
    last = m + 1 - centred
    low, high = np.zeros(m + 2, x.dtype), (np.arange(m + 2) <= last).astype(x.dtype)
    if on_nodes or not gripped[0]:
        low[:2] = 1, -np.inf if last > 1 else 0
    if on_nodes or not gripped[1]:
        high[last - 1 : last + 1] = np.inf if last > 1 else 1, 0

    def ramps(k: int) -> Array:
        start, stop = (_locate(coarse, axis, 2 * j + centred, m + 1)[None] for j in (k - 1, k))
        rise = (x - start) / jnp.where(stop > start, stop - start, 1)
        return jnp.clip(rise, low[None, k : k + m + 1], high[None, k : k + m + 1])

    return jnp.where(np.arange(m + 1)[None] < last, ramps(0) - ramps(1), 0).astype(jnp.float32)


def _locate(grid: Grid, axis: int, first: int, count: int) -> Array:
    """Twice the coordinates of every other point. Those outside the grid are moved to its ends."""
    nodes, n = grid.nodes[axis], grid.shape[axis]
    # One table serves every call, so it is compiled once.
    ends = pick(nodes, np.clip(np.arange(-MARGIN, 2 * n + MARGIN + 2) // 2, 0, n))
    start = MARGIN + first
    return ends[start : start + 2 * count : 2] + ends[start + 1 : start + 2 * count + 1 : 2]
