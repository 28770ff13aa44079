"""A drawing of the specimen as it was described, so that a mistake is seen at once."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from inverse.outputs.curves import with_unit
from inverse.result import Sketch

_MOST_POINTS = 8000
_COLOURS = "crimson", "darkorange", "forestgreen", "darkviolet", "saddlebrown", "deeppink"


def draw_sketches(
    figure: Figure,
    sketches: Sequence[tuple[Sketch, np.ndarray]],
    unit: str | None,
    frame: str | None,
) -> None:
    """Each experiment's edge, contacts, forces and data points. A volume gets three views."""
    size = np.ptp(np.concatenate([sketches[0][0].edge, sketches[0][1]]), axis=0)
    views = [(0, 1)] if len(size) == 2 else [(0, 1), (0, 2), (1, 2)]
    height = 1.2 + np.clip(7.5 / len(views) * size[1:].max() / size[0], 1.2, 3.0)
    figure.set_size_inches(10, height * len(sketches))
    margins = {"left": 0.08, "right": 0.7, "bottom": 0.6 / height, "top": 0.97, "wspace": 0.35}
    parts = figure.subfigures(len(sketches), squeeze=False).flat
    for part, (sketch, points) in zip(parts, sketches):
        for axes, view in zip(np.ravel(part.subplots(1, len(views), gridspec_kw=margins)), views):
            _draw_view(axes, sketch, points, list(view), size.max())
            axes.set_xlabel(with_unit("xyz"[view[0]], unit), parse_math=False)
            axes.set_ylabel(with_unit("xyz"[view[1]], unit), parse_math=False)
            axes.locator_params(nbins=4)
            axes.set_aspect("equal")
            axes.yaxis.set_inverted(frame == "y down" and view[1] == 1)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), markerscale=3, frameon=False)


def _draw_view(
    axes: Axes, sketch: Sketch, points: np.ndarray, view: list[int], size: float
) -> None:
    def dots(places: np.ndarray, label: str, colour: str, width: float) -> None:
        if len(places):
            shown = np.random.default_rng(0).permutation(places)[:_MOST_POINTS]
            axes.plot(*shown[:, view].T, ".", color=colour, markersize=width, label=label)

    dots(points, "data", "0.65", 1.5)
    dots(sketch.edge[sketch.holders < 0], "free edge", "black", 1.5)
    dots(sketch.edge[sketch.holders == 0], "edge that moves as measured", "royalblue", 2)
    for number, totals in enumerate(sketch.totals):
        places, colour = sketch.edge[sketch.holders == number + 1], _COLOURS[number % len(_COLOURS)]
        dots(places, _label(sketch.names[number], totals), colour, 4)
        force = np.array([totals.get(f"f{'xyz'[a]}", 0.0) for a in view])
        if force.any() and len(places):
            middle, arrow = places.mean(axis=0)[view], 0.1 * size * force / np.linalg.norm(force)
            pulls = arrow @ (middle - sketch.edge.mean(axis=0)[view]) > 0
            tail = middle if pulls else middle - arrow
            axes.arrow(
                *tail, *arrow, width=size / 150, fc=colour, length_includes_head=True, zorder=3
            )


def _label(name: str, totals: Mapping[str, float]) -> str:
    known: Sequence[str] = [f"{total} = {value:.5g}" for total, value in totals.items()]
    return f"{name}: {', '.join(known)}" if known else name
