"""One measured wave, and the least change that makes it obey its equation."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import scipy.fft
from scipy import ndimage

from inverse import tuning
from inverse.waves.covariance import Covariance, Inverse, Spectral, factorised
from inverse.waves.scheme import Scheme

EXACT, ROUGH = 1e-5, 3e-3  # the share of a cost that an iterative solve may miss
_BANDS = 32


@dataclass(frozen=True)
class Wave:
    """Components that share an equation. Values are (components, *box), in units of `size`."""

    experiment: int
    components: tuple[int, ...]
    frequency: float
    periodic: Scheme
    scheme: Scheme
    values: np.ndarray
    weights: np.ndarray  # 0 where nothing was measured
    size: float
    unit: float  # the shear modulus at which the wave number is 1 per cell
    spacing: np.ndarray  # in cells
    usual: complex = 1.0  # the shear modulus, in that unit
    long: float = 0.0  # the wave number below which the equation is not trusted

    @cached_property
    def deviations(self) -> np.ndarray:
        least = tuning.UNMEASURED_WEIGHT
        return np.where(self.weights > 0, np.maximum(self.weights, least**2), least).ravel() ** -0.5

    @property
    def slack(self) -> float:
        return float(max(self.long, 2 * np.pi / max(self.values.shape))) ** self.order

    @property
    def order(self) -> int:
        """Of the scheme's tests, as derivatives."""
        return 2 if self.values.ndim == 3 and len(self.values) == 1 else 1

    @cached_property
    def read(self) -> np.ndarray:
        """The values that any equation reads."""
        return np.isin(np.arange(self.values.size), self.scheme.faces.indices)

    @cached_property
    def lag(self) -> float:
        """What the modulus must gain for waves on the grid to be as fast as true ones.

        It is 1/12 along an axis, and less for the directions that these data show.
        """
        box = self.values.shape[1:]
        power = np.sum(np.abs(scipy.fft.fftn(self.values, box)) ** 2, axis=0)
        lines = (2 * np.pi * scipy.fft.fftfreq(n, h) for n, h in zip(box, self.spacing))
        squares = [k**2 for k in np.meshgrid(*lines, indexing="ij", sparse=True)]
        power *= np.exp(-2 * abs(self.usual) * sum(squares))  # the shear waves, and no noise
        along_axes = sum((h * k2) ** 2 for h, k2 in zip(self.spacing, squares))
        return float(np.sum(power * along_axes) / np.sum(power * sum(squares) ** 2) / 12)

    @cached_property
    def _spectral(self) -> Spectral:
        each = np.median(self.deviations[self.read])
        moduli = np.full(self.periodic.strains.shape[0], self.usual)
        uniform = Covariance(self.periodic, moduli, each, self.slack)
        return Spectral(uniform, self.values.shape[1:], self.scheme)

    def reconstructed(self, mu: Any, missed: float = EXACT) -> "Reconstruction":
        """For a complex shear modulus on the box, in `unit`."""
        mu = np.broadcast_to(mu + self.lag + 0j, self.values.shape[1:]).ravel()
        covariance = Covariance(self.scheme, self.scheme.moduli(mu), self.deviations, self.slack)
        invert = factorised if self.values.ndim == 3 else self._spectral
        return Reconstruction(self, mu, covariance, invert(covariance), missed)

    @cached_property
    def modes(self) -> np.ndarray:
        """By band: the squared wave number, the equations per cell, and the stray variance."""
        lines = (
            2 * np.sin(np.pi * np.arange(n) / n) / h
            for n, h in zip(self.values.shape[1:], self.spacing)
        )
        squared_k = np.ravel(sum(k**2 for k in np.meshgrid(*lines, sparse=True)))[1:]
        counts, edges = np.histogram(np.log(squared_k), _BANDS)
        polarisations = max(len(self.values) - 1, 1)
        squared_k = np.exp((edges[1:] + edges[:-1]) / 2)
        strays = 1 + self.slack**2 / squared_k**self.order
        return np.stack([squared_k, polarisations * counts / counts.sum(), strays])

    @cached_property
    def _roughness(self) -> np.ndarray:
        """The second difference along each axis in turn leaves little but noise. NaN by a gap."""
        rough = np.where(self.weights > 0, self.values, np.nan)
        for axis in range(1, rough.ndim):
            rough = ndimage.convolve1d(rough, np.array([1, -2, 1]) / np.sqrt(6), axis, mode="wrap")
        return np.abs(rough) * np.sqrt(self.weights / 2)

    def scatter(self) -> float:
        """The standard deviation of the noise's real part, if it is white."""
        known = self._roughness[np.isfinite(self._roughness)]
        return float(np.median(known) / np.sqrt(np.log(2))) if known.size else 0.0

    def conjugated(self) -> Self:
        return replace(self, values=self.values.conj())

    def screened(self) -> Self:
        """With less weight where the values are rough, as they are around a wrapped phase."""
        axes, blur = range(1, self.values.ndim), partial(ndimage.gaussian_filter, sigma=0.7)
        known = np.isfinite(self._roughness)
        power = blur(np.nan_to_num(self._roughness) ** 2, axes=axes) / (
            blur(1.0 * known, axes=axes) + 1e-9
        )
        steps = np.linalg.norm(np.gradient(self.values, axis=axes), axis=0)
        edges = tuning.RIM_ERROR * ndimage.median_filter(steps, 3, axes=axes)
        usual = tuning.SURPRISING**2 * (self.scatter() ** 2 + edges**2)
        return replace(self, weights=self.weights / np.maximum(power / (usual + 1e-300), 1) ** 2)


