"""Maps of a field on a grid or at scattered points, side by side. Volumes are cut into slices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from scipy.ndimage import distance_transform_edt, median_filter
from scipy.spatial import KDTree

from inverse.data.survey import data_spacing

_LEFT, _BAR, _ROW = 0.7, 1.0, 0.8  # inches: beside a panel, for a colour bar, and between rows
_PIXELS = 400  # the most along a picture of points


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
    hatched: np.ndarray | None = None  # (m, n)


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

    def __init__(self, points: np.ndarray, cut: Cut | None = None) -> None:
        spacing = data_spacing(points)
        low, high = points.min(axis=0) - spacing / 2, points.max(axis=0) + spacing / 2
        pixels = np.minimum(2 * np.round((high - low) / spacing), _PIXELS).astype(int)
        edges = [np.linspace(a, b, n + 1) for a, b, n in zip(low, high, pixels)]
        centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
        if cut is not None:
            centres[cut.axis] = np.array([cut.at])
            del edges[cut.axis]
        probes = np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1).squeeze(
            cut.axis if cut else ()
        )
        tree = KDTree(points / spacing, balanced_tree=False)
        self.edges = edges
        self._nearest = tree.query(probes / spacing, distance_upper_bound=1.0)[1]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The pixels for values (N,) at the points."""
        return np.append(values, np.nan)[self._nearest]


def without_specks(cells: np.ndarray) -> np.ndarray:
    """A map for choosing a colour scale, which single cells and thin lines should not set."""
    nearest = distance_transform_edt(np.isnan(cells), return_distances=False, return_indices=True)
    smooth = np.where(np.isnan(cells), np.nan, median_filter(cells[tuple(nearest)], 3))
    return smooth if np.fmax.reduce(smooth, None) > np.fmin.reduce(smooth, None) else cells


def scale(
    values: np.ndarray,
    *,
    signed: bool = False,
    logarithmic: bool = False,
    trim: float = 0.2,
    least: float = 0,
) -> Normalize:
    """A colour scale that the wildest `trim` per cent of the values do not wash out.

    It spans `least` at any rate, so that noise does not look like a feature.
    """
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, (trim, 100 - trim)) if finite.size else (0.0, 1.0)
    if signed:
        reach = np.percentile(abs(finite), 99.5) if finite.size else 0.0
        return Normalize(-(reach or 1.0), reach or 1.0)
    if logarithmic and high > 10 * low > 0:
        return LogNorm(low, high)
    if high - low <= 1e-9 * abs(high):
        least = 0.2 * abs(high) or 2.0
    margin = max(least - (high - low), 0) / 2
    return Normalize(low - margin, high + margin)


def draw(
    figure: Figure,
    rows: list[list[Panel]],
    unit: str | None = None,
    frame: str | None = None,
    lines: Sequence[str] = (),
) -> None:
    """Lay rows of panels out on a figure, to scale, below lines of text. A norm has one bar."""
    aspect = max(np.ptp(panel.edges[1]) / np.ptp(panel.edges[0]) for panel in rows[0])
    if aspect < 0.25 and len(rows) == 1 and rows[0][0].cut is None:  # strips read best stacked
        rows = [[panel] for row in rows for panel in row]
    if aspect > 2.5 and sum(map(len, rows)) <= 6:  # and upright ones side by side
        rows = [sum(rows, [])]
    columns = max(map(len, rows))
    width = min(5.0, 8.4 / columns - 0.4 * (columns > 4), 3.8 / min(aspect, 3))
    height = width * np.clip(aspect, 0.15, 3)
    # A norm's bar stands beside the last of its panels in the first row that has any.
    barred = {id(panel.norm): (panel, k) for row in rows[::-1] for k, panel in enumerate(row)}
    bars = [any(k == column for _, k in barred.values()) for column in range(columns)]
    # Placed by hand: a layout engine draws every figure twice more.
    size = columns * (width + _LEFT) + _BAR * sum(bars) + 0.2, len(rows) * (height + _ROW) + 0.25
    size = size[0], size[1] + 0.2 * len(lines)
    figure.set_size_inches(size)
    if lines:
        figure.suptitle("\n".join(lines), y=1 - 0.1 / size[1], fontsize=10, parse_math=False)
    alike = len({panel.cut and panel.cut.axis for row in rows for panel in row}) == 1
    box = lambda *inches: tuple(np.divide(inches, size + size))
    for number, row in enumerate(reversed(rows)):
        for column, panel in enumerate(row):
            left = _LEFT + column * (width + _LEFT) + _BAR * sum(bars[:column])
            bottom = 0.55 + number * (height + _ROW)
            axes = figure.add_axes(box(left, bottom, width, height))
            image = _draw_panel(axes, panel)
            lowest = not any(column < len(below) for below in rows[len(rows) - number :])
            _label(axes, panel, unit, (lowest or not alike, column == 0 or not alike))
            if frame == "y down":
                axes.invert_yaxis()
            if barred[id(panel.norm)][0] is panel:
                _draw_bar(
                    figure.add_axes(box(left + width + 0.15, bottom, 0.16, height)), image, panel
                )


