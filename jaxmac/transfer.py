"""Between a grid and a coarser one: one small dense matrix per axis.

The coarse nodes are evenly spread in the fine grid's index, and need not be fine nodes.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmac.stencil import pick


def coarse_nodes(nodes: Array, cells: int) -> Array:
    position = np.linspace(0, nodes.size - 1, cells + 1)
    left = np.minimum(position.astype(int), nodes.size - 2)
    t = (position - left).astype(nodes.dtype)
    return pick(nodes, left) * (1 - t) + pick(nodes, left + 1) * t


def averaging(fine: int, coarse: int, on_nodes: bool) -> Array:
    """Means over the coarse cells, or the spans around the coarse nodes, for boxes with ghosts.

    An end node takes the value of the fine end node, which tells whether that side is held.
    """
    k, ratio = np.arange(-1, coarse + 2), fine / coarse
    start = (k - on_nodes / 2) * ratio + on_nodes / 2
    stop = start + ratio
    if on_nodes:
        start[[1, -2]], stop[[1, -2]] = (0, fine), (1, fine + 1)
    weight = ((k >= 0) & (k < coarse + on_nodes)) / (stop - start)
    low, high, scale = (jnp.asarray(v[:, None], jnp.float32) for v in (start, stop, weight))
    entry = jnp.arange(fine + 3, dtype=jnp.float32)[None]
    return scale * jnp.maximum(jnp.minimum(high, entry) - jnp.maximum(low, entry - 1), 0)


def interpolation(fine: Array, coarse: Array, on_nodes: bool, gripped: Sequence[bool]) -> Array:
    """Linear interpolation along an axis, from the coarse nodes or centres to the fine ones.

    Beyond the last centre it falls to zero at an end that is `gripped`. At any other it
    extrapolates, which keeps rotations rigid.
    """
    n, m, centred = fine.size - 1, coarse.size - 1, int(not on_nodes)
    # Points are counted in half cells: nodes are even and centres odd.
    points = 2 * np.arange(n + 1) + centred
    position = points * m / n
    lower = 2 * np.clip((position - centred) // 2, 0, max(m - 1 - centred, 0)).astype(int) + centred
    upper = np.minimum(lower + 2, 2 * m - centred)
    if centred and gripped[0]:
        lower[position < 1], upper[position < 1] = 0, 1
    if centred and gripped[1]:
        lower[position > 2 * m - 1], upper[position > 2 * m - 1] = 2 * m - 1, 2 * m

    def locate(nodes: Array, half_cells: np.ndarray) -> Array:
        right = np.minimum((half_cells + 1) // 2, nodes.size - 1)
        return pick(nodes, half_cells // 2) + pick(nodes, right)

    start, stop = locate(coarse, lower), locate(coarse, upper)
    t = jnp.where(upper > lower, (locate(fine, points) - start) / (stop - start), 0)
    t = t.astype(jnp.float32)[:, None]
    columns = jnp.asarray(2 * np.arange(m + 1) + centred)[None]
    return jnp.where(columns == lower[:, None], 1 - t, jnp.where(columns == upper[:, None], t, 0))
