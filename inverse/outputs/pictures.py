"""Pictures of measurements, solutions and fits."""

import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter
from scipy.spatial import KDTree

from inverse.data.measurement import Measurement
from inverse.data.surface import curvature
from inverse.data.survey import data_spacing
from inverse.outputs.curves import draw_load_curves, load_curves
from inverse.outputs.panels import Cut, Panel, Raster, draw, on_grid, scale, without_specks
from inverse.outputs.strains import local_strains, usable
from inverse.result import Comparison, Result, modulus_unit

SYMBOLS = {"nu": "ν", "lam": "λ", "mu": "μ", "nu12": "ν12", "alpha": "α", "loss_factor": "G″/G′"}
_VOIGT = {2: ("xx", "yy", "xy"), 3: ("xx", "yy", "zz", "yz", "xz", "xy")}
_UNRELIABLE = 0.25  # a deviation, as a share of the modulus

Map = tuple[str, np.ndarray, Normalize, str, str]
"""Its title, its value per cell, the scale and the name of its colours, and its unit."""


def plot(subject: Any) -> Figure:
    """Draw on a new pyplot figure, and return it. Volumes are shown as slices.

    Args:
        subject: a `Result` (its maps, or else its load curve), one of a result's `experiments`
            (measured against fitted displacement), a `Measurement`, or a `jaxmac.Solution`.
    """
    from matplotlib import pyplot

    painters: dict[type, Callable[[Figure, Any], None]] = {
        Result: draw_moduli,
        Comparison: draw_comparison,
        Measurement: draw_measurement,
    }
    painter = draw_solution if hasattr(subject, "reaction") else painters.get(type(subject))
    if painter is None:
        raise TypeError(
            "plot draws a Result, one of its experiments, a Measurement or a jaxmac.Solution, "
            f"not a {type(subject).__name__}."
        )
    figure = pyplot.figure()
    painter(figure, subject)
    return figure


def png(painter: Callable[..., None], *arguments: Any) -> bytes:
    """What `painter(figure, *arguments)` draws, without touching pyplot or a screen."""
    figure, file = Figure(), io.BytesIO()
    painter(figure, *arguments)
    figure.savefig(file, format="png", dpi=100, pil_kwargs={"compress_level": 1})
    return file.getvalue()


def draw_moduli(figure: Figure, result: Result) -> None:
    """The moduli that vary. Without any, a test's load curve, or the data beside the model."""
    stated = lambda name: f"{SYMBOLS.get(name, name)} = {result._stated(name)}"
    lines, waves = list(map(stated, list(result.constants)[:6])), "frequencies" in result.settings
    lines += ["Relative moduli: the geometric mean of E is 1"] * result.relative
    lines += ["Not converged"] * (not result.converged)
    if not (names := varying(result)):
        if curves := list(load_curves(result)):
            return draw_load_curves(figure, curves[:6], lines)
        return (
            draw_waves(figure, result)
            if waves
            else draw_strains(figure, result.experiments[0], lines)
        )
    if not waves:
        return _draw_maps(figure, result, [_map(result, name) for name in names], lines)
    doubt = np.fmax(*(result._std_of(name) / result.moduli[name] for name in ("E", "mu")))
    hatched = doubt > _UNRELIABLE if result.unreliable is None else result.unreliable
    share = _span(doubt)
    trusted = lambda values: without_specks(np.where(hatched, np.nan, values))
    pair = ("G′", result.mu, "viridis"), ("G″", result.mu * result.loss_factor, "plasma")
    unit = modulus_unit(result, "mu")
    maps = [
        (title, x, scale(trusted(x), trim=0, least=share * np.nanmedian(x)), colours, unit)
        for title, x, colours in pair
    ]
    lines = [f"At {result.settings['reference_frequency']:.4g} Hz. Hatched parts are unreliable."]
    _draw_maps(figure, result, maps, lines + ["Not converged"] * (not result.converged), hatched)