def _draw_panel(axes: Axes, panel: Panel) -> Any:
    values = np.ma.masked_invalid(panel.values.T)
    x, y = panel.edges
    style: dict[str, Any] = {"norm": panel.norm, "cmap": panel.colours}
    if all(np.allclose(np.diff(edges), edges[1] - edges[0], atol=0) for edges in (x, y)):
        extent = x[0], x[-1], y[0], y[-1]
        image: Any = axes.imshow(
            values, origin="lower", extent=extent, interpolation="nearest", **style
        )
    else:
        image = axes.pcolormesh(x, y, values, **style)
    if panel.marks is not None:  # bright, since outliers have the darkest colours
        axes.plot(*panel.marks.T, "x", color="lime", markersize=5, markeredgewidth=1.2)
    if panel.hatched is not None and panel.hatched.any() and min(values.shape) > 1:
        centres, shown = [(z[1:] + z[:-1]) / 2 for z in (x, y)], panel.hatched.T & ~values.mask
        axes.contourf(*centres, shown, [0.5, 1.5], colors="#ffffffaa", hatches=["////"])
        axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    cut = panel.cut
    where = f" at {'xyz'[cut.axis]} = {cut.at:.4g}" if cut and np.isfinite(cut.at) else ""
    axes.set_title(panel.title + where, fontsize=11, y=1, parse_math=False)
    axes.set_facecolor("0.88")
    slenderness = np.ptp(panel.edges[1]) / np.ptp(panel.edges[0])
    axes.set_aspect("equal" if 1 / 12 < slenderness < 5 else "auto")
    return image


def _label(axes: Axes, panel: Panel, unit: str | None, shown: tuple[bool, bool]) -> None:
    """Ticks take most of the time to draw, so they are few, and neighbours share them."""
    names = [name for axis, name in enumerate("xyz") if not panel.cut or axis != panel.cut.axis]
    for axis, name, visible in zip((axes.xaxis, axes.yaxis), names, shown):
        axis.set_visible(visible)
        axis.set_label_text(f"{name} [{unit}]" if unit else name, parse_math=False)
        axis.set_major_locator(_few_ticks())


def _few_ticks() -> MaxNLocator:
    return MaxNLocator(4, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3)


def _draw_bar(axes: Axes, image: Any, panel: Panel) -> None:
    shares = panel.norm(np.ma.masked_invalid(panel.values))
    clipped = (shares < -0.01).any() or (shares > 1.01).any()
    bar = axes.figure.colorbar(image, cax=axes, extend="both" if clipped else "neither")
    axes.xaxis.set_visible(False)
    bar.set_label(panel.label, parse_math=False)
    if isinstance(panel.norm, LogNorm):
        low, high = image.get_clim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        bar.locator = _few_ticks()
        axes.ticklabel_format(axis="y", scilimits=(-3, 5))
