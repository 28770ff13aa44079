"""How far the answer can be believed: the Gaussian approximation at the fitted point."""

from typing import NamedTuple

import jax
import numpy as np
import optax

from inverse.model.prediction import Unknowns
from inverse.objective.correlation import inflation
from inverse.objective.problem import Local, Problem
from inverse.search.newton import conjugate_gradients

# The least and the most iterations for a variance, and the share of its mean gain to end at.
_EFFORT = {"constant": (30, 300, 1e-4), "beside a field": (20, 60, 0.05), "mean": (5, 10, 0.3)}


class Uncertainty(NamedTuple):
    """In the moduli's coordinates."""

    covariance: np.ndarray  # of the constants, in the order of `Moduli.fitted`
    fields: dict[str, np.ndarray]  # the standard deviation per cell
    means: dict[str, float]  # that of each field's mean


def unknown_uncertainty(problem: Problem) -> Uncertainty:
    count = sum(len(modulus.constants) for modulus in problem.moduli.fitted.values())
    fields = {name: np.full(problem.domain.solid.shape, np.nan) for name in problem.moduli.fields}
    return Uncertainty(np.full((count, count), np.nan), fields, dict.fromkeys(fields, np.nan))


def estimate_uncertainty(problem: Problem, local: Local) -> Uncertainty:
    moduli = problem.moduli
    effort = _EFFORT["beside a field" if moduli.fields else "constant"]
    responses = [
        _response(problem, local, name, row, effort)
        for name, modulus in moduli.fitted.items()
        for row in np.eye(len(modulus.constants))
    ]
    fields, means = {}, {}
    for name, modulus in moduli.fields.items():
        fitted = modulus.labels >= 0
        mean = _response(problem, local, name, fitted / fitted.sum(), _EFFORT["mean"])
        means[name] = float(np.sqrt(_covariance(problem, local, [mean])[0, 0]))
        variance = np.asarray(_variance(local.preconditioner[name])) + means[name] ** 2
        fields[name] = np.sqrt(variance) * fitted
    return Uncertainty(_covariance(problem, local, responses), fields, means)


_variance = jax.jit(lambda block: block.variance())


def _response(
    problem: Problem, local: Local, name: str, weights: np.ndarray, effort: tuple[int, int, float]
) -> Unknowns:
    """H⁻¹ w, up to its sign, for a weighted sum w·x of one modulus's unknowns."""
    sums = {n: np.zeros(x.shape) for n, x in local.gradient.items()} | {name: weights}
    free = {n: np.ones(x.shape, dtype=bool) for n, x in sums.items()}
    return conjugate_gradients(local, problem.put(sums), free, *effort)[0]


def _covariance(problem: Problem, local: Local, responses: list[Unknowns]) -> np.ndarray:
    """What the noise and the priors each contribute. Force readings are taken as exact."""
    if not responses:
        return np.zeros((0, 0))
    objective, point = local.objective, local.point
    influences = np.stack([objective.push(point, v).displacement for v in responses])
    residual = np.asarray(objective.residual(point).displacement)
    factors = [inflation(problem.data, influence, residual) for influence in influences]
    rows = np.sqrt(factors)[:, None] * influences.reshape(len(responses), -1)
    bent = [objective.penalty_curvature(point, v) for v in responses]
    return rows @ rows.T + np.array([[_dot(a, b) for a in responses] for b in bent])


_dot = jax.jit(optax.tree.vdot)
