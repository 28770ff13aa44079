"""How far the answer can be believed: the posterior, and the errors that the user states."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from inverse.assessment.lesions import contrast_errors
from inverse.assessment.plane import plane_errors
from inverse.assessment.scale import scale_error
from inverse.infer.profile import profiled
from inverse.infer.state import State
from inverse.physics.unknowns import Unknowns, added


class Uncertainty(NamedTuple):
    """In the parameters' coordinates."""

    covariance: np.ndarray  # of the constants, in their order; inf if one is not determined
    fields: dict[str, np.ndarray]  # the standard deviation per cell
    means: dict[str, float]  # that of each field's mean
    scatter: Callable[[], np.ndarray | None] = lambda: None  # see `Posterior.scatter`
    draws: Callable[[int, int], list[Unknowns]] | None = None  # from a count and a seed


def estimate_uncertainty(state: State) -> Uncertainty:
    problem = replace(state.problem, prior=state.problem.prior.for_error_bars())
    laplace = problem.approximation(problem, problem.cost(), state.point)
    fields, means = laplace.deviations()
    shared = [scale_errors(state), plane_errors(state), contrast_errors(state)]
    together = np.concatenate([[], *map(shared[0].get, problem.forward.parametrisation.constants)])
    for errors in shared:
        fields = {name: np.hypot(x, errors.get(name, 0) * (x > 0)) for name, x in fields.items()}

    def draws(count: int, seed: int) -> list[Unknowns]:
        errors = laplace.threads.map(lambda n: laplace.posterior.draw(seed, n, 1), range(count))
        for shift, sizes in zip(shared, np.random.default_rng(seed).normal(size=(3, count))):
            errors = [added(x, shift, size) for x, size in zip(errors, sizes)]
        return [added(state.point.unknowns, x) for x in errors]

    covariance, determined = profiled(laplace)
    return Uncertainty(
        covariance + np.outer(together, together) + np.diag(np.where(determined, 0, np.inf)),
        fields,
        {name: std for name, std in means.items() if name not in problem.forward.law.nuisance},
        laplace.posterior.scatter,
        draws,
    )


def unknown_uncertainty(state: State) -> Uncertainty:
    parametrisation = state.problem.forward.parametrisation
    count = sum(len(part.names) for part in parametrisation.constants.values())
    fields = {name: np.full(field.shape, np.nan) for name, field in parametrisation.fields.items()}
    return Uncertainty(np.full((count, count), np.nan), fields, dict.fromkeys(fields, np.nan))


def scale_errors(state: State) -> Unknowns:
    """Every stiffness grows with force / section."""
    parametrisation, errors = state.problem.forward.parametrisation, {}
    share = scale_error(state)
    for name, part in parametrisation.fitted.items():
        value = part.coordinate.value(state.point.unknowns[name])
        grows = parametrisation.law.parameters[name].stiffness * value
        errors[name] = share * grows / part.coordinate.slope(value)
    return errors
