"""From the last state of a fit to its `Result`."""

import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from inverse.assessment.account import account, noise_of, unexplained
from inverse.assessment.diagnosis import about_data, about_moduli
from inverse.assessment.uncertainty import Uncertainty
from inverse.data.experiment import Experiment
from inverse.data.series import Reduced
from inverse.model.laws import COORDINATES
from inverse.objective.observations import Observations, Residual
from inverse.objective.posterior import Posterior
from inverse.result import ORTHOTROPIC, Comparison, Constant, Result
from inverse.search.state import State

_values = jax.jit(lambda moduli, unknowns: moduli.values(unknowns))


def make_result(
    posterior: Posterior,
    reduced: Sequence[Reduced],
    state: State,
    uncertainty: Uncertainty,
    settings: dict[str, Any],
    started: float,
) -> Result:
    point, domain, data = state.point, posterior.domain, posterior.data
    experiments = [series.experiment for series in reduced]
    residual = posterior.residual(point, state.levels)
    filled = jax.device_get(_values(posterior.model.moduli, posterior.model.inputs(point.unknowns)))
    scale = np.exp(np.log(filled["E"][domain.solid]).mean()) if posterior.model.relative else 1.0
    values = {
        name: np.where(domain.solid, value / (1 if COORDINATES[name].unit else scale), np.nan)
        for name, value in filled.items()
    }

    # An error of the model need not average out: constants may have taken up as much as is left.
    allowance = unexplained(posterior, state, residual) ** 2 * np.eye(len(uncertainty.covariance))
    uncertainty = uncertainty._replace(covariance=uncertainty.covariance + allowance)
    deviations = np.sqrt(np.diag(uncertainty.covariance))
    constants: dict[str, Constant] = {}
    for name, modulus in posterior.model.moduli.fitted.items():
        for label, constant in enumerate(modulus.constants):
            value = values[name][(modulus.labels == label) & np.isnan(modulus.known)][0]
            std = modulus.slope(value) * deviations[len(constants)]
            constants[constant] = Constant(float(value), float(std))
    correlation = uncertainty.covariance / np.maximum(np.outer(deviations, deviations), 1e-300)
    np.fill_diagonal(correlation, 1.0)
    maps = {
        name: np.where(domain.solid, modulus.slope(values[name]) * uncertainty.fields[name], np.nan)
        for name, modulus in posterior.model.moduli.fields.items()
    }

    names = [e.name or f"experiment {n}" for n, e in enumerate(experiments, 1)]
    warnings = [
        *([] if state.converged else [f"The fit did not converge: {state.stop_reason}."]),
        *about_moduli(posterior, point, values, uncertainty),
        *about_data(posterior, state, residual, names, reduced),
    ]
    settings = settings | account(posterior, state, reduced)
    noise = noise_of(posterior, state.levels)
    per_value = noise[:, None] / np.sqrt(np.where(data.weights > 0, data.given_weights, 1))
    return Result(
        nodes=domain.nodes,
        **{name: value for name, value in values.items() if name not in ORTHOTROPIC},
        orthotropic={name: values[name] for name in ORTHOTROPIC if name in values},
        std=maps,
        constants=constants,
        correlation=correlation,
        experiments=tuple(
            _comparison(name, experiment, n, data, residual, noise[n])
            for n, (name, experiment) in enumerate(zip(names, experiments))
        ),
        history=np.array(state.history),
        warnings=tuple(warnings),
        settings=settings | {"cells": list(domain.solid.shape)},
        converged=state.converged,
        stop_reason=str(state.stop_reason),
        relative=posterior.model.relative,
        iterations=state.iterations,
        misfit=residual.rms(residual.errors),
        noise=residual.rms(per_value),
        seconds=time.perf_counter() - started,
    )


def _comparison(
    name: str,
    experiment: Experiment,
    n: int,
    data: Observations,
    residual: Residual,
    noise: np.ndarray,
) -> Comparison:
    count = len(experiment.points)
    fitted = data.displacement[n] + data.turn[n] + residual.errors[n]
    fitted[~data.inside[n]] = np.nan
    noise = np.where(data.measured[n], noise, np.nan)
    outliers = residual.outliers[n, :count]
    return Comparison(
        name, experiment.points, experiment.displacement, fitted[:count], outliers, noise
    )
