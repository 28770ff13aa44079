"""From the last state of a fit to its `Result`."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from inverse.assessment.account import account, discretisation, noise_of, unexplained
from inverse.assessment.diagnosis import about_data, about_loads, about_moduli
from inverse.assessment.sketching import sketch_of
from inverse.assessment.uncertainty import Uncertainty
from inverse.infer.laplace import Laplace
from inverse.infer.state import State
from inverse.physics.backends.compiling import quick_jit
from inverse.physics.laws import Values
from inverse.physics.parametrisation import Parametrisation
from inverse.physics.unknowns import Unknowns
from inverse.result import MODULI, ORTHOTROPIC, Comparison, Constant, Result
from inverse.stats.noise import Residual


class Review(NamedTuple):
    """What a fit has found out about its data."""

    experiments: list[Comparison]
    warnings: list[str]
    settings: dict[str, Any]
    # Neither error need average out, so the moduli may have taken up so large a share of each.
    model_error: float
    grid_error: float  # that of a constant; a field follows it from cell to cell
    noise: float


def review(state: State, uncertainty: Uncertainty, scale: float) -> Review:
    """Of static data, with stresses over `scale`."""
    problem, data = state.problem, state.problem.data
    residual = problem.noise.residual(state.point.prediction.displacement)
    names = names_of(state)
    weights = np.where(data.weights > 0, data.given_weights, 1)
    return Review(
        [_comparison(state, n, name, residual, uncertainty, scale) for n, name in enumerate(names)],
        [*about_loads(state), *about_data(state, residual, names)],
        account(state),
        unexplained(state, residual),
        discretisation(state),
        residual.rms(noise_of(problem.noise)[:, None] / np.sqrt(weights)),
    )


def names_of(state: State) -> list[str]:
    return [s.experiment.name or f"experiment {n}" for n, s in enumerate(state.problem.series, 1)]


def make_result(
    state: State,
    uncertainty: Uncertainty,
    settings: dict[str, Any],
    started: float,
    reviewer: Callable[[State, Uncertainty, float], Review] = review,
) -> Result:
    problem, point = state.problem, state.point
    domain, parametrisation = problem.domain, problem.forward.parametrisation
    law, (fields, moduli, scale) = parametrisation.law, _maps(state)
    found = reviewer(state, uncertainty, scale)
    scales = {n: scale if p.stiffness else 1.0 for n, p in parametrisation.law.parameters.items()}

    allowance = (found.model_error**2 + found.grid_error**2) * np.eye(len(uncertainty.covariance))
    shifts = _scale_errors(state)
    together = np.concatenate([[], *map(shifts.get, parametrisation.constants)])
    allowance += np.outer(together, together)
    uncertainty = uncertainty._replace(covariance=uncertainty.covariance + allowance)
    deviations = np.sqrt(np.diag(uncertainty.covariance))
    constants: dict[str, Constant] = {}
    for name, part in parametrisation.constants.items():
        for constant, value in zip(part.names, part.coordinate.value(point.unknowns[name])):
            std = part.coordinate.slope(value) * deviations[len(constants)]
            constants[constant] = Constant(float(value / scales[name]), float(std / scales[name]))
    correlation = uncertainty.covariance / np.maximum(np.outer(deviations, deviations), 1e-300)
    np.fill_diagonal(correlation, 1.0)
    maps, built_in = {}, problem.approximation.deviations is Laplace.deviations
    for name in (name for name in parametrisation.fields if name in fields):
        coordinate = parametrisation.fields[name].coordinate
        slope = coordinate.slope(fields[name] * scales[name]) / scales[name]
        std, shared = uncertainty.fields[name], np.hypot(shifts[name], built_in * found.model_error)
        std = np.hypot(std, shared * (std > 0))
        maps[name] = np.where(domain.solid, slope * std, np.nan)

    warnings = [
        *([] if state.converged else [f"The fit did not converge: {state.stop_reason}."]),
        *about_moduli(state, fields, moduli, uncertainty),
        *found.warnings,
    ]
    about = {"cells": list(domain.solid.shape)}
    about["dimensionless"] = [name for name in fields if not law.parameters[name].stiffness]
    return Result(
        nodes=domain.nodes,
        **{name: (moduli | fields)[name] for name in MODULI},
        orthotropic=fields if tuple(fields) == ORTHOTROPIC else {},
        fields=fields,
        std=maps,
        constants=constants,
        correlation=correlation,
        experiments=tuple(found.experiments),
        history=np.array(state.history),
        warnings=tuple(warnings),
        settings=problem.settings | settings | found.settings | about | _gradual(state),
        converged=state.converged,
        stop_reason=str(state.stop_reason),
        relative=problem.forward.relative is not None,
        iterations=state.iterations,
        misfit=problem.rms(point),
        noise=found.noise,
        seconds=time.perf_counter() - started,
    )


def _scale_errors(state: State) -> Unknowns:
    """In each parameter's coordinate. Every stiffness grows with force / thickness."""
    parametrisation, errors = state.problem.forward.parametrisation, {}
    for name, part in parametrisation.fitted.items():
        value = part.coordinate.value(state.point.unknowns[name])
        grows = (
            parametrisation.law.parameters[name].stiffness * value / part.coordinate.slope(value)
        )
        errors[name] = state.problem.settings.get("scale_std", 0.0) * grows
    return errors


