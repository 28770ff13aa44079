"""From the last state of a fit to its `Result`."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from inverse import tuning
from inverse.assessment.account import account, noise_of
from inverse.assessment.diagnosis import about_data, about_loads, about_moduli
from inverse.assessment.lesions import sliced_modulus, with_lesions
from inverse.assessment.scale import scale_error
from inverse.assessment.sketching import sketch_of
from inverse.assessment.uncertainty import Uncertainty, estimate_uncertainty
from inverse.infer.state import State
from inverse.physics.derivatives import compiled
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
    noise: float
    unreliable: np.ndarray | None = None  # per cell


def review(state: State, uncertainty: Uncertainty, scale: float) -> Review:
    """Of static data, with stresses over `scale`."""
    problem, data = state.problem, state.problem.noise.data
    residual = problem.noise.residual(state.point.prediction.displacement)
    names, scatter = names_of(state), uncertainty.scatter()
    settings = account(state) | ({"scale_std": share} if (share := scale_error(state)) else {})
    if sliced_modulus(state):
        settings["contrast_std"] = tuning.CONTRAST
    if (window := problem.forward.window) and window.variances.any():
        settings["window"] = (np.sqrt(12 * window.variances) * data.lattice.spacing).tolist()
    weights = np.where(data.weights > 0, data.given_weights, 1)
    return Review(
        [_comparison(state, n, name, residual, scatter, scale) for n, name in enumerate(names)],
        [*about_loads(state), *about_data(state, residual, names)],
        settings,
        residual.rms(noise_of(problem.noise)[:, None] / np.sqrt(weights)),
    )


def names_of(state: State) -> list[str]:
    return [s.experiment.name or f"experiment {n}" for n, s in enumerate(state.problem.series, 1)]


def make_result(
    state: State, settings: dict[str, Any], started: float, assess: Callable = estimate_uncertainty
) -> Result:
    state = with_lesions(state)
    uncertainty = assess(state)
    problem, point = state.problem, state.point
    domain, parametrisation = problem.domain, problem.forward.parametrisation
    law, (fields, moduli, scale) = parametrisation.law, maps_of(state, point.unknowns)
    found = problem.review(state, uncertainty, scale)
    scales = {n: scale if p.stiffness else 1.0 for n, p in parametrisation.law.parameters.items()}

    deviations = np.sqrt(np.diag(uncertainty.covariance))
    constants: dict[str, Constant] = {}
    for name, part in parametrisation.constants.items():
        for constant, value in zip(part.names, part.coordinate.value(point.unknowns[name])):
            std = part.coordinate.slope(value) * deviations[len(constants)]
            constants[constant] = Constant(float(value / scales[name]), float(std / scales[name]))
    scaled = np.outer(*2 * [np.maximum(deviations, 1e-150)])
    correlation = np.where(np.isinf(scaled), 0, uncertainty.covariance) / scaled
    np.fill_diagonal(correlation, 1.0)
    maps = {}
    for name in (name for name in parametrisation.fields if name in fields):
        coordinate = parametrisation.fields[name].coordinate
        slope = coordinate.slope(fields[name] * scales[name]) / scales[name]
        maps[name] = np.where(domain.solid, slope * uncertainty.fields[name], np.nan)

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
        misfit=problem.noise.rms(point),
        noise=found.noise,
        unreliable=found.unreliable,
        seconds=time.perf_counter() - started,
        sampler=uncertainty.draws and partial(_sampled, state, uncertainty.draws, scale),
    )


def _sampled(state: State, draws: Callable, scale: float, count: int, seed: int) -> Values:
    """Every map, (count, *cells)."""
    with jax.enable_x64(True):
        found = [maps_of(state, unknowns, scale) for unknowns in draws(count, seed)]
    maps = [moduli | fields for fields, moduli, _ in found]
    return {name: np.stack([each[name] for each in maps]) for name in maps[0]}


def _gradual(state: State) -> dict[str, Any]:
    """The prior's hyperparameters."""
    prior, spacing = state.problem.prior, state.problem.domain.spacing
    parts = {
        n: {"spread": p.spread, "length": p.length * spacing}
        for n, p in prior.gradual.items()
        if n not in state.problem.forward.law.nuisance
    }
    return {"weight": prior.chosen or prior.weight, "gradual": parts} if parts else {}


def _values(parametrisation: Parametrisation, unknowns: Unknowns) -> tuple[Values, Values]:
    fields = parametrisation.values(unknowns)
    return fields, parametrisation.law.moduli(fields)


def maps_of(state: State, unknowns: Unknowns, scale: float = 0.0) -> tuple[Values, Values, float]:
    """The law's parameters, its moduli at small strain, and the divisor of the stiffnesses."""
    forward, solid = state.problem.forward, state.problem.domain.solid
    inputs = {name: unknowns[name] for name in forward.parametrisation.fitted}
    fields, moduli = jax.device_get(compiled(_values, solid.size)(forward.parametrisation, inputs))
    scale = scale or (
        1.0 if forward.relative is None else np.exp(np.log(moduli["E"][solid]).mean())
    )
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
    state: State, n: int, name: str, residual: Residual, scatter: Any, scale: float
) -> Comparison:
    problem, data, fields = state.problem, state.problem.noise.data, state.point.fields
    experiment = problem.series[n].experiment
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
