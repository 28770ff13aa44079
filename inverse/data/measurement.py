"""Displacement measured at points, and what is known about where it came from."""

from dataclasses import dataclass, field

import numpy as np

from inverse.checks import checked_weights, vector_field


@dataclass(frozen=True, eq=False, repr=False)
class Measurement:
    """Displacement at N points in d = 2 or 3 dimensions.

    Attributes:
        points: (N, d) positions in the undeformed body.
        displacement: (N, d), in the unit of `points`; NaN where a component was not measured. That
            of a wave is complex, and may hold uz in 2D too.
        weights: (N,) relative inverse variances, or None if all points count equally.
        source: the name of the file, with the number of the frame if it has several.
        format: the program or kind of file that the data came from.
        columns: the column that each of x, y, z, ux, uy, uz was taken from.
        unit: the unit of length, if it is known.
        frame: which way the axes point ("y up", "y down", ...), if it is known.
        quantity: "displacement", or "velocity" for a flow field, which cannot be fitted.
        dropped: how many rows of the file were left out, by reason.
        notes: what was assumed or converted on the way.
        to_ras: for an image, the affine (4, 4) from a point's (x, y, z, 1) to the file's own world
            coordinates as RAS, in the file's unit; z is 0 for 2D points. Otherwise None.
        frequency: that of a wave, if it is known.
        window: the width of the correlation subsets in the unit of `points`, if the file states it.
        deformed: whether the file held deformed positions, from which `points` were found.
        header: the numbers that the file states beside its points, such as "force [N]", by name.
        number: its place in a series, from 1, counting the frames that could not be read.
        warnings: what reading warned of.
    """

    points: np.ndarray
    displacement: np.ndarray
    weights: np.ndarray | None = None
    source: str | None = field(default=None, kw_only=True)
    format: str = field(default="arrays", kw_only=True)
    columns: dict[str, str] = field(default_factory=dict, kw_only=True)
    unit: str | None = field(default=None, kw_only=True)
    frame: str | None = field(default=None, kw_only=True)
    quantity: str = field(default="displacement", kw_only=True)
    dropped: dict[str, int] = field(default_factory=dict, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    to_ras: np.ndarray | None = field(default=None, kw_only=True)
    frequency: float | None = field(default=None, kw_only=True)
    window: float | None = field(default=None, kw_only=True)
    deformed: bool = field(default=False, kw_only=True)
    header: dict[str, float] = field(default_factory=dict, kw_only=True)
    number: int = field(default=1, kw_only=True)
    warnings: tuple[str, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        points, displacement = vector_field(self.points, self.displacement)
        object.__setattr__(self, "points", points)
        object.__setattr__(self, "displacement", displacement)
        if self.weights is not None:
            object.__setattr__(self, "weights", checked_weights(self.weights, points.shape[:1]))

    def __repr__(self) -> str:
        count, ndim = self.points.shape
        facts = [f"{count} points in {ndim}D", self.format, self.unit, self.frame]
        if np.iscomplexobj(self.displacement):
            facts.append("a wave" + f" at {self.frequency or 0:g} Hz" * bool(self.frequency))
        if self.quantity != "displacement":
            facts.append(self.quantity)
        if self.dropped:
            facts.append(f"{sum(self.dropped.values())} dropped")
        return f"Measurement({', '.join(filter(None, facts))})"
