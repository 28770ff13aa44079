"""Points in space that lie on a surface, as stereo image correlation measures them."""

from dataclasses import replace

import numpy as np

from inverse.data.measurement import Measurement
from inverse.errors import InputError

# Projecting a patch that leans by these many degrees shortens it by 0.4 % and by 3 %.
FLAT, STEEPEST = 5.0, 15.0


def curvature(points: np.ndarray) -> float | None:
    """The degrees by which a surface (N, 3) leans out of its best plane; None for a volume."""
    if len(points) < 4:
        return None
    spread, normal = _principal(points)
    if spread[2] <= 1e-9 * spread[0]:
        return 0.0
    if np.prod([float(len(np.unique(axis))) for axis in points.T]) <= 8 * len(points):
        return None  # a lattice, however few and far apart its slices are
    from scipy.spatial import KDTree

    probes = points[:: max(1, len(points) // 200)]
    neighbours = min(len(points), int(np.clip(len(points) // 20, 16, 250)))
    _, patches = KDTree(points, balanced_tree=False).query(probes, neighbours)
    spreads, normals = _principal(points[patches])
    if np.median(spreads[:, 2] - 0.15 * spreads[:, 1]) > 0:
        return None
    return float(np.percentile(_degrees(normals @ normal), 90))


def caveat(measurement: Measurement) -> str | None:
    """A sentence that calls a velocity field or a curved surface what it is."""
    if measurement.quantity == "velocity":
        return "This is a velocity field, not displacement."
    lean = curvature(measurement.points) if measurement.points.shape[1] == 3 else None
    if lean is None or lean <= FLAT:
        return None
    return (
        f"The points lie on a {'strongly ' * (lean > STEEPEST)}curved surface, up to {lean:.0f}° "
        "out of its plane. A flat model leaves out the strain that motion across it causes."
    )


def fittable(measurement: Measurement, ndim: int) -> Measurement:
    """The measurement as an `ndim`-dimensional fit needs it: a flat surface is laid in its plane.

    Raises InputError for velocities, a strongly curved surface or the wrong dimension.
    """
    return all_fittable([measurement], ndim)[0]


def all_fittable(stages: list[Measurement], ndim: int) -> list[Measurement]:
    """The stages of a series are laid in the plane of the first, so that their points coincide."""
    measurement = stages[0]
    if measurement.quantity != "displacement":
        raise InputError(
            "The data are a velocity field, not displacement. If they are the motion of a solid "
            "over one time step, turn them into lengths with the option displacement_scale."
        )
    if measurement.points.shape[1] == 2:
        if ndim == 3:
            raise InputError('The data are 2D: give plane = "stress" (a thin sheet) or "strain".')
        return stages
    lean = curvature(measurement.points)
    if lean is None:
        if ndim == 2:
            raise InputError("The data fill a volume: leave out plane, to fit them in 3D.")
        return stages
    if lean > STEEPEST:
        raise InputError(
            f"The points lie on a strongly curved surface (up to {lean:.0f}° out of its plane), "
            "which is neither a flat sheet nor a volume. Export a flat part of it."
        )
    if ndim == 3:
        raise InputError(
            'The points lie on a flat surface, not in a volume: give plane = "stress" or "strain".'
        )
    centre, (_, normal) = measurement.points.mean(axis=0), _principal(measurement.points)
    return [_in_plane(stage, centre, normal) for stage in stages]


def _in_plane(measurement: Measurement, centre: np.ndarray, normal: np.ndarray) -> Measurement:
    points, displacement = measurement.points, measurement.displacement
    across = int(np.argmax(abs(normal)))
    along = [axis for axis in range(3) if axis != across]
    normal = normal * np.sign(normal[across])
    tilt = float(_degrees(normal[across]))
    turn = np.eye(3)
    if not np.isnan(displacement).any():
        # Reflections in the bisector and then in the plane make the smallest rotation between them.
        bisector = normal + np.eye(3)[across]
        turn = np.eye(3) - 2 * np.outer(bisector, bisector) / (bisector @ bisector)
        points, displacement = (points - centre) @ turn + centre, displacement @ turn
    elif tilt > STEEPEST:
        raise InputError(
            f"The surface is tilted by {tilt:.0f}°, and turning it into its plane needs all three "
            "components at every point. Export the data in the specimen's own frame."
        )
    first, second = ("xyz"[axis] for axis in along)
    wave = np.iscomplexobj(displacement)
    note = (
        f"The surface, tilted by {tilt:.1f}°, was laid in its own plane, with {first} as x and "
        f"{second} as y. Motion out of that plane is {'uz' if wave else 'ignored'}."
    )
    back = np.eye(4)  # from the plane's axes and its normal to the space that it lay in
    back[:3, :3] = np.c_[turn[:, along], normal]
    back[:3, 3] = centre - turn[:, along] @ centre[along]
    return replace(
        measurement,
        points=points[:, along],
        displacement=displacement[:, along + [across] * wave],
        notes=(*measurement.notes, note),
        to_ras=None if measurement.to_ras is None else measurement.to_ras @ back,
    )


def _principal(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spreads of clouds (..., N, 3), widest first, and their thinnest directions."""
    centred = points - points.mean(axis=-2, keepdims=True)
    _, spread, directions = np.linalg.svd(centred, full_matrices=False)
    return spread, directions[..., 2, :]


def _degrees(cosine: np.ndarray) -> np.ndarray:
    return np.degrees(np.arccos(np.minimum(abs(cosine), 1)))
