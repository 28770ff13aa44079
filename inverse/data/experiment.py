"""One load case: what was measured, and what is known of how the specimen was held."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from inverse.checks import checked_weights, number_array, positive, real_array, vector_field
from inverse.data.contacts import Contact, parse_contacts, without_deviations
from inverse.data.measurement import Measurement
from inverse.data.phases import first_harmonic
from inverse.data.survey import union
from inverse.errors import InputError


@dataclass(init=False, repr=False, eq=False)
class Experiment:
    """Displacement measured under one load, and the conditions on the specimen's sides.

    Args:
        points: (N, d) coordinates in the undeformed body, d = 2 or 3, in any order.
        displacement: (N, d) in the coordinates' unit; NaN where a component was not measured.
            A load series is (stages, N, d), each stage measured from the same unloaded state.
        boundary: by side ("x-", "x+", "y-", ...), as in the case file: "measured" (the default),
            "free", or a dict of `ux` (a displacement or "measured"), `tx` (a traction) and `fx`
            (the total force on the side: a load-cell reading beside `ux`, else a uniform
            traction), and likewise for y and z. Components not named are free of traction. A
            displacement or traction is a number, a function of the coordinates, or an array
            (2D on the side of a 3D body) spread evenly from end to end. In a series, a force is
            a list with one reading per stage, and a displacement or traction can only be 0. Here
            and in a contact, `fx_std` beside `fx` is its standard deviation, for the error bars.
        weights: (N,), (N, d) or shaped as `displacement`, in proportion to 1 / variance; 0 leaves
            a value out.
        noise: standard deviation of a value of weight 1, one number or one per component.
            Estimated from the data if not given, or if they show more.
        name: what messages and reports call this experiment.
        window: the width of the correlation window (subset) in the coordinates' unit, one number
            or one per axis. The model's displacement is then smoothed as the data were. By
            default it is that of the export, or for a map is found from how noise is shared.
        contacts: rollers, grips, pins, probes and cuts. Each is a dict of `where` (the edge within
            this shape, or on a side such as "y+", is held by an unknown traction) and of any totals
            that are known: `fx`, `fy`, `fz`, and moments such as `mz` about the point `about`, by
            default the contact's middle. In a series, a total is a list with one per stage.
        frequency: in cycles per time, of a wave. `displacement` is then the complex u of
            u exp(iωt), or real snapshots (times, N, d) spread evenly over one period. In 2D a third
            column is uz, as is a single one. A wave needs no boundary or contacts.
    """

    points: np.ndarray
    displacement: np.ndarray
    boundary: Mapping[str, Any]
    weights: np.ndarray
    noise: np.ndarray | None
    name: str | None
    window: np.ndarray | None
    contacts: Sequence[Mapping[str, Any]]
    frequency: float | None
    _axes: dict[str, Any] = field(init=False)  # the unit, the frame and the place in a scan
    _force_error: float = field(init=False)  # as a share
    _scatter: float = field(init=False, default=0.0)  # likewise, but of these readings alone
    _contacts: list[Contact] = field(init=False)  # with the named sides

    def __init__(
        self,
        points: ArrayLike,
        displacement: ArrayLike,
        boundary: Mapping[str, Any] | None = None,
        *,
        weights: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        name: str | None = None,
        window: ArrayLike | None = None,
        contacts: Sequence[Mapping[str, Any]] | None = None,
        frequency: float | None = None,
    ) -> None:
        self.frequency = None if frequency is None else positive("frequency", frequency)
        values = number_array("displacement", displacement)
        if self.frequency:
            values = _amplitude(points, values)
        elif np.iscomplexobj(values):
            raise InputError("displacement is complex, so it is a wave; give its frequency")
        stages = len(values) if values.ndim == 3 else None
        largest = np.fmax.reduce(np.abs(values)) if stages else values
        self.points, self.displacement = vector_field(points, largest)[0], values
        count, ndim = self.points.shape
        shapes = dict.fromkeys([(count,), values.shape[-2:], values.shape])
        given = np.ones(count) if weights is None else checked_weights(weights, *shapes)
        self.weights = np.broadcast_to(given[:, None] if given.ndim == 1 else given, values.shape)
        self.noise = None if noise is None else _noise(noise, values.reshape(-1, values.shape[-1]))
        self.boundary, on_sides = without_deviations({} if boundary is None else boundary)
        listed = [contacts] if isinstance(contacts, Mapping) else contacts
        self.contacts, on_contacts = without_deviations([] if listed is None else listed)
        self._force_error = max(on_sides, on_contacts)
        self.name = None if name is None else str(name)
        self.window = None if window is None else _window(window, self.points)
        self._axes = {}
        self._contacts = parse_contacts(self.boundary, self.contacts, ndim, stages)

    @classmethod
    def of(
        cls, measurement: Measurement, boundary: Mapping[str, Any] | None = None, **options: Any
    ) -> "Experiment":
        """From what `read` returns, with its weights, its unit and the way that its axes point."""
        if not isinstance(measurement, Measurement) or measurement.quantity != "displacement":
            raise InputError("Experiment.of takes a Measurement of displacement")
        options = {"weights": measurement.weights, "frequency": measurement.frequency} | options
        made = cls(measurement.points, measurement.displacement, boundary, **options)
        return made._with_axes_of(measurement)

    @classmethod
    def series(
        cls,
        stages: Sequence[Measurement],
        boundary: Mapping[str, Any] | None = None,
        *,
        noise: ArrayLike | None = None,
        name: str | None = None,
        window: ArrayLike | None = None,
        contacts: Sequence[Mapping[str, Any]] | None = None,
    ) -> "Experiment":
        """A load series from one `Measurement` per stage. Stages may lack each other's points."""
        stages = list(stages) if isinstance(stages, Sequence) else []
        if not stages or not all(isinstance(stage, Measurement) for stage in stages):
            raise InputError("a series takes a list with one Measurement per stage")
        if len({stage.points.shape[1] for stage in stages}) > 1:
            raise InputError("the stages must all be 2D or all be 3D")
        if any(np.iscomplexobj(stage.displacement) for stage in stages):
            raise InputError("waves form no load series; give each as an experiment of its own")
        if any(stage.quantity != "displacement" for stage in stages):
            raise InputError("a stage holds velocity; only displacement can be fitted")
        # Frames mostly have the points of the one before, and are then matched only once.
        new = [not np.array_equal(a.points, b.points) for a, b in pairwise(stages)]
        points, rows = union([stage.points for stage in compress(stages, [True, *new])])
        rows = [rows[k] for k in np.cumsum([0, *new])]
        values = np.full((len(stages), *points.shape), np.nan)
        weights = np.zeros(values.shape)
        for n, (stage, row) in enumerate(zip(stages, rows)):
            values[n, row] = stage.displacement
            weights[n, row] = 1 if stage.weights is None else stage.weights[:, None]
        about: dict[str, Any] = {"noise": noise, "name": name, "window": window}
        made = cls(points, values, boundary, weights=weights, contacts=contacts, **about)
        return made._with_axes_of(stages[0])

    def _with_axes_of(self, measurement: Measurement) -> "Experiment":
        self._axes = {"length_unit": measurement.unit, "frame": measurement.frame}
        if measurement.window:
            self._axes["window"] = measurement.window
        if measurement.to_ras is not None:
            self._axes["to_ras"] = measurement.to_ras.tolist()
        return self

    def _forces(self) -> dict[str, np.ndarray]:
        """Those that are given and not zero, by names such as "fy on y+", the largest first."""
        found = {f"{key} on {c.name}": x for c in self._contacts for key, x in c.totals.items()}
        given = {name: np.array(x) for name, x in found.items() if np.any(x)}
        return dict(sorted(given.items(), key=lambda x: (x[0][0], -np.abs(x[1]).max())))

    def _stage(self, index: int) -> "Experiment":
        """One stage of a series, alone."""
        return self._state(self.displacement[index], self.weights[index], lambda f, _: f[index])

    def _state(
        self, displacement: np.ndarray, weights: np.ndarray, total: Callable
    ) -> "Experiment":
        """One made from a series. A `total` comes from the stages', and whether it is only read."""

        def converted(entry: Any) -> Any:
            if isinstance(entry, str):
                return entry
            return {
                key: total(
                    np.broadcast_to(x, len(self.displacement)) * 1.0,
                    "where" in entry or f"u{key[1]}" in entry,
                )
                if key[0] in "fm"
                else x
                for key, x in entry.items()
            }

        return Experiment(
            self.points,
            displacement.reshape(self.points.shape),
            {side: converted(entry) for side, entry in self.boundary.items()},
            weights=weights.reshape(self.points.shape),
            noise=self.noise,
            name=self.name,
            window=self.window,
            contacts=list(map(converted, self.contacts)),
        )

    def _measured(self) -> np.ndarray:
        """Per point, whether it has any value."""
        known = np.isfinite(self.displacement) & (self.weights > 0)
        return known.reshape(-1, *known.shape[-2:]).any(axis=(0, 2))

    def __repr__(self) -> str:
        count, ndim = self.points.shape
        stages = f"{len(self.displacement)} stages of " if self.displacement.ndim == 3 else ""
        return f"Experiment({stages}{count} points in {ndim}D, sides named: {list(self.boundary)})"