def draw_slices(figure: Figure, result: Result, name: str) -> None:
    """One modulus of a volume on four evenly spaced cuts across each axis."""
    cuts = [
        [Cut(a, at) for at in np.linspace(x[0], x[-1], 9)[1::2]] for a, x in enumerate(result.nodes)
    ]
    shown = _map(result, name)
    rows = [[_panel(result.nodes, shown, cut) for cut in row] for row in cuts]
    draw(figure, rows, result.settings.get("length_unit"), result.settings.get("frame"))


def draw_uncertainty(figure: Figure, result: Result) -> None:
    """Where each fitted map differs significantly from its median, and its standard deviation."""
    maps: list[Map] = []
    for name, std in result.std.items():
        symbol, scores = SYMBOLS.get(name, name), result._significance(name)
        significant = np.where(np.abs(scores) > 2, scores, 0 * scores)
        share = result._is_logarithmic(name) and name != "lam"
        std, unit = (
            (100 * std / result.moduli[name], "%") if share else (std, modulus_unit(result, name))
        )
        maps += [
            (
                f"Features of {symbol}",
                significant,
                Normalize(-8, 8),
                "RdBu_r",
                "deviations from the median",
            ),
            (
                f"Deviation of {symbol}",
                std,
                scale(without_specks(std), logarithmic=True),
                "magma",
                unit,
            ),
        ]
    _draw_maps(figure, result, maps, columns=2)


def draw_stress(figure: Figure, result: Result, comparison: Comparison) -> None:
    """The fitted stress, but not beside a held edge: there it follows the data's noise."""
    nodes, stress = comparison.nodes or result.nodes, np.array(comparison.stress, float)
    cut = _cuts_through_feature(result)[0]
    if (sketch := comparison.sketch) is not None:
        centres = np.stack(np.meshgrid(*[(x[1:] + x[:-1]) / 2 for x in nodes], indexing="ij"), -1)
        reach = min(
            2.5 * data_spacing(comparison.points).max(), np.ptp(comparison.points, axis=0).min() / 8
        )
        held = KDTree(sketch.edge[sketch.holders >= 0])
        stress[held.query(centres, distance_upper_bound=reach)[0] < reach] = np.nan
    style = scale(stress, signed=True), "RdBu_r", modulus_unit(result, "E")
    panels = [
        _panel(nodes, (f"σ{name}", stress[..., k], *style), cut)
        for k, name in enumerate(_VOIGT[len(nodes)])
    ]
    draw(figure, _rows_of(panels), comparison.unit, comparison.frame)


def draw_strains(figure: Figure, comparison: Comparison, lines: Sequence[str] = ()) -> None:
    """Measured beside fitted strain, in per cent. A volume is cut across z."""
    points, cut = usable(comparison)[0], _middle_cut(comparison.points)
    if cut:
        points = points[abs(points[:, 2] - cut.at) <= data_spacing(comparison.points)[2] / 2]
    if not len(points) or not np.ptp(points[:, :2], axis=0).all():  # too few have all components
        return draw_comparison(figure, comparison)
    raster, strains = Raster(points[:, :2]), 100 * local_strains(comparison, points)
    gap = ", " if np.ptp(points[:, 1]) < np.ptp(points[:, 0]) else "\n"
    pairs = {"εxx": strains[..., 0, 0], "εyy": strains[..., 1, 1], "γxy": 2 * strains[..., 0, 1]}
    pairs |= {"εzz": strains[..., 2, 2]} if cut else {}
    least, rows = np.nanmax(np.abs(strains[1])) / 10, []
    for name, pair in ((name, pair) for name, pair in pairs.items() if np.isfinite(pair).any()):
        style = scale(pair, least=least), "viridis", "%", cut
        both = zip(("measured", "fitted"), pair)
        titled = ((f"{kind} {name}{gap}mean {np.nanmean(x):z.3f}", raster(x)) for kind, x in both)
        rows.append([Panel(title, raster.edges, pixels, *style) for title, pixels in titled])
    draw(figure, rows, comparison.unit, comparison.frame, lines)


