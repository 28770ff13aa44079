"""Misfit plus prior, with its derivatives at one point."""

from typing import NamedTuple

import numpy as np

from inverse.model.arrays import Unknowns, added
from inverse.model.prediction import Prediction
from inverse.objective.misfit import Misfit
from inverse.objective.prior import Prior, Root
from inverse.solvers.point import Point


class Probe(NamedTuple):
    """A draw of the errors that the statistical model expects."""

    noise: Prediction  # whitened, as a residual
    from_prior: Unknowns  # the prior's part of the gradient
    gradient: Unknowns  # its covariance is the curvature


class Cost(NamedTuple):
    """What one step of a fit lowers: all weights are held fixed."""

    misfit: Misfit
    prior: Prior

    def terms(self, point: Point) -> tuple[float, float]:
        """The values of the misfit and of the prior."""
        return float(self.misfit.value(point.prediction)), float(self.prior.value(point.unknowns))

    def residual(self, point: Point) -> Prediction:
        return self.misfit.residual(point.prediction)

    def gradient(self, point: Point) -> Unknowns:
        return self.pull(point, self.residual(point), self.prior.gradient(point.unknowns))

    def push(self, point: Point, change: Unknowns) -> Prediction:
        """The change of the whitened residual."""
        return self.misfit.whiten(point.solver.push(change))

    def pull(self, point: Point, residual: Prediction, offset: Unknowns) -> Unknowns:
        """The transpose of `push`, plus an offset. Like any residual, it holds no rigid motion."""
        return added(offset, point.solver.pull(self.misfit.whiten_transposed(residual)))

    def probe(self, point: Point, root: Root, seed: int) -> Probe:
        random = np.random.default_rng(seed)
        displacement, gauges = (random.normal(size=x.shape) for x in point.prediction)
        measured = displacement * (self.misfit.whitening.precision > 0)
        noise = Prediction(self.misfit.without_motions(measured), gauges)
        from_prior = root.transposed([random.normal(size=x.shape) for x in root(point.unknowns)])
        return Probe(noise, from_prior, self.pull(point, noise, from_prior))