def _gradual(state: State) -> dict[str, Any]:
    """The prior's hyperparameters."""
    prior, spacing = state.problem.prior, state.problem.domain.spacing
    parts = {
        n: {"spread": p.spread, "length": p.length * spacing}
        for n, p in prior.gradual.items()
        if n not in state.problem.forward.law.nuisance
    }
    return {"weight": prior.chosen or prior.weight, "gradual": parts} if parts else {}


@quick_jit
def _values(parametrisation: Parametrisation, unknowns: Unknowns) -> tuple[Values, Values]:
    fields = parametrisation.values(unknowns)
    return fields, parametrisation.law.moduli(fields)


def _maps(state: State) -> tuple[Values, Values, float]:
    """The law's parameters, its moduli at small strain, and the divisor of the stiffnesses."""
    forward, solid = state.problem.forward, state.problem.domain.solid
    inputs = {name: state.point.unknowns[name] for name in forward.parametrisation.fitted}
    fields, moduli = jax.device_get(_values(forward.parametrisation, inputs))
    scale = 1.0 if forward.relative is None else np.exp(np.log(moduli["E"][solid]).mean())
    scales = {
        name: scale if each.stiffness else 1.0 for name, each in forward.law.parameters.items()
    }
    shown = lambda values, divisor: np.where(solid, values / divisor, np.nan)
    return (
        {
            name: shown(fields[name], divisor)
            for name, divisor in scales.items()
            if name not in forward.law.nuisance
        },
        {name: shown(values, 1 if name == "nu" else scale) for name, values in moduli.items()},
        scale,
    )


def _comparison(
    state: State, n: int, name: str, residual: Residual, uncertainty: Uncertainty, scale: float
) -> Comparison:
    problem, data, fields = state.problem, state.problem.data, state.point.fields
    experiment, scatter = problem.series[n].experiment, uncertainty.scatter
    count, solid = len(experiment.points), problem.domain.solid[..., None]
    fitted = data.displacement[n] + data.turn[n] + residual.errors[n]
    return Comparison(
        name,
        experiment.points,
        experiment.displacement,
        np.where(data.inside[n, :, None], fitted, np.nan)[:count],
        residual.outliers[n, :count],
        np.where(data.measured[n], noise_of(problem.noise)[n], np.nan),
        sketch=sketch_of(experiment, n, problem.domain),
        strain=np.where(solid, fields.strain[n], np.nan),
        stress=np.where(solid, fields.stress[n] / np.float32(scale), np.nan),
        scatter=None if scatter is None else scatter[n, :, :count].astype(np.float32),
    )
