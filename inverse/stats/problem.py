"""The inverse problem: cost = misfit + prior, minus the logarithm of the posterior density."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from inverse import tuning
from inverse.data.series import Reduced
from inverse.physics.backends import first_point
from inverse.physics.backends.point import Point
from inverse.physics.domain import Domain
from inverse.physics.forward import Forward, Prediction
from inverse.physics.loading import Motion
from inverse.physics.unknowns import Unknowns
from inverse.stats.misfit import Misfit
from inverse.stats.modes import Bands
from inverse.stats.noise import Noise
from inverse.stats.observations import Observations
from inverse.stats.prior import Prior
from inverse.stats.terms import Spectral, Term


class Cost(NamedTuple):
    """What one step of a fit lowers: the hyperparameters are held fixed."""

    misfit: Misfit  # or, for waves, one with its methods
    prior: list[Term]

    def __call__(self, unknowns: Unknowns, prediction: Prediction) -> Any:
        return self.misfit.value(prediction) + sum(term.value(unknowns) for term in self.prior)

    @property
    def spectra(self) -> list[Spectral]:
        return [term for term in self.prior if isinstance(term, Spectral)]

    def at(self, point: Point) -> float:
        return float(self(point.unknowns, point.prediction))


@dataclass(frozen=True)
class Problem:
    """The parts of a fit, with the present hyperparameters."""

    series: list[Reduced]  # the experiments, each as one displacement
    domain: Domain
    forward: Forward
    motions: dict[str, Motion]
    noise: Noise
    prior: Prior
    start: Unknowns  # a uniform body at rest
    scalable: bool  # whether nothing but force readings sets the scale
    assumed_edges: list[str]  # free sides that nothing but the extent of the data has placed
    settings: dict[str, Any]
    approximation: Any  # `Laplace`, or a class derived from it
    on_solve: Callable[[], None] = lambda: None  # called at each solve for a derivative
    static: ClassVar = True

    @property
    def data(self) -> Observations:
        return self.noise.data

    @property
    def bounds(self) -> dict[str, Any]:
        """[low, high] of the unknowns that have limits."""
        fitted = self.forward.parametrisation.fitted
        return {name: part.coordinate.bounds for name, part in fitted.items()}

    @property
    def effort(self) -> int:
        """The factor on probes and iterations."""
        solid, count = self.domain.solid, len(self.series)
        return 2 if solid.size * count * 8 ** (solid.ndim - 2) <= tuning.SMALL else 1

    @property
    def readings(self) -> int:
        """How many forces were read."""
        return len(self.forward.loading.readings)

    def first_point(self, unknowns: Unknowns) -> Point:
        return first_point(self.forward, self.motions, unknowns)

    def draw(self, cost: Cost, point: Point, random: np.random.Generator) -> Prediction:
        """The residual that the errors alone would leave."""
        return cost.misfit.draw(random)

    def variances(self) -> np.ndarray:
        """Of the errors, by wavelength."""
        return self.noise.spectrum(Bands(self.data.lattice.shape).wavenumbers)[self.data.measured]

    def cost(self, final: bool = True, readings: float = 1.0) -> Cost:
        """With a factor on the weights of the force readings."""
        loading, level = self.forward.loading, int(self.forward.relative is not None)
        others = level + len(loading.traction_sites(self.domain.solid.shape))
        weights = np.r_[np.where(loading.forces == 0, 1, readings), np.ones(others)]
        return Cost(self.noise.misfit(weights), self.prior.terms(final))

    def solve(self, unknowns: Unknowns, near: Point) -> Point | None:
        """The forward model at the nearest unknowns within the bounds; None if the solve fails."""
        unknowns = {name: np.asarray(x) for name, x in unknowns.items()}
        inside = {name: np.clip(unknowns[name], *ends) for name, ends in self.bounds.items()}
        return near.backend.solve(unknowns | inside)

    def with_noise(self, noise: Noise, strain: np.ndarray) -> "Problem":
        """And with the weight of edges that suits it."""
        information = noise.information(strain, [np.ones(1)] * len(self.domain.nodes))
        return replace(self, noise=noise, prior=self.prior.informed(float(information[0])))

    def mean_strain(self, point: Point) -> np.ndarray:
        """Per experiment; the data's own while the model is still at rest."""
        strain = point.fields.size[:, self.domain.solid].mean(axis=1)
        return np.where(strain > 0, strain, self.data.strains)

    def rms(self, point: Point) -> float:
        """Of the residual, in the data's unit."""
        residual = self.noise.residual(point.prediction.displacement)
        return residual.rms(residual.errors)
