"""All experiments' values in one table, and which of them a prediction shows to be wild."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt

from inverse.data.experiment import Experiment
from inverse.data.lattice import NEIGHBOURS, make_lattice
from inverse.data.patches import false_patches
from inverse.data.rigid import orthonormal, rigid_motions, second_order_turn, unsupported
from inverse.data.sides import side_names
from inverse.data.survey import survey
from inverse.errors import InputError
from inverse.model.domain import Domain
from inverse.objective.levels import Levels

_SURPRISING = 3.0  # deviations, beyond which a value loses trust
_ROUGH = 2.0  # times the usual roughness, beyond which a patch loses trust
_POOR_ROW = 1.5  # likewise for an outer row, whose windows overlap the edge
_AT_EDGES = 3.0  # times its usual error, the grid's is no sign of a wild value
# The grid's error, in units of strain × spacing: in the solid, and within two cells of empty space.
GRID_ERROR, _RIM_ERROR, _RIM_CELLS = 0.01, 0.1, 2.0
_OUTLIER = (_SURPRISING / 5) ** 4  # the trust at five deviations


class Residual(NamedTuple):
    """Of one prediction."""

    errors: np.ndarray  # fitted minus measured, the best rigid motion included in the former
    outliers: np.ndarray  # (experiments, points)
    kept: np.ndarray  # whether a value was measured and is no outlier

    def rms(self, values: np.ndarray) -> float:
        return float(np.sqrt(np.mean(np.broadcast_to(values, self.kept.shape)[self.kept] ** 2)))


class Observations:
    """Arrays are (experiments, points, d), padded to one length with values of weight zero."""

    def __init__(
        self,
        experiments: Sequence[Experiment],
        domain: Domain,
        finite: bool,
        preloads: Mapping[int, int],
    ) -> None:
        """At `finite` strain, an experiment may be an increment on another, its preload."""
        ndim = len(domain.nodes)
        shape = len(experiments), max(len(e.points) for e in experiments), ndim
        self.inside = np.zeros(shape[:2], dtype=bool)
        self.displacement, self.weights = np.zeros(shape), np.zeros(shape)
        cell = tuple(np.argwhere(domain.solid)[0])
        self.points = np.tile([x[cell] for x in domain.centres], (*shape[:2], 1))
        for n, experiment in enumerate(experiments):
            rows = np.flatnonzero(domain.contains(experiment.points))
            values = experiment.displacement[rows]
            self.inside[n, rows] = True
            self.points[n, rows] = domain.nudged(experiment.points[rows])
            self.weights[n, rows] = experiment.weights[rows] * np.isfinite(values)
            self.displacement[n, rows] = np.where(self.weights[n, rows] > 0, values, 0)
            if (count := self.weights[n].any(axis=1).sum()) < NEIGHBOURS:
                raise InputError(
                    f"only {count} measured points of experiment {n + 1} lie in the body, and "
                    f"{NEIGHBOURS} are needed; do the grid and the data share a frame and a unit?"
                )
        clouds = [e.points[inside[: len(e.points)]] for e, inside in zip(experiments, self.inside)]
        self.lattice = make_lattice(clouds, domain.solid.size)
        self.measured = self.weights.sum(axis=1) > 0
        self.patches = np.zeros(shape[:2], dtype=bool)
        self._near: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}
        self.turn = np.zeros(shape)  # what was taken from the measured displacement
        self.noise, strains = np.zeros((len(experiments), ndim)), []
        for n, experiment in enumerate(experiments):
            self._screen(n)
            used = self.weights[n].any(axis=1)
            points, weights = self.points[n, used], self.weights[n, used]
            values = np.where(weights > 0, self.displacement[n, used], np.nan)
            self.turn[n, used] = second_order_turn(points, values, finite)
            self.displacement[n] -= self.turn[n]
            noise, strain = survey(points, self.displacement[n, used], weights)
            self.noise[n] = np.nan_to_num(noise if experiment.noise is None else experiment.noise)
            strains.append(strain)
        self.noise_given = np.array([e.noise is not None for e in experiments])
        self.strains = np.array(strains)
        if min(strains) < 1e-12:
            raise InputError(
                f"experiment {np.argmin(strains) + 1} shows no deformation, so it says nothing "
                "about the moduli; check which columns hold the displacement"
            )
        self.given_weights = self.weights
        self.weights = self.weights * self._beside_holes(domain)
        self.rim = np.stack([self._rim(n, e) for n, e in enumerate(experiments)])
        size = domain.size / domain.size.max()
        moved = self.points + finite * self.displacement  # it is the deformed body that turns
        for n, preload in preloads.items():
            moved[n] += self.displacement[preload]
        self._motions = rigid_motions(((moved - domain.corner) / domain.size - 0.5) * size)
        self._unsupported = np.stack([unsupported(e, size) for e in experiments])
        self.supported_motions = round(sum(len(p) - np.trace(p) for p in self._unsupported))

    @property
    def mean_weights(self) -> np.ndarray:
        """(experiments, d)"""
        return self.weights.sum(axis=1) / np.maximum((self.weights > 0).sum(axis=1), 1)

    def motions(self, anchored: bool) -> np.ndarray:
        """(experiments, points, d, motions); if `anchored`, only those that the supports allow."""
        return self._motions @ self._unsupported[:, None] if anchored else self._motions

    def values(self, levels: Levels) -> np.ndarray:
        """The displacement that the model should match."""
        return self.displacement + self.turn if levels.linearised else self.displacement

    def residual(self, predicted: np.ndarray, levels: Levels) -> Residual:
        trust, difference = levels.trust, predicted - self.values(levels)
        precision = np.sqrt(self.weights) * trust
        motions, basis = orthonormal(self.motions(bool(levels.anchored)), precision)
        amounts = np.einsum("endr,end->er", basis, precision * difference)
        outliers = self.patches | (trust < _OUTLIER).any(axis=-1)
        errors = difference - np.einsum("endr,er->end", motions, amounts)
        return Residual(errors, outliers, (self.weights > 0) & ~outliers[..., None])

    def trust(self, errors: np.ndarray, noise: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """The factor, at most 1, on each value's precision.

        `noise` and the `grid`'s error are standard deviations, (experiments, d). A value is set
        against its neighbours, as in particle image velocimetry's median test. A whole patch of
        wild values, such as glare leaves, passes that test, but is rough.
        """
        ranked = lambda rows, share: np.sort(rows, axis=1)[:, int(share * rows.shape[1])]
        trust = np.ones(errors.shape)
        for (n, c), (used, near) in self._near.items():
            values, root = errors[n, used, c], np.sqrt(self.weights[n, used, c])
            median = ranked(values[near], 0.5)
            spread = root * ranked(np.abs(values[near] - median[:, None]), 0.5)
            offset = root * np.abs(values - median)
            rough = ranked(offset[near], 0.75)
            fine, coarse = np.hypot(noise[n, c], grid[n, c] * np.array([1, _AT_EDGES]))
            alone = offset / np.hypot(coarse, spread) / _SURPRISING
            mild, wild = (rough / max(np.median(rough), least) / _ROUGH for least in (fine, coarse))
            # Steeply, or a field would latch on to those of the wild values that it can reach.
            doubt = np.max([alone**4, wild**4, mild, np.ones_like(alone)], axis=0)
            for row in self._outer_rows(n, used):
                poor = _size(offset[row]) / max(_size(offset), coarse) / _POOR_ROW
                doubt[row] = np.maximum(doubt[row], poor**2)
            trust[n, used, c] = 1 / doubt
        return trust

    def _beside_holes(self, domain: Domain) -> np.ndarray:
        """The factor on each weight that keeps a fit from blaming the rim's cells for the grid."""
        full = domain.solid if domain.fraction is None else domain.fraction == 1
        near = (distance_transform_edt(full) <= _RIM_CELLS) & ~full.all()
        beside = np.stack([near[domain.cell_of(points)] for points in self.points])[..., None]
        unit = self.weights * (domain.spacing * self.strains[:, None, None]) ** 2
        usual = self.noise[:, None] ** 2 + GRID_ERROR**2 * unit + 1e-300
        return usual / (usual + beside * _RIM_ERROR**2 * unit)

    def _rim(self, n: int, experiment: Experiment) -> np.ndarray:
        """Which values lie outermost towards a side on which their component is "measured"."""
        rim = np.zeros(self.points.shape[1:], dtype=bool)
        for c in np.flatnonzero(self.measured[n]).tolist():
            used = np.flatnonzero(self.weights[n, :, c])
            for side, row in zip(side_names(self.points.shape[2]), self._outer_rows(n, used)):
                rim[used[row], c] |= experiment._conditions[side, c].kind == "measured"
        return rim

    def _outer_rows(self, n: int, used: np.ndarray) -> list[np.ndarray]:
        """Per side, which of these points lie outermost."""
        places = self.points[n, used] / self.lattice.spacing
        return [end * x > (end * x).max() - 0.75 for x in places.T for end in (-1, 1)]

    def _screen(self, n: int) -> None:
        """Leave out an experiment's false patches, and find each other value's neighbours."""
        components = np.flatnonzero(self.measured[n]).tolist()
        found: dict[bytes, np.ndarray] = {}

        def neighbours(c: int) -> tuple[np.ndarray, np.ndarray]:
            used = np.flatnonzero(self.weights[n, :, c])
            if used.tobytes() not in found:
                found[used.tobytes()] = self.lattice.neighbours(self.points[n, used])
            return used, found[used.tobytes()]

        for c in components:
            used, near = neighbours(c)
            if len(used) >= NEIGHBOURS:
                values = self.displacement[n, used, c]
                self.patches[n, used] |= false_patches(self.points[n, used], values, near)
        self.weights[n, self.patches[n]] = 0
        self.measured[n] = self.weights[n].any(axis=0)
        self._near |= {(n, c): neighbours(c) for c in np.flatnonzero(self.measured[n]).tolist()}


def _size(offsets: np.ndarray) -> float:
    return float(np.quantile(offsets, 0.8))
