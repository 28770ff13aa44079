"""The one cost: misfit + prior, minus the logarithm of the posterior density."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from inverse.physics.derivatives import Layout, Linear, compiled, linearised
from inverse.physics.model import Point, Prediction
from inverse.physics.unknowns import Unknowns, added
from inverse.stats.terms import Term


class Expansion(NamedTuple):
    """The cost near a point, as half the squares of a `residual` and of the prior's `rows`."""

    value: float
    residual: Prediction
    whitening: Linear  # from a change of the prediction to one of the residual
    rows: list[Any]
    root: Linear  # from a change of the unknowns to one of the rows

    def gradients(self, point: Point) -> tuple[Unknowns, Unknowns]:
        """Of the misfit, and of the whole cost."""
        data = point.derivative.transposed(self.whitening.transposed(self.residual))
        return data, added(data, self.root.transposed(self.rows))


class Cost(NamedTuple):
    """What one step of a fit lowers: the hyperparameters are held fixed."""

    misfit: Any  # a pytree that maps a prediction to its whitened residual
    prior: list[Term]

    def __call__(self, unknowns: Unknowns, prediction: Prediction) -> Any:
        squares = sum(jnp.sum(part**2) for part in self.misfit(prediction))
        return squares / 2 + sum(term.value(unknowns) for term in self.prior)

    def near(self, point: Point) -> Expansion:
        program = compiled(_expand, Layout.of(point.unknowns).largest)
        value, residual, whitening, rows, root = program(self, point.unknowns, point.prediction)
        residual, rows = jax.device_get((residual, rows))
        return Expansion(float(value), residual, whitening, rows, root)

    def at(self, point: Point) -> float:
        return self.near(point).value


def _expand(cost: Cost, unknowns: Unknowns, prediction: Prediction) -> tuple:
    misfit = linearised(lambda p: (cost.misfit(p), None), prediction)
    prior = linearised(lambda x: ([term.rows(x) for term in cost.prior], None), unknowns)
    return cost(unknowns, prediction), *misfit[:2], *prior[:2]
