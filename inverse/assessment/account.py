"""The levels that a fit found, in terms that a reader can check against the experiment."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from inverse.data.series import Reduced
from inverse.objective.levels import Errors, Gradual, Levels
from inverse.objective.observations import Residual
from inverse.objective.posterior import Posterior
from inverse.objective.waves import wavenumbers
from inverse.search.state import State


def noise_of(posterior: Posterior, levels: Levels) -> np.ndarray:
    """(experiments, d): as given; else as neighbours show it, or the residual if they share it."""
    data = posterior.data
    shared = np.array([Errors.unpacked(x).widths.any() for x in levels.errors])
    found = np.maximum(posterior.noise(levels), data.noise)
    return np.where((shared & ~data.noise_given)[:, None], found, data.noise)


def unexplained(posterior: Posterior, state: State, residual: Residual) -> float:
    """The largest share of an experiment's deformation that the model is known to miss."""
    data, levels, shares = posterior.data, state.levels, [0.0]
    deformation = data.residual(
        0 * data.displacement, levels._replace(anchored=np.array(False))
    ).errors
    for n, (packed, noise) in enumerate(zip(levels.errors, posterior.noise(levels))):
        if _strain_error(posterior, state, n, Errors.unpacked(packed)):
            weights, kept = data.weights[n] * residual.kept[n], residual.kept[n]
            excess = np.sum(weights * residual.errors[n] ** 2) - np.sum(kept * noise**2)
            shares.append(np.sqrt(max(excess, 0) / np.sum(weights * deformation[n] ** 2)))
    return max(shares)


def account(posterior: Posterior, state: State, reduced: Sequence[Reduced]) -> dict[str, Any]:
    """The entries of `Result.settings` that the data decided. Lists have one per experiment."""
    levels, fields = state.levels, posterior.model.moduli.fields
    errors = [Errors.unpacked(x) for x in levels.errors]
    excess = np.array([e.noise for e in errors]) / posterior.noise(levels)
    found: dict[str, Any] = {
        "excess_noise": excess.max(axis=1).tolist(),
        "model_error": [_strain_error(posterior, state, n, e) for n, e in enumerate(errors)],
    }
    if any(series.stages > 1 for series in reduced):
        found["stages"] = [series.stages for series in reduced]
    if "stages" in found and not posterior.model.moduli.finite:  # else it holds the curvature too
        found["settling"] = [series.settling for series in reduced]
    if fields:
        found["weight"] = posterior.weight or float(levels.weight)
        found["gradual"] = {
            name: {"spread": part.spread, "length": part.length * posterior.domain.spacing}
            for name, part in zip(fields, (Gradual(*row.tolist()) for row in levels.gradual))
        }
    return found


def _strain_error(posterior: Posterior, state: State, n: int, errors: Errors) -> float:
    """The model's error of strain at wavelengths over six points, as a share of the strain."""
    data = posterior.data
    k = wavenumbers(data.lattice.shape)
    spectrum = errors._replace(noise=0 * errors.noise).spectrum(k, posterior.aspect)[0]
    squared_k = sum((along / step) ** 2 for along, step in zip(k, data.lattice.spacing))
    long = sum(along**2 for along in k) < 1
    per_site = data.weights[n].sum() / data.measured[n].sum() / spectrum.size
    variance = np.mean(long * squared_k * spectrum) / per_site
    return round(float(np.sqrt(variance) / posterior.mean_strain(state.point)[n]), 6)
