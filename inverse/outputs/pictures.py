"""Pictures of measurements, solutions and fits."""

import io
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import uniform_filter

from inverse.data.measurement import Measurement
from inverse.data.surface import curvature
from inverse.outputs.panels import Cut, Panel, Raster, draw, on_grid, scale, without_specks
from inverse.readers.names import PIXELS
from inverse.result import Comparison, Result, two_digits

SYMBOLS = {"nu": "ν", "lam": "λ", "mu": "μ", "nu12": "ν12", "alpha": "α", "loss_factor": "G″/G′"}


def plot(subject: Any) -> Figure:
    """Draw on a new pyplot figure, and return it. Volumes are shown as slices.

    Args:
        subject: a `Result` (its moduli), one of a result's `experiments` (measured against
            fitted displacement), a `Measurement`, or a `jaxmac.Solution` (displacement and stress).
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
    figure.savefig(file, format="png", dpi=100, pil_kwargs={"compress_level": 3})
    return file.getvalue()


def modulus_unit(result: Result, name: str) -> str:
    """The unit of one modulus, in words."""
    if not result._is_stiffness(name):
        return "°" if name == "angle" and result.orthotropic else ""
    if result.relative:
        return "relative"
    length = result.settings.get("length_unit") or "length"
    if "frequencies" in result.settings:
        return result.settings.get("modulus_unit") or f"mass / ({length} s²)"
    label = None if length in PIXELS else result.settings.get("modulus_unit")
    return label or f"force / {length}²"


def draw_moduli(figure: Figure, result: Result) -> None:
    """The moduli that vary, or else E. A volume is cut where it stands out most."""
    cuts = _cuts_through_feature(result)
    panels = [_modulus_panels(result, name, cuts) for name in _varying(result)]
    unit = {name: modulus_unit(result, name.partition("[")[0]) for name in result.constants}
    lines = [
        f"{name} = {value:.6g} ± {two_digits(std)} {unit[name]}".strip()
        for name, (value, std) in list(result.constants.items())[:6]
    ]
    if frequency := result.settings.get("reference_frequency"):
        lines.append(f"Storage moduli at {frequency:.4g} Hz")
    if result.relative:
        lines.append("Relative moduli: the geometric mean of E is 1")
    if not result.converged:
        lines.append("Not converged")
    _draw_result(figure, result, panels if len(cuts) > 1 else _rows_of(sum(panels, [])), lines)


def draw_slices(figure: Figure, result: Result, name: str) -> None:
    """One modulus of a volume on five evenly spaced cuts across each axis."""
    cuts = [
        Cut(axis, at)
        for axis, nodes in enumerate(result.nodes)
        for at in np.linspace(nodes[0], nodes[-1], 11)[1::2]
    ]
    panels = _modulus_panels(result, name, list(cuts))
    _draw_result(figure, result, [panels[:5], panels[5:10], panels[10:]])


def draw_uncertainty(figure: Figure, result: Result) -> None:
    """The standard deviation of each fitted field; of a stiffness, as a share of it."""
    cuts, rows = _cuts_through_feature(result), []
    for name, std in result.std.items():
        share = result._is_logarithmic(name) and name != "lam"
        values = 100 * std / result.moduli[name] if share else std
        label = f"% of {SYMBOLS.get(name, name)}" if share else modulus_unit(result, name)
        title, norm = (
            f"σ({SYMBOLS.get(name, name)})",
            scale(without_specks(values), logarithmic=True),
        )
        rows.append(
            [Panel(title, *on_grid(result.nodes, values, c), norm, "magma", label, c) for c in cuts]
        )
    _draw_result(figure, result, rows if len(cuts) > 1 else _rows_of(sum(rows, [])))


def draw_significance(figure: Figure, result: Result) -> None:
    """Where each fitted field differs from its median by over two standard deviations."""
    cuts, rows, norm = _cuts_through_feature(result), [], Normalize(-8, 8)
    for name in result.std:
        scores = result._significance(name)
        shown = np.where(np.abs(scores) > 2, scores, 0 * scores)
        title, label = (
            f"Significant features of {SYMBOLS.get(name, name)}",
            "deviations from the median",
        )
        rows.append(
            [Panel(title, *on_grid(result.nodes, shown, c), norm, "RdBu_r", label, c) for c in cuts]
        )
    _draw_result(figure, result, rows if len(cuts) > 1 else _rows_of(sum(rows, [])))


def draw_tensors(figure: Figure, result: Result, comparison: Comparison) -> None:
    """The fitted strain and stress. A volume is cut across z, through its strongest feature."""
    cut, names = (
        _cuts_through_feature(result)[0],
        "xx yy xy" if result.E.ndim == 2 else "xx yy zz yz xz xy",
    )
    panels = []
    for symbol, tensor in (("ε", comparison.strain), ("σ", comparison.stress)):
        label = modulus_unit(result, "E") if symbol == "σ" else ""
        for name, values in zip(names.split(), np.moveaxis(np.asarray(tensor), -1, 0)):
            title = ("γ" if symbol == "ε" and name[0] != name[1] else symbol) + name
            norm = scale(values, signed=True)
            panels.append(
                Panel(title, *on_grid(result.nodes, values, cut), norm, "RdBu_r", label, cut)
            )
    _draw_result(figure, result, _rows_of(panels))


def draw_convergence(figure: Figure, result: Result) -> None:
    """The misfit after each iteration, beside the noise."""
    figure.set_size_inches(6, 3)
    axes = figure.subplots(gridspec_kw={"left": 0.17, "bottom": 0.17, "top": 0.95})
    axes.plot(result.history, ".-" if len(result.history) < 60 else "-", label="misfit")
    if result.noise > 0:
        axes.axhline(result.noise, color="0.4", linestyle="--", label="noise")
    if np.any(result.history > 0):
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel("iteration")
    axes.set_ylabel(result.settings.get("length_unit") or "", parse_math=False)
    axes.legend(frameon=False)


def draw_comparison(figure: Figure, comparison: Comparison) -> None:
    """Measured and fitted displacement and their difference, with outliers crossed out."""
    points, label = comparison.points, comparison.unit or ""
    cut = Cut(2, _middle(points[:, 2])) if points.shape[1] == 3 else None
    raster = Raster(points, cut)
    shown = comparison.outliers & (points[:, 2] == cut.at if cut else True)
    rows = []
    fits = dict(_components(comparison.fitted))
    for name, measured in _components(comparison.measured):
        fitted = fits.get(name, np.nan * measured)
        norm, residual = scale(measured[~comparison.outliers]), measured - fitted
        signed = scale(residual[~comparison.outliers], signed=True)
        row = [
            Panel(f"measured {name}", raster.edges, raster(measured), norm),
            Panel(f"fitted {name}", raster.edges, raster(fitted), norm),
            Panel("measured − fitted", raster.edges, raster(residual), signed, "RdBu_r"),
        ]
        row[-1].marks = points[shown, :2]
        for panel in row:
            panel.label, panel.cut = label, cut
        rows.append(row)
    draw(figure, rows, comparison.unit, comparison.frame)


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
    draw(
        figure,
        rows if len(cuts) > 1 else _rows_of(sum(rows, [])),
        measurement.unit,
        measurement.frame,
    )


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
        return Panel(title, *on_grid(nodes, values, cut), scale(values, trim=0), colours, cut=cut)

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


def _varying(result: Result) -> list[str]:
    fitted = {*result.std, *(name.partition("[")[0] for name in result.constants)}
    varies = [name for name in result.moduli if name in fitted and _spread(result.moduli[name]) > 0]
    waves = "frequencies" in result.settings and "mu" in result.fields
    return varies or ["E1" if result.orthotropic else "mu" if waves else "E"]


def _spread(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.ptp(finite)) if finite.size else 0.0


def _modulus_panels(result: Result, name: str, cuts: list[Cut | None]) -> list[Panel]:
    values, label = result.moduli[name], modulus_unit(result, name)
    norm = scale(without_specks(values), logarithmic=result._is_logarithmic(name), trim=0.0)
    colours = "viridis" if result._is_stiffness(name) and name != "lam" else "cividis"
    return [
        Panel(
            SYMBOLS.get(name, name), *on_grid(result.nodes, values, cut), norm, colours, label, cut
        )
        for cut in cuts
    ]


def _cuts_through_feature(result: Result) -> list[Cut | None]:
    if result.E.ndim == 2:
        return [None]
    contrast = uniform_filter(np.nan_to_num(abs(np.log(result.E / np.nanmedian(result.E)))), 3)
    cells = np.argwhere(contrast >= 0.8 * contrast.max())
    cell = cells[np.argmin(np.linalg.norm(cells - cells.mean(axis=0), axis=1))]
    return [Cut(a, result.nodes[a][cell[a] : cell[a] + 2].mean()) for a in (2, 1, 0)]


def _middle(coordinates: np.ndarray) -> float:
    return float(np.percentile(coordinates, 50, method="nearest"))


def _rows_of(panels: list[Panel]) -> list[list[Panel]]:
    return [panels[start : start + 3] for start in range(0, len(panels), 3)]


def _draw_result(
    figure: Figure, result: Result, rows: list[list[Panel]], lines: Sequence[str] = ()
) -> None:
    draw(figure, rows, result.settings.get("length_unit"), result.settings.get("frame"), lines)
