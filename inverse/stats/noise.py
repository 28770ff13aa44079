"""The errors of the data: noise, the model's error and outliers, with their hyperparameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from inverse import tuning
from inverse.data.rigid import orthonormal
from inverse.stats.errors import Errors, Periodogram
from inverse.stats.misfit import Misfit, Sites, make_misfit, make_sites
from inverse.stats.modes import Bands, beam_modes, strain_wavenumbers
from inverse.stats.observations import Observations
from inverse.stats.outliers import outliers, robust_weights
from inverse.stats.spectra import noise_shape


class Residual(NamedTuple):
    """Of one prediction."""

    errors: np.ndarray  # fitted minus measured, the best rigid motion included in the former
    outliers: np.ndarray  # (experiments, points)
    kept: np.ndarray  # whether a value was measured and is no outlier

    def rms(self, values: np.ndarray) -> float:
        return float(np.sqrt(np.mean(np.broadcast_to(values, self.kept.shape)[self.kept] ** 2)))


@dataclass(frozen=True, repr=False, eq=False)
class Noise:
    """The errors of the data. Override `spectrum` or `weights` for what you know of them."""

    data: Observations
    sites: Sites
    spare: bool  # whether more components were measured than the fields can take up
    errors: tuple[Errors, ...]
    floor: np.ndarray  # (experiments, d): the variance of the grid's own error, which is white
    robust: np.ndarray  # (experiments, points, d): the factor, at most 1, on a value's precision
    anchored: bool = False  # whether the data hold no rigid motion that the supports rule out
    linearised: bool = False  # whether they turn as a linear simulation does, with no false strain

    def spectrum(self, k: list[np.ndarray]) -> np.ndarray:
        """The variance of a mode with these wavenumbers per axis, (experiments, d, *modes)."""
        parts = np.stack([errors.spectrum(k, self.data.lattice.aspect) for errors in self.errors])
        each = (..., *[None] * k[0].ndim)
        return np.maximum(parts + self.floor[each], self._leak[each])

    def weights(self, errors: np.ndarray) -> np.ndarray:
        """From fitted minus measured, (experiments, points, d), a factor on each precision."""
        return robust_weights(self.data, errors, self.std(), np.sqrt(self.floor))

    def std(self) -> np.ndarray:
        """Of a value's noise at unit weight, (experiments, d)."""
        k = strain_wavenumbers(self.data.lattice.shape)
        shares = [noise_shape(k, errors.widths, errors.white).mean() for errors in self.errors]
        return np.array([e.noise * np.sqrt(share) for e, share in zip(self.errors, shares)])

    def misfit(self, constraints: np.ndarray) -> Misfit:
        """With these weights on the constraints."""
        data = self.data
        spectrum = self.spectrum(strain_wavenumbers(data.lattice.shape))
        motions = np.moveaxis(data.motions(self.anchored), -1, 0)
        # Along a side, noise is shared in all directions but one.
        long = np.stack([errors.noise for errors in self.errors])
        along = long * (self.std() / long) ** (1 / long.shape[1])
        rim = data.rim / np.sqrt(along**2 + self.floor)[:, None]
        values, weights = data.values(self.linearised), data.weights * self.robust**2
        return make_misfit(self.sites, values, weights, spectrum, motions, rim, constraints)

    def residual(self, predicted: np.ndarray) -> Residual:
        """Of a predicted displacement."""
        data = self.data
        difference = predicted - data.values(self.linearised)
        precision = np.sqrt(data.weights) * self.robust
        motions, basis = orthonormal(data.motions(self.anchored), precision)
        amounts = np.einsum("endr,end->er", basis, precision * difference)
        errors = difference - np.einsum("endr,er->end", motions, amounts)
        wild = outliers(data, self.robust)
        return Residual(errors, wild, (data.weights > 0) & ~wild[..., None])

    def information(self, strain: np.ndarray, k: list[np.ndarray]) -> np.ndarray:
        """Per cell, the sum of (strain × cell size / error)² over the values, by wavenumber."""
        data = self.data
        counts = (data.weights * self.robust**2).sum(axis=1) / data.cells
        signal = counts * (data.cell_size * strain[:, None]) ** 2
        return np.tensordot(signal, 1 / self.spectrum(k))

    def coarse(self, predicted: np.ndarray, strain: np.ndarray, cutoff: float) -> Self:
        """White noise, and a model's error that outweighs it below the wavenumber `cutoff`."""
        data, floor = self.data, self._floor(strain)
        noise = np.maximum(data.noise, 1e-3 * np.sqrt(floor))
        least = np.sqrt(np.where(data.measured, noise**2 + floor, np.inf).min(axis=1))
        shape = tuning.SLOPES[0], tuning.KNEES[0]
        errors = [Errors(n, 0 * n, 1.0, cutoff * size, *shape) for n, size in zip(noise, least)]
        return self._with(errors, floor, predicted)

    def calibrated(
        self, predicted: np.ndarray, strain: np.ndarray, left: np.ndarray, drawn: np.ndarray
    ) -> Self:
        """The most likely hyperparameters, given what a fit leaves of the data and of a draw.

        A fit absorbs part of the errors, so its whitened residual understates them. The same fit to
        a draw of the expected errors shows by how much, mode by mode (MacKay's evidence procedure).
        """
        data, bands = self.data, Bands(self.data.lattice.shape, strain_wavenumbers)
        power, freedom = (self._band_sums(bands, whitened) for whitened in (left, drawn))
        power *= self.spectrum(bands.wavenumbers)
        least = np.maximum(data.noise * data.noise_given[:, None], 1e-3 * np.sqrt(self.floor))
        steepest = tuning.SLOPES[self.spare]  # else the fields leave too little to show a slope
        errors = [
            Periodogram(
                bands.wavenumbers, data.lattice.aspect, power[n], freedom[n]
            ).simplest_errors(before, least[n], data.noise[n], self.floor[n], steepest)
            for n, before in enumerate(self.errors)
        ]
        return self._with(errors, self._floor(strain), predicted)

    def errs_more_than(self, other: Self) -> bool:
        """Whether the model's error alone far exceeds all that the other allows for long modes."""
        return self._model_over(other) > tuning.RISE

    def doubt(self) -> float:
        """By how much the variance of long modes may exceed its estimate.

        A fit absorbs them, so the model's error there is extrapolated from shorter ones.
        """
        return 1 + (tuning.RISE - 1) * self._model_over(self)

    def stored(self) -> dict[str, Any]:
        """The hyperparameters, by their names in a checkpoint."""
        errors = np.array([errors.packed() for errors in self.errors])
        flags = {"anchored": np.array(self.anchored), "linearised": np.array(self.linearised)}
        return {"errors": errors, "floor": self.floor, "trust": self.robust} | flags

    def restored(self, stored: dict[str, Any]) -> Self:
        """The inverse of `stored`."""
        return replace(
            self,
            errors=tuple(map(Errors.unpacked, stored["errors"])),
            floor=stored["floor"],
            robust=stored["trust"],
            anchored=bool(stored["anchored"]),
            linearised=bool(stored["linearised"]),
        )

    @cached_property
    def _leak(self) -> np.ndarray:
        """The white variance that smooth errors seem to have where points miss their sites."""
        lattice = self.data.lattice
        k = strain_wavenumbers(lattice.shape)
        steps = sum(1 - np.cos(along) for along in k) / len(k)
        spectra = np.stack([errors.spectrum(k, lattice.aspect) for errors in self.errors])
        return (
            self.data.irregular[:, None] * np.tensordot(spectra, steps, len(k)) / spectra[0, 0].size
        )

    def _model_over(self, other: Self) -> float:
        k = [np.full(1, tuning.LONG_MODE)] * len(self.data.lattice.shape)
        model = replace(self, errors=tuple(e._replace(noise=0 * e.noise) for e in self.errors))
        return float((model.spectrum(k) / other.spectrum(k))[self.data.measured].max())

    def _with(self, errors: list[Errors], floor: np.ndarray, predicted: np.ndarray) -> Self:
        noise = replace(self, errors=tuple(errors), floor=floor)
        return replace(noise, robust=noise.weights(noise.residual(predicted).errors))

    def _floor(self, strain: np.ndarray) -> np.ndarray:
        data = self.data
        error = tuning.GRID_ERROR * data.cell_size * strain
        # Points in one cell share the grid's error, so it does not average out among them.
        crowding = np.maximum(data.inside.sum(axis=1) / data.cells, 1)
        return np.where(data.measured, data.mean_weights, 1) * (crowding * error**2)[:, None]

    def _band_sums(self, bands: Bands, whitened: np.ndarray) -> np.ndarray:
        """The sum of squares in each band, (experiments, d, bands)."""
        weights = self.data.weights * self.robust**2
        total = self.sites.gather(np.sqrt(weights) * whitened)
        means = total / np.sqrt(self.sites.gather(weights) + 1e-300)
        squares = beam_modes(self.data.lattice.shape).to_modes(means) ** 2
        return np.array([[bands.counts * bands.mean(x) for x in each] for each in squares])


def make_noise(kind: type[Noise], data: Observations, fields: int, cutoff: float) -> Noise:
    """From the data alone, set against the planes through their neighbours."""
    sites = make_sites(data.lattice.shape, data.lattice.sites(data.points))
    spare, ones = bool(data.measured.sum() > fields), np.ones_like(data.weights)
    smooth = np.stack([data.smoothed(n) for n in range(len(ones))])
    blank = kind(data, sites, spare, (), np.zeros(0), ones)
    return blank.coarse(smooth, data.strains, cutoff)
