"""The hyperparameters that a fit found, in terms that a reader can check against the experiment."""

import math
from typing import Any

import numpy as np
import scipy

from inverse.assessment.scale import missed_forces
from inverse.infer.state import State
from inverse.stats.noise import Noise


def noise_of(noise: Noise) -> np.ndarray:
    """(experiments, d): as given; else as neighbours show it, or the residual if they share it."""
    data, shared = noise.data, np.array([errors.widths.any() for errors in noise.errors])
    found = np.maximum(noise.credible_std(), data.noise)
    return np.where((shared & ~data.noise_given)[:, None], found, data.noise)


def account(state: State) -> dict[str, Any]:
    """The entries of `Result.settings` that the data decided. Lists have one per experiment."""
    problem, noise = state.problem, state.problem.noise
    excess = np.array([errors.noise for errors in noise.errors]) / noise.std()
    found: dict[str, Any] = {
        "excess_noise": excess.max(axis=1).tolist(),
        "model_error": noise.model_errors(),
        "unexplained": math.hypot(noise.unexplained(state.point), *missed_forces(state)),
    }
    if any(series.stages > 1 for series in problem.series):
        found["stages"] = [series.stages for series in problem.series]
        found["stages_used"] = [(series.used + 1).tolist() for series in problem.series]
        found["load_curves"] = [_load_curves(state, n) for n in range(len(problem.series))]
        if problem.forward.law.linear:  # else it holds the curvature too
            found["settling"] = [series.settling for series in problem.series]
    return found


def states_of(state: State, n: int) -> list[int]:
    """The indices of a series' states among the model's experiments, by rising load."""
    preloads = dict(state.problem.forward.loading.preloads)
    others = sorted(k for k, first in preloads.items() if first == preloads.get(n) and k != n)
    return [preloads[n], *others, n] if n in preloads else [n]


def _load_curves(state: State, n: int) -> dict[str, Any]:
    """Per force of a series, each stage's reading, deformation, and force by a nonlinear law."""
    series, forward, curves = state.problem.series[n], state.problem.forward, {}
    keys = [(each.experiment, each.name) for each in forward.loading.readings]
    predicted = dict(zip(keys, forward.forces(state.point.prediction) * forward.thickness))
    for name, force in series.forces.items():
        curves[name] = {"force": force.tolist(), "deformation": series.deformation.tolist()}
        if series.lower and (n, name) in predicted:
            first, *rises = (predicted[k, name] for k in states_of(state, n))
            levels, order = np.unique(np.r_[0, series.levels], return_index=True)
            forces = np.r_[0, first, first + np.array(rises)][order]
            fitted = scipy.interpolate.PchipInterpolator(levels, forces)(series.deformation)
            fitted[series.deformation > np.nanmax(series.deformation[series.used])] = np.nan
            curves[name]["fitted"] = fitted.tolist()
    return curves
