"""Displacement measured at points, and what is known about where it came from."""

from dataclasses import dataclass, field

import numpy as np

from inverse.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Measurement:
    """Displacement at N points in d = 2 or 3 dimensions.

    Attributes:
        points: (N, d) positions in the undeformed body.
        displacement: (N, d), in the unit of `points`; NaN where a component was not measured.
        weights: (N,) relative inverse variances, or None if all points count equally.
        format: the program or kind of file that the data came from.
        columns: the column that each of x, y, z, ux, uy, uz was taken from.
        unit: the unit of length, if it is known.
        frame: which way the axes point ("y up", "y down", ...), if it is known.
        quantity: "displacement", or "velocity" for a flow field, which cannot be fitted.
        dropped: how many rows of the file were left out, by reason.
        notes: what was assumed or converted on the way.
    """

    points: np.ndarray
    displacement: np.ndarray
    weights: np.ndarray | None = None
    format: str = field(default="arrays", kw_only=True)
    columns: dict[str, str] = field(default_factory=dict, kw_only=True)
    unit: str | None = field(default=None, kw_only=True)
    frame: str | None = field(default=None, kw_only=True)
    quantity: str = field(default="displacement", kw_only=True)
    dropped: dict[str, int] = field(default_factory=dict, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        points = _numbers(self.points, "points")
        displacement = _numbers(self.displacement, "displacement")
        if points.ndim != 2 or points.shape[1] not in (2, 3) or not len(points):
            raise InputError(f"points must have shape (N, 2) or (N, 3), not {points.shape}.")
        if displacement.shape != points.shape:
            raise InputError(
                f"displacement must have the shape of points, {points.shape}, not "
                f"{displacement.shape}. Use NaN for a component that was not measured."
            )
        if not np.isfinite(points).all():
            raise InputError("points holds NaN or inf. Leave out points without a position.")
        if np.isinf(displacement).any():
            raise InputError("displacement holds inf. Use NaN for what was not measured.")
        if np.isnan(displacement).all():
            raise InputError("displacement is NaN everywhere: nothing was measured.")
        object.__setattr__(self, "points", points)
        object.__setattr__(self, "displacement", displacement)
        if self.weights is not None:
            object.__setattr__(self, "weights", _checked_weights(self.weights, len(points)))

    def __repr__(self) -> str:
        count, ndim = self.points.shape
        facts = [f"{count} points in {ndim}D", self.format, self.unit, self.frame]
        if self.quantity != "displacement":
            facts.append(self.quantity)
        if self.dropped:
            facts.append(f"{sum(self.dropped.values())} dropped")
        return f"Measurement({', '.join(filter(None, facts))})"


def _numbers(values: object, name: str) -> np.ndarray:
    if np.iscomplexobj(values):  # type: ignore[arg-type]
        raise InputError(f"{name} is complex. Only static, real displacement can be fitted.")
    try:
        return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


def _checked_weights(values: object, count: int) -> np.ndarray:
    weights = _numbers(values, "weights")
    if weights.shape != (count,):
        raise InputError(f"weights must have shape ({count},), one a point, not {weights.shape}.")
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0):
        raise InputError("weights must be finite, not negative and not all zero.")
    return weights
