"""The errors of waves."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from inverse import tuning
from inverse.data.experiment import Experiment
from inverse.physics.model import Point, Prediction
from inverse.stats.likelihood import Likelihood
from inverse.stats.modes import signs
from inverse.waves.sampling import blurred
from inverse.waves.survey import Survey
from inverse.waves.wave import Reconstruction


class Record(NamedTuple):
    """What is known of a wave beside its equation. Noise is per part, in units of `size`."""

    experiment: int
    components: list[int]
    survey: Survey
    size: float
    scatter: float  # the noise from point to point
    stated: float  # that which the user gave, or 0
    factors: np.ndarray  # per point and component of the experiment, on its weight
    wave: Any = None
    mu: float = 1.0  # the usual shear modulus, in the wave's unit
    information: float = 0.0  # on the logarithm of a uniform one, at unit noise
    first: Any = None  # a `Reconstruction`

    def amplitude(self, found: Reconstruction) -> np.ndarray:
        """About that of the shear waves, at the equations; NaN where there is none."""
        wave, mu = self.wave, np.array([self.mu, 0]).reshape(self.wave.lag.shape)
        squares = np.sum(wave.elastic(mu, found.fitted) ** 2, axis=(0, 1))
        there = np.where(wave.taper[0, 0] > 0, 1, np.nan)
        return there * np.sqrt(
            blurred(there * squares, 1.5) * self.mu ** (len(self.components) > 1)
        )

    def crossing(self) -> float:
        """In a slice, sin² of the waves' slant, as far as their divergence in it shows."""
        if len(self.components) != 2 or self.wave.scheme.lacking is not None:
            return 0.0
        scheme, u = self.wave.scheme, self.first.fitted
        there = np.where(self.survey.rows[0], 1, np.nan)
        spread = (scheme.slope(u[0], -2) + scheme.slope(u[1], -1))[:, 1:-1, 1:-1]
        turn = scheme.slope(u[0], -1)[:, 1:-1] - scheme.slope(u[1], -2)[:, :, 1:-1]
        width = np.sqrt(self.mu / 2) / scheme.spacing
        powers = [
            sum(np.nansum((there * blurred(there * part, width)) ** 2) for part in x)
            for x in (spread, turn[:, 1:, 1:])
        ]
        return powers[0] / sum(powers)


def make_record(
    n: int,
    experiment: Experiment,
    components: list[int],
    survey: Survey,
    scatter: Any,
    factors: Any,
) -> Record:
    """With values and weights of about 1."""
    used = np.isfinite(survey.values) & (survey.weights > 0)
    size, weight = np.sqrt(np.mean(abs(survey.values[used]) ** 2)), np.median(survey.weights[used])
    stated = 0 if experiment.noise is None else np.nanmax(experiment.noise[components])
    noises = np.array([scatter[components].max(), stated]) / np.sqrt(weight) / size
    survey = survey._replace(values=survey.values / size, weights=survey.weights / weight)
    return Record(n, components, survey, size, noises[0], noises[1], factors)


class Misfit(NamedTuple):
    """A prediction is the residual itself, but for the noise's size."""

    precision: Any
    floor: Any  # per wave, the share of its errors that its constraint charges for

    def __call__(self, prediction: Prediction) -> Prediction:
        return Prediction(
            self.precision * prediction.displacement, self.floor * prediction.constraints
        )

    def measuring(self, data: list[Any]) -> Self:
        return self


