"""Measured waves on the nodes of one lattice, without what is no signal."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from inverse import tuning
from inverse.data.experiment import Experiment
from inverse.data.lattice import Lattice
from inverse.errors import InputError
from inverse.stats.noise import Noise


class Scan(NamedTuple):
    """Arrays are (components, *lattice)."""

    values: np.ndarray
    weights: np.ndarray  # 0 where nothing was measured
    matrices: list[Any]  # per component, from the points to the nodes

    def body(self) -> np.ndarray:
        """The nodes that were measured, and the gaps between them."""
        return ndimage.binary_fill_holes(self.weights.any(axis=0))

    def roughness(self) -> np.ndarray:
        """The second difference along each axis in turn leaves little but noise. NaN by a gap."""
        rough = np.where(self.weights > 0, self.values, np.nan)
        for axis in range(1, rough.ndim):
            rough = np.diff(rough, 2, axis, prepend=np.nan, append=np.nan) / np.sqrt(6)
        return np.abs(rough) * np.sqrt(self.weights / 2)


def make_scan(lattice: Lattice, experiment: Experiment, weights: np.ndarray, mend: bool) -> Scan:
    """Points between the nodes are interpolated. If `mend`, so are small gaps, at little weight."""
    places, nodes = _places(lattice, experiment.points), np.argwhere(np.ones(lattice.shape))
    on_nodes, matrices, totals = lattice.holds(experiment.points).all(), [], []
    for given, weight in zip(experiment.displacement.T, weights.T):
        used = np.flatnonzero(np.isfinite(given) & (weight > 0))
        sites = lattice.sites(experiment.points[used])
        total = np.bincount(sites, weight[used], len(nodes)) * 1.0
        size = len(nodes), len(places)
        matrix = sparse.csr_array((weight[used] / total[sites], (sites, used)), size) * on_nodes
        if used.size:
            distance, nearest = np.zeros(len(nodes)), np.zeros(len(nodes), int)
            missing = (total == 0) | ~on_nodes
            distance[missing], nearest[missing] = KDTree(places[used]).query(
                nodes[missing], distance_upper_bound=1.5
            )
            covered = distance < 0.9
            gaps = mend & _small_gaps(covered.reshape(lattice.shape)) & np.isfinite(distance)
            rows = np.flatnonzero(missing & covered | gaps)
            total[missing] = 0
            total[rows] = np.where(covered[rows], 1, tuning.GAP) * weight[used[nearest[rows]]]
            near, entries = _cubics(places[used], nodes[rows])
            where = np.repeat(rows, near.shape[1]), used[near].ravel()
            matrix += sparse.csr_array((entries.ravel(), where), size)
        matrices.append(matrix)
        totals.append(total)
    values = [m @ np.nan_to_num(x) for m, x in zip(matrices, experiment.displacement.T)]
    at_nodes, weights = (np.reshape(x, (-1, *lattice.shape)) for x in (values, totals))
    return Scan(at_nodes, weights * _thick(weights.sum(axis=0) > 0) if mend else weights, matrices)


def _small_gaps(covered: np.ndarray) -> np.ndarray:
    """Flat. A long one, such as the skull, may hide anything."""
    labels = ndimage.label(ndimage.binary_fill_holes(covered) & ~covered)[0].ravel()
    return (labels > 0) & (np.bincount(labels)[labels] <= 4**covered.ndim)


def _thick(seen: np.ndarray) -> np.ndarray:
    """Without pieces such as the scalp, which are far thinner than the organ."""
    labels, count = ndimage.label(seen)
    depths = ndimage.maximum(ndimage.distance_transform_edt(seen), labels, np.arange(count + 1))
    return depths[labels] >= depths.max() / 3


def at_points(lattice: Lattice, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """From the nodes, where NaN is unknown."""
    known, nearest = np.isfinite(values), values.ravel()[lattice.sites(points)]
    if lattice.holds(points).all() or not known.any():
        return nearest
    near, entries = _cubics(np.argwhere(known), _places(lattice, points))
    return 0 * nearest + np.sum(entries * values[known][near], axis=1)


def blurred(values: np.ndarray, width: Any) -> np.ndarray:
    """The Gaussian mean of what is not NaN."""
    blur = partial(ndimage.gaussian_filter, sigma=width, mode="constant")
    return blur(np.nan_to_num(values)) / (blur(1.0 * np.isfinite(values)) + 1e-9)


class Screening(Noise):
    """Judges each value by its neighbours. A user's `Noise` goes before it, with its `weights`."""

    def __init__(self, lattice: Lattice, experiments: Sequence[Experiment]) -> None:
        counts = np.max([e.displacement.shape for e in experiments], axis=0)
        errors, factors = np.zeros((2, len(experiments), *counts))
        scatter = np.zeros((len(experiments), counts[1]))
        for n, experiment in enumerate(experiments):
            moves = np.nan_to_num(experiment.displacement).any(axis=1, keepdims=True)
            scan = make_scan(lattice, experiment, experiment.weights * moves, mend=False)
            rough, factor, noise = _screened(scan, f"experiment {n + 1}")
            at = lambda x, e=experiment: x.reshape(len(x), -1)[:, lattice.sites(e.points)].T
            own = n, slice(len(moves)), slice(len(noise))
            errors[own], factors[own], scatter[n, own[2]] = at(rough), moves * at(factor), noise
        vars(self).update(departures=np.nan_to_num(errors), robust=factors, scatter=scatter)

    departures: np.ndarray
    scatter: np.ndarray

    def std(self) -> np.ndarray:
        return self.scatter

    def weights(self, errors: np.ndarray) -> np.ndarray:
        return self.robust


