"""The error that all stiffnesses share: that of the forces, the thickness and the width."""

import math

import numpy as np
from scipy import ndimage

from inverse import tuning
from inverse.infer.state import State

_TENSOR = {2: [[0, 2], [2, 1]], 3: [[0, 5, 4], [5, 1, 3], [4, 3, 2]]}  # from Voigt's order


def scale_error(state: State) -> float:
    """As a share. Constants get what the model misses of the forces from their covariance."""
    problem = state.problem
    missed = max(missed_forces(state), default=0) if problem.forward.parametrisation.fields else 0
    return math.hypot(problem.settings.get("scale_std", 0.0), edge_error(state), missed)


def missed_forces(state: State) -> np.ndarray:
    """By what share the model misses each reading, beyond what its scatter explains."""
    forward = state.problem.forward
    if not len(forward.forces_read):
        return np.zeros(0)
    read, tolerances = forward.loading.forces, forward.force_tolerances
    squares = (forward.forces(state.point.prediction) - read) ** 2
    missed = np.sqrt(np.maximum(squares - (tuning.SURPRISING * tolerances) ** 2, 0))
    return missed / np.where(read, np.abs(read), tolerances / tuning.FORCE_TOLERANCE)


def edge_error(state: State) -> float:
    """The share of a force that the specimen may carry beyond an edge where only the data end.

    It is the share of the energy that a skin would store, stretched along the edge as the body is.
    """
    problem, fields, domain = state.problem, state.point.fields, state.problem.domain
    if not problem.settings.get("assumed_edges"):
        return 0.0
    solid, ndim, beyond = domain.solid, domain.solid.ndim, 1.0 * np.asarray(domain.assumed)
    # Per cell and axis, the area of such an edge over the cell's volume.
    steps = [ndimage.sobel(beyond, a)[(slice(1, -1),) * ndim] for a in range(ndim)]
    areas = np.transpose([s[solid] / w[solid] for s, w in zip(steps, domain.widths)])
    areas /= 4 ** (ndim - 1)
    normals = areas / (np.linalg.norm(areas, axis=1, keepdims=True) + 1e-300)
    along = np.eye(ndim) - normals[:, :, None] * normals[:, None]
    volumes, shares = (np.prod(domain.widths, axis=0) * domain.thickness)[solid], []
    spacing = problem.noise.data.lattice.spacing
    for n, series in enumerate(problem.series):
        # Correlation stops half a subset short, and half a step more. A subset spans two steps at
        # least, and neighbours share their noise over its width.
        window = 0 if series.experiment.window is None else series.experiment.window
        subset = np.maximum(np.maximum(problem.noise.subsets()[n], 2) * spacing, window)
        skin = np.linalg.norm(areas * (subset + spacing) / 2, axis=1)
        stress = fields.stress[n][solid][:, _TENSOR[ndim]].astype(float)
        strain = fields.strain[n][solid][:, _TENSOR[ndim]] / (2 - np.eye(ndim))
        whole, tangential = (np.sum(x * strain, (1, 2)) for x in (stress, along @ stress @ along))
        shares.append(abs((skin * volumes) @ tangential) / (volumes @ np.abs(whole) + 1e-300))
    return float(max(shares))
