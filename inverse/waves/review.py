"""Measured against fitted waves, the means of regions, and what they should not be trusted for."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from inverse import tuning
from inverse.assessment.outcome import Review, maps_of, names_of
from inverse.assessment.uncertainty import Uncertainty
from inverse.data.lattice import Lattice
from inverse.errors import FitError
from inverse.infer.state import State
from inverse.physics.laws import Values
from inverse.physics.unknowns import added
from inverse.result import Comparison
from inverse.waves.sampling import at_points


def review(
    lattice: Lattice, metres: float, state: State, uncertainty: Uncertainty, scale: float
) -> Review:
    """`metres` is the unit of length, in that of the density."""
    level = max(uncertainty.means.get(name, 0) for name in ("mu", "E"))
    if state.converged and level > tuning.UNDETERMINED:  # noise then passes for softness
        raise FitError(
            "The waves do not determine even the mean stiffness, since inertia hardly shows above "
            "the noise. Use a higher frequency or a larger part of the body."
        )
    problem, point, names = state.problem, state.point, names_of(state)
    noise, maps = problem.noise, _maps(state, point.unknowns)
    ratios = np.divide(problem.settings["frequencies"], problem.settings["reference_frequency"])
    speeds = [_readouts(maps, metres, ratio)["speed"] for ratio in ratios]
    lengths = [speed / f for speed, f in zip(speeds, problem.settings["frequencies"])]
    shown = zip(noise.records, point.fields, noise.scatter)
    clear = [_on_cells(r.amplitude(x) > 2 * level, maps["mu"].shape) for r, x, level in shown]
    unreached = problem.domain.solid & ~ndimage.binary_dilation(np.any(clear, axis=0), iterations=3)
    settings = {
        "wavelengths": [float(np.nanmedian(length)) for length in lengths],
        "region_means": _region_means(state, uncertainty, metres),
    }
    warnings = [*_about_waves(state, names, lengths, lattice), *_about_scan(state, unreached)]
    experiments = [_comparison(state, lattice, n, name) for n, name in enumerate(names)]
    typical = np.sqrt(np.mean(([record.size for record in noise.records] * noise.scatter) ** 2))
    return Review(experiments, warnings, settings, float(typical), unreached)


def _on_cells(values: np.ndarray, cells: tuple[int, ...]) -> np.ndarray:
    return np.pad(values, [((n - m) // 2, (n - m + 1) // 2) for n, m in zip(cells, values.shape)])


def _maps(state: State, unknowns: Any) -> Values:
    fields, moduli, _ = maps_of(state, unknowns)
    return moduli | fields


def _readouts(maps: Values, metres: float, frequency: float = 1.0) -> Values:
    """What a clinic reports, per cell, at a multiple of the reference frequency."""
    storage = maps["mu"] * frequency ** maps["power"]
    loss = maps["mu"] * maps["loss_factor"] * frequency ** maps["loss_power"]
    size = np.hypot(storage, loss)
    speed = size * np.sqrt(2 / (size + storage) / maps["density"]) / metres
    return {"G'": storage, "G''": loss, "|G*|": size, "speed": speed}


def _region_means(state: State, uncertainty: Uncertainty, metres: float) -> dict[str, Any]:
    """The errors of a field's cells are taken to go together, which errs on the safe side."""
    domain, unknowns = state.problem.domain, state.point.unknowns
    errors, deviations = dict(uncertainty.fields), iter(np.sqrt(np.diag(uncertainty.covariance)))
    for name, part in state.problem.forward.parametrisation.constants.items():
        errors[name] = np.fromiter(deviations, float, len(part.names))
    moves = [{}, *({name: error} for name, error in errors.items())]
    found, *moved = (_readouts(_maps(state, added(unknowns, move)), metres) for move in moves)

    def mean(name: str, cells: np.ndarray) -> list[float]:
        value, *others = (float(each[name][cells].mean()) for each in (found, *moved))
        return [value, float(np.linalg.norm(np.subtract(others, value)))]

    regions = {n: x & domain.solid for n, x in (domain.regions or {"body": domain.solid}).items()}
    return {n: {name: mean(name, x) for name in found} for n, x in regions.items() if x.any()}


def _comparison(state: State, lattice: Lattice, n: int, name: str) -> Comparison:
    noise, experiment = state.problem.noise, state.problem.series[n].experiment
    points, measured = experiment.points, experiment.displacement
    fitted, levels = np.full(measured.shape, np.nan + 0j), np.full(measured.shape[1], np.nan)
    seen = np.isfinite(measured) & (experiment.weights > 0) & (measured != 0)
    sign = -1 if state.problem.forward.conjugated else 1
    for record, found, scatter in zip(noise.records, state.point.fields, noise.scatter):
        if record.experiment != n:
            continue
        errors, survey = record.wave.scheme.to_nodes(found.errors), record.survey
        outliers = (seen & (record.factors < tuning.GAP)).any(axis=1)
        errors[errors == 0] = np.nan  # no equation reads these
        values = record.size * (survey.values - errors[:, 0] - sign * 1j * errors[:, 1])
        for c, component, weights in zip(record.components, values, survey.weights):
            if weights.any():
                fitted[:, c], levels[c] = (
                    at_points(lattice, points, component),
                    record.size * scatter,
                )
    return Comparison(name, points, measured, fitted, outliers, levels)


def _about_waves(
    state: State, names: Sequence[str], lengths: Sequence[np.ndarray], lattice: Lattice
) -> Iterator[str]:
    for name, length in zip(names, lengths):
        if (points := np.nanquantile(length, 0.1) / lattice.spacing.max()) < 6:
            yield (
                f"A wavelength of {name} spans as few as {points:.1f} points, which widens the "
                "error bars. Use a lower frequency or finer points."
            )
        if state.problem.domain.size.max() < np.nanmedian(length) / 2:
            yield (
                f"The body spans under half a wavelength of {name}, so inertia hardly shows. "
                "Check that it is a wave, or use a higher frequency."
            )


def _about_scan(state: State, unreached: np.ndarray) -> Iterator[str]:
    problem, records = state.problem, state.problem.noise.records
    if problem.forward.conjugated:
        yield (
            "The waves grow as they travel unless time runs as exp(−iωt), so the data were taken "
            "to be in that convention. The loss is positive."
        )
    if any(s.experiment.boundary or s.experiment.contacts for s in problem.series):
        yield "Sides and contacts were not used: a fit of waves assumes nothing of the rim."
    if (share := problem.noise.missed(state.point)) > tuning.SLANT:
        yield (
            f"The wave equation misses {share:.0%} of the inertia, which the error bars allow for. "
            "The data were smoothed, the body is not as described, or waves cross the slice."
        )
    if unreached.ndim == 3 and any(len(record.components) == 1 for record in records):
        yield "Without all three components in six slices, edges of the map are only approximate."
    lacking = any(not weights.any() for record in records for weights in record.survey.weights)
    if lacking and np.min(problem.forward.parametrisation.given.get("nu", 0.5)) < 0.45:
        yield "With ux or uy missing, the solid was taken to be incompressible. Measure both."
    if (share := unreached[problem.domain.solid].mean()) > 0.05:
        yield (
            f"No wave rises above the noise in {share:.0%} of the body, so the map there is a "
            "guess from its surroundings. Use a lower frequency, or shake from another side."
        )
