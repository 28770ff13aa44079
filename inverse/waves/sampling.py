"""Measured waves on the nodes of one lattice."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.spatial import KDTree

from inverse.data.experiment import Experiment
from inverse.data.lattice import Lattice, make_lattice

_COVERED = 0.9  # spacings, within which a node needs a scattered point


class Scan(NamedTuple):
    """Arrays are (components, *box). The box is the lattice, padded with nodes of weight 0."""

    values: np.ndarray
    weights: np.ndarray


class Sampling:
    def __init__(self, experiments: Sequence[Experiment]) -> None:
        self.lattice: Lattice = make_lattice([e.points for e in experiments])
        self.box = tuple(scipy.fft.next_fast_len(n + 1) for n in self.lattice.shape)
        corner, spacing, shape = self.lattice
        self.nodes = tuple(x + h * np.arange(n) for x, h, n in zip(corner, spacing, shape))

    def padded(self, values: np.ndarray, mode: str = "constant") -> np.ndarray:
        """From the nodes or the cells to the box."""
        widths = [(0, m - n) for m, n in zip(self.box, values.shape)]
        return np.pad(values, widths, mode)  # type: ignore[call-overload]

    def scan(self, experiment: Experiment) -> Scan:
        """Points that lie between the nodes are interpolated."""
        places, count = self._places(experiment.points), math.prod(self.box)
        values = np.zeros((experiment.displacement.shape[1], count), complex)
        weights, on_nodes = np.zeros(values.shape), self.lattice.holds(experiment.points).all()
        for c, (given, weight) in enumerate(zip(experiment.displacement.T, experiment.weights.T)):
            if not (used := np.isfinite(given) & (weight > 0)).any():
                continue
            if on_nodes:
                sites = np.ravel_multi_index(np.rint(places[used]).astype(int).T, self.box)
                weights[c] = np.bincount(sites, weight[used], count)
                np.add.at(values[c], sites, (weight * given)[used] / weights[c, sites])
                continue
            nodes = np.indices(self.box).reshape(len(self.box), -1).T
            distance, nearest = KDTree(places[used]).query(nodes, distance_upper_bound=_COVERED)
            covered = np.isfinite(distance) & (nodes < self.lattice.shape).all(axis=1)
            values[c, covered] = _interpolated(places[used], given[used], nodes[covered])
            weights[c, covered] = weight[used][nearest[covered]]
        return Scan(values.reshape(-1, *self.box), weights.reshape(-1, *self.box))

    def at(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """From the box, where NaN is unknown, to points."""
        known, nearest = np.isfinite(values), self.nearest(points, values)
        if self.lattice.holds(points).all() or not known.any():
            return nearest
        return 0 * nearest + _interpolated(np.argwhere(known), values[known], self._places(points))

    def nearest(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values[*np.rint(self._places(points)).astype(int).T]

    def _places(self, points: np.ndarray) -> np.ndarray:
        return (points - self.lattice.corner) / self.lattice.spacing


def _interpolated(points: np.ndarray, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """By cubics, fitted to the nearest points: planes would flatten the crests unevenly."""
    powers = [p for p in itertools.product(range(4), repeat=points.shape[1]) if sum(p) <= 3]
    tree, count, found = KDTree(points), min(3 * len(powers), len(points)), []
    for chunk in np.array_split(targets, len(targets) // 4096 + 1):
        distance, near = tree.query(chunk, np.arange(count) + 1)
        offsets, root = points[near] - chunk[:, None], np.exp(-(distance**2) / 2)
        design = np.stack([root * np.prod(offsets**p, axis=-1) for p in powers], axis=-1)
        # The ridge keeps a fit tame where the points lie on one side.
        normal = design.mT @ design + 1e-3 * np.diag([sum(p) > 0 for p in powers] + np.array(1e-9))
        moments = design.mT @ (root * values[near])[..., None]
        found.append(np.linalg.solve(normal, moments)[:, 0, 0])
    return np.concatenate(found)