def _amplitude(points: ArrayLike, values: np.ndarray) -> np.ndarray:
    """A wave's, with a single component as the one through the plane."""
    if values.ndim == 3 or not np.iscomplexobj(values):
        snapshots = values if values.ndim == 3 else values[None]
        values = first_harmonic(points, snapshots)[0]
    if values.ndim == 1 or values.shape[1:] == (1,):
        return np.c_[np.full((len(values), 2), np.nan), values]
    return values


def _window(window: ArrayLike, points: np.ndarray) -> np.ndarray:
    widths, ndim = real_array("window", window), points.shape[1]
    if widths.shape not in ((), (ndim,)) or not (widths >= 0).all():
        raise InputError(f"window must be a width, or {ndim} of them, one per axis")
    if (widths > np.ptp(points, axis=0) / 2).any():
        raise InputError("window spans over half of the data; give it in the coordinates' unit")
    return np.broadcast_to(widths, ndim)


def _noise(noise: ArrayLike, displacement: np.ndarray) -> np.ndarray:
    values, ndim = real_array("noise", noise), displacement.shape[1]
    if values.shape not in ((), (ndim,)):
        raise InputError(f"noise must be one number or {ndim}, one per component")
    values = np.broadcast_to(values, ndim)
    needed = values[~np.isnan(displacement).all(axis=0)]
    if not (np.isfinite(needed) & (needed > 0)).all():
        raise InputError("noise must be positive; leave it out to have it estimated")
    return values
