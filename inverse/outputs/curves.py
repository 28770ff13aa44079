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
    settings = result.settings
    linear = settings.get("law") in ("isotropic", "orthotropic")
    for n, compared in enumerate(result.experiments):
        own = lambda key, n=n: settings[key][n] if key in settings else None
        series, thickness = own("load_curves"), own("thicknesses") or settings.get("thickness")
        for name, (contact, total) in forces_of(compared.sketch).items():
            one_load = {"force": [0, total], "deformation": [0, 1]} if linear else None
            if not (curve := series.get(name) if series else one_load):
                continue
            force, share = (np.array(curve[key], float) for key in ("force", "deformation"))
            stages = 1 + np.arange(len(force))
            used = np.isin(stages, series and own("stages_used") or stages)
            line = total * share + np.mean((force - total * share)[used])
            fitted = np.array(curve.get("fitted", line if linear else np.nan * line), float)

            x, size, width = _abscissa(compared, contact, name)
            kind, unit = "force" if name[0] == "f" else "moment", settings.get("force_unit")
            y, divisor = with_unit(f"{kind} {name}", unit if kind == "force" else None), 1.0
            if width and isinstance(thickness, int | float):
                y, divisor = (
                    with_unit("nominal stress", modulus_unit(result, "E")),
                    width * thickness,
                )
            labels = x + ", negated" * bool(size < 0), y + ", negated" * (total < 0)
            force, fitted = (values / np.copysign(divisor, total) for values in (force, fitted))
            yield Curve(compared.name, labels, abs(size) * share, force, fitted, used)


def forces_of(sketch: Sketch | None) -> dict[str, tuple[int, float]]:
    """By its name in a series, each load that is not zero: its contact's number, and its size."""
    return {
        f"{key} on {holder.removeprefix('side ')}": (number, total)
        for number, (holder, totals) in enumerate(zip(*(sketch or ())[2:]), 1)
        for key, total in totals.items()
        if total and sketch and number in sketch.holders
    }


def _abscissa(compared: Comparison, contact: int, name: str) -> tuple[str, float, float | None]:
    """What a load is plotted against, its value in the fitted state, and a strip's width."""
    assert compared.sketch
    edge, holders, _, totals = compared.sketch
    inside, axis = np.isfinite(compared.fitted).all(axis=1), "xyz".index(name[1])
    points, moved = compared.points[inside], compared.fitted[inside]
    if name[0] == "f" and (strain := _uniform_strain(points, moved, axis)):
        return f"mean strain ε{name[1] * 2} [%]", 100 * strain, _width(points, edge, axis)

    # The contact's motion against that of the supports, as the points beside them show it.
    sizes = [each.get(name[:2], 0) for each in totals]
    loaded = [k for k, size in enumerate(sizes, 1) if size * sizes[contact - 1] > 0]
    nearest = KDTree(points).query(edge)[1]
    own, held = nearest[holders == contact], nearest[(holders >= 0) & ~np.isin(holders, loaded)]
    motions = rigid_motions(points - points[own].mean(axis=0))
    rigid = lambda at: np.linalg.lstsq(motions[at].reshape(-1, motions.shape[2]), moved[at].ravel())
    motion = rigid(own)[0] - rigid(held)[0]
    if name[0] == "f":
        return with_unit(f"displacement beside {name[6:]}", compared.unit), motion[axis], None
    turn = (-1) ** axis * motion[points.shape[1] + 2 - axis]
    return f"rotation beside {name[6:]} [°]", np.degrees(turn), None


def _uniform_strain(points: np.ndarray, moved: np.ndarray, axis: int) -> float | None:
    """The strain along an axis, if that is most of the deformation."""
    strain, offsets = strain_of(points, moved), points - points.mean(axis=0)
    uneven = np.std(moved - offsets @ np.linalg.lstsq(offsets, moved)[0], axis=0).max()
    others = max(abs(strain).max() / 2, 4 * uneven / offsets[:, axis].std())
    return strain[axis, axis] if abs(strain[axis, axis]) > others else None


def _width(points: np.ndarray, edge: np.ndarray, axis: int) -> float | None:
    """A sheet's width across an axis, if it is the same wherever there are data."""
    low, high = np.percentile(points[:, axis], (5, 95))
    sides = edge[(low < edge[:, axis]) & (edge[:, axis] < high), 1 - axis]
    if points.shape[1] == 3 or not sides.size:
        return None
    astray = np.minimum(sides - sides.min(), sides.max() - sides).max()
    return float(np.ptp(sides)) if astray < 0.01 * np.ptp(sides) else None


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
            axes.plot(
                x[order], curve.fitted[order], color="crimson", lw=1.3, zorder=1.5, label=label
            )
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
    """Axes with these labels, three to a row. A layout engine would draw them twice more."""
    columns, rows = min(len(labels), 3), (len(labels) + 2) // 3
    size = np.array([6.4 if columns == 1 else 11.4, height * rows])
    figure.set_size_inches(*size)
    cell = size / (columns, rows)
    for k, (x, y) in enumerate(labels):
        corner = cell * (k % 3, rows - 1 - k // 3) + (0.85, 0.55)
        axes = figure.add_axes(np.r_[corner / size, (cell - (1, 0.85)) / size])
        axes.set_xlabel(x, parse_math=False)
        axes.set_ylabel(y, parse_math=False)
        axes.locator_params(nbins=5)
        axes.ticklabel_format(scilimits=(-3, 5), useOffset=False)
        yield axes
