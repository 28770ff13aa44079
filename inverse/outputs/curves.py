"""Pictures of curves: profiles, and what a series did stage by stage."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from inverse.gauges import Profile


def draw_profile(figure: Figure, profile: Profile, label: str, unit: str) -> None:
    """With a band of two standard deviations."""
    (axes,) = _panels(figure, 1)
    distance, value, std = profile
    axes.fill_between(distance, value - 2 * std, value + 2 * std, alpha=0.3, linewidth=0)
    axes.plot(distance, value)
    axes.set_xlabel(f"distance [{unit}]" if unit else "distance", parse_math=False)
    axes.set_ylabel(label, parse_math=False)


def draw_load_curves(figure: Figure, curves: Mapping[str, Mapping[str, Sequence[float]]]) -> None:
    """Each force that was read, against the fitted strain along it."""
    for axes, (name, curve) in zip(_panels(figure, len(curves)), curves.items()):
        axes.plot(curve["strain"], curve["force"], "o-")
        axes.plot(0, 0, "k+")
        axes.set(xlabel=f"mean fitted strain ε{name[1] * 2}", ylabel=name)
        axes.ticklabel_format(scilimits=(-3, 5))


def draw_stages(figure: Figure, rows: Sequence[Mapping[str, Any]]) -> None:
    """Each constant as every stage alone gives it, with two standard deviations."""
    names = list(rows[0]["constants"])[:6]
    for axes, name in zip(_panels(figure, len(names)), names):
        value, std = np.array([row["constants"][name] for row in rows], dtype=float).T
        axes.errorbar([row["stage"] for row in rows], value, 2 * std, fmt="o-", capsize=3)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_xlabel("stage")
        axes.set_ylabel(name, parse_math=False)


def _panels(figure: Figure, count: int) -> Sequence[Any]:
    figure.set_size_inches(min(6.5 + 2 * (count - 1), 11), 3)
    figure.set_layout_engine("constrained")
    return list(figure.subplots(1, count, squeeze=False)[0])
