"""The data, the model and the prior together: for given levels, the cost of the unknowns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from inverse.model.arrays import Unknowns
from inverse.model.domain import Domain
from inverse.model.prediction import Model
from inverse.objective.cost import Cost
from inverse.objective.levels import Errors, Gradual, Levels
from inverse.objective.misfit import Sites, make_misfit, make_sites
from inverse.objective.observations import Observations, Residual
from inverse.objective.prior import Prior, gradual, make_prior
from inverse.objective.spectra import noise_shape
from inverse.objective.waves import squared_wavenumbers, wavenumbers
from inverse.solvers.point import Point


class Posterior(NamedTuple):
    domain: Domain
    data: Observations
    model: Model
    sites: Sites
    prior: Prior
    start: Unknowns
    weight: float | None  # of the edges, if the user chose it

    @property
    def aspect(self) -> np.ndarray:
        """The data's spacing along each axis, over its geometric mean."""
        spacing = self.data.lattice.spacing
        return spacing / np.prod(spacing) ** (1 / len(spacing))

    @property
    def has_spare(self) -> bool:
        """Whether more components were measured than the fields can take up."""
        return bool(self.data.measured.sum() > len(self.model.moduli.fields))

    def spectrum(self, levels: Levels, k: list[np.ndarray]) -> np.ndarray:
        """Of all errors, (experiments, d, *waves)."""
        parts = np.stack([Errors.unpacked(x).spectrum(k, self.aspect) for x in levels.errors])
        return parts + levels.floor.reshape(*levels.floor.shape, *[1] * k[0].ndim)

    def noise(self, levels: Levels) -> np.ndarray:
        """The standard deviation of a value's noise at unit weight, (experiments, d)."""
        k, each = wavenumbers(self.data.lattice.shape), map(Errors.unpacked, levels.errors)
        return np.array([e.noise * np.sqrt(noise_shape(k, e.widths, e.white).mean()) for e in each])

    def cost(self, levels: Levels, previous: Unknowns, strength: float = 1.0) -> Cost:
        """`strength` multiplies the prior of the fields."""
        data = self.data
        spectrum = self.spectrum(levels, wavenumbers(data.lattice.shape))
        motions = np.moveaxis(data.motions(bool(levels.anchored)), -1, 0)
        # Along a side, noise is shared in all directions but one.
        long, ndim = np.stack([Errors.unpacked(x).noise for x in levels.errors]), len(self.aspect)
        noise = long * (self.noise(levels) / long) ** (1 / ndim)
        rim = data.rim / np.sqrt(noise**2 + levels.floor)[:, None]
        given = data.values(levels), data.weights * levels.trust**2, spectrum, motions, rim
        squared_k = squared_wavenumbers(self.domain.solid.shape)
        precisions = {
            name: np.sqrt(strength / Gradual(*row).spectrum(squared_k))
            for name, row in zip(self.model.moduli.fields, levels.gradual)
        }
        weight = np.array(strength * levels.weight)
        prior = replace(self.prior, weight=weight, precisions=precisions, previous=previous)
        return Cost(make_misfit(self.sites, *given), prior)

    def residual(self, point: Point, levels: Levels) -> Residual:
        return self.data.residual(point.prediction.displacement, levels)

    def misfit(self, point: Point, levels: Levels) -> float:
        """The root mean square of the residual, in the data's unit."""
        residual = self.residual(point, levels)
        return residual.rms(residual.errors)

    def mean_strain(self, point: Point) -> np.ndarray:
        """Per experiment; the data's own while the model is still at rest."""
        strain = point.strain[:, self.domain.solid].mean(axis=1)
        return np.where(strain > 0, strain, self.data.strains)


def make_posterior(
    domain: Domain,
    data: Observations,
    model: Model,
    stiffness: float,
    regulariser: str,
    weight: float | None,
) -> Posterior:
    moduli, sides = model.moduli, model.side_unknowns()
    start = model.start(stiffness)
    start |= {gradual(name): np.zeros(domain.solid.shape) for name in moduli.fields}
    sites = make_sites(data.lattice.shape, data.lattice.sites(data.points))
    prior = make_prior(regulariser, domain, moduli, start, sides)
    return Posterior(domain, data, model, sites, prior, start, weight)
