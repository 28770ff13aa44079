"""Which cells the measured points cover."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from inverse.data.experiment import Experiment
from inverse.data.survey import data_spacing

_NEAR, _FAR = 1.0, 2.0  # in spacings of the data


def gaps(centres: Sequence[np.ndarray], experiments: Sequence[Experiment]) -> np.ndarray:
    """Per cell, whether no experiment has measured near it. A few lost points make no gap."""
    places, distance = np.stack(centres, axis=-1), np.full(centres[0].shape, np.inf)
    for experiment in experiments:
        measured = (np.isfinite(experiment.displacement) & (experiment.weights > 0)).any(axis=1)
        spacing = data_spacing(experiment.points)
        tree = KDTree(experiment.points[measured] / spacing, balanced_tree=False)
        distance = np.minimum(distance, tree.query(places / spacing, distance_upper_bound=_FAR)[0])
    return ndimage.binary_propagation(np.isinf(distance), mask=distance > _NEAR)


def largest_piece(cells: np.ndarray) -> np.ndarray:
    """The cells less any islands, which stray points would make and nothing would hold."""
    labels, _ = ndimage.label(cells)
    return cells & (labels == np.bincount(labels[cells], minlength=1).argmax())
