"""The grids of the multigrid's levels.

A smoother that works point by point damps only waves about as short as the thinnest cells nearby.
So on a stretched grid the first levels merge thin cells alone, until all are about even. From there
every axis shrinks alike, in levels that are few and far apart: each one costs compilation time.
"""

import functools
import heapq
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxmac.grid import Grid, is_traced
from jaxmac.linear.boxes import pick

COARSEST_UNKNOWNS = 200
FIRST_RATIO = 4  # of cell widths, between a fine level and the next
LARGEST_RATIO = 16  # between cheaper levels, which make up for it with more smoothing
EVENING_RATIO = 5  # between the thinnest cells of levels that merge only those
EVEN = 2  # the largest ratio of widths that is left to the smoother

Evening = tuple[tuple[Any, ...], ...]
"""Per level that merges thin cells, and per axis, the indices of the nodes that it keeps."""


def evening_of(grid: Grid) -> Evening:
    """The levels' shapes depend on the nodes, so a grid that is traced is taken to be even."""
    if is_traced(grid):
        return ()
    return _evening(tuple(np.asarray(x, float).tobytes() for x in grid.nodes))


def coarse_grids(grid: Grid, evening: Evening) -> Iterator[tuple[Grid, float]]:
    """Each coarser grid, and how many times as wide its cells are as those of the one before."""
    for kept in evening:
        grid = _with_nodes(grid, tuple(map(pick, grid.nodes, kept)))
        yield grid, EVENING_RATIO
    for shape in coarse_shapes(grid.shape):
        ratio = max(n / m for n, m in zip(grid.shape, shape))
        grid = _with_nodes(grid, tuple(map(_resampled, grid.nodes, shape)))
        yield grid, max(ratio, FIRST_RATIO)


def coarse_shapes(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The cell counts below an even grid. Two cells stay across a thin body, for it to bend."""

    def shrunk(ratio: float) -> tuple[int, ...]:
        return tuple(max(round(n / ratio), min(n, 2)) for n in shape)

    total = 1.0
    while len(shape) * math.prod(n + 1 for n in shrunk(total)) > COARSEST_UNKNOWNS:
        total *= 2 ** (1 / 16)
    if total <= 2 * FIRST_RATIO:
        return [shrunk(total)] if total > 1 else []
    count = math.ceil(math.log(total / FIRST_RATIO, LARGEST_RATIO))
    return [shrunk(ratio) for ratio in np.geomspace(FIRST_RATIO, total, count + 1).tolist()]


@functools.lru_cache(maxsize=16)
def _evening(packed: tuple[bytes, ...]) -> Evening:
    lines = [np.frombuffer(x) for x in packed]
    levels = []
    while coarse_shapes(tuple(x.size - 1 for x in lines)):
        widths = [np.diff(x) for x in lines if x.size > 3]
        finest = min(np.sqrt(h[1:] * h[:-1]).min() for h in widths)
        if max((h[1:] + h[:-1]).max() / 2 for h in widths) <= EVEN * 1.001 * finest:
            break
        levels.append(tuple(_kept(x, EVENING_RATIO * finest) for x in lines))
        lines = [x[kept] for x, kept in zip(lines, levels[-1])]
    return tuple(levels)


def _kept(nodes: np.ndarray, width: float) -> np.ndarray:
    """Drops nodes, the one between the thinnest cells first, until no cells are below a width."""
    x, n = nodes.tolist(), nodes.size - 1
    below, above = list(range(-1, n)), list(range(1, n + 2))

    def size(k: int) -> int:
        # Rounded, so that equal cells pair up in order rather than by their round-off.
        return round(4 * math.log2((x[k] - x[below[k]]) * (x[above[k]] - x[k]) / width**2) + 0.1)

    queue, dropped = sorted((size(k), k) for k in range(1, n)), []
    while len(queue) > 1 and queue[0][0] < 0:
        listed, k = heapq.heappop(queue)
        if size(k) > listed:
            heapq.heappush(queue, (size(k), k))
        else:
            above[below[k]], below[above[k]] = above[k], below[k]
            dropped.append(k)
    return np.delete(np.arange(n + 1, dtype=np.int32), dropped)


def _resampled(nodes: Array, cells: int) -> Array:
    """Nodes that are evenly spread in the index of the given ones."""
    position = np.linspace(0, nodes.size - 1, cells + 1)
    left = np.minimum(position.astype(int), nodes.size - 2)
    t = (position - left).astype(nodes.dtype)
    return pick(nodes, left) * (1 - t) + pick(nodes, left + 1) * t


def _with_nodes(grid: Grid, nodes: tuple[Array, ...]) -> Grid:
    return eqx.tree_at(lambda g: g.nodes, grid, nodes)
