"""The Gaussian approximation of the posterior around a point, for steps and error bars alike."""

import math
from collections.abc import Iterator
from functools import cached_property, reduce
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from inverse import tuning
from inverse.infer.krylov import Free, iterates, truncated
from inverse.infer.preconditioner import learn
from inverse.infer.subspace import Subspace
from inverse.infer.threads import Threads
from inverse.physics.backends.point import Jacobian, Point
from inverse.physics.forward import Prediction
from inverse.physics.unknowns import Unknowns, added, dot, zeros_like
from inverse.stats.edges import gradual
from inverse.stats.gradual import pooled
from inverse.stats.modes import signs
from inverse.stats.problem import Cost, Problem
from inverse.stats.terms import Spectral

_ROUGHNESS = 0.02  # the error that the curvature may have; the smoothest patterns get none


class Probe(NamedTuple):
    """A draw of the errors that the statistical model expects, and the gradients that they make."""

    residual: Prediction
    from_data: Unknowns
    from_spectra: Unknowns  # the prior's terms that have one
    from_others: Unknowns

    @property
    def from_prior(self) -> Unknowns:
        return added(self.from_others, self.from_spectra)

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
        self.threads = Threads(problem)
        self._exact = self._rough = point.backend.linearise()
        large = problem.effort == 1 and problem.static
        self._rough_misfit = cost.misfit.rough() if large else cost.misfit
        self._zeros = zeros_like(point.unknowns)
        self._roots = [term.root(point.unknowns) for term in cost.prior]
        self.data_gradient = self._vjp(cost.misfit.residual(point.prediction))
        parts = (term.gradient(point.unknowns) for term in cost.prior)
        self.gradient = reduce(added, parts, self.data_gradient)
        self.probes = self.threads.map(self._probe, range(tuning.PROBES * problem.effort))
        learnt = [added(probe.from_data, probe.from_others) for probe in self.probes]
        self.preconditioner = learn(learnt, problem, cost.spectra)
        self._rough = next(filter(self._will_do, point.backend.rougher()), self._exact)

    def hessian(self, change: Unknowns) -> Unknowns:
        """The Gauss–Newton approximation of the cost's Hessian, applied to a change."""
        parts = self._rough, self._rough_misfit
        return self._with_prior(self._vjp(self._jvp(change, *parts), *parts), change)

    def solve(
        self, gradient: Unknowns, free: Free | None = None, effort: float = 1
    ) -> tuple[Unknowns, float]:
        """About the step −H⁻¹ gradient, and what it gains. More `effort` makes it more exact."""
        # A few constants are known so well that nothing less than the whole gain will do.
        cells = self.problem.domain.solid.size
        effort *= np.clip(cells / self.problem.forward.parametrisation.size, 1, tuning.EXACT)
        steps = self._iterates(gradient, free)
        return truncated(steps, gradient, max(effort, self.problem.effort))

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
        gradient = added(self._vjp(residual), from_prior or {})
        steps = islice(self._iterates(gradient, self.free()), tuning.REFIT_ITERATIONS)
        step, _ = truncated(steps, gradient, np.inf)
        return Prediction(*map(np.add, residual, self._jvp(step)))

    def data_gradient_at(self, unknowns: Unknowns) -> Unknowns:
        """That of the misfit, if the model were linear."""
        change = added(unknowns, self.point.unknowns, -1)
        return added(self.data_gradient, self._vjp(self._jvp(change)))

    def deviations(self) -> tuple[dict[str, np.ndarray], dict[str, float]]:
        """Of each field's unknowns: the standard deviation per cell, and that of their mean.

        That of the smoothest patterns is exact. For the rest, the fit is repeated to first order
        on draws of the errors (randomised maximum likelihood).
        """
        cells, means = {}, {}
        for name, field in self.problem.forward.parametrisation.fields.items():
            fitted = field.labels >= 0
            squares = np.mean([rest[name] ** 2 for _, rest in self._draws], axis=0)
            smooth, of_mean = self._subspace.variances(name, fitted)
            spread = tuning.WIDER * np.sqrt(smooth + pooled(squares, fitted, tuning.POOLING))
            sharp = self.point.unknowns[name] - self.point.unknowns.get(gradual(name), 0)
            cells[name] = np.hypot(spread, _shifted(sharp, fitted)) * fitted
            means[name] = math.sqrt(of_mean)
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
        draws = (added(rest, smooth) for smooth, rest in self._draws)
        return tuning.WIDER * np.stack([self._exact.jvp(x).displacement for x in draws], axis=1)

    @cached_property
    def _subspace(self) -> Subspace:
        return Subspace(self.problem, self._jvp, self._roots, self.threads)

    @cached_property
    def _draws(self) -> list[tuple[Unknowns, Unknowns]]:
        """Changes of the unknowns that are distributed as their errors: smooth part, and rest."""
        subspace = self._subspace

        def draw(seed: int) -> tuple[Unknowns, Unknowns]:
            gradient = self._probe(len(self.probes) + seed).gradient  # not one that was learnt from
            smooth = added(self._zeros, subspace(gradient), -1)
            steps = self._iterates(added(gradient, self.hessian(smooth)), None, smooth=True)
            return smooth, truncated(islice(steps, tuning.DRAW_ITERATIONS), smooth, np.inf)[0]

        return self.threads.map(draw, range(tuning.DRAWS))

    def _iterates(self, gradient: Unknowns, free: Free | None, smooth: bool = False) -> Iterator:
        """If `smooth`, or where it pays, the smoothest patterns are solved exactly."""
        problem = self.problem
        moves = any(free is None or free[n].any() for n in problem.forward.parametrisation.fields)
        smooth |= moves and problem.effort > 1 and problem.prior.loose
        both = lambda values: added(self.preconditioner(values), self._subspace(values))
        return iterates(self.hessian, both if smooth else self.preconditioner, gradient, free)

    def _jvp(self, change: Unknowns, jacobian: Any = None, misfit: Any = None) -> Prediction:
        """Of the whitened residual; by default the exact one."""
        self.threads.before_solve()
        return (misfit or self.cost.misfit).whiten((jacobian or self._exact).jvp(change))

    def _vjp(self, residual: Prediction, jacobian: Any = None, misfit: Any = None) -> Unknowns:
        self.threads.before_solve()
        cotangent = (misfit or self.cost.misfit).whiten_transposed(residual)
        return self._zeros | (jacobian or self._exact).vjp(cotangent)

    def _with_prior(self, total: Unknowns, change: Unknowns) -> Unknowns:
        total = dict(total)
        for root in self._roots:
            total |= {name: total[name] + x for name, x in root.transposed(root(change)).items()}
        return total

    def _probe(self, seed: int) -> Probe:
        random = np.random.default_rng([tuning.SEED, seed])
        residual = self.problem.draw(self.cost, self.point, random)
        white = lambda root: root.transposed(signs(random, root(self._zeros).shape))
        others = [root for root in self._roots if not isinstance(root, Spectral)]
        parts = (reduce(added, map(white, x), self._zeros) for x in (self.cost.spectra, others))
        return Probe(residual, self._vjp(residual), *parts)

    def _will_do(self, rough: Jacobian) -> bool:
        """A residual says little about a solve's error, so a probe is solved again and compared."""
        probe = self.probes[0]
        error = added(self._vjp(probe.residual, rough), probe.from_data, -1)
        wrong, whole = (dot(x, self.preconditioner(x)) for x in (error, probe.gradient))
        return wrong < _ROUGHNESS**2 * whole


def _shifted(field: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """The standard deviation that a cell has from an edge that may lie anywhere within it."""
    above, below = (maximum_filter(np.where(fitted, x, x.min()), 3) for x in (field, -field))
    return (above + below) / np.sqrt(12)
