"""What a fit needs of any physics: a prediction, as a JAX function of the unknowns."""

from dataclasses import replace
from typing import Any, NamedTuple, NoReturn, Self

import equinox as eqx
import jax
import numpy as np

from inverse.errors import FitError
from inverse.physics.derivatives import Linear, compiled, linearised
from inverse.physics.parametrisation import Parametrisation
from inverse.physics.placement import Placement
from inverse.physics.unknowns import Unknowns


class Prediction(NamedTuple):
    """What is compared with the data, and constraints that should all be about zero."""

    displacement: Any
    constraints: Any


class Fields(NamedTuple):
    """Of all experiments. Tensors are (experiments, *cells, Voigt components)."""

    size: Any  # (experiments, *cells): the Frobenius norm of the strain
    strain: Any  # with engineering shear strains
    stress: Any


class Point(NamedTuple):
    """The model at one value of the unknowns."""

    unknowns: Unknowns
    prediction: Prediction
    fields: Fields
    guess: Any  # from which to solve for others
    derivative: Linear  # of the prediction


class Model(eqx.Module):
    """The base of static experiments and of waves."""

    parametrisation: Parametrisation
    placement: Placement
    # Per cell, its share in the mean of log E that is held at zero; None if the scale is known.
    relative: Any

    @property
    def law(self) -> Any:
        """The material's."""
        return self.parametrisation.law

    @property
    def forces_read(self) -> Any:
        """Their errors are the first of the constraints."""
        return np.zeros(0)

    @property
    def factorised(self) -> bool:
        """Whether solves for a derivative cost the same at any tolerance."""
        return False

    @property
    def size(self) -> int:
        """About the work of a solve, in cells."""
        return self.parametrisation.known[0].size

    def force_errors(self, prediction: Prediction) -> np.ndarray:
        """The standard deviation of each of those, in units of its tolerance."""
        return np.zeros(0)

    def measuring(self, data: list[Any], forces: Any) -> Self:
        """The same for another displacement of each experiment, and other `forces_read`."""
        return self

    def at_rest(self) -> Any:
        """The guess for a first solve."""
        raise NotImplementedError

    def predict(
        self, unknowns: Unknowns, guess: Any, rtol: Any, material: Any = None
    ) -> tuple[Prediction, tuple[Fields, Any]]:
        """With the fields and the next guess; NaN if a solve fails.

        `rtol` is that of the solves for a derivative. A `material` replaces the fitted one.
        """
        raise NotImplementedError

    def rescaled(self, point: Point) -> Unknowns | None:
        """Unknowns that suit the size of the loads better, if the model can tell."""
        return None

    def windowed(self, noise: Any) -> Self | None:
        """The same seen through subsets as wide as noise is shared, if it is and none are known."""
        return None

    def explain_failure(self, unknowns: Unknowns) -> NoReturn:
        """Raise the reason why the first solve failed."""
        raise FitError("the first solve failed; check the specimen, its loads and the units")

    def blank(self, unknowns: Unknowns) -> Point:
        """Zeros in the shapes of a point, which take no compiling."""
        given = self, unknowns, self.at_rest(), np.array(1.0)
        shapes = compiled(_evaluate, self.size).eval_shape(*given)
        return Point(unknowns, *jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))

    def solve(self, unknowns: Unknowns, guess: Any, rtol: float) -> Point | None:
        """None if that fails."""
        program = compiled(_evaluate, self.size)
        given = self.placement.put((self, unknowns, guess, np.array(rtol)))
        prediction, fields, guess, derivative = program(*given)
        prediction, fields = jax.device_get((prediction, fields))
        if not all(np.isfinite(x).all() for x in prediction):
            return None
        return Point(unknowns, prediction, fields, guess, derivative)


def _evaluate(model: Model, unknowns: Unknowns, guess: Any, rtol: Any) -> tuple:
    predict = lambda unknowns: model.predict(unknowns, guess, rtol)
    prediction, derivative, others = linearised(predict, unknowns, model.placement)
    # A nonlinear law's factors are approximate, so its solves iterate.
    derivative = replace(derivative, passes=1 if model.law.linear else 5)
    # A weak type would not match that of a blank point.
    derivative = jax.tree.map(lambda x: jax.lax.convert_element_type(x, x.dtype), derivative)
    return prediction, *model.placement.gather(others), derivative
