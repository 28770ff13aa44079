"""Curves: a test's load against its deformation, profiles, and constants stage by stage."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from inverse.data.rigid import rigid_motions
from inverse.gauges import Profile
from inverse.outputs.strains import strain_of
from inverse.result import Comparison, Result, Sketch, modulus_unit


class Curve(NamedTuple):
    """One force of a test, per stage."""

    title: str
    labels: tuple[str, str]
    deformation: np.ndarray
    load: np.ndarray
    fitted: np.ndarray  # the law's load at that deformation; NaN where it has none
    used: np.ndarray


def load_curves(result: Result) -> Iterator[Curve]:
    """Stress against strain for a strip that is pulled or pressed, else force against motion."""
    settings, count = result.settings, len(result.experiments)
    linear = settings.get("law") in ("isotropic", "orthotropic")
    for n, compared in enumerate(result.experiments):
        series = settings.get("load_curves", [None] * count)[n]
        for name, (contact, total) in forces_of(compared.sketch).items():
            # One load of a linear law is a curve too: it begins at zero.
            single = {"force": [0, total], "deformation": [0, 1]} if linear and not series else None
            if "deformation" not in (curve := (series or {}).get(name, single) or {}):
                continue
            force, share = (np.array(curve[key], float) for key in ("force", "deformation"))
            stages = 1 + np.arange(len(force))
            chosen = series and settings.get("stages_used", [None] * count)[n]
            used = np.isin(stages, chosen or stages)
            line = total * share + np.mean((force - total * share)[used]) if linear else np.nan
            fitted = np.array(curve.get("fitted", line), float) + 0 * force
            (label, size), (load, area) = _axes(result, compared, contact, name)
            size, area = np.abs(size), np.copysign(area, total)
            labels = label, load + ", negated" * (total < 0)
            yield Curve(compared.name, labels, size * share, force / area, fitted / area, used)


def forces_of(sketch: Sketch | None) -> dict[str, tuple[int, float]]:
    """By its name in a series, each force that is not zero: its contact's number, and its size."""
    return {
        f"{key} on {holder.removeprefix('side ')}": (number, total)
        for number, (holder, totals) in enumerate(zip(*(sketch or ())[2:]), 1)
        for key, total in totals.items()
        if key[0] == "f" and total
    }


def _axes(result: Result, compared: Comparison, contact: int, name: str) -> tuple[tuple, tuple]:
    """The abscissa's label and value in the fitted state; the ordinate's label and divisor."""
    assert compared.sketch
    inside, a = np.isfinite(compared.fitted).all(axis=1), "xyz".index(name[1])
    points, moved, (edge, holders, *_) = (
        compared.points[inside],
        compared.fitted[inside],
        compared.sketch,
    )
    force = with_unit(f"force {name}", result.settings.get("force_unit")), 1.0
    strain, offsets = strain_of(points, moved), points - points.mean(axis=0)
    uneven = np.std(moved - offsets @ np.linalg.lstsq(offsets, moved)[0], axis=0).max()
    if abs(strain[a, a]) > max(abs(strain).max() / 2, 4 * uneven / offsets[:, a].std()):
        along = (
            f"mean strain ε{name[1] * 2} [%]" + ", negated" * bool(strain[a, a] < 0),
            100 * strain[a, a],
        )
        area = _section(result, points, edge, a)
        return along, (
            with_unit("nominal stress", modulus_unit(result, "E")),
            area,
        ) if area else force

    # The contact's motion against that of the supports, as the points beside them show it.
    sizes = [totals.get(name[:2], 0) for totals in compared.sketch.totals]
    loading = [k for k, size in enumerate(sizes, 1) if size * sizes[contact - 1] > 0]
    nearest, motions = KDTree(points).query(edge)[1], rigid_motions(offsets)
    held = nearest[(holders >= 0) & ~np.isin(holders, loading)]
    rigid = np.linalg.lstsq(motions[held].reshape(-1, motions.shape[-1]), moved[held].ravel())[0]
    travel = np.mean((moved - motions @ rigid)[nearest[holders == contact], a])
    label = with_unit(f"displacement beside {name[6:]}", compared.unit)
    return (label, travel), force


