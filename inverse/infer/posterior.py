"""Error bars and draws, from the Gaussian approximation of the posterior.

Its variance is exact for the smoothest patterns. For the rest, the fit is repeated to first order
on draws of the errors (randomised maximum likelihood). Two things lie outside that Gaussian. An
edge may be anywhere within its cell. And an error of the model need not average out, so the moduli
may have taken up as much of it as the residual shows.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter

from inverse import tuning
from inverse.infer.krylov import truncated
from inverse.physics.model import Fields
from inverse.physics.unknowns import Unknowns, added, dot, zeros_like
from inverse.stats.edges import gradual
from inverse.stats.gradual import pooled


class Posterior:
    """In the parameters' coordinates."""

    def __init__(self, laplace: Any) -> None:
        self._laplace, self._problem, self._point = laplace, laplace.problem, laplace.point
        self._parametrisation = self._problem.forward.parametrisation
        self._zeros = zeros_like(self._point.unknowns)
        self._unexplained = self._problem.noise.unexplained(self._point)

    def deviations(self) -> tuple[dict[str, np.ndarray], dict[str, float]]:
        """Of each field: the standard deviation per cell, and that of its mean."""
        cells, means = {}, {}
        for name, field in self._parametrisation.fields.items():
            fitted = field.labels >= 0
            squares = np.mean([rest[name] ** 2 for _, rest in self._draws], axis=0)
            smooth, of_mean = self._laplace.subspace.variances(name, fitted)
            rest = pooled(squares, fitted, tuning.POOLING)
            others = self._shifts(name) ** 2 + self._unexplained**2
            cells[name] = fitted * np.sqrt(smooth + rest + others)
            means[name] = float(np.sqrt(of_mean))
        return cells, means

    @cached_property
    def responses(self) -> list[Unknowns]:
        """Per constant, the change of all unknowns when a unit force pulls on it."""
        return [
            self._laplace.solve(self._zeros | {name: -row}, effort=3)[0]
            for name, part in self._parametrisation.constants.items()
            for row in np.eye(len(part.names))
        ]

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of the constants. The grid's error counts as one of the model."""
        laplace, responses = self._laplace, self.responses
        if not responses:
            return np.zeros((0, 0))
        moved = map(laplace.response, responses)
        errors = self._problem.forward.force_errors(self._point.prediction)
        read = len(errors)
        rows = np.array([np.r_[u.ravel(), errors * x[:read], x[read:]] for u, x in moved])
        prior = [[dot(a, b) for a in responses] for b in map(laplace.prior_hessian, responses)]
        allowance = np.hypot(self._unexplained, self._problem.noise.grid_error(self._point))
        felt = np.array(list(self._felt())) if allowance else 1
        return rows @ rows.T + np.array(prior) + np.eye(len(rows)) * (allowance / felt) ** 2

    def scatter(self) -> np.ndarray:
        """Draws of the fitted displacement's error, (experiments, draws, points, d)."""
        draws = (added(rest, smooth) for smooth, rest in self._draws)
        return np.stack([self._point.derivative(x).displacement for x in draws], axis=1)

    def draw(self, *seed: int) -> Unknowns:
        """An error of the parameters."""
        random, fields = np.random.default_rng(seed), self._parametrisation.fields
        change = added(*self._solved(*seed)) if fields else dict(self._zeros)
        for name, field in fields.items():
            own = self._shifts(name) * random.normal(size=field.shape)
            change[name] = change[name] + own + self._unexplained * random.normal()
        sizes, directions = np.linalg.eigh(self.covariance)
        errors = iter(directions @ random.normal(scale=np.sqrt(np.abs(sizes))))
        for name, part in self._parametrisation.constants.items():
            change[name] = np.fromiter(errors, float, len(part.names))
        return change

    @cached_property
    def _draws(self) -> list[tuple[Unknowns, Unknowns]]:
        _ = self._laplace.subspace  # before the threads each make one
        first = len(self._laplace.probes)  # not those that the preconditioner was learnt from
        return self._laplace.threads.map(self._solved, range(first, 2 * first))

    def _solved(self, *seed: int) -> tuple[Unknowns, Unknowns]:
        """The fit to a draw of the errors: its smooth part, and the rest."""
        laplace = self._laplace
        gradient = laplace.probe(*seed).gradient
        smooth = added(self._zeros, laplace.subspace(gradient), -1)
        steps = laplace.iterates(added(gradient, laplace.hessian(smooth)), None, smooth=True)
        return smooth, truncated(islice(steps, tuning.DRAW_ITERATIONS), smooth, np.inf)[0]

    def _felt(self) -> Iterator[float]:
        """Per constant, the share of the strain or the stress in its region that depends on it.

        An error of the model that is small beside the whole strain can be all of that share.
        """
        responses, here, step = iter(self.responses), self._point, 1e-3
        for name, part in self._parametrisation.constants.items():
            stiffness = self._parametrisation.law.parameters[name].stiffness
            for k, response in zip(range(len(part.names)), responses):
                moved = added(here.unknowns, response, step / response[name][k])
                there = (
                    stiffness
                    and isinstance(here.fields, Fields)
                    and self._problem.solve(moved, here)
                )
                if not there:
                    yield 1.0
                    continue
                size = lambda x, cells=part.labels == k: np.linalg.norm(x[:, cells])
                pairs = zip(here.fields[1:], there.fields[1:])
                yield min(math.hypot(*(size(b - a) / size(a) for a, b in pairs)) / step + step, 1)

    def _shifts(self, name: str) -> np.ndarray:
        """The standard deviation that a cell has from an edge that may lie anywhere within it."""
        unknowns, fitted = self._point.unknowns, self._parametrisation.fields[name].labels >= 0
        sharp = unknowns[name] - unknowns.get(gradual(name), 0)
        above, below = (maximum_filter(np.where(fitted, x, x.min()), 3) for x in (sharp, -sharp))
        return (above + below) / np.sqrt(12)
