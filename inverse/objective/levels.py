"""The levels of the statistical model: how large noise, the model's error and fields are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inverse.objective.spectra import noise_shape, smooth_shape

_LEAST_VARIANCE = 1e-8  # of a wave of a gradual part; it bounds the cost's condition number


class Errors(NamedTuple):
    """Of one experiment, at unit weight. Wavenumbers are in radians per point of the data."""

    noise: np.ndarray  # (d,): the root of each component's spectrum for long waves
    widths: np.ndarray  # (d,): over how many points along each axis noise is shared
    white: float  # the share of the noise's spectrum that reaches the shortest waves
    model: float  # the root of the spectrum of the model's error at a wavenumber of 1
    slope: float  # that spectrum falls as wavenumber ** -slope,
    knee: float  # and is level below this wavenumber

    def spectrum(self, k: Sequence[np.ndarray], aspect: np.ndarray) -> np.ndarray:
        """(d, *waves), on a lattice whose spacings are in the proportions `aspect`."""
        noise = np.multiply.outer(self.noise**2, noise_shape(k, self.widths, self.white))
        squared_k = sum((along / length) ** 2 for along, length in zip(k, aspect))
        return noise + self.model**2 * (squared_k + self.knee**2) ** (-self.slope / 2)

    def packed(self) -> np.ndarray:
        logs = np.log([*self.noise, self.white, self.model, self.knee])
        return np.array([*logs, *self.widths, self.slope])

    @classmethod
    def unpacked(cls, levels: np.ndarray) -> "Errors":
        ndim = len(levels) // 2 - 2
        sizes = np.exp(levels[: ndim + 3])
        white, model, knee = sizes[ndim:]
        return cls(sizes[:ndim], levels[ndim + 3 : -1], white, model, levels[-1], knee)


class Gradual(NamedTuple):
    """Of a field's gradual part."""

    spread: float  # its standard deviation
    length: float  # in cells
    order: float  # of its smoothness
    tilt: float = 0.0  # the standard deviation of a plane on top

    def spectrum(self, squared_k: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
        """Of all waves, or of bands with so many waves in each."""
        shape = smooth_shape(squared_k, self.length, self.order)
        tilts = np.isclose(squared_k, squared_k.min())
        smooth = self.spread**2 * shape / np.average(shape, weights=counts)
        return smooth + self.tilt**2 * tilts / np.average(tilts, weights=counts) + _LEAST_VARIANCE


class Levels(NamedTuple):
    """All that makes the objective a fixed function. Arrays, so that a checkpoint can hold them."""

    errors: np.ndarray  # per experiment, `Errors.packed`
    floor: np.ndarray  # (experiments, d): the variance of the grid's own error, which is white
    trust: np.ndarray  # (experiments, points, d): the factor, at most 1, on a value's precision
    gradual: np.ndarray  # per field, a `Gradual`
    weight: np.ndarray  # of the edges
    anchored: np.ndarray  # whether the data hold no rigid motion that the supports rule out
    linearised: np.ndarray  # whether they turn as a linear simulation does, with no false strain
