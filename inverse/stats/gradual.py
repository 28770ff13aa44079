"""The size and the smoothness of a field's gradual part."""

from typing import NamedTuple

import numpy as np

from inverse import tuning
from inverse.physics.unknowns import Unknowns
from inverse.stats.modes import Bands, beam_modes
from inverse.stats.spectra import log_likelihood, most_likely, smooth_shape
from inverse.stats.terms import Edges, gradual

_LEAST_VARIANCE = 1e-8  # of a mode; it bounds the cost's condition number


class Gradual(NamedTuple):
    spread: float  # its standard deviation
    length: float  # in cells
    order: float  # of its smoothness
    tilt: float = 0.0  # the standard deviation of a plane on top

    def spectrum(self, squared_k: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
        """Of all modes, or of bands with so many modes in each."""
        shape = smooth_shape(squared_k, self.length, self.order)
        tilts = np.isclose(squared_k, squared_k.min())
        smooth = self.spread**2 * shape / np.average(shape, weights=counts)
        return smooth + self.tilt**2 * tilts / np.average(tilts, weights=counts) + _LEAST_VARIANCE


class Evidence(NamedTuple):
    """What the data say of the unknowns near a minimum of the cost."""

    unknowns: Unknowns
    gradient: Unknowns  # of the misfit
    probes: list[Unknowns]  # whose covariance is the misfit's curvature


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
    stiffness = edges.stiffness(edges.steps(unknowns))
    tension = np.exp(np.log(stiffness[fitted]).mean()) * fitted.mean() * squared_k
    compliance = 1 / (data + 1e-300) + 1 / tension
    # At the minimum the data's pull equals the edges'. Short of it, only what they share counts.
    now, pulls = unknowns[gradual(name)], (edges.gradient(unknowns)[name], -evidence.gradient[name])
    one, other = (to_modes(now) + bands.spread(compliance) * to_modes(pull) for pull in pulls)
    power = bands.counts * np.clip(bands.mean(one * other), 0, bands.mean(one**2))

    # Shorter modes show only how far the edges still are from their minimum.
    power, counts = (x * (squared_k < (3 / shortest) ** 2) for x in (power, bands.counts))
    unpacked = lambda x: Gradual(*np.exp(x).tolist())._replace(tilt=least.tilt)
    spectrum = lambda x: unpacked(x).spectrum(squared_k, bands.counts) + compliance
    longest = max(fitted.shape)
    bounds = np.log([(least.spread, 3.0), (shortest, shortest + longest), tuning.ORDERS])
    starts = [np.log([0.2, length, 5]) for length in (shortest, longest / 4)]
    best, likelihood = most_likely(spectrum, power, counts, starts, bounds)
    gain = likelihood - log_likelihood(spectrum(np.log(least[:3])), power, counts)
    return unpacked(best) if gain > len(best) * tuning.EVIDENCE else least