def _section(result: Result, points: np.ndarray, edge: np.ndarray, axis: int) -> float | None:
    """The area of a sheet's cross-section, if it is the same wherever there are data."""
    thickness = result.settings.get("thickness")
    if (
        points.shape[1] == 3
        or not isinstance(thickness, int | float)
        or result.experiments[0].nodes
    ):
        return None
    low, high = np.percentile(points[:, axis], (5, 95))
    across = edge[(low < edge[:, axis]) & (edge[:, axis] < high), 1 - axis]
    if across.size and np.allclose(
        abs(across - (across.min() + across.max()) / 2), np.ptp(across) / 2, rtol=0.02, atol=0
    ):
        return thickness * float(np.ptp(across))
    return None


def with_unit(label: str, unit: str | None) -> str:
    return f"{label} [{unit}]" if unit else label


def draw_load_curves(figure: Figure, curves: Sequence[Curve], lines: Sequence[str] = ()) -> None:
    """The stages that were used and the others, and the fitted law, which `lines` describe."""
    for axes, curve in zip(_panels(figure, [c.labels for c in curves], 4.2), curves):
        x, y, used = curve.deformation, curve.load, curve.used
        size = 5 if len(x) < 100 else 2.5
        axes.plot(
            x[used], y[used], "o", ms=size, label="measured" + ", used" * bool(not used.all())
        )
        if not used.all():
            axes.plot(
                x[~used],
                y[~used],
                "o",
                ms=size,
                color="0.6",
                mfc="none",
                label="left out",
                zorder=1,
            )
        order = np.argsort(x)
        order = order[np.abs(curve.fitted[order]) <= 1.1 * np.nanmax(np.abs(y))]
        if len(order):
            label = "\n".join(["fitted", *(lines if curve is curves[0] else ())]).replace(
                "$", r"\$"
            )
            axes.plot(x[order], curve.fitted[order], color="crimson", lw=1.3, label=label)
        axes.update_datalim([(0, 0)])
        axes.legend(frameon=False, loc="best", fontsize=9)
        axes.set_title(curve.title * (len(curves) > 1), y=1, fontsize=10, parse_math=False)


def draw_profile(figure: Figure, profile: Profile, label: str, unit: str) -> None:
    """With a band of two standard deviations."""
    (axes,) = _panels(figure, [(with_unit("distance", unit), label)])
    distance, value, std = profile
    axes.fill_between(distance, value - 2 * std, value + 2 * std, alpha=0.3, linewidth=0)
    axes.plot(distance, value)


def draw_stages(figure: Figure, rows: Sequence[Mapping[str, Any]]) -> None:
    """Each constant as every stage alone gives it, with two standard deviations."""
    names = list(rows[0]["constants"])[:6]
    for axes, name in zip(_panels(figure, [("stage", name) for name in names]), names):
        value, std = np.array([row["constants"][name] for row in rows], dtype=float).T
        value[~np.isfinite(std)] = std[~np.isfinite(std)] = np.nan  # not determined
        axes.errorbar([row["stage"] for row in rows], value, 2 * std, fmt="o-", capsize=3)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _panels(figure: Figure, labels: Sequence[tuple[str, str]], height: float = 3) -> Iterator[Any]:
    """Axes with these labels, two to a row. A layout engine would draw them twice more."""
    columns, rows = min(len(labels), 2), (len(labels) + 1) // 2
    size = np.array([6.4 if columns == 1 else 10, height * rows])
    figure.set_size_inches(*size)
    cell = size / (columns, rows)
    for k, (x, y) in enumerate(labels):
        corner = cell * (k % 2, rows - 1 - k // 2) + (0.85, 0.55)
        axes = figure.add_axes(np.r_[corner / size, (cell - (1, 0.85)) / size])
        axes.set_xlabel(x, parse_math=False)
        axes.set_ylabel(y, parse_math=False)
        axes.locator_params(nbins=5)
        axes.ticklabel_format(scilimits=(-3, 5), useOffset=False)
        yield axes
