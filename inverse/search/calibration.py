"""Finding the levels of noise and of the model's error from the residual.

A fit absorbs part of the errors, so its residual understates them. The same fit to a draw of the
errors that the levels predict shows by how much, wave by wave. The new levels are those under
which the true residual is then most likely (MacKay's evidence procedure).
"""

from itertools import product

import numpy as np

from inverse.model.arrays import Unknowns, zeros_like
from inverse.model.prediction import Prediction
from inverse.objective.levels import Errors, Levels
from inverse.objective.observations import GRID_ERROR
from inverse.objective.posterior import Posterior
from inverse.objective.spectra import EVIDENCE, most_likely
from inverse.objective.waves import Bands, beam_modes
from inverse.search.gradual import estimate_gradual, least_gradual
from inverse.search.newton import conjugate_gradients
from inverse.search.points import Local, unbound
from inverse.solvers.point import Point

# A grid cannot follow an edge within a cell: the error of the displacement there, in units of
# strain × spacing. Constants have no edges to overfit, so they only need a floor above zero.
_GRID_ERROR = {"fields": GRID_ERROR, "constants": 1e-4}
_EDGE_WEIGHT = 2.3  # where a feature is just visible at the size of one cell
# The ranges of the spectra's shapes. A steeper one would blame the longest waves, which the fit
# absorbs and so cannot check, for far more than the others show.
_WIDEST, _SLOPES, _KNEES = 5.0, (2.0, 3.0), (1e-3, 0.5)
_LONG_WAVE, _RISE = 0.15, 4.0
_EFFORT = (12, 20, 0.1)


def first_levels(posterior: Posterior, point: Point, cutoff: float, trust: np.ndarray) -> Levels:
    """White noise, and a model's error that outweighs it below the wavenumber `cutoff`."""
    data, floor = posterior.data, _floor(posterior, point)
    noise = np.maximum(data.noise, 1e-3 * np.sqrt(floor))
    least = np.sqrt(np.where(data.measured, noise**2 + floor, np.inf).min(axis=1))
    errors = [Errors(n, 0 * n, 1.0, cutoff * size, 2.0, _KNEES[0]) for n, size in zip(noise, least)]
    fields = np.tile(least_gradual(posterior), (len(posterior.model.moduli.fields), 1))
    packed = np.array([e.packed() for e in errors])
    levels = Levels(packed, floor, trust, fields, np.array(1.0), np.array(False), np.array(False))
    return _completed(posterior, point, levels)


def calibrate(posterior: Posterior, levels: Levels, local: Local, point: Point) -> Levels:
    """Better levels, from the point that a step on `local` has reached."""
    probe, bands = local.probes[0], Bands(posterior.data.lattice.shape)
    residuals = [
        local.cost.residual(point),
        _refitted(posterior, local, probe.noise, probe.from_prior),
    ]
    if posterior.model.moduli.fields:
        # The prior shrinks edges, and what that leaves would pass for the model's error. It is what
        # a second fit, to the residual, takes away.
        zeros = zeros_like(local.gradient)
        residuals = [_refitted(posterior, local, residual, zeros) for residual in residuals]
    power, freedom = (_band_sums(posterior, levels, bands, r.displacement) for r in residuals)
    power *= posterior.spectrum(levels, bands.wavenumbers)
    errors = [_errors(posterior, levels, n, bands, power[n], freedom[n]) for n in range(len(power))]
    before, levels = (
        levels,
        levels._replace(errors=np.array(errors), floor=_floor(posterior, point)),
    )
    # A step that trusted long waves too much has put the model's error into the fields.
    k = [np.full(1, _LONG_WAVE)] * len(bands.wavenumbers)
    rise = (posterior.spectrum(levels, k) / posterior.spectrum(before, k))[posterior.data.measured]
    if posterior.model.moduli.fields and rise.max() < _RISE:
        reached, fields = point.differentiable(posterior.model), posterior.model.moduli.fields
        parts = [estimate_gradual(posterior, name, local, reached) for name in fields]
        levels = levels._replace(gradual=np.array(parts))
    return _completed(posterior, point, levels)


def _refitted(
    posterior: Posterior, local: Local, residual: Prediction, pull: Unknowns
) -> Prediction:
    """What a linear fit leaves of a whitened residual, beside this pull from the prior."""
    gradient = local.cost.pull(local.point, residual, pull)
    step, _ = conjugate_gradients(local, gradient, unbound(posterior.model, local), *_EFFORT)
    return Prediction(*map(np.add, residual, local.cost.push(local.point, step)))