def draw_waves(figure: Figure, result: Result) -> None:
    """Of each wave its strongest component at one instant: measured, fitted, and the rest."""
    rows = [
        max(_compared(wave)[::2], key=lambda row: np.nanstd(row[0].values))
        for wave in result.experiments
    ]
    for (first, *_), frequency in zip(rows, result.settings["frequencies"]):
        first.title += f", {frequency:g} Hz"
    draw(figure, rows, result.settings.get("length_unit"), result.settings.get("frame"))


def draw_comparison(figure: Figure, comparison: Comparison) -> None:
    draw(figure, _compared(comparison), comparison.unit, comparison.frame)


def draw_residuals(figure: Figure, comparison: Comparison) -> None:
    panels = [row[-1] for row in _compared(comparison)]
    widest = max((panel.norm for panel in panels), key=lambda norm: norm.vmax or 0)
    shared = [replace(panel, norm=widest) for panel in panels]
    draw(figure, [shared], comparison.unit, comparison.frame)


def _compared(comparison: Comparison) -> list[list[Panel]]:
    """Per component: measured and fitted displacement, and the residual with outliers crossed."""
    points, good, waves = (
        comparison.points,
        ~comparison.outliers,
        np.iscomplexobj(comparison.fitted),
    )
    raster, rows = Raster(points, cut := _middle_cut(points)), []
    fits, unit = dict(_components(comparison.fitted)), "" if waves else comparison.unit or ""
    for name, measured in _components(comparison.measured):
        fitted = fits.get(name, np.nan * measured)
        measured = measured + 0 * fitted if waves else measured  # a scan is noise outside the body
        norm, left = scale((fitted if waves else measured)[good], signed=waves), measured - fitted
        style = norm, "RdBu_r" if waves else "viridis", unit, cut
        rest = norm if waves else scale(left[good], signed=True), "RdBu_r", unit, cut
        marks = None if waves else points[~good & (points[:, 2] == cut.at if cut else True), :2]
        rows.append(
            [
                Panel(f"measured {name}", raster.edges, raster(measured), *style),
                Panel(f"fitted {name}", raster.edges, raster(fitted), *style),
                Panel(f"residual {name}", raster.edges, raster(left), *rest, marks),
            ]
        )
    return rows


def draw_measurement(figure: Figure, measurement: Measurement) -> None:
    """Each measured component. A surface in space is seen along its thinnest axis."""
    points = measurement.points
    cuts: list[Cut | None] = [None]
    if points.shape[1] == 3 and curvature(points) is None:
        cuts = [Cut(axis, _middle(points[:, axis])) for axis in (2, 1, 0)]
    elif points.shape[1] == 3:
        across = int(np.argmin(points.std(axis=0)))
        cuts, points = [Cut(across, np.nan)], np.delete(points, across, axis=1)
    rasters = [Raster(points, cut if points.shape[1] == 3 else None) for cut in cuts]
    label = (measurement.unit or "") if measurement.quantity == "displacement" else "velocity"
    rows = []
    for name, values in _components(measurement.displacement):
        norm = scale(values)
        rows.append(
            [
                Panel(name, raster.edges, raster(values), norm, label=label, cut=cut)
                for raster, cut in zip(rasters, cuts)
            ]
        )
    rows = rows if len(cuts) > 1 else _rows_of(sum(rows, []))
    draw(figure, rows, measurement.unit, measurement.frame)


