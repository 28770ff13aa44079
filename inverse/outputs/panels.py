"""Maps of a field on a grid or at scattered points, side by side. Volumes are cut into slices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.spatial import KDTree

from inverse.data.survey import data_spacing


class Cut(NamedTuple):
    """The plane on which coordinate `axis` equals `at`; with NaN, a view along that axis."""

    axis: int
    at: float


@dataclass
class Panel:
    """Values (m, n) between edges (m + 1,) and (n + 1,), and how to colour them."""

    title: str
    edges: Sequence[np.ndarray]
    values: np.ndarray
    norm: Normalize
    colours: str = "viridis"
    label: str = ""
    cut: Cut | None = None
    marks: np.ndarray | None = None  # (k, 2) points to cross out


def on_grid(
    nodes: Sequence[np.ndarray], values: np.ndarray, cut: Cut | None
) -> tuple[list[np.ndarray], np.ndarray]:
    """The edges and values of a field per cell, or of its layer of cells on a cut."""
    if cut is None:
        return list(nodes), values
    layer = np.clip(np.searchsorted(nodes[cut.axis], cut.at) - 1, 0, values.shape[cut.axis] - 1)
    return [n for axis, n in enumerate(nodes) if axis != cut.axis], values.take(layer, cut.axis)


class Raster:
    """A picture of values at scattered points: each pixel shows the nearest, if one is near."""

    def __init__(self, points: np.ndarray, cut: Cut | None = None, pixels: int = 400) -> None:
        spacing = data_spacing(points)
        low, high = points.min(axis=0) - spacing / 2, points.max(axis=0) + spacing / 2
        edges = [np.linspace(a, b, pixels + 1) for a, b in zip(low, high)]
        centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
        if cut is not None:
            centres[cut.axis] = np.array([cut.at])
            del edges[cut.axis]
        probes = np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1).squeeze()
        tree = KDTree(points / spacing, balanced_tree=False)
        self.edges = edges
        self._nearest = tree.query(probes / spacing, distance_upper_bound=1.0)[1]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The pixels for values (N,) at the points."""
        return np.append(values, np.nan)[self._nearest]


def scale(
    values: np.ndarray, *, signed: bool = False, logarithmic: bool = False, trim: float = 0.2
) -> Normalize:
    """A colour scale that the wildest `trim` per cent of the values do not wash out."""
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, (trim, 100 - trim)) if finite.size else (0.0, 1.0)
    if signed:
        reach = np.percentile(abs(finite), 98) if finite.size else 0.0
        return Normalize(-(reach or 1.0), reach or 1.0)
    if logarithmic and high > 10 * low > 0:
        return LogNorm(low, high)
    if high - low <= 1e-9 * abs(high):
        return Normalize(low - (0.1 * abs(low) or 1.0), high + (0.1 * abs(high) or 1.0))
    return Normalize(low, high)


def draw(
    figure: Figure, rows: list[list[Panel]], unit: str | None = None, frame: str | None = None
) -> None:
    """Lay rows of panels out on a figure, to scale. Neighbours with one norm share a bar."""
    aspect = max(np.ptp(panel.edges[1]) / np.ptp(panel.edges[0]) for panel in rows[0])
    if aspect < 0.4 and all(panel.cut is None for panel in rows[0]):  # strips read best stacked
        rows = [[panel] for row in rows for panel in row]
    columns = max(map(len, rows))
    width = min(7.0, 10 / columns, 4.5 / min(aspect, 3))
    height = width * np.clip(aspect, 0.15, 3)
    bars = max(len({id(panel.norm) for panel in row}) for row in rows)
    figure.set_size_inches(columns * (width + 0.7) + 1.1 * bars, len(rows) * (height + 0.9) + 0.3)
    figure.set_layout_engine("compressed")
    for row, places in zip(rows, figure.subplots(len(rows), columns, squeeze=False)):
        for index, (panel, axes) in enumerate(zip(row, places)):
            last = index + 1 == len(row) or row[index + 1].norm is not panel.norm
            _draw_panel(axes, panel, unit, bar=last)
            if frame == "y down":
                axes.invert_yaxis()
        for axes in places[len(row) :]:
            axes.set_axis_off()


def _draw_panel(axes: Axes, panel: Panel, unit: str | None, bar: bool) -> None:
    values = np.ma.masked_invalid(panel.values.T)
    mesh = axes.pcolormesh(*panel.edges, values, norm=panel.norm, cmap=panel.colours)
    if panel.marks is not None:
        axes.plot(*panel.marks.T, "kx", markersize=3, markeredgewidth=0.6)
    names = [name for axis, name in enumerate("xyz") if not panel.cut or axis != panel.cut.axis]
    cut = panel.cut
    where = f" at {'xyz'[cut.axis]} = {cut.at:.4g}" if cut and np.isfinite(cut.at) else ""
    suffix = f" [{unit}]" if unit else ""
    axes.set_title(panel.title + where, fontsize=11, parse_math=False)
    axes.set_xlabel(names[0] + suffix, parse_math=False)
    axes.set_ylabel(names[1] + suffix, parse_math=False)
    axes.set_facecolor("0.88")
    slenderness = np.ptp(panel.edges[1]) / np.ptp(panel.edges[0])
    axes.set_aspect("equal" if 1 / 12 < slenderness < 5 else "auto")
    if bar:
        clipped = (panel.norm(values) < -0.01).any() or (panel.norm(values) > 1.01).any()
        ends, length = "both" if clipped else "neither", 20 * np.clip(slenderness, 0.4, 1)
        colourbar = axes.figure.colorbar(mesh, ax=axes, aspect=length, extend=ends)
        colourbar.set_label(panel.label, parse_math=False)
        if isinstance(panel.norm, LogNorm):
            narrow = mesh.get_clim()[1] < 300 * mesh.get_clim()[0]
            colourbar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if narrow else (1,)))
            colourbar.ax.yaxis.set_major_formatter("{x:g}")
            colourbar.ax.yaxis.set_minor_formatter(NullFormatter())