def _floor(posterior: Posterior, point: Point) -> np.ndarray:
    data, domain = posterior.data, posterior.domain
    error = _GRID_ERROR[posterior.model.moduli.kind] * domain.spacing * posterior.mean_strain(point)
    # Points in one cell share the grid's error, so it does not average out among them.
    crowding = np.maximum(data.inside.sum(axis=1) / domain.solid.sum(), 1)
    return np.where(data.measured, data.mean_weights, 1) * (crowding * error**2)[:, None]


def _completed(posterior: Posterior, point: Point, levels: Levels) -> Levels:
    """With the trust in each value, and the weight of edges, that go with the other levels."""
    data, domain, ndim = posterior.data, posterior.domain, len(posterior.domain.nodes)
    errors = posterior.residual(point, levels).errors
    trust = data.trust(errors, posterior.noise(levels), np.sqrt(levels.floor))
    # In a plane, a feature of unit contrast shows above the errors once it is information^(−1/4)
    # cells across, and the weight makes its outline cost what it gains. A volume takes the same:
    # its own power of 2/5 would keep even a plain ball from forming an edge.
    short = np.sqrt(posterior.spectrum(levels, [np.ones(1)] * ndim)[..., 0])
    signal = domain.spacing * posterior.mean_strain(point)[:, None] / short
    information = np.sum(signal**2 * (data.weights * trust**2).sum(axis=1)) / domain.solid.sum()
    weight = _EDGE_WEIGHT * information**0.25
    return levels._replace(trust=trust, weight=np.array(weight))


def _band_sums(
    posterior: Posterior, levels: Levels, bands: Bands, whitened: np.ndarray
) -> np.ndarray:
    """The sum of squares in each band, (experiments, d, bands)."""
    data, lattice = posterior.data, posterior.data.lattice
    waves, weights = beam_modes(lattice.shape), data.weights * levels.trust**2
    sums = np.zeros((*data.measured.shape, len(bands.counts)))
    for n, c in zip(*np.nonzero(data.measured)):
        sites, weight, size = (
            lattice.sites(data.points[n]),
            weights[n, :, c],
            np.prod(lattice.shape),
        )
        total = np.bincount(sites, np.sqrt(weight) * whitened[n, :, c], size)
        means = total / np.sqrt(np.bincount(sites, weight, size) + 1e-300)
        sums[n, c] = bands.counts * bands.mean(waves.to_waves(means.reshape(lattice.shape)) ** 2)
    return sums


def _errors(
    posterior: Posterior,
    levels: Levels,
    n: int,
    bands: Bands,
    power: np.ndarray,
    freedom: np.ndarray,
) -> np.ndarray:
    """The simplest errors that explain an experiment's residual, packed."""
    data, floor, aspect = posterior.data, levels.floor[n], posterior.aspect
    least = np.maximum(data.noise[n] * data.noise_given[n], 1e-3 * np.sqrt(floor))
    ratio = power / np.maximum(freedom, 1e-9)
    short, most = np.sqrt(ratio[:, bands.counts.argmax()]) + least, np.sqrt(ratio.max()) + least
    unit = short[data.measured[n]].min()
    spectrum = lambda x: Errors.unpacked(x).spectrum(bands.wavenumbers, aspect) + floor[:, None]
    steepest = _SLOPES[posterior.has_spare]  # else the fields leave too little to show a slope
    found = []
    for shared, erring in product((False, True), repeat=2):
        wide, none = np.full(len(floor), _WIDEST * shared), 1e-12 * unit
        low = Errors(least, 0 * wide, 1e-3 if shared else 1, none, _SLOPES[0], _KNEES[0])
        high = Errors(most, wide, 1, most.max() if erring else none, steepest, _KNEES[1])
        fresh = Errors(short * (1 + 2 * shared), wide / 4, 0.1, 0.3 * unit, 3.0, 0.2)
        bounds = np.stack([low.packed(), high.packed()], axis=1)
        # From too low a start, the search leaps to white noise, where no width has a slope.
        guess = spectrum(np.clip(fresh.packed(), *bounds.T))
        sizes = np.sqrt(np.sum(power / guess, axis=1) / (freedom.sum(axis=1) + 1e-9) + 1e-12)
        matched = fresh._replace(noise=sizes * fresh.noise)
        starts = [fresh.packed(), levels.errors[n], *[matched.packed()] * shared]
        packed, likelihood = most_likely(spectrum, power, freedom, starts, bounds)
        found.append((likelihood - EVIDENCE * (shared + erring), packed))
    return max(found, key=lambda pair: pair[0])[1]