def draw_solution(figure: Figure, solution: Any) -> None:
    """Displacement and stress per cell; in 3D, on the middle cut across z."""
    nodes = [np.asarray(axis) for axis in solution.grid.nodes]
    axes = range(len(nodes))
    cut = Cut(2, (nodes[2][0] + nodes[2][-1]) / 2) if len(nodes) == 3 else None
    centres = np.stack(solution.grid.cell_points(), axis=-1)
    outside = np.isnan(solution.displacement_at(centres.reshape(-1, len(nodes)))[:, 0])

    def panel(title: str, field: Any, colours: str) -> Panel:
        values = np.asarray(field)
        for axis in axes:  # from faces and edges to cells
            if values.shape[axis] == len(nodes[axis]):
                values = (np.delete(values, 0, axis) + np.delete(values, -1, axis)) / 2
        values = np.where(outside.reshape(values.shape), np.nan, values)
        return _panel(nodes, (title, values, scale(values, trim=0), colours, ""), cut)

    pairs = [(i, i) for i in axes] + [(i, j) for i in axes for j in axes if i < j]
    moves = [panel(f"u{'xyz'[i]}", solution.displacement[i], "viridis") for i in axes]
    stresses = [panel(f"σ{'xyz'[i]}{'xyz'[j]}", solution.stress[i, j], "magma") for i, j in pairs]
    draw(figure, [row for row in (moves, stresses[:3], stresses[3:]) if row])


def _components(displacement: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Those that were measured, by name; of a wave, the real and the imaginary part."""
    for axis, values in zip("xyz", displacement.T):
        if (missing := np.isnan(values)).all():
            continue
        if np.iscomplexobj(values):
            yield f"Re u{axis}", np.where(missing, np.nan, values.real)
            yield f"Im u{axis}", np.where(missing, np.nan, values.imag)
        else:
            yield f"u{axis}", values


def varying(result: Result) -> list[str]:
    """The parameters that were fitted as maps or by region."""
    regional = [name.partition("[")[0] for name in result.constants if "[" in name]
    return [name for name in result.moduli if name in (*result.std, *regional)]


def _map(result: Result, name: str) -> Map:
    std, ratios = result._std_of(name), result._is_logarithmic(name)
    values = np.where(np.isinf(std), np.nan, result.moduli[name])
    norm = scale(without_specks(values), logarithmic=ratios, trim=0.0, least=_span(std))
    colours = "viridis" if result._is_stiffness(name) and name != "lam" else "cividis"
    return SYMBOLS.get(name, name), values, norm, colours, modulus_unit(result, name)


def _span(std: np.ndarray) -> float:
    """Two of a map's usual deviations each way."""
    known = std[np.isfinite(std)]
    return 4 * float(np.median(known)) if known.size else 0.0


def _panel(nodes: Sequence[np.ndarray], shown: Map, cut: Cut | None, hatched: Any = None) -> Panel:
    title, values, *style = shown
    hatched = None if hatched is None else on_grid(nodes, hatched, cut)[1]
    return Panel(title, *on_grid(nodes, values, cut), *style, cut, hatched=hatched)  # type: ignore


def _draw_maps(
    figure: Figure,
    result: Result,
    maps: Sequence[Map],
    lines: Sequence[str] = (),
    hatched: Any = None,
    columns: int = 3,
) -> None:
    """A volume is cut three ways, where it stands out most."""
    cuts = _cuts_through_feature(result)
    panels = [_panel(result.nodes, shown, cut, hatched) for shown in maps for cut in cuts]
    rows = _rows_of(panels, max(columns, len(cuts)))
    draw(figure, rows, result.settings.get("length_unit"), result.settings.get("frame"), lines)


def _cuts_through_feature(result: Result) -> list[Cut | None]:
    if result.E.ndim == 2:
        return [None]
    contrast = uniform_filter(np.nan_to_num(abs(np.log(result.E / np.nanmedian(result.E)))), 3)
    cells = np.argwhere(contrast >= 0.8 * contrast.max())
    cell = cells[np.argmin(np.linalg.norm(cells - cells.mean(axis=0), axis=1))]
    return [Cut(a, result.nodes[a][cell[a] : cell[a] + 2].mean()) for a in (2, 1, 0)]


def _middle(coordinates: np.ndarray) -> float:
    return float(np.percentile(coordinates, 50, method="nearest"))


def _middle_cut(points: np.ndarray) -> Cut | None:
    return Cut(2, _middle(points[:, 2])) if points.shape[1] == 3 else None


def _rows_of(panels: list[Panel], columns: int = 3) -> list[list[Panel]]:
    return [panels[start : start + columns] for start in range(0, len(panels), columns)]
