"""The nodes of the grid: as fine as the data where they are, and coarser elsewhere."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

import jaxmac as jm
from inverse.checks import choose, interval, vector
from inverse.data.shapes import AXES, Shape
from inverse.errors import InputError
from inverse.limits import check_fit_size

Nodes = tuple[np.ndarray, ...]

_FEWEST_CELLS = 2
_GROWTH = 0.25  # from cell to cell, away from the data
_LONGEST = 8  # times its width, a cell in a slender specimen
_ACROSS = {2: 32, 3: 10}  # cells across an outline's narrowest extent, at least
_FINER = 8  # times, the cells at the tip of a notch


def box_nodes(grid: Any, box: np.ndarray, spacing: np.ndarray, loads: int) -> Nodes:
    """Those that `grid` asks for; by default, evenly over a box (d, 2) at about this spacing."""
    axes = AXES[: len(box)]
    if isinstance(grid, jm.Grid):
        if grid.ndim != len(axes):
            raise InputError(f"the grid is {grid.ndim}D but the data are {len(axes)}D")
        check_fit_size(grid.shape, loads, jax.process_count())
        return tuple(np.asarray(x, dtype=float) for x in grid.nodes)
    if not isinstance(grid, Mapping):
        raise InputError('grid must be a jaxmac.Grid or a dict such as {"cells": [64, 32]}')
    for key in grid:
        choose("key of the grid", key, [*axes, "cells", "holes"])
    ends = np.array([interval(f"the grid's {a}", grid.get(a, pair)) for a, pair in zip(axes, box)])
    if not np.isfinite(ends).all():
        raise InputError("the grid's ends must be finite")
    natural = np.maximum(np.rint(np.ptp(ends, axis=1) / spacing), _FEWEST_CELLS)
    cells = vector("the grid's cells", grid.get("cells", natural), len(axes))
    if not all(n.is_integer() and n >= _FEWEST_CELLS for n in cells):
        raise InputError(f"the grid's cells must be whole numbers, at least {_FEWEST_CELLS}")
    check_fit_size(tuple(map(int, cells)), loads, jax.process_count())
    return tuple(np.linspace(low, high, int(n) + 1) for (low, high), n in zip(ends, cells))


def cell_widths(box: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Per axis, where there are data."""
    return np.minimum(spacing, np.ptp(box, axis=1).min() / _ACROSS[len(box)])


def notch_tips(outline: Shape | None, holes: Sequence[Shape], reach: float) -> list[np.ndarray]:
    """The corners of a sheet around which solid fills over 5/8 of a circle, in one arc.

    Stress is singular there, so the error falls only in proportion to the cells' size.
    """
    if outline is None or len(outline.low) == 3:
        return []
    corners = np.concatenate([shape.corners for shape in (outline, *holes)])
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    circles = corners[:, None] + reach * np.c_[np.cos(angles), np.sin(angles)]
    solid = np.all([outline.contains(circles), *(~hole.contains(circles) for hole in holes)], 0)
    shares = solid.mean(axis=1) * (np.sum(solid != np.roll(solid, 1, axis=1), axis=1) <= 2)
    tips: list[np.ndarray] = []
    for corner in corners[np.argsort(-shares)[: np.sum(shares > 5 / 8)]]:
        if all(math.dist(corner, tip) > 2 * reach for tip in tips):
            tips.append(corner)
    return tips


def graded_nodes(
    box: np.ndarray,
    spacing: np.ndarray,
    seen: np.ndarray,
    details: Sequence[Shape],
    steps: Sequence[Shape],
    tips: Sequence[np.ndarray],
    cracks: Sequence[np.ndarray],
) -> Nodes:
    """Over a box: fine where it is `seen`, (d, 2), and at holes, contacts, notches and cracks.

    Lines of the grid follow the `steps` of the thickness.
    """
    across = np.ptp(box, axis=1).min() / _ACROSS[len(box)]
    nodes = []
    for axis, (low, high) in enumerate(box):
        fine, anchors = cell_widths(box, spacing)[axis], [low, high]
        anchors += [end[axis] for shape in steps for end in (shape.low, shape.high)]
        zones = [(*seen[axis], fine)]
        # Many notches share what four would get, so that the grid stays affordable.
        zones += [
            (x[axis], x[axis], fine * np.clip(len(tips) / 4 / _FINER, 1 / _FINER, 1)) for x in tips
        ]
        for shape in details:  # it needs a few cells, wherever it is
            ends = max(shape.low[axis], low), min(shape.high[axis], high)
            zones.append((*ends, max(fine, (ends[1] - ends[0]) / _ACROSS[3])))
        for along in (crack[:, axis] for crack in cracks if axis < crack.shape[1]):
            # A crack takes up one layer of cells, so those are made thin.
            thin = fine / (2 if np.ptp(along) else 4)
            zones += [(x, x, thin) for x in along] + [(along.min(), along.max(), thin)]
            anchors += [*along] if np.ptp(along) else [along[0] - thin / 2, along[0] + thin / 2]
        widest = np.clip(2 * (high - low) / _ACROSS[len(box)], 2 * across, _LONGEST * across)
        nodes.append(_spread(np.clip(anchors, low, high), zones, max(fine, widest)))
    return tuple(nodes)


def thinned(nodes: Nodes, most: float) -> Nodes:
    """Graded alike, with no more than about so many cells."""
    cells = np.array([len(x) - 1 for x in nodes])
    if cells.prod() <= most:
        return nodes
    fewer = np.maximum(cells * (most / cells.prod()) ** (1 / len(cells)), np.minimum(cells, 4))
    marks = (np.linspace(0, n, round(m) + 1) for n, m in zip(cells, fewer))
    return tuple(np.interp(k, np.arange(len(x)), x) for k, x in zip(marks, nodes))


def _spread(anchors: np.ndarray, zones: list[tuple], widest: float) -> np.ndarray:
    """Nodes through the anchors. A zone is an interval, and the width of its cells."""
    least, kept = min(size for *_, size in zones), [anchors.min()]
    for x in np.sort(anchors):
        if x - kept[-1] > least / 2 and anchors.max() - x > least / 2:
            kept.append(x)
    nodes = [np.array(kept[:1])]
    for start, end in zip(kept, [*kept[1:], anchors.max()]):
        x = np.linspace(start, end, min(4 * math.ceil((end - start) / least), 10**6) + 1)
        sizes = [size + _GROWTH * np.abs(x - np.clip(x, a, b)) for a, b, size in zones]
        density = 1 / np.minimum(np.min(sizes, axis=0), widest)
        count = np.r_[0, np.cumsum(np.diff(x) * (density[1:] + density[:-1]) / 2)]
        marks = np.linspace(0, count[-1], max(round(count[-1]), 1) + 1)
        nodes.append(np.interp(marks[1:], count, x))
    return np.concatenate(nodes)
