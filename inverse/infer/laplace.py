"""The Gaussian approximation of the posterior around a point, for steps and error bars alike."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, reduce
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from inverse import tuning
from inverse.infer.krylov import Free, iterates, truncated
from inverse.infer.preconditioner import learn
from inverse.physics.backends.point import Jacobian, Point
from inverse.physics.forward import Prediction
from inverse.physics.unknowns import Unknowns, added, dot, zeros_like
from inverse.stats.problem import Cost, Problem

_ROUGHNESS = 0.005  # the error that the curvature may have; at 0.02, error bars begin to shrink


class Probe(NamedTuple):
    """A draw of the errors that the statistical model expects, and the gradients that they make."""

    residual: Prediction
    from_data: Unknowns
    from_prior: Unknowns

    @property
    def gradient(self) -> Unknowns:
        """Its covariance is the Hessian."""
        return added(self.from_data, self.from_prior)


class Laplace:
    """The posterior as a Gaussian around a point. Override `deviations` for other error bars.

    Attributes:
        point: its `unknowns` are arrays by name. A parameter's is its logarithm, or a multiple.
        gradient: that of the cost there.
    """

    def __init__(self, problem: Problem, cost: Cost, point: Point) -> None:
        self.problem, self.cost, self.point = problem, cost, point
        self._exact = self._rough = point.backend.linearise()
        self._zeros = zeros_like(point.unknowns)
        self._roots = [term.root(point.unknowns) for term in cost.prior]
        self.data_gradient = self._vjp(self._exact, cost.misfit.residual(point.prediction))
        parts = (term.gradient(point.unknowns) for term in cost.prior)
        self.gradient = reduce(added, parts, self.data_gradient)
        self.probes = [self._probe(seed) for seed in range(tuning.PROBES * problem.effort)]
        self.preconditioner = learn([probe.gradient for probe in self.probes], problem)
        self._rough = next(filter(self._will_do, point.backend.rougher()), self._exact)

    def hessian(self, change: Unknowns) -> Unknowns:
        """The Gauss–Newton approximation of the cost's Hessian, applied to a change."""
        from_data = self._vjp(self._rough, self.cost.misfit.whiten(self._rough.jvp(change)))
        return self._with_prior(from_data, change)

    def solve(
        self, gradient: Unknowns, free: Free | None = None, effort: float = 1
    ) -> tuple[Unknowns, float]:
        """About the step −H⁻¹ gradient, and what it gains. More `effort` makes it more exact."""
        # A few constants are known so well that nothing less than the whole gain will do.
        cells = self.problem.domain.solid.size
        effort *= np.clip(cells / self.problem.forward.parametrisation.size, 1, tuning.EXACT)
        return self._step(gradient, free, effort)

    def free(self) -> Free:
        """All unknowns may move, but those that press against a bound."""
        free = {name: np.ones(x.shape, dtype=bool) for name, x in self._zeros.items()}
        for name, (low, high) in self.problem.bounds.items():
            x, slope = self.point.unknowns[name], self.gradient[name]
            free[name] = ~((x <= low) & (slope > 0) | (x >= high) & (slope < 0))
        return free

    def remaining_gain(self) -> float:
        """By how much the cost lies above its minimum, as far as one step can tell."""
        return self.solve(self.gradient, self.free())[1]

    def refitted(self, residual: Prediction, from_prior: Unknowns | None = None) -> Prediction:
        """What a linear fit leaves of a whitened residual, beside this gradient of the prior."""
        gradient = added(self._vjp(self._exact, residual), from_prior or {})
        step, _ = self._step(gradient, self.free())
        return Prediction(*map(np.add, residual, self._jvp(step)))

    def deviations(self) -> tuple[dict[str, np.ndarray], dict[str, float]]:
        """Of each field's unknowns: the standard deviation per cell, and that of their mean.

        The fit is repeated to first order on draws of the errors (randomised maximum likelihood).
        """
        fields = self.problem.forward.parametrisation.fields
        draws, cells, means = self._draws if fields else [], {}, {}
        for name, field in fields.items():
            fitted = field.labels >= 0
            squares = np.mean([draw[name] ** 2 for draw in draws], axis=0)
            pooled, share = (gaussian_filter(x * fitted, tuning.POOLING) for x in (squares, 1.0))
            cells[name] = tuning.WIDER * np.sqrt(pooled / np.maximum(share, 1e-9)) * fitted
            means[name] = float(
                np.sqrt(np.mean([draw[name][fitted].mean() ** 2 for draw in draws]))
            )
        return cells, means

    def covariance(self) -> np.ndarray:
        """Of the constants' unknowns, from the errors and the prior. Readings count as exact."""
        responses = [
            self.solve(self._zeros | {name: row}, effort=3)[0]
            for name, part in self.problem.forward.parametrisation.constants.items()
            for row in np.eye(len(part.names))
        ]
        if not responses:
            return np.zeros((0, 0))
        count, moved = self.problem.readings, map(self._jvp, responses)
        rows = np.array([np.r_[u.ravel(), constraints[count:]] for u, constraints in moved])
        bent = [self._with_prior(self._zeros, v) for v in responses]
        return rows @ rows.T + np.array([[dot(a, b) for a in responses] for b in bent])

    def scatter(self) -> np.ndarray:
        """Draws of the fitted displacement's error, (experiments, draws, points, d)."""
        # What the data show converges in few iterations, unlike what a field's bars need.
        quick = (truncated(self._iterates(p.gradient), self._zeros, 1)[0] for p in self.probes)
        draws = islice(vars(self).get("_draws", quick), tuning.DRAWS)
        moved = [self._exact.jvp(draw).displacement for draw in draws]
        return tuning.WIDER * np.stack(moved, axis=1)

    @cached_property
    def _draws(self) -> list[Unknowns]:
        """Changes of the unknowns that are distributed as their errors.

        The least determined patterns matter most, and conjugate gradients find them last. So the
        first solve is long, and the preconditioner is told its directions.
        """
        loose = any(part.spread > tuning.LOOSE for part in self.problem.prior.gradual.values())
        long, short = (count * (1 + loose) for count in tuning.DRAW_ITERATIONS)
        long, count = long * self.problem.effort, tuning.DRAWS * self.problem.effort
        # Not the probes that the preconditioner was learnt from.
        first, *others = (self._probe(len(self.probes) + n).gradient for n in range(count))
        draw = self._zeros
        known = {name: np.zeros((long - short, *x.shape), np.float32) for name, x in draw.items()}
        for row, (step, gain) in enumerate(islice(self._iterates(first), long)):
            if gain <= 1e-6:  # not for NaN: a failed solve must not pass for a small error
                break
            before, draw = draw, step
            for name in known if row >= short else ():
                known[name][row - short] = (draw[name] - before[name]) / np.sqrt(2 * gain)
        self.preconditioner = replace(self.preconditioner, known=known)
        last = lambda gradient: truncated(islice(self._iterates(gradient), short), draw, np.inf)[0]
        return [draw, *map(last, others)]

    def _step(
        self, gradient: Unknowns, free: Free | None, effort: float = 1
    ) -> tuple[Unknowns, float]:
        least = self.problem.effort
        return truncated(self._iterates(gradient, free), gradient, max(effort, least), least)

    def _iterates(self, gradient: Unknowns, free: Free | None = None) -> Iterator:
        return iterates(self.hessian, self.preconditioner, gradient, free)

    def _jvp(self, change: Unknowns) -> Prediction:
        return self.cost.misfit.whiten(self._exact.jvp(change))

    def _vjp(self, jacobian: Jacobian, residual: Prediction) -> Unknowns:
        return self._zeros | jacobian.vjp(self.cost.misfit.whiten_transposed(residual))

    def _with_prior(self, total: Unknowns, change: Unknowns) -> Unknowns:
        return reduce(added, (root.transposed(root(change)) for root in self._roots), total)

    def _probe(self, seed: int) -> Probe:
        random = np.random.default_rng([tuning.SEED, seed])
        residual = self.problem.draw(self.cost, self.point, random)
        white = lambda root: root.transposed(random.normal(size=root(self._zeros).shape))
        from_prior = reduce(added, map(white, self._roots), self._zeros)
        return Probe(residual, self._vjp(self._exact, residual), from_prior)

    def _will_do(self, rough: Jacobian) -> bool:
        """A residual says little about a solve's error, so a probe is solved again and compared."""
        probe = self.probes[0]
        error = added(self._vjp(rough, probe.residual), probe.from_data, -1)
        wrong, whole = (dot(x, self.preconditioner(x)) for x in (error, probe.gradient))
        return wrong < _ROUGHNESS**2 * whole
