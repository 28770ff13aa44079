"""Measured against fitted waves, and what they should not be trusted for."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from inverse.assessment.outcome import Review, names_of
from inverse.assessment.uncertainty import Uncertainty
from inverse.infer.state import State
from inverse.readers.names import METRES
from inverse.result import Comparison
from inverse.waves.wave import Reconstruction

_IGNORED = 0.01  # a weight, as a share of the usual one
_FEWEST_POINTS = 6.0  # per wavelength
_FEWEST_WAVES = 0.5  # across the body
_FAINT = 2.0  # an amplitude, over the deviation of the noise's real part
_INCOMPRESSIBLE = 0.45  # Poisson's ratio
_UNREACHED = 0.05  # share of the body
_SMOOTH_ERRORS = 3.0  # times the scatter
_SPEEDS = (0.1, 300.0)  # m/s: from the softest gel to hard rubber
_DENSITIES = (100, 30_000)  # of solids, in kg/m³
_DISPERSION = 0.15  # of the grid's dispersion, what its correction leaves


def review_waves(state: State, uncertainty: Uncertainty, scale: float) -> Review:
    problem: Any = state.problem
    found, names = state.point.backend.found, names_of(state)  # type: ignore[attr-defined]
    noise = [level * each.wave.size for level, each in zip(problem.noise.scatter, found)]
    experiments = [_comparison(state, n, name, found, noise) for n, name in enumerate(names)]
    squared_k = max(1 / each.usual_modulus(0.5) for each in found)
    settings: dict[str, Any] = {
        "frequencies": [series.experiment.frequency for series in problem.series],
        "reference_frequency": problem.forward.reference,
        "wavelengths": [_wavelength(state, _of(found, n)[0], 0.5) for n in range(len(names))],
    }
    if problem.settings.get("length_unit") in (None, "m") and _density(state)[1]:
        settings["modulus_unit"] = "Pa"
    warnings = [*_about_units(state, found[0]), *_about_waves(state, found, names)]
    typical = float(np.sqrt(np.mean(np.square(noise))))
    return Review(experiments, warnings, settings, _DISPERSION * squared_k / 12, 0.0, typical)


def _of(found: Sequence[Reconstruction], n: int) -> list[Reconstruction]:
    return [each for each in found if each.wave.experiment == n]


def _wavelength(state: State, found: Reconstruction, share: float) -> float:
    """That which this share of the body stays below."""
    return float(2 * np.pi * np.sqrt(found.usual_modulus(share)) * state.problem.domain.spacing)


def _comparison(
    state: State, n: int, name: str, found: Sequence[Reconstruction], noise: Sequence[float]
) -> Comparison:
    problem: Any = state.problem
    experiment, sampling = problem.series[n].experiment, problem.forward.sampling
    points, measured = experiment.points, experiment.displacement
    fitted, levels = np.full(measured.shape, np.nan + 0j), np.full(measured.shape[1], np.nan)
    outliers, seen = np.zeros(len(points), bool), np.isfinite(measured).any(axis=0)
    for each, level in ((x, y) for x, y in zip(found, noise) if x.wave.experiment == n):
        wave = each.wave
        values = np.where(wave.read, wave.size * each.fitted, np.nan).reshape(wave.values.shape)
        for c, component, weights in zip(wave.components, values, wave.weights):
            fitted[:, c], levels[c] = sampling.at(points, component), level if seen[c] else np.nan
            given = np.isfinite(measured[:, c] + fitted[:, c]) & (experiment.weights[:, c] > 0)
            outliers |= given & (sampling.nearest(points, weights) < _IGNORED)
    fitted = fitted.conj() if problem.settings["conjugated"] else fitted
    return Comparison(name, points, measured, fitted, outliers, levels)


def _density(state: State) -> tuple[float, bool]:
    """And whether it seems to be in kg/m³."""
    density = float(np.median(state.problem.forward.parametrisation.given["density"]))
    return density, _DENSITIES[0] <= density <= _DENSITIES[1]


def _about_units(state: State, found: Reconstruction) -> Iterator[str]:
    problem, speed = state.problem, found.wave.frequency * _wavelength(state, found, 0.5)
    unit, (density, in_si) = problem.settings.get("length_unit"), _density(state)
    metres = METRES.get(unit or "m" * bool(in_si))
    if unit in METRES and unit != "m" and in_si:
        yield (
            f"The lengths are in {unit}, but a density of {density:g} looks like kg/m³, so the "
            'moduli are not in Pa. Read the data with unit = "m".'
        )
    elif metres and not _SPEEDS[0] < speed * metres < _SPEEDS[1]:
        yield (
            f"These units give a shear wave speed of {speed * metres:.3g} m/s; in tissue it is 1 "
            "to 10. Check the frequency and the unit of length: metres, kg/m³ and Hz give Pa."
        )


def _about_waves(
    state: State, found: Sequence[Reconstruction], names: Sequence[str]
) -> Iterator[str]:
    problem: Any = state.problem
    domain, noise = problem.domain, problem.noise
    if problem.settings["conjugated"]:
        yield (
            "The waves grow as they travel unless time runs as exp(−iωt), so the data were taken "
            "to be in that convention. The loss is positive."
        )
    if any(s.experiment.boundary or s.experiment.contacts for s in problem.series):
        yield "Sides and contacts were not used: a fit of waves assumes nothing of the rim."
    for n, name in enumerate(names):
        first, step = _of(found, n)[0], problem.forward.sampling.lattice.spacing.max()
        if (points := _wavelength(state, first, 0.1) / step) < _FEWEST_POINTS:
            yield (
                f"A wavelength of {name} spans as few as {points:.1f} points, and below "
                f"{_FEWEST_POINTS:g} the moduli are biased. Use a lower frequency or finer points."
            )
        if domain.size.max() < _FEWEST_WAVES * _wavelength(state, first, 0.5):
            yield (
                f"The body spans under half a wavelength of {name}, so inertia hardly shows. "
                "Check that it is a wave, or use a higher frequency."
            )
    ratios = noise.level / (scatter := np.maximum(noise.scatter, noise.least))
    if rough := {names[x.wave.experiment]: r for x, r in zip(found, ratios) if r > _SMOOTH_ERRORS}:
        yield (
            f"The wave equation misses {', '.join(rough)} by up to {max(rough.values()):.0f} times "
            "the scatter between neighbours, which the error bars allow for. The data were "
            "smoothed, or waves cross the slice at a slant, which makes the moduli too high."
        )
    if len(domain.nodes) == 3 and any(len(each.wave.components) == 1 for each in found):
        yield "Without all three components, edges of the map are only approximate."
    lacking = any(not x.any() for each in found for x in each.wave.weights)
    if lacking and np.min(problem.forward.parametrisation.given.get("nu", 0.5)) < _INCOMPRESSIBLE:
        yield "With ux or uy missing, the solid was taken to be incompressible. Measure both."
    shown = np.fmax.reduce([each.amplitude() / x for each, x in zip(found, scatter)])
    if (share := np.mean(shown[np.isfinite(shown)] < _FAINT)) > _UNREACHED:
        yield (
            f"No wave rises above the noise in {share:.0%} of the body, so the map there is a "
            "guess from its surroundings. Use a lower frequency, or shake from another side."
        )