@dataclass(frozen=True)
class WaveNoise(Likelihood):
    """Arrays hold a standard deviation per wave."""

    records: list[Record]
    strain: np.ndarray  # its usual size, times that of a cell
    scatter: np.ndarray  # from point to point, or what is given, or the grid's own error
    level: np.ndarray  # at the scale of a wavelength, if that is more
    floor: np.ndarray  # the same where it is least, which is noise and no error of the model

    def misfit(self, model: Any, readings: bool) -> Misfit:
        return Misfit(np.repeat(1 / self.level, self._sizes()), self.floor / self.level)

    def draw(self, misfit: Misfit, point: Point, random: np.random.Generator) -> Prediction:
        return Prediction(signs(random, misfit.precision.shape), 0 * self.floor)

    def information(self) -> float:
        return float(np.sum((self.strain / self.level) ** 2))

    def coarse(self, point: Point, cutoff: float) -> Self:
        """The scatter, or features would pass for errors, and then never form. But gross errors
        would wreck the map, so those count, as large as they are where they are least."""
        left = point.prediction.displacement / np.repeat(self.level, self._sizes())
        found = self.calibrated(point, left, signs(np.random.default_rng(tuning.SEED), left.shape))
        least = replace(found, level=np.maximum(found.floor, self.scatter))
        gross = min(least.missed(point) / tuning.GROSS, 1) ** 2
        return replace(least, level=least.level**gross * self.scatter ** (1 - gross))

    def calibrated(self, point: Point, left: np.ndarray, drawn: np.ndarray) -> Self:
        """Smooth noise and the model's errors show in the stray forces."""
        ratios = []
        for record, *pair in zip(self.records, *map(self._split, (left, drawn))):
            wave, count = record.wave, len(record.wave.rows)
            shapes = (x.reshape(count, 2, *wave.rows.shape[2:]) for x in pair)
            found, expected = (np.sum(wave.multipliers(x) ** 2, axis=(0, 1)) for x in shapes)
            # Of the three components of a curl, two are independent.
            expected *= wave.taper[0, 0] ** 2 * min(2 / count, 1)
            inner = wave.taper[0, 0] >= np.median(wave.taper[wave.taper > 0])
            low = [np.quantile(x[inner], 0.1) for x in (found, expected)]
            ratios.append([found.sum() / expected.sum(), low[0] / low[1]])
        forces, low = self.level * np.sqrt(ratios).T
        level = np.maximum(forces, self.scatter)
        least = np.minimum([record.scatter for record in self.records], level)
        return replace(self, level=level, floor=np.clip(low, least, level))

    def variances(self) -> np.ndarray:
        return self.level**2

    def errs_more_than(self, other: Self) -> bool:
        return bool((self.level**2 > tuning.RISE * other.level**2).any())

    def missed(self, point: Point) -> float:
        """The share of the inertia that the equations leave, beyond the noise."""
        excess = (1 - (self.scatter / self.level) ** 2) @ point.prediction.constraints**2
        signal = np.sum([record.information for record in self.records] / self.level**2)
        return float(np.sqrt(max(excess, 0) / (signal + max(excess, 0))))

    def unexplained(self, point: Point) -> float:
        dispersion = tuning.DISPERSION / min(record.mu for record in self.records)
        return float(np.hypot(self.missed(point), dispersion))

    def rms(self, point: Point) -> float:
        squares = [
            (record.size * error[:, (variance[0] > 0) & (variance[0] * tuning.GAP < 0.5)]) ** 2
            for record, found in zip(self.records, point.fields)
            for c, (error, variance) in enumerate(zip(found.errors, record.wave.variances))
            if record.survey.weights[c].any()
        ]
        return float(np.sqrt(np.mean(np.concatenate(squares, axis=1))))

    def stored(self) -> dict[str, Any]:
        return {"level": self.level, "floor": self.floor}

    def restored(self, stored: dict[str, Any]) -> Self:
        return replace(self, level=stored["level"], floor=stored["floor"])

    def _sizes(self) -> list[int]:
        return [2 * record.wave.rows.size for record in self.records]

    def _split(self, residual: np.ndarray) -> list[np.ndarray]:
        return np.split(residual, np.cumsum(self._sizes())[:-1])


def make_noise(records: list[Record]) -> WaveNoise:
    strain = np.array([np.nanmedian(r.amplitude(r.first)) / np.sqrt(r.mu) for r in records])
    found, stated = np.transpose([(record.scatter, record.stated) for record in records])
    scatter = np.max([found, stated, tuning.GRID_ERROR * strain], axis=0)
    return WaveNoise(records, strain, scatter, scatter, found)