def _screened(scan: Scan, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The roughness, the factor on each value's precision, and each component's noise.

    Where values are rough they lose weight. If they hold nothing else, as in air, they lose it all.
    """
    rough, seen = scan.roughness(), np.array([each.any() for each in scan.weights])
    if seen.any() and np.isnan(rough).all():
        raise too_thin(name)
    signal = np.where(np.isnan(rough), np.nan, np.abs(scan.values) ** 2 * scan.weights / 2)
    power, whole = (np.sum([blurred(x, 1.5) for x in each], 0) for each in (rough**2, signal))
    if not (clear := power < whole / 4).any():
        raise InputError(f"{name} shows no wave above its noise; check its columns and frames")
    noise, factor = np.zeros(len(seen)), np.ones(rough.shape)
    for c in np.flatnonzero(seen):
        sample = rough[c][clear & np.isfinite(rough[c])]
        noise[c] = np.median(sample) / np.sqrt(np.log(2)) if sample.size else 0
        steps = np.linalg.norm(np.gradient(scan.values[c]), axis=0) * np.sqrt(scan.weights[c])
        edges = tuning.RIM_ERROR * clear * ndimage.minimum_filter(steps, 2)
        usual = tuning.SURPRISING**2 * (noise[c] ** 2 + edges**2) + 1e-300
        factor[c] = 1 / np.maximum(blurred(rough[c] ** 2, 0.7) / usual, 1)
    air = ~clear & (factor < 1).any(axis=0) | (factor**2 < tuning.GAP).any(axis=0)
    return rough, factor * ndimage.binary_opening(~air, np.ones((3,) * air.ndim)), noise


def too_thin(name: str) -> InputError:
    return InputError(
        f"the body of {name} is too thin for a wave fit, which needs 8 points across, and 3 "
        "slices or just one; check the outline, or choose a slice with the option crop"
    )


def _places(lattice: Lattice, points: np.ndarray) -> np.ndarray:
    return (points - lattice.corner) / lattice.spacing


def _cubics(points: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest points, and their weights in a cubic: planes would flatten crests unevenly."""
    powers = [p for p in itertools.product(range(4), repeat=points.shape[1]) if sum(p) <= 3]
    distance, near = KDTree(points).query(targets, np.arange(min(3 * len(powers), len(points))) + 1)
    # The ridge keeps a fit tame where the points lie on one side.
    ridge, entries = 1e-3 * np.diag([sum(p) > 0 for p in powers] + np.array(1e-9)), 0 * distance
    for rows in np.array_split(np.arange(len(targets)), math.ceil(len(targets) / 4096) or 1):
        offsets, root = points[near[rows]] - targets[rows, None], np.exp(-(distance[rows] ** 2) / 2)
        design = np.stack([root * np.prod(offsets**p, axis=-1) for p in powers], axis=-1)
        entries[rows] = root * (design @ np.linalg.inv(design.mT @ design + ridge)[..., :1])[..., 0]
    return near, entries
