"""What the data say about themselves, before any model: spacing, strain and noise."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from inverse.errors import InputError

_SAMPLE = 4000  # medians over this many points are good to about 2 %
_NEIGHBOURS = 30


class Survey(NamedTuple):
    """The noise of each component (NaN if not measured) and the typical size of the strain."""

    noise: np.ndarray
    strain: float


def robust_std(values: np.ndarray) -> float:
    """The standard deviation of zero-mean Gaussian values, whatever a minority of them does."""
    return float(1.4826 * np.median(np.abs(values)))


def data_spacing(points: np.ndarray) -> np.ndarray:
    """The typical distance between neighbouring points (N, d) along each axis, (d,)."""
    count, ndim = points.shape
    extent = np.ptp(points, axis=0)
    if not extent.all():
        raise InputError(f"the points do not span {ndim} dimensions: a coordinate never changes")
    gaps = [np.diff(np.sort(column)) for column in points.T]
    steps = [gap[gap > 1e-3 * gap.max()] for gap in gaps]
    if math.prod(len(step) + 1 for step in steps) <= 10 * count:  # a lattice, perhaps with gaps
        return np.array([np.median(step) for step in steps])
    distinct = np.unique(points, axis=0)
    k = min(_NEIGHBOURS, len(distinct) - 1)
    radius = np.median(KDTree(distinct).query(distinct[_sample(len(distinct))], [k + 1])[0])
    unit_ball = np.pi ** (ndim / 2) / math.gamma(ndim / 2 + 1)
    return np.full(ndim, radius * (unit_ball / k) ** (1 / ndim))


def union(clouds: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """All distinct points, sorted, and each cloud's rows among them. Rounding is forgiven."""
    points = max(clouds, key=len)
    reach = 0.05 * data_spacing(points).min()
    for cloud in clouds:
        distance = KDTree(points).query(cloud, distance_upper_bound=reach)[0]
        points = np.concatenate([points, cloud[np.isinf(distance)]])
    points = np.unique(points, axis=0)
    tree = KDTree(points)
    return points, [tree.query(cloud)[1] for cloud in clouds]


def estimate_noise(points: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    """The standard deviation of each component's noise, (d,); NaN if it was not measured."""
    return survey(points, displacement, np.ones_like(displacement)).noise


def survey(points: np.ndarray, displacement: np.ndarray, weights: np.ndarray) -> Survey:
    """Noise at unit weight and typical strain, from polynomials through each point's neighbours.

    The noise is how far points lie from the polynomials. Noise that neighbours share is missed.
    """
    ndim = points.shape[1]
    spacing = data_spacing(points)
    noise, gradient = np.full(ndim, np.nan), {}
    for component, (values, weight) in enumerate(zip(displacement.T, weights.T)):
        valid = np.isfinite(values) & (weight > 0)
        if valid.sum() > ndim + 1:
            near = Neighbourhoods(points[valid] / spacing, values[valid], weight[valid])
            noise[component] = robust_std(near.surprises())
            gradient[component] = near.slopes() / spacing
    return Survey(noise, typical_strain(gradient))


def _sample(count: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count)[:_SAMPLE]


class Neighbourhoods:
    """Those of a sample of the points. Each row is weighted by the root of its value's weight."""

    def __init__(self, points: np.ndarray, values: np.ndarray, weights: np.ndarray) -> None:
        near = KDTree(points).query(points[_sample(len(points))], min(_NEIGHBOURS, len(points)))[1]
        self._offsets, self._root = points[near] - points[near[:, :1]], np.sqrt(weights[near])
        self._rises = self._root * (values[near] - values[near[:, :1]])

    def slopes(self) -> np.ndarray:
        """Of a plane through each, (n, d)."""
        _, coefficients = self._fitted(1, lambda design: design.mT @ self._rises[..., None])
        return coefficients[:, :0:-1, 0]

    def surprises(self) -> np.ndarray:
        """The middle value's standardised residual, from a cubic if there are enough points."""
        _, count, ndim = self._offsets.shape
        degree = max((n for n in (2, 3) if 2 * math.comb(n + ndim, n) <= count), default=1)
        leverage = np.matmul(*self._fitted(degree, lambda design: design[:, :1].mT))[..., 0]
        freedom = np.maximum(1 - leverage[:, 0], 1e-9)
        return -np.sum(leverage * self._rises, axis=1) / np.sqrt(freedom)

    def _fitted(self, degree: int, moments: Callable) -> tuple[np.ndarray, np.ndarray]:
        """The polynomials' design, and the solution of its normal equations."""
        offsets = np.ascontiguousarray(np.moveaxis(self._offsets, -1, 0))
        raised = np.cumprod([np.ones_like(offsets), *[offsets] * degree], axis=0)
        powers = itertools.product(range(degree + 1), repeat=len(offsets))
        factors = ([raised[n, a] for a, n in enumerate(p)] for p in powers if sum(p) <= degree)
        design = np.stack([math.prod(each, start=self._root) for each in factors], axis=1).mT
        normal = design.mT @ design
        # Neighbours may lie in a row.
        normal += 1e-12 * (normal + normal[:, :1, :1]) * np.eye(len(normal.T))
        return design, np.linalg.solve(normal, moments(design))


def typical_strain(gradient: dict[int, np.ndarray]) -> float:
    """The size of the largest among the strain components that the data show."""
    sizes, size = [], lambda values: np.quantile(np.abs(values), 0.8)
    for i, j in itertools.combinations_with_replacement(gradient, 2):
        paired = gradient[i].shape == gradient[j].shape
        if i == j or paired:
            sizes.append(size(gradient[i][:, j] + gradient[j][:, i]) / 2)
    if len(gradient) == 1:  # with one component, shear cannot be told from rotation
        sizes += [size(slope) / 2 for slopes in gradient.values() for slope in slopes.T]
    return float(max(sizes, default=0.0))
