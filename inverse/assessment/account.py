"""The hyperparameters that a fit found, in terms that a reader can check against the experiment."""

from dataclasses import replace
from typing import Any

import numpy as np

from inverse.infer.state import State
from inverse.stats.modes import wavenumbers
from inverse.stats.noise import Noise, Residual


def noise_of(noise: Noise) -> np.ndarray:
    """(experiments, d): as given; else as neighbours show it, or the residual if they share it."""
    data, shared = noise.data, np.array([errors.widths.any() for errors in noise.errors])
    found = np.maximum(noise.std(), data.noise)
    return np.where((shared & ~data.noise_given)[:, None], found, data.noise)


def unexplained(state: State, residual: Residual) -> float:
    """The largest share of an experiment's deformation that the model is known to miss."""
    noise, data, shares = state.problem.noise, state.problem.data, [0.0]
    deformation = replace(noise, anchored=False).residual(0 * data.displacement).errors
    for n, std in enumerate(noise.std()):
        if _strain_error(state, n):
            weights, kept = data.weights[n] * residual.kept[n], residual.kept[n]
            excess = np.sum(weights * residual.errors[n] ** 2) - np.sum(kept * std**2)
            shares.append(np.sqrt(max(excess, 0) / np.sum(weights * deformation[n] ** 2)))
    return max(shares)


def discretisation(state: State) -> float:
    """The share of the energy that is lost since the strain is level in each cell."""
    domain, shares = state.problem.domain, []
    for strain in np.where(domain.solid, state.point.fields.size, np.nan):
        steps = sum(np.nansum(np.diff(strain, axis=a) ** 2) for a in range(strain.ndim))
        shares.append(steps / (12 * np.nansum(strain**2) + 1e-300))
    return max(shares)


def account(state: State) -> dict[str, Any]:
    """The entries of `Result.settings` that the data decided. Lists have one per experiment."""
    problem, noise = state.problem, state.problem.noise
    excess = np.array([errors.noise for errors in noise.errors]) / noise.std()
    found: dict[str, Any] = {
        "excess_noise": excess.max(axis=1).tolist(),
        "model_error": [_strain_error(state, n) for n in range(len(excess))],
    }
    if any(series.stages > 1 for series in problem.series):
        found["stages"] = [series.stages for series in problem.series]
    if "stages" in found and not problem.forward.law.finite:  # else it holds the curvature too
        found["settling"] = [series.settling for series in problem.series]
    if "stages" in found:
        found["load_curves"] = [_load_curves(state, n) for n in range(len(problem.series))]
    return found


def _load_curves(state: State, n: int) -> dict[str, Any]:
    """Per force of a series, its readings and the body's mean strain along it at each stage."""
    domain, series = state.problem.domain, state.problem.series[n]
    volumes = np.prod(domain.widths, axis=0)[domain.solid]
    mean = np.average(state.point.fields.strain[n][domain.solid], 0, volumes)
    return {
        name: {
            "force": force.tolist(),
            "strain": (series.loads * mean["xyz".index(name[1])]).tolist(),
        }
        for name, force in series.forces.items()
    }


def _strain_error(state: State, n: int) -> float:
    """The model's error of strain at wavelengths over six points, as a share of the strain."""
    data, errors = state.problem.data, state.problem.noise.errors[n]
    k = wavenumbers(data.lattice.shape)
    spectrum = errors._replace(noise=0 * errors.noise).spectrum(k, data.lattice.aspect)[0]
    squared_k = sum((along / step) ** 2 for along, step in zip(k, data.lattice.spacing))
    long = sum(along**2 for along in k) < 1
    per_site = data.weights[n].sum() / data.measured[n].sum() / spectrum.size
    variance = np.mean(long * squared_k * spectrum) / per_site
    return round(float(np.sqrt(variance) / state.problem.mean_strain(state.point)[n]), 6)
