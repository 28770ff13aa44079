"""Flipping, rotating and cropping a measurement, in that order."""

from dataclasses import replace

import numpy as np

from inverse.data.measurement import Measurement
from inverse.errors import InputError
from inverse.readers.options import Options

_FLIPPED = {"y up": "y down", "y down": "y up", None: None}


def arranged(measurement: Measurement, options: Options) -> Measurement:
    """The measurement in the axes, and within the box, that the options ask for."""
    if options.flip_y:
        frame = _FLIPPED.get(measurement.frame, f"{measurement.frame}, y flipped")
        measurement = replace(_mapped(measurement, np.diag([1.0, -1.0])), frame=frame)
    if options.rotate:
        measurement = _rotated(measurement, options.rotate)
    return _cropped(measurement, options.box()) if options.crop else measurement


def _rotated(measurement: Measurement, degrees: float) -> Measurement:
    angle = np.radians(degrees % 360)
    matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    if degrees % 90 == 0:
        matrix = matrix.round()
    elif np.isfinite(measurement.displacement[:, :2]).sum(axis=1).max() == 1:
        raise InputError(
            f"Rotating by {degrees:g}° needs both ux and uy. With one of them, the option rotate "
            "takes only multiples of 90."
        )
    return replace(
        _mapped(measurement, matrix),
        frame=measurement.frame if measurement.frame in _FLIPPED else None,
        notes=(*measurement.notes, f"The data were rotated by {degrees:g}°, from x towards y."),
    )


def _mapped(measurement: Measurement, matrix: np.ndarray) -> Measurement:
    """With an orthogonal matrix (2, 2) applied to x and y."""

    def apply(vectors: np.ndarray) -> np.ndarray:
        # Skipping zeros keeps an unmeasured component from spoiling the other.
        mixed = [vectors[:, :2][:, row != 0] @ row[row != 0] + 0.0 for row in matrix]
        return np.column_stack([*mixed, vectors[:, 2:]])

    to_ras = measurement.to_ras
    return replace(
        measurement,
        points=apply(measurement.points),
        displacement=apply(measurement.displacement),
        to_ras=None if to_ras is None else apply(to_ras),
    )


def _cropped(measurement: Measurement, box: dict[str, tuple[float, float]]) -> Measurement:
    coordinates = dict(zip("xyz", measurement.points.T))
    if not box.keys() <= coordinates.keys():
        raise InputError("The data are 2D. Leave z out of the option crop.")
    slack = 1e-6 * np.ptp(measurement.points, axis=0).max()  # for points on an edge
    inside = np.ones(len(measurement.points), bool)
    for axis, (low, high) in box.items():
        inside &= (coordinates[axis] >= low - slack) & (coordinates[axis] <= high + slack)
    if not inside.any():
        extent = ", ".join(f"{a} {v.min():.5g} to {v.max():.5g}" for a, v in coordinates.items())
        raise InputError(f"The option crop leaves no point. The data span {extent}.")
    outside = {} if inside.all() else {"outside the crop": int((~inside).sum())}
    return replace(
        measurement,
        points=measurement.points[inside],
        displacement=measurement.displacement[inside],
        weights=None if measurement.weights is None else measurement.weights[inside],
        dropped=measurement.dropped | outside,
    )
