"""Finding the size and the smoothness of a field's gradual part."""

import numpy as np

from inverse.model.arrays import zeros_like
from inverse.objective.levels import Gradual, Levels
from inverse.objective.posterior import Posterior
from inverse.objective.prior import gradual
from inverse.objective.spectra import EVIDENCE, log_likelihood, most_likely
from inverse.objective.waves import Bands, beam_modes, squared_wavenumbers
from inverse.search.points import Local
from inverse.solvers.point import Point

# No field is believed to be more uniform than the least spread. What changes within the least
# length, in cells, is left to the edges.
_SPREADS, _LEAST_LENGTH, _ORDERS = (0.02, 3.0), 4.0, (4.0, 15.0)
_TILT = 0.05  # any specimen may have one; without a spare component, errors would make it
_SHRINKAGE = 0.05  # of the prior's cost: the gain that the pull of true edges alone can feign


def least_gradual(posterior: Posterior) -> Gradual:
    """What is assumed until the data show more."""
    length = max(max(posterior.domain.solid.shape) / 6, _LEAST_LENGTH)
    return Gradual(_SPREADS[0], length, _ORDERS[0], _TILT * posterior.has_spare)


def estimate_gradual(posterior: Posterior, name: str, local: Local, point: Point) -> Gradual:
    """The most likely levels, with each wave taken on its own.

    The data pull on the gradual part through the edges, as through two springs in series. Without
    its prior it would yield by their pull times their compliance, which is also the variance with
    which they measure it.
    """
    shape = posterior.domain.solid.shape
    fitted = posterior.model.moduli.fields[name].labels >= 0
    bands, waves = Bands(shape), beam_modes(shape)
    squared_k = np.asarray(sum(k**2 for k in bands.wavenumbers))
    probes = [p.gradient[name] - p.from_prior[name] for p in local.probes]
    data = np.mean([bands.mean(waves.to_waves(probe) ** 2) for probe in probes], axis=0)
    pull, stiffness = local.cost.prior.tension(name, point.unknowns)
    edges = np.exp(np.log(stiffness[fitted]).mean()) * fitted.mean() * squared_k
    compliance = 1 / (data + 1e-300) + 1 / edges
    now = waves.to_waves(point.unknowns[gradual(name)])
    # At the minimum the data's pull equals the edges'. Short of it, only what they share counts.
    zeros = zeros_like(local.gradient)
    from_misfit = -local.cost.pull(point, local.cost.residual(point), zeros)[name]
    one, other = (now + bands.spread(compliance) * waves.to_waves(x) for x in (pull, from_misfit))
    power = bands.counts * np.clip(bands.mean(one * other), 0, bands.mean(one**2))

    # Shorter waves show only how far the edges still are from their minimum.
    power, counts = (x * (squared_k < (3 / _LEAST_LENGTH) ** 2) for x in (power, bands.counts))
    least = least_gradual(posterior)
    levels = lambda x: Gradual(*np.exp(x).tolist())._replace(tilt=least.tilt)
    spectrum = lambda x: levels(x).spectrum(squared_k, bands.counts) + compliance
    bounds = np.log([_SPREADS, (_LEAST_LENGTH, _LEAST_LENGTH + max(shape)), _ORDERS])
    starts = [np.log([0.2, length, 5]) for length in (_LEAST_LENGTH, max(shape) / 4)]
    best, likelihood = most_likely(spectrum, power, counts, starts, bounds)
    gain = likelihood - log_likelihood(spectrum(np.log(least[:3])), power, counts)
    needed = max(len(best) * EVIDENCE, _SHRINKAGE * local.cost.terms(point)[1])
    return levels(best) if gain > needed else least


def conformed(posterior: Posterior, point: Point, before: Levels, after: Levels) -> Point:
    """The point, less the waves of its gradual parts that the new levels rule out."""
    shape, unknowns = posterior.domain.solid.shape, dict(point.unknowns)
    for name, old, new in zip(posterior.model.moduli.fields, before.gradual, after.gradual):
        waves, squared_k = beam_modes(shape), squared_wavenumbers(shape)
        ratio = Gradual(*new).spectrum(squared_k) / Gradual(*old).spectrum(squared_k)
        kept = np.sqrt(np.minimum(ratio, 1)) * waves.to_waves(unknowns[gradual(name)])
        unknowns[gradual(name)] = waves.to_cells(kept)
    return point._replace(unknowns=unknowns)
