"""The hyperparameters that a fit found, in terms that a reader can check against the experiment."""

from typing import Any

import numpy as np

from inverse.infer.state import State
from inverse.stats.noise import Noise


def noise_of(noise: Noise) -> np.ndarray:
    """(experiments, d): as given; else as neighbours show it, or the residual if they share it."""
    data, shared = noise.data, np.array([errors.widths.any() for errors in noise.errors])
    found = np.maximum(noise.std(), data.noise)
    return np.where((shared & ~data.noise_given)[:, None], found, data.noise)


def account(state: State) -> dict[str, Any]:
    """The entries of `Result.settings` that the data decided. Lists have one per experiment."""
    problem, noise = state.problem, state.problem.noise
    excess = np.array([errors.noise for errors in noise.errors]) / noise.std()
    found: dict[str, Any] = {
        "excess_noise": excess.max(axis=1).tolist(),
        "model_error": noise.model_errors(),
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