class Reconstruction:
    """A residual holds the whitened errors of the values, and then the stray forces."""

    def __init__(
        self, wave: Wave, mu: np.ndarray, covariance: Covariance, inverse: Inverse, missed: float
    ) -> None:
        self._covariance, self._inverse, scheme = covariance, inverse, wave.scheme
        self.wave, self._mu, self._slopes = wave, mu, scheme.slopes(mu)
        self._multipliers = inverse(covariance.equations(wave.values.ravel()), missed)
        self.residual = self._remembered(self._multipliers)
        errors = self.residual[: wave.values.size]
        self.fitted = wave.values.ravel() - covariance.deviations * errors
        self._strain = scheme.strains @ (scheme.faces @ self.fitted)

    def strain(self) -> np.ndarray:
        """Its size in each cell of the box, times the cell's; 0 where no equation reaches."""
        return np.sqrt(np.abs(self._strain) ** 2 @ self.wave.scheme.means)

    def amplitude(self) -> np.ndarray:
        """About that of the shear waves, on the box; NaN where there is no equation."""
        wave, s, box = self.wave, self.wave.scheme, self.wave.values.shape[1:]
        tested = np.abs(s.tests @ (s.local @ (s.faces @ self.fitted))) ** 2
        summed = partial(np.bincount, s.rows % self._mu.size, minlength=self._mu.size)
        squares, there = summed(tested).reshape(box), summed().reshape(box) > 0
        near, share = (ndimage.uniform_filter(x, 5) for x in (squares, 1.0 * there))
        return np.sqrt(abs(near * wave.usual**wave.order) / np.where(there, share, np.nan))

    def usual_modulus(self, share: float) -> float:
        """The G′ that this share of the cells stays below, in the wave's unit."""
        return float(np.quantile(self._mu.real[self.strain() > 0], share)) - self.wave.lag

    def jvp(self, change: np.ndarray) -> np.ndarray:
        """Kaufman's: it leaves out a term that is as small as the residual."""
        s = self.wave.scheme
        forces = s.stresses @ (self._strain * (self._slopes @ change))
        return self._remembered(self._inverse(s.tests @ forces, ROUGH))

    def vjp(self, residual: np.ndarray) -> np.ndarray:
        """The adjoint. It is exact for the gradient."""
        s = self.wave.scheme
        tested = (self._solved(residual) @ s.tests) @ s.stresses
        return ((self._strain * tested.conj()) @ self._slopes).conj()

    def projected(self, residual: np.ndarray) -> np.ndarray:
        """The part of any errors that the equations show."""
        return self._remembered(self._solved(residual))

    def _remembered(self, multipliers: np.ndarray) -> np.ndarray:
        self._last = multipliers, np.concatenate(self._covariance.errors(multipliers))
        return self._last[1]

    def _solved(self, residual: np.ndarray) -> np.ndarray:
        """A multiple of the residual, or of the last `jvp`, needs no solve."""
        for multipliers, known in (self._last, (self._multipliers, self.residual)):
            overlap, size = np.vdot(known, residual), np.vdot(known, known).real
            if abs(overlap) ** 2 > (1 - 1e-10) * size * np.vdot(residual, residual).real:
                return overlap / size * multipliers
        parts = np.split(residual, [self.wave.values.size])
        return self._inverse(self._covariance.caused(*parts), ROUGH)
