"""How far the answer can be believed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from inverse import tuning
from inverse.infer.state import State


class Uncertainty(NamedTuple):
    """In the parameters' coordinates."""

    covariance: np.ndarray  # of the constants, in their order
    fields: dict[str, np.ndarray]  # the standard deviation per cell
    means: dict[str, float]  # that of each field's mean
    scatter: np.ndarray | None = None  # see `Laplace.scatter`


def estimate_uncertainty(state: State) -> Uncertainty:
    problem = replace(state.problem, prior=state.problem.prior.for_error_bars())
    laplace = problem.approximation(problem, problem.cost(), state.point)
    fields, means = laplace.deviations()
    if nuisance := problem.forward.law.nuisance:
        hidden = lambda x: np.hypot(x, tuning.HIDDEN) * (x > 0)
        fields = {name: hidden(x) for name, x in fields.items()}
        means = {name: x for name, x in means.items() if name not in nuisance}
    covariance, scatter = laplace.covariance(), laplace.scatter() if problem.static else None
    covariance = covariance + bool(nuisance) * tuning.HIDDEN**2 * np.eye(len(covariance))
    return Uncertainty(covariance, fields, means, scatter)


def unknown_uncertainty(state: State) -> Uncertainty:
    parametrisation = state.problem.forward.parametrisation
    count = sum(len(part.names) for part in parametrisation.constants.values())
    fields = {name: np.full(field.shape, np.nan) for name, field in parametrisation.fields.items()}
    return Uncertainty(np.full((count, count), np.nan), fields, dict.fromkeys(fields, np.nan))
