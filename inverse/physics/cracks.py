"""Cracks and narrow gaps: each takes the thinnest layer of cells that parts its two faces."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import shapely

from inverse.data.shapes import vertices
from inverse.errors import InputError

# A row of empty cells opens like a crack whose tips lie further on by this share of its width. It
# is 0.5 to 0.7 at any angle, against finite elements that resolve the tips.
_BLUNTING = 0.63


def parse_cracks(cracks: Any, ndim: int) -> list[np.ndarray]:
    """Polylines (n, 2), which in 3D run along z, and in 3D flat polygons (n, 3)."""
    if isinstance(cracks, str) or not isinstance(cracks, Sequence | np.ndarray | None):
        raise InputError("cracks must be a list of polylines, such as [[[0, 0], [0, 6]]]")
    found = [] if cracks is None else list(cracks)
    found = [vertices(f"crack {n}", crack, 2, (2, ndim)) for n, crack in enumerate(found, 1)]
    for number, crack in enumerate(found, 1):
        sizes = np.linalg.svd(crack - crack.mean(axis=0), compute_uv=False)
        if crack.shape[1] == 3 and (len(sizes) < 3 or sizes[2] >= 0.01 * sizes[1]):
            raise InputError(f"crack {number} must be a flat polygon, or points [x, y] alone")
    return found


def shortened(nodes: Sequence[np.ndarray], crack: np.ndarray, body: Callable) -> np.ndarray:
    """The polyline whose cells open as the crack does. An end at the body's edge stays."""
    ends = crack.copy()
    for tip, before in [(0, 1), (-1, -2)] * (crack.shape[1] == 2):
        at, length = crack[tip], np.linalg.norm(crack[tip] - crack[before])
        widths = np.array([np.diff(x)[np.searchsorted(x[1:-1], p)] for x, p in zip(nodes, at)])
        along = (at - crack[before]) / length
        ahead = [*(at + along * widths.max()), *(x.mean() for x in nodes[2:])]
        if all(x[0] < p < x[-1] for x, p in zip(nodes, ahead)) and body(np.array([ahead]))[0]:
            ends[tip] -= along * min(_BLUNTING * np.abs(along[::-1]) @ widths, length / 4)
    return ends


def cracked(nodes: Sequence[np.ndarray], crack: np.ndarray, body: Callable) -> np.ndarray:
    """Per cell, whether the crack takes it. `body` tells whether points lie in the body."""
    centres = np.stack(np.meshgrid(*[(x[1:] + x[:-1]) / 2 for x in nodes], indexing="ij"), -1)
    widths = np.stack(np.meshgrid(*map(np.diff, nodes), indexing="ij"), -1)
    if crack.shape[1] == 3:
        return _polygon(centres, widths, crack, body)
    cells = np.zeros(centres.shape[:-1], bool)
    for layer in _segments(centres, widths, crack, body):
        cells |= layer
    return cells


def bridging(nodes: Sequence[np.ndarray], fraction: np.ndarray, body: Callable) -> np.ndarray:
    """The cut cells that would join the faces of a slot, or of a notch near its tip.

    Each is the lightest in a row of three, and every line along that row meets empty space.
    """
    ndim, found = len(nodes), np.zeros(fraction.shape, bool)
    across = list(itertools.product((0.01, 0.5, 0.99), repeat=ndim - 1))
    for axis in range(ndim):
        padded = np.pad(fraction, [(k, k) for k in np.eye(ndim, dtype=int)[axis]])
        before, after = np.delete(padded, [-2, -1], axis), np.delete(padded, [0, 1], axis)
        cells = np.argwhere((fraction > 0) & (fraction < before) & (fraction <= after))
        lines = [[np.insert(at, axis, t) for t in np.linspace(-0.5, 1.5, 65)] for at in across]
        index = np.moveaxis(cells[:, None, None] + lines, -1, 0)
        points = np.stack([np.interp(k, np.arange(len(x)), x) for k, x in zip(index, nodes)], -1)
        found[*cells.T] |= ~body(points).all(axis=2).any(axis=1)
    return found


def _segments(
    centres: np.ndarray, widths: np.ndarray, crack: np.ndarray, body: Callable
) -> Iterator[np.ndarray]:
    for k, (start, end) in enumerate(zip(crack, crack[1:])):
        tangent = np.r_[end - start, np.zeros(centres.shape[-1] - 2)]
        origin, normal = np.r_[start, tangent[2:]], np.r_[-tangent[1], tangent[0], tangent[2:]]
        layer, feet = _layer(centres, widths, origin, normal)
        along = (feet - origin) @ tangent / (tangent @ tangent)
        # At a joint it runs on by half a cell, and where it leaves the body, through the cut cells.
        half = np.abs(tangent * widths).max(axis=-1) / (tangent @ tangent) / 2
        beyond = np.maximum(-along, along - 1)
        joint = np.where(along < 0, k > 0, k < len(crack) - 2)
        yield layer & (beyond <= np.where(joint, half, 2 * half * ~body(feet)))


def _polygon(
    centres: np.ndarray, widths: np.ndarray, crack: np.ndarray, body: Callable
) -> np.ndarray:
    origin = crack.mean(axis=0)
    *plane, normal = np.linalg.svd(crack - origin)[2]
    layer, feet = _layer(centres, widths, origin, normal)
    flat = lambda points: (points - origin) @ np.transpose(plane)
    inside = shapely.contains_xy(shapely.Polygon(flat(crack)), *np.moveaxis(flat(feet), -1, 0))
    return layer & (inside | ~body(feet))


def _layer(
    centres: np.ndarray, widths: np.ndarray, origin: np.ndarray, normal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cells in which a plane cuts a line from face to face, and the points where it does."""
    spans = np.abs(normal) * widths
    axis, height = spans.argmax(axis=-1), (centres - origin) @ normal
    offset = 2 * height / spans.max(axis=-1)
    feet = centres - np.eye(len(normal))[axis] * (height / normal[axis])[..., None]
    return (offset > -1 + 1e-9) & (offset <= 1 + 1e-9), feet
