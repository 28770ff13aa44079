"""The size and the smoothness of a field's gradual part."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.ndimage import gaussian_filter

from inverse import tuning
from inverse.physics.derivatives import compiled
from inverse.physics.unknowns import Unknowns
from inverse.stats.edges import Edges, gradual, steps_of
from inverse.stats.modes import Bands, beam_modes
from inverse.stats.spectra import log_likelihood, most_likely, smooth_shape

_LEAST_VARIANCE = 1e-8  # of a mode; it bounds the cost's condition number


class Gradual(NamedTuple):
    spread: float  # its standard deviation
    length: float  # in cells
    order: float  # of its smoothness
    tilt: float = 0.0  # the standard deviation of a plane on top

    def spectrum(self, squared_k: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
        """Of all modes, or of bands with so many modes in each."""
        shape = smooth_shape(squared_k, self.length, self.order)
        tilts, axis = squared_k < 1.00001 * squared_k.min(), None if counts is None else -1
        unit = lambda x: x / np.average(x, axis, counts, keepdims=True)
        return self.spread**2 * unit(shape) + self.tilt**2 * unit(tilts) + _LEAST_VARIANCE


class Evidence(NamedTuple):
    """What the data say of the unknowns near a minimum of the cost."""

    unknowns: Unknowns
    gradient: Unknowns  # of the misfit
    probes: list[Unknowns]  # whose covariance is the misfit's curvature
    doubt: float  # the factor by which the errors' variance may be larger


def least_gradual(cells: tuple[int, ...], spare: bool) -> Gradual:
    """What is assumed until the data show more."""
    length = max(max(cells) / 6, tuning.LEAST_LENGTH)
    return Gradual(tuning.LEAST_SPREAD, length, tuning.ORDERS[0], tuning.TILT * spare)


def likeliest_gradual(
    edges: Edges, fitted: np.ndarray, least: Gradual, evidence: Evidence
) -> Gradual:
    """With each mode taken on its own.

    The data pull on the gradual part through the edges, as through two springs in series. Without
    its prior it would yield by their pull times their compliance, which is also the variance with
    which they measure it.
    """
    name, unknowns, shortest = edges.name, evidence.unknowns, tuning.LEAST_LENGTH
    bands, to_modes = Bands(fitted.shape), beam_modes(fitted.shape).to_modes
    squared_k = np.asarray(sum(k**2 for k in bands.wavenumbers))
    data = np.mean([bands.mean(to_modes(probe[name]) ** 2) for probe in evidence.probes], axis=0)
    stiffness, pull = jax.device_get(compiled(_tension, fitted.size)(edges, unknowns))
    tension = np.exp(np.log(stiffness[fitted]).mean()) * fitted.mean() * squared_k
    compliance = 1 / (data + 1e-300) + 1 / tension
    # At the minimum the data's pull equals the edges'. Short of it, only what they share counts.
    now, pulls = unknowns[gradual(name)], (pull, -evidence.gradient[name])
    one, other = (to_modes(now) + bands.spread(compliance) * to_modes(pull) for pull in pulls)
    power = bands.counts * np.clip(bands.mean(one * other), 0, bands.mean(one**2))

    # Shorter modes show only how far the edges still are from their minimum.
    power, counts = (x * (squared_k < (3 / shortest) ** 2) for x in (power, bands.counts))
    variance = compliance + (evidence.doubt - 1) / (data + 1e-300)
    unpacked = lambda x: Gradual(*np.exp(x))._replace(tilt=least.tilt)
    spectrum = lambda x: unpacked(x).spectrum(squared_k, bands.counts) + variance
    longest = max(fitted.shape)
    bounds = np.log([(least.spread, 3.0), (shortest, shortest + longest), tuning.ORDERS])
    starts = [np.log([0.2, length, 5]) for length in (shortest, longest / 4)]
    best, likelihood = most_likely(spectrum, power, counts, starts, bounds)
    (gain,) = likelihood - log_likelihood(spectrum(np.log(least[:3])), power, counts)
    found = Gradual(*map(float, unpacked(best)))
    believed = gain > len(best) * tuning.EVIDENCE and found.spread > 1.001 * least.spread
    return found if believed else least


def _tension(edges: Edges, unknowns: Unknowns) -> tuple:
    return edges.stiffness(unknowns), jax.grad(edges.value)(unknowns)[edges.name]


def pooled(values: np.ndarray, fitted: np.ndarray, width: float) -> np.ndarray:
    """The Gaussian mean over the fitted cells nearby."""
    total, share = (gaussian_filter(x * fitted, width) for x in (values, 1.0))
    return total / np.maximum(share, 1e-9)


def flatness(edges: Edges, fitted: np.ndarray, part: Gradual, values: np.ndarray) -> np.ndarray:
    """Per cell, a weight on the gradual part's slope that keeps its background flat.

    A Gaussian prior expects as much variation everywhere, and would rather spread a lone bump along
    the patterns that the load hides. So it yields where the slopes are clearly more uneven than
    those of its own draws.
    """
    squares = sum(step**2 for step in steps_of(values, edges.links)) * fitted
    width, usual = max(part.length / 2, tuning.LEAST_LENGTH), squares[fitted].mean() + 1e-300
    local = pooled(squares / usual, fitted, width)
    unevenness = np.log(local[fitted] + tuning.FLAT**4).std()
    if part.spread <= tuning.LEAST_SPREAD or unevenness < tuning.UNEVEN:
        return np.zeros(fitted.shape)
    return (usual * part.length**fitted.ndim) ** -0.5 / (local + tuning.FLAT**2)
