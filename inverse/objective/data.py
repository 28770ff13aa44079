"""All experiments' values in one table, and how much each is trusted at a given prediction.

Outliers lose weight by iteratively reweighted least squares, for a loss that is quadratic up to
three standard deviations and logarithmic beyond.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from inverse.errors import InputError
from inverse.experiment import Experiment
from inverse.model.domain import Domain
from inverse.noise import robust_std, survey
from inverse.objective.rigid import orthonormal, rigid_motions, second_order_turn, unsupported

_FULL_WEIGHT = 3.0
_OUTLIER = 5.0
_NEIGHBOURS = 13


class Weighing(NamedTuple):
    """The errors of one prediction. Arrays are (experiments, points, d) unless noted."""

    errors: np.ndarray  # fitted minus measured, the best rigid motion included in the former
    precision: np.ndarray  # 1 / standard deviation; small for outliers, 0 for no value
    motions: np.ndarray  # (..., rigid motions), weighted by the precision and orthonormal
    scatter: np.ndarray  # (experiments, d): the robust size of the errors at unit weight
    expected: np.ndarray  # (experiments, d): what noise and the model's error explain
    outliers: np.ndarray  # (experiments, points)

    def rms(self, values: np.ndarray) -> float:
        """The root mean square over what was measured and is no outlier."""
        kept = (self.precision > 0) & ~self.outliers[..., None]
        return float(np.sqrt(np.mean(np.broadcast_to(values, kept.shape)[kept] ** 2)))


class Data:
    """Arrays are (experiments, points, d), padded to one length with values of weight zero."""

    def __init__(self, experiments: Sequence[Experiment], domain: Domain) -> None:
        ndim = len(domain.nodes)
        shape = len(experiments), max(len(e.points) for e in experiments), ndim
        cell = tuple(np.argwhere(domain.solid)[0])
        self.points = np.tile([x[cell] for x in domain.centres], (*shape[:2], 1))
        self.displacement, self.weights = np.zeros(shape), np.zeros(shape)
        self.turn = np.zeros(shape)  # what was taken from the measured displacement
        self.inside = np.zeros(shape[:2], dtype=bool)
        self.noise, strains = np.zeros((len(experiments), ndim)), []
        for n, experiment in enumerate(experiments):
            inside = domain.contains(experiment.points)
            weights = experiment.weights * np.isfinite(experiment.displacement) * inside[:, None]
            used = np.flatnonzero(weights.any(axis=1))
            if len(used) < _NEIGHBOURS:
                raise InputError(
                    f"only {len(used)} measured points of experiment {n + 1} lie in the body, and "
                    f"{_NEIGHBOURS} are needed; do the grid and the data share a frame and a unit?"
                )
            self.inside[n, : len(inside)] = inside
            self.points[n, np.flatnonzero(inside)] = domain.nudged(experiment.points[inside])
            values = np.where(weights > 0, experiment.displacement, np.nan)[used]
            self.turn[n, used] = second_order_turn(experiment.points[used], values)
            self.displacement[n, used] = np.nan_to_num(values - self.turn[n, used])
            self.weights[n, used] = weights[used]
            noise, strain = survey(
                experiment.points[used], self.displacement[n, used], weights[used]
            )
            self.noise[n] = np.nan_to_num(noise if experiment.noise is None else experiment.noise)
            strains.append(strain)
        self.measured = self.weights.sum(axis=1) > 0
        self.strain = max(strains)
        if min(strains) < 1e-12:
            raise InputError(
                f"experiment {np.argmin(strains) + 1} shows no deformation, so it says nothing "
                "about the moduli; check which columns hold the displacement"
            )
        self.relative = (self.points - domain.corner) / domain.size  # from 0 to 1 across the grid
        self.cells = domain.solid.shape
        size = domain.size / domain.size.max()
        self._motions = rigid_motions((self.relative - 0.5) * size)
        self._unsupported = np.stack([unsupported(e, size) for e in experiments])
        self.supported_motions = round(sum(len(p) - np.trace(p) for p in self._unsupported))

    def weigh(
        self, predicted: np.ndarray, floor: np.ndarray, excess: Any, locally: bool, anchored: bool
    ) -> Weighing:
        """The weights at a predicted displacement.

        Per experiment, `floor` is the model's error and `excess` a factor for shared errors.
        Errors are measured against their own scatter where that exceeds what is expected. While
        the fit is still far off, `locally` measures each against its neighbours instead. If
        `anchored`, the data hold no rigid motion that a prescribed displacement rules out.
        """
        mean_weight = self.weights.sum(axis=1) / np.maximum((self.weights > 0).sum(axis=1), 1)
        expected = np.sqrt(self.noise**2 + mean_weight * floor[:, None] ** 2)
        expected = np.where(self.measured, expected, 1)
        difference, root = predicted - self.displacement, np.sqrt(self.weights)
        errors = difference - self._per_component(np.median, difference)[:, None]
        allowed = self._anchored if anchored else self._motions
        for last in (False, False, True):
            scatter = self._per_component(robust_std, root * errors)
            deviation = np.maximum(scatter, expected)[:, None]
            surprise = np.abs(root * errors) / deviation
            if last:
                local, roughness = self._local_surprise(errors, expected)
                if locally:
                    deviation, surprise = expected[:, None], local
                # Steeply, or a field would latch on to those of the values that it can reach.
                surprise = np.maximum(surprise, roughness**2 / _FULL_WEIGHT)
            deviation = np.maximum(deviation, (expected.T * excess).T[:, None])
            precision = root / deviation * _FULL_WEIGHT / np.maximum(surprise, _FULL_WEIGHT)
            motions, basis = orthonormal(allowed, precision)
            amounts = np.einsum("endr,end->er", basis, precision * difference)
            errors = difference - np.einsum("endr,er->end", motions, amounts)
        outliers = (surprise > _OUTLIER).any(axis=-1)
        return Weighing(errors, precision, basis, scatter, expected, outliers)

    def anchored_motions(self, precision: np.ndarray) -> np.ndarray:
        """`Weighing.motions` without those that a prescribed displacement rules out."""
        return orthonormal(self._anchored, precision)[1]

    def _per_component(self, statistic: Callable[..., Any], values: np.ndarray) -> np.ndarray:
        result = np.zeros(self.measured.shape)
        for n, c in zip(*np.nonzero(self.measured)):
            result[n, c] = statistic(values[n, self.weights[n, :, c] > 0, c])
        return result

    @cached_property
    def _anchored(self) -> np.ndarray:
        return self._motions @ self._unsupported[:, None]

    @cached_property
    def _neighbours(self) -> dict[tuple[int, int], np.ndarray]:
        """Per experiment and component, each measured point's nearest, itself among them."""
        found = {}
        for n, c in zip(*np.nonzero(self.measured)):
            used = np.flatnonzero(self.weights[n, :, c])
            points = self.relative[n, used] * self.cells
            ranks = np.arange(min(_NEIGHBOURS, len(used))) + 1
            found[n, c] = used[KDTree(points).query(points, ranks)[1]]
        return found

    def _local_surprise(
        self, errors: np.ndarray, expected: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The normalised median test of particle image velocimetry, and the relative roughness.

        A whole patch of wild values, such as glare leaves, passes the test, but is rough.
        """
        middle = lambda rows: np.sort(rows, axis=1)[:, rows.shape[1] // 2]
        surprise, offsets, roughness = np.zeros((3, *errors.shape))
        for (n, c), near in self._neighbours.items():
            used, around = self.weights[n, :, c] > 0, errors[n, near, c]
            median = middle(around)
            spread = middle(np.abs(around - median[:, None]))
            noise = expected[n, c] / np.sqrt(self.weights[n, used, c])
            offset = np.abs(errors[n, used, c] - median)
            surprise[n, used, c] = offset / np.hypot(noise, spread)
            offsets[n, used, c] = offset / noise
            rough = middle(offsets[n, near, c])
            roughness[n, used, c] = rough / max(np.median(rough), 1)
        return surprise, roughness
