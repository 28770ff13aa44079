"""All experiments' values in one table."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.spatial import KDTree

from inverse import tuning
from inverse.data.experiment import Experiment
from inverse.data.lattice import NEIGHBOURS, make_lattice
from inverse.data.patches import false_patches
from inverse.data.rigid import rigid_motions, second_order_turn, unsupported
from inverse.data.survey import survey
from inverse.errors import InputError
from inverse.physics.domain import Domain
from inverse.physics.edge import Holding

_RIM_CELLS = 2.0


class Observations:
    """Arrays are (experiments, points, d), padded to one length with values of weight zero."""

    def __init__(
        self,
        experiments: Sequence[Experiment],
        domain: Domain,
        finite: bool,
        preloads: Mapping[int, int],
        holdings: Sequence[Holding],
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
        self.cell_size, self.cells = domain.spacing, int(domain.solid.sum())
        self.solid, self.measured = domain.solid, self.weights.sum(axis=1) > 0
        self.patches = np.zeros(shape[:2], dtype=bool)
        self.neighbours: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}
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
        self.strains, self.preloads = np.array(strains), sorted({*preloads.values()})
        if min(strains) < 1e-12:
            raise InputError(
                f"experiment {np.argmin(strains) + 1} shows no deformation, so it says nothing "
                "about the moduli; check which columns hold the displacement"
            )
        used = np.asarray(self.weights.any(axis=2))
        self.irregular = np.zeros_like(used)
        for n, rows in enumerate(used):
            self.irregular[n, rows] = self.lattice.irregular(self.points[n, rows])
        self.given_weights = self.weights
        self.weights = self.weights * self._beside_holes(domain)
        self.rim = np.stack([self._rim(n, holding) for n, holding in enumerate(holdings)])
        size = domain.size / domain.size.max()
        moved = self.points + finite * self.displacement  # it is the deformed body that turns
        for n, preload in preloads.items():
            moved[n] += self.displacement[preload]
        self._motions = rigid_motions(((moved - domain.corner) / domain.size - 0.5) * size)
        self._unsupported = np.stack([unsupported(e, size) for e in experiments])
        self.supported_motions = round(sum(len(p) - np.trace(p) for p in self._unsupported))

    @cached_property
    def mean_weights(self) -> np.ndarray:
        """(experiments, d). Each counts by its own size, but a few huge ones do not decide it."""
        given = np.where(self.measured[:, None] & (self.weights == 0), np.nan, self.weights)
        weights = np.minimum(self.weights, np.nanquantile(given, 0.95, axis=1, keepdims=True))
        return np.sum(weights**2, axis=1) / np.maximum(weights.sum(axis=1), 1e-300)

    def motions(self, anchored: bool) -> np.ndarray:
        """(experiments, points, d, motions); if `anchored`, only those that the supports allow."""
        return self._motions @ self._unsupported[:, None] if anchored else self._motions

    def values(self, linearised: bool) -> np.ndarray:
        """The displacement that the model should match."""
        return self.displacement + self.turn if linearised else self.displacement

    def smoothed(self, n: int, elsewhere: np.ndarray | None = None) -> np.ndarray:
        """An experiment's displacement from planes through the nearest values, at its points."""
        places = self.points[n] / self.lattice.spacing
        targets = places if elsewhere is None else elsewhere / self.lattice.spacing
        result = np.zeros(targets.shape)
        for c in np.flatnonzero(self.measured[n]).tolist():
            rows, near = used, _ = self.neighbours[n, c]
            if elsewhere is not None:
                rows, near = np.arange(len(targets)), near[KDTree(places[used]).query(targets)[1]]
            plane = np.insert(places[used][near] - targets[rows, None], 0, 1, axis=2)
            ridge = 1e-6 * np.diag(np.arange(plane.shape[2]) > 0)  # the nearest may lie on a line
            moments = plane.mT @ self.displacement[n, used, c][near][..., None]
            result[rows, c] = np.linalg.solve(plane.mT @ plane + ridge, moments)[:, 0, 0]
        return result

    def _beside_holes(self, domain: Domain) -> np.ndarray:
        """The factor on each weight that keeps a fit from blaming the rim's cells for the grid."""
        full = (domain.filled == 1) | domain.unseen
        near = (distance_transform_edt(full) <= _RIM_CELLS) & ~full.all()
        beside = np.stack([near[domain.cell_of(points)] for points in self.points])[..., None]
        unit = self.weights * (domain.spacing * self.strains[:, None, None]) ** 2
        usual = self.noise[:, None] ** 2 + tuning.GRID_ERROR**2 * unit + 1e-300
        return usual / (usual + beside * tuning.RIM_ERROR**2 * unit)

    def _rim(self, n: int, holding: Holding) -> np.ndarray:
        """Which values lie nearest to an edge that moves as their component says."""
        rim, spacing = np.zeros(self.points.shape[1:], dtype=bool), self.lattice.spacing
        for c in np.flatnonzero(self.measured[n]).tolist():
            used = np.flatnonzero(self.weights[n, :, c])
            nearest = KDTree(self.points[n, used] / spacing).query(holding.measured(c) / spacing)[1]
            rim[used[nearest], c] = True
        return rim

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
        self.neighbours |= {
            (n, c): neighbours(c) for c in np.flatnonzero(self.measured[n]).tolist()
        }
