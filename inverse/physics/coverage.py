"""Which cells the measured points cover."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from inverse.data.experiment import Experiment
from inverse.data.survey import data_spacing

_NEAR, _FAR = 1.0, 2.0  # in spacings of the data
_MARGIN = 5.0  # likewise: about half of a correlation subset


def gaps(centres: Sequence[np.ndarray], experiments: Sequence[Experiment]) -> np.ndarray:
    """Per cell, whether no experiment has measured near it. A few lost points make no gap."""
    places, distance = np.stack(centres, axis=-1), np.full(centres[0].shape, np.inf)
    for experiment in experiments:
        spacing = data_spacing(experiment.points)
        tree = KDTree(experiment.points[experiment._measured()] / spacing, balanced_tree=False)
        distance = np.minimum(distance, tree.query(places / spacing, distance_upper_bound=_FAR)[0])
    return ndimage.binary_propagation(np.isinf(distance), mask=distance > _NEAR)


def margin(centres: Sequence[np.ndarray], experiments: Sequence[Experiment]) -> np.ndarray:
    """The cells just beyond the data's box, where correlation stops short of a specimen's edge."""
    points, places = max((e.points for e in experiments), key=len), np.stack(centres, axis=-1)
    beyond = np.maximum(points.min(axis=0) - places, places - points.max(axis=0))
    distance = (beyond / data_spacing(points)).max(axis=-1)
    return (distance > 0) & (distance < _MARGIN)


def outer(cells: np.ndarray, empty: np.ndarray | bool = False) -> np.ndarray:
    """Those of the cells that are joined to a side of the grid, or to an `empty` cell."""
    return ndimage.binary_propagation(cells & empty, mask=cells, border_value=1)


def largest_piece(cells: np.ndarray) -> np.ndarray:
    """The cells less any islands, which stray points would make and nothing would hold."""
    labels, _ = ndimage.label(cells)
    return cells & (labels == np.bincount(labels[cells], minlength=1).argmax())
