"""The quadratic approximation of the cost around a point, for steps and error bars alike."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from inverse import tuning
from inverse.infer.krylov import Free, iterates, truncated
from inverse.infer.posterior import Posterior
from inverse.infer.preconditioner import learn
from inverse.infer.subspace import Subspace, make_subspace
from inverse.infer.threads import Threads
from inverse.physics.derivatives import Linear
from inverse.physics.model import Point, Prediction
from inverse.physics.unknowns import Unknowns, added, dot
from inverse.stats.cost import Cost
from inverse.stats.modes import signs
from inverse.stats.problem import Problem
from inverse.stats.terms import Spectral

_ROUGHER = (150, 30)  # times the tolerance of the gradient's solves, for the curvature's,
_ROUGHNESS = 0.02  # as long as that errs by less than this; the smoothest patterns get no error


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
        value, gradient: those of the cost there.
    """

    def __init__(
        self, problem: Problem, cost: Cost, point: Point, subspace: Subspace | None = None
    ) -> None:
        self.problem, self.cost, self.point = problem, cost, point
        self.threads, self._near = Threads(problem), cost.near(point)
        self.value, self.known_subspace = self._near.value, subspace  # one from nearby will do
        self.data_gradient, self.gradient = self._near.gradients(point)
        self.probes = self.threads.map(self.probe, range(tuning.PROBES * problem.effort))
        learnt = [added(probe.from_data, probe.from_others) for probe in self.probes]
        self.preconditioner = learn(learnt, problem, cost.prior)
        self._rough = self._roughest()

    def hessian(self, change: Unknowns) -> Unknowns:
        """The Gauss–Newton approximation of the cost's Hessian, applied to a change."""
        from_data = self._pulled(self.response(change, self._rough), self._rough)
        return added(from_data, self.prior_hessian(change))

    def prior_hessian(self, change: Unknowns) -> Unknowns:
        """The prior's part of that."""
        return self._near.root.transposed(self._near.root(change))

    def response(self, change: Unknowns, derivative: Linear | None = None) -> Prediction:
        """Of the whitened residual, to a change of the unknowns."""
        self.threads.before_solve()
        return self._near.whitening((derivative or self.point.derivative)(change))

    def solve(
        self, gradient: Unknowns, free: Free | None = None, effort: float = 1
    ) -> tuple[Unknowns, float]:
        """About the step −H⁻¹ gradient, and what it gains. More `effort` makes it more exact."""
        # A few constants are known so well that nothing less than the whole gain will do.
        cells = self.problem.domain.solid.size
        effort *= np.clip(cells / self.problem.forward.parametrisation.size, 1, tuning.EXACT)
        return truncated(self.iterates(gradient, free), gradient, max(effort, self.problem.effort))

    def iterates(self, gradient: Unknowns, free: Free | None, smooth: bool = False) -> Iterator:
        """Towards that step. If `smooth`, or where it pays, the smoothest patterns are exact."""
        problem = self.problem
        moves = any(free is None or free[n].any() for n in problem.forward.parametrisation.fields)
        smooth |= moves and problem.prior.loose
        both = lambda values: added(self.preconditioner(values), self.subspace(values))
        return iterates(self.hessian, both if smooth else self.preconditioner, gradient, free)

    def free(self) -> Free:
        """All unknowns may move, but those that press against a bound."""
        return self.problem.free(self.point.unknowns, self.gradient)

    def remaining_gain(self) -> float:
        """By how much the cost lies above its minimum, as far as one step can tell."""
        return self.solve(self.gradient, self.free())[1]

    def refitted(self, residual: Prediction, from_prior: Unknowns | None = None) -> Prediction:
        """What a linear fit leaves of a whitened residual, beside this gradient of the prior."""
        gradient = added(self._pulled(residual), from_prior or {})
        steps = islice(self.iterates(gradient, self.free()), tuning.REFIT_ITERATIONS)
        step, _ = truncated(steps, gradient, np.inf)
        return Prediction(*map(np.add, residual, self.response(step)))

    def data_gradient_at(self, unknowns: Unknowns) -> Unknowns:
        """That of the misfit, if the model were linear."""
        change = added(unknowns, self.point.unknowns, -1)
        return added(self.data_gradient, self._pulled(self.response(change)))

    def probe(self, *seed: int) -> Probe:
        """A draw of the errors and of the prior."""
        random, rows = np.random.default_rng([tuning.SEED, *seed]), self._near.rows
        residual = self.problem.noise.draw(self.cost.misfit, self.point, random)

        def from_prior(spectral: bool) -> Unknowns:
            chosen = (isinstance(term, Spectral) == spectral for term in self.cost.prior)
            white = [signs(random, x.shape) * mine for x, mine in zip(rows, chosen)]
            return self._near.root.transposed(white)

        return Probe(residual, self._pulled(residual), from_prior(True), from_prior(False))

    def deviations(self) -> tuple[dict[str, np.ndarray], dict[str, float]]:
        """Of each field's unknowns: the standard deviation per cell, and that of their mean."""
        return self.posterior.deviations()

    @cached_property
    def posterior(self) -> Posterior:
        """For error bars and draws."""
        return Posterior(self)

    @property
    def subspace(self) -> Subspace:
        """The smoothest patterns."""
        self.known_subspace = self.known_subspace or make_subspace(self)
        return self.known_subspace

    def _pulled(self, residual: Prediction, derivative: Linear | None = None) -> Unknowns:
        """The transpose of `response`."""
        self.threads.before_solve()
        cotangent = self._near.whitening.transposed(residual)
        return (derivative or self.point.derivative).transposed(cotangent)

    def _roughest(self) -> Linear:
        """A residual says little about a solve's error, so a probe is solved again and compared."""
        probe, size = self.probes[0], lambda x: dot(x, self.preconditioner(x))
        worthwhile = self.problem.effort == 1 and not self.problem.forward.factorised
        for looser in _ROUGHER if worthwhile else ():
            rough = (self.problem.solve(self.point.unknowns, self.point, looser) or self.point)[-1]
            error = added(self._pulled(probe.residual, rough), probe.from_data, -1)
            if size(error) < _ROUGHNESS**2 * size(probe.gradient):
                return rough
        return self.point.derivative
