"""The errors of the data: noise, the model's error and outliers, with their hyperparameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from inverse import tuning
from inverse.data.rigid import orthonormal
from inverse.physics.model import Point, Prediction
from inverse.stats.errors import Errors, Periodogram
from inverse.stats.likelihood import Likelihood
from inverse.stats.misfit import Misfit, Sites, make_misfit, make_sites, make_whitening
from inverse.stats.modes import Bands, beam_modes, strain_wavenumbers, wavenumbers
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
class Noise(Likelihood):
    """The errors of the data. Override `spectrum` or `weights` for what you know of them."""

    data: Observations
    sites: Sites
    fields: int  # how many are fitted
    errors: tuple[Errors, ...]
    strain: np.ndarray  # per experiment, its mean size
    robust: np.ndarray  # (experiments, points, d): the factor, at most 1, on a value's precision
    anchored: bool = False  # whether the data hold no rigid motion that the supports rule out
    linearised: bool = False  # whether they turn as a linear simulation does, with no false strain

    @property
    def spare(self) -> bool:
        """Whether more components were measured than the fields can take up."""
        return bool(self.data.measured.sum() > self.fields)

    @cached_property
    def floor(self) -> np.ndarray:
        """(experiments, d): the variance of the grid's own error, which is white."""
        data = self.data
        error = tuning.GRID_ERROR * data.cell_size * self.strain
        # Points in one cell share the grid's error, so it does not average out among them.
        crowding = np.maximum(data.inside.sum(axis=1) / data.cells, 1)
        return np.where(data.measured, data.mean_weights, 1) * (crowding * error**2)[:, None]

    def spectrum(self, k: list[np.ndarray]) -> np.ndarray:
        """The variance of a mode with these wavenumbers per axis, (experiments, d, *modes)."""
        parts = np.stack([errors.spectrum(k, self.data.lattice.aspect) for errors in self.errors])
        each = (..., *[None] * k[0].ndim)
        leak = self.data.irregular.sum(axis=1) / self.data.weights.any(axis=2).sum(axis=1)
        return np.maximum(parts + self.floor[each], (leak[:, None] * self._steps)[each])

    def weights(self, errors: np.ndarray) -> np.ndarray:
        """From fitted minus measured, (experiments, points, d), a factor on each precision."""
        return robust_weights(self.data, errors, self.std(), np.sqrt(self.floor))

    def std(self) -> np.ndarray:
        """Of a value's noise at unit weight, (experiments, d)."""
        k = strain_wavenumbers(self.data.lattice.shape)
        shares = [noise_shape(k, errors.widths, errors.white).mean() for errors in self.errors]
        return np.array([e.noise * np.sqrt(share) for e, share in zip(self.errors, shares)])

    def credible_std(self) -> np.ndarray:
        """The same, without what may be the model's error."""
        return self.std() * self._credible

    def subsets(self) -> np.ndarray:
        """The width, in points, of subsets that would share noise as found, (experiments, d).

        What is widely shared but smaller than the white errors is the model's, and no subset's.
        """
        widths = 2 * np.array([errors.widths for errors in self.errors])
        white = np.array([e.noise**2 * e.white ** len(e.widths) for e in self.errors])
        large = (self.std() ** 2 - white > white + self.floor).any(axis=1)
        real = large | (widths.max(axis=1) < tuning.SUBSET)
        return real[:, None] * np.minimum(widths, tuning.SUBSET)

    def normaliser(self) -> float:
        """What the cost lacks of minus the log-likelihood, to compare two sets of errors."""
        logs = np.log(self.spectrum(strain_wavenumbers(self.data.lattice.shape)))
        means = logs.reshape(*logs.shape[:2], -1).mean(axis=2)[:, None]
        return float(np.sum((self.data.weights > 0) * (means / 2 - np.log(self.robust + 1e-9))))

    def misfit(self, model: Any, readings: bool) -> Misfit:
        data, forces = self.data, np.where(model.forces_read == 0, 1.0, readings)
        spectrum = self.spectrum(strain_wavenumbers(data.lattice.shape))
        motions = np.moveaxis(data.motions(self.anchored), -1, 0)
        # Along a side, noise is shared in all directions but one.
        long = np.stack([errors.noise for errors in self.errors])
        along = long * (self.std() / long) ** (1 / long.shape[1])
        rim = data.rim / np.sqrt(along**2 + self.floor)[:, None]
        values, weights = data.values(self.linearised), data.weights * self.robust**2
        turn = data.turn * (not self.linearised)
        least = spectrum.reshape(*self._steps.shape, -1).min(axis=2)
        seams = np.minimum(least / self._steps, 1)[:, None] ** (data.irregular[..., None] / 2)
        whitening = make_whitening(self.sites, weights, spectrum, rim, seams)
        return make_misfit(whitening, values, turn, motions, forces)

    def draw(self, misfit: Misfit, point: Point, random: np.random.Generator) -> Prediction:
        return misfit.draw(random, len(point.prediction.constraints))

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

    def rms(self, point: Point) -> float:
        residual = self.residual(point.prediction.displacement)
        return residual.rms(residual.errors)

    def information(self, k: list[np.ndarray] | None = None) -> Any:
        """At the wavenumbers `k`, or else at 1."""
        data = self.data
        counts = (data.weights * self.robust**2).sum(axis=1) / data.cells
        signal = counts * (data.cell_size * self.strain[:, None]) ** 2
        spectrum = self.spectrum(k or [np.ones(1)] * len(data.lattice.shape))
        return np.tensordot(signal, 1 / spectrum).squeeze()

    def coarse(self, point: Point, cutoff: float) -> Self:
        return self._at(point).guessed(point.prediction.displacement, cutoff)

    def guessed(self, predicted: np.ndarray, cutoff: float) -> Self:
        """White noise, and a model's error that outweighs it below the wavenumber `cutoff`."""
        data, floor = self.data, self.floor
        noise = np.maximum(data.noise, 1e-3 * np.sqrt(floor))
        least = np.sqrt(np.where(data.measured, noise**2 + floor, np.inf).min(axis=1))
        (slope, _), (knee, _) = tuning.PLAIN_ERROR
        errors = [Errors(n, 0 * n, 1.0, cutoff * x, slope, knee) for n, x in zip(noise, least)]
        return self._with(errors, predicted)

    def calibrated(self, point: Point, left: np.ndarray, drawn: np.ndarray) -> Self:
        data, bands = self.data, Bands(self.data.lattice.shape, strain_wavenumbers)
        power, freedom = (self._band_sums(bands, whitened) for whitened in (left, drawn))
        power *= self.spectrum(bands.wavenumbers)
        least = np.maximum(data.noise * data.noise_given[:, None], 1e-3 * np.sqrt(self.floor))
        # Only a spare component shows the error's shape, and only a map would take up a smooth one.
        kinds = [tuning.ROUGH_ERROR if self.spare else tuning.PLAIN_ERROR]
        kinds += [tuning.SMOOTH_ERROR] * bool(self.spare and self.fields)
        errors = [
            Periodogram(
                bands.wavenumbers, data.lattice.aspect, power[n], freedom[n]
            ).simplest_errors(before, least[n], data.noise[n], self.floor[n], kinds)
            for n, before in enumerate(self.errors)
        ]
        # Sharing must not bring a value's noise below the user's figure, so what lacks is white.
        lacking = np.maximum(least**2 - replace(self, errors=tuple(errors)).std() ** 2, 0)
        errors = [e.with_white(x * given) for e, x, given in zip(errors, lacking, data.noise_given)]
        return self._at(point)._with(errors, point.prediction.displacement)

    def variances(self) -> np.ndarray:
        return self.spectrum(Bands(self.data.lattice.shape).wavenumbers)[self.data.measured]

    def errs_more_than(self, other: Self) -> bool:
        return self._over(other) > tuning.RISE

    def doubt(self) -> float:
        """A fit absorbs long modes, so the model's error there is an extrapolation."""
        return 1 + (tuning.RISE - 1) * replace(self, errors=self._beyond_noise)._over(self)

    def turned(self) -> Self | None:
        removed = self.data.turn.any() and not self.linearised
        return replace(self, linearised=True) if removed else None

    def held(self) -> tuple[Self, int] | None:
        count = 0 if self.anchored else self.data.supported_motions
        return (replace(self, anchored=True), count) if count else None

    def model_errors(self) -> list[float]:
        """Per experiment, as a share of the strain, at wavelengths over six points."""
        data, k, shares = self.data, wavenumbers(self.data.lattice.shape), []
        squared_k = sum((along / step) ** 2 for along, step in zip(k, data.lattice.spacing))
        long = sum(along**2 for along in k) < 1
        for n, beyond in enumerate(self._beyond_noise):
            spectrum = beyond.spectrum(k, data.lattice.aspect)[data.measured[n]].mean(axis=0)
            per_site = data.weights[n].sum() / data.measured[n].sum() / spectrum.size
            variance = np.mean(long * squared_k * spectrum) / per_site
            shares.append(round(float(np.sqrt(variance) / self.strain[n]), 6))
        return shares

    def unexplained(self, point: Point) -> float:
        """In the worst experiment. A preload holds the settling, which its increments lack."""
        data, residual, shares = self.data, self.residual(point.prediction.displacement), [0.0]
        deformation = replace(self, anchored=False).residual(0 * data.displacement).errors
        for n in np.setdiff1d(np.flatnonzero(self.model_errors()), data.preloads):
            weights, kept = data.weights[n] * residual.kept[n], residual.kept[n]
            noise = self.credible_std()[n]
            excess = np.sum(weights * residual.errors[n] ** 2) - np.sum(kept * noise**2)
            shares.append(np.sqrt(max(excess, 0) / np.sum(weights * deformation[n] ** 2)))
        return max(shares)

    def grid_error(self, point: Point) -> float:
        """The share of the energy that is lost since the strain is level in each cell."""
        shares = []
        for strain in np.where(self.data.solid, point.fields.size, np.nan):
            steps = sum(np.nansum(np.diff(strain, axis=a) ** 2) for a in range(strain.ndim))
            shares.append(steps / (12 * np.nansum(strain**2) + 1e-300))
        return max(shares)

    def stored(self) -> dict[str, Any]:
        errors = np.array([errors.packed() for errors in self.errors])
        flags = {"anchored": np.array(self.anchored), "linearised": np.array(self.linearised)}
        return {"errors": errors, "floor": self.floor, "trust": self.robust} | flags

    def restored(self, stored: dict[str, Any]) -> Self:
        return replace(
            self,
            errors=tuple(map(Errors.unpacked, stored["errors"])),
            strain=self.strain * np.sqrt(stored["floor"] / self.floor)[:, 0],
            robust=stored["trust"],
            anchored=bool(stored["anchored"]),
            linearised=bool(stored["linearised"]),
        )

    @cached_property
    def _credible(self) -> np.ndarray:
        """(experiments, d): the share of the noise that sharing could raise from what neighbours
        show. The rest may be the model's error, which need not average out."""
        most = tuning.WIDEST * np.sqrt(self.data.noise**2 + self.floor)
        return np.minimum(most / np.stack([errors.noise for errors in self.errors]), 1)

    @property
    def _beyond_noise(self) -> tuple[Errors, ...]:
        shares = np.sqrt(1 - self._credible**2)
        return tuple(e._replace(noise=share * e.noise) for e, share in zip(self.errors, shares))

    @cached_property
    def _steps(self) -> np.ndarray:
        """(experiments, d): the white variance of smooth errors at points that miss their sites."""
        lattice = self.data.lattice
        k = strain_wavenumbers(lattice.shape)
        steps = sum(1 - np.cos(along) for along in k) / len(k)
        spectra = np.stack([errors.spectrum(k, lattice.aspect) for errors in self.errors])
        return np.tensordot(spectra, steps, len(k)) / spectra[0, 0].size

    def _over(self, other: Self) -> float:
        k = [np.full(1, tuning.LONG_MODE)] * len(self.data.lattice.shape)
        return float((self.spectrum(k) / other.spectrum(k))[self.data.measured].max())

    def _at(self, point: Point) -> Self:
        """With the model's strain; the data's own while the model is still at rest."""
        strain = point.fields.size[:, self.data.solid].mean(axis=1)
        return replace(self, strain=np.where(strain > 0, strain, self.data.strains))

    def _with(self, errors: list[Errors], predicted: np.ndarray) -> Self:
        noise = replace(self, errors=tuple(errors))
        return replace(noise, robust=noise.weights(noise.residual(predicted).errors))

    def _band_sums(self, bands: Bands, whitened: np.ndarray) -> np.ndarray:
        """The sum of squares in each band, (experiments, d, bands)."""
        weights = self.data.weights * self.robust**2
        # The errors should suit the values that steer the fit, however many poor ones there are.
        say = np.minimum(self.data.weights / (self.data.mean_weights[:, None] + 1e-300), 1)
        total = self.sites.gather(np.sqrt(say * weights) * whitened)
        means = total / np.sqrt(self.sites.gather(weights) + 1e-300)
        squares = beam_modes(self.data.lattice.shape).to_modes(means) ** 2
        return np.array([[bands.counts * bands.mean(x) for x in each] for each in squares])


def make_noise(kind: type[Noise], data: Observations, fields: int) -> Noise:
    """From the data alone, set against the planes through their neighbours."""
    sites = make_sites(data.lattice.shape, data.lattice.sites(data.points))
    ones = np.ones_like(data.weights)
    smooth = np.stack([data.smoothed(n) for n in range(len(ones))])
    return kind(data, sites, fields, (), data.strains, ones).guessed(smooth, tuning.CUTOFFS[0])
