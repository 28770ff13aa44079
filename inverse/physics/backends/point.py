"""What a fit asks of a back end."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from inverse.physics.forward import Fields, Guess, Prediction
from inverse.physics.unknowns import Unknowns


class Point(NamedTuple):
    """The forward model at one value of the unknowns."""

    unknowns: Unknowns
    prediction: Prediction
    fields: Fields
    solutions: list[Guess]
    backend: "Backend"


class Jacobian(Protocol):
    """The derivative of the prediction by the unknowns."""

    def jvp(self, change: Unknowns) -> Prediction: ...

    def vjp(self, cotangent: Prediction) -> Unknowns:
        """It may leave out unknowns that the forward model does not read."""


class Backend(Protocol):
    """It holds one solution: it differentiates that, and starts from there to find others."""

    def solve(self, unknowns: Unknowns) -> Point | None:
        """None if the solve fails."""

    def linearise(self) -> Jacobian:
        """As accurately as a gradient needs."""

    def rougher(self) -> Iterator[Jacobian]:
        """Any that are quicker and less accurate than that, the quickest first."""
