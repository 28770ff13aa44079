"""What a fit asks of a solver."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from inverse.model.arrays import Unknowns
from inverse.model.prediction import Guess, Model, Prediction


class Point(NamedTuple):
    """The model at one value of the unknowns."""

    unknowns: Unknowns
    prediction: Prediction
    strain: np.ndarray  # (experiments, *cells): the Frobenius norm
    solutions: list[Guess]
    solver: "Solver"

    def differentiable(self, model: Model) -> "Point":
        return self._replace(solver=self.solver.for_derivatives(model, self.unknowns))


class Solver(Protocol):
    """It holds one solution: it differentiates that, and starts from there to find others."""

    def solve(self, model: Model, unknowns: Unknowns) -> Point | None:
        """None if the solve fails."""

    def for_derivatives(self, model: Model, unknowns: Unknowns) -> "Solver":
        """One that can `push` and `pull` at these unknowns, as accurately as a step needs."""

    def rougher(self, model: Model, unknowns: Unknowns) -> Iterator["Solver"]:
        """Any that are quicker and less accurate than that, the quickest first."""

    def push(self, change: Unknowns) -> Prediction:
        """The derivative of the prediction, applied to a change of the unknowns."""

    def pull(self, cotangent: Prediction) -> Unknowns:
        """The transpose of `push`. It may leave out unknowns that the model does not read."""
