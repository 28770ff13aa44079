"""From the last state of a fit to its `Result`."""

import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from inverse.assessment.diagnosis import about_data, about_moduli
from inverse.assessment.uncertainty import Uncertainty
from inverse.experiment import Experiment
from inverse.objective.data import Data, Weighing
from inverse.objective.problem import Problem
from inverse.result import Comparison, Constant, Result
from inverse.search.stages import State, last_objective

_values = jax.jit(lambda moduli, unknowns: moduli.values(unknowns))


def make_result(
    problem: Problem,
    experiments: Sequence[Experiment],
    state: State,
    uncertainty: Uncertainty,
    settings: dict[str, Any],
    started: float,
) -> Result:
    point, domain, data = state.point, problem.domain, problem.data
    objective, weighing = last_objective(problem, state)
    filled = jax.device_get(_values(problem.model.moduli, point.unknowns))
    scale = np.exp(np.log(filled["E"][domain.solid]).mean()) if problem.model.relative else 1.0
    values = {
        name: np.where(domain.solid, value / (1 if name == "nu" else scale), np.nan)
        for name, value in filled.items()
    }

    deviations = np.sqrt(np.diag(uncertainty.covariance))
    constants: dict[str, Constant] = {}
    for name, modulus in problem.moduli.fitted.items():
        for label, constant in enumerate(modulus.constants):
            value = values[name][(modulus.labels == label) & np.isnan(modulus.known)][0]
            std = modulus.slope(value) * deviations[len(constants)]
            constants[constant] = Constant(float(value), float(std))
    correlation = uncertainty.covariance / np.maximum(np.outer(deviations, deviations), 1e-300)
    np.fill_diagonal(correlation, 1.0)
    maps = {
        name: np.where(domain.solid, modulus.slope(values[name]) * uncertainty.fields[name], np.nan)
        for name, modulus in problem.moduli.fields.items()
    }

    names = [e.name or f"experiment {n}" for n, e in enumerate(experiments, 1)]
    warnings = [
        *([] if state.converged else [f"The fit did not converge: {state.stop_reason}."]),
        *about_moduli(problem, point, values, uncertainty),
        *about_data(problem, state, weighing, names, [len(e.points) for e in experiments]),
    ]
    if problem.moduli.fields:
        settings = settings | {
            "weight": float(objective.penalty.weight),
            "excess_noise": state.excess.tolist(),
        }
    noise = data.noise[:, None] / np.sqrt(np.where(data.weights > 0, data.weights, 1))
    return Result(
        nodes=domain.nodes,
        **values,
        std=maps,
        constants=constants,
        correlation=correlation,
        experiments=tuple(
            _comparison(name, experiment, n, data, weighing)
            for n, (name, experiment) in enumerate(zip(names, experiments))
        ),
        history=np.array(state.history),
        warnings=tuple(warnings),
        settings=settings | {"cells": list(domain.solid.shape)},
        converged=state.converged,
        stop_reason=str(state.stop_reason),
        relative=problem.model.relative,
        iterations=state.iterations,
        misfit=weighing.rms(weighing.errors),
        noise=weighing.rms(noise),
        seconds=time.perf_counter() - started,
    )


def _comparison(
    name: str, experiment: Experiment, n: int, data: Data, weighing: Weighing
) -> Comparison:
    count = len(experiment.points)
    fitted = data.displacement[n] + data.turn[n] + weighing.errors[n]
    fitted[~data.inside[n]] = np.nan
    noise = np.where(data.measured[n], data.noise[n], np.nan)
    outliers = weighing.outliers[n, :count]
    return Comparison(
        name, experiment.points, experiment.displacement, fitted[:count], outliers, noise
    )
