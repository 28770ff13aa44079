"""The inverse problem: a forward model, the errors of the data, and a prior."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from inverse import tuning
from inverse.data.series import Reduced
from inverse.physics.domain import Domain
from inverse.physics.loading import Motion
from inverse.physics.model import Point
from inverse.physics.unknowns import Unknowns
from inverse.stats.cost import Cost
from inverse.stats.prior import Prior

EXACT = 1e-6  # a tolerance of the solves for a derivative
_ENOUGH = 1e-3  # likewise, with an unknown per cell; fewer are known better, and need less


@dataclass(frozen=True)
class Problem:
    """The parts of a fit, with the present hyperparameters."""

    series: list[Reduced]  # the experiments, each as one displacement
    domain: Domain
    forward: Any  # a `Model`
    noise: Any  # a `Likelihood`
    prior: Prior
    start: Unknowns  # a uniform body at rest
    settings: dict[str, Any]
    approximation: Any  # `Laplace`, or a class derived from it
    review: Callable  # from the last state to what it says of the data
    motions: dict[str, Motion] = field(default_factory=dict)
    on_solve: Callable[[], None] = lambda: None  # called at each solve for a derivative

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

    def cost(self, final: bool = True, readings: bool = True) -> Cost:
        return Cost(self.noise.misfit(self.forward, readings), self.prior.terms(final))

    def first_point(self, unknowns: Unknowns) -> Point:
        return self.solve(unknowns) or self.forward.explain_failure(unknowns)

    def solve(self, unknowns: Unknowns, near: Point | None = None, looser: float = 1) -> Any:
        """The `Point` at the nearest unknowns within the bounds; None if the solve fails."""
        unknowns = {name: np.asarray(x) for name, x in unknowns.items()}
        inside = {name: np.clip(unknowns[name], *ends) for name, ends in self.bounds.items()}
        # A step with few unknowns is solved in full, so it feels the error of its derivatives.
        size = self.forward.parametrisation.size
        rough = size > tuning.FEW or not self.forward.law.linear
        share = min(size / self.domain.solid.size, 1) * rough
        guess = self.forward.at_rest() if near is None else near.guess
        return self.forward.solve(unknowns | inside, guess, looser * max(_ENOUGH * share, EXACT))

    def free(self, unknowns: Unknowns, gradient: Unknowns) -> dict[str, np.ndarray]:
        """Which unknowns do not press against a bound."""
        free = {name: np.ones(x.shape, dtype=bool) for name, x in unknowns.items()}
        for name, (low, high) in self.bounds.items():
            x, slope = unknowns[name], gradient[name]
            free[name] = ~((x <= low) & (slope > 0) | (x >= high) & (slope < 0))
        return free

    def with_noise(self, noise: Any) -> Self:
        """And with the weight of edges that suits it."""
        return replace(self, noise=noise, prior=self.prior.informed(noise.information()))
