"""The noise of the waves, and their inverse problem."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from inverse import tuning
from inverse.errors import FitError
from inverse.physics.backends.point import Point
from inverse.physics.forward import Prediction
from inverse.physics.unknowns import Unknowns
from inverse.stats.problem import Cost, Problem
from inverse.waves.model import Model


@dataclass(frozen=True)
class WaveMisfit:
    """A prediction is the residual itself, but for the noise's size."""

    precision: np.ndarray
    floor: np.ndarray  # per wave, the share of its errors that its constraint charges for

    def value(self, prediction: Prediction) -> float:
        return float(sum(part @ part for part in self.residual(prediction)) / 2)

    def whiten(self, change: Prediction) -> Prediction:
        return Prediction(self.precision * change.displacement, self.floor * change.constraints)

    residual = whiten_transposed = whiten

    def draw(self, random: np.random.Generator) -> Prediction:
        return Prediction(random.normal(size=self.precision.shape), 0 * self.floor)


@dataclass(frozen=True)
class WaveNoise:
    """Standard deviations of a real or an imaginary part, per wave and in its unit."""

    model: Model
    least: np.ndarray  # as given, or what the grid's own error amounts to
    scatter: np.ndarray  # from point to point
    level: np.ndarray  # at the scale of a wavelength, if that is more
    floor: np.ndarray  # the same where it is least, which is noise and no error of the model

    def misfit(self) -> WaveMisfit:
        precision = np.repeat(1 / self.level, np.diff(self.model.ends, prepend=0))
        return WaveMisfit(precision, self.floor / self.level)

    def calibrated(self, _: Any, __: Any, left: np.ndarray, drawn: np.ndarray) -> Self:
        """As `Noise.calibrated`. Smooth noise and the model's errors show in the stray forces."""
        scatter, forces, low = self.level * np.sqrt(self._powers(left) / self._powers(drawn)).T
        level = np.max([scatter, forces, self.least], axis=0)
        return replace(self, scatter=scatter, level=level, floor=np.clip(low, scatter, level))

    def errs_more_than(self, other: Self) -> bool:
        return bool((self.level**2 > tuning.RISE * other.level**2).any())

    def doubt(self) -> float:
        return 1.0

    def stored(self) -> dict[str, Any]:
        return {"scatter": self.scatter, "level": self.level, "floor": self.floor}

    def restored(self, stored: dict[str, Any]) -> Self:
        return replace(self, **{name: stored[name] for name in self.stored()})

    def _powers(self, residual: np.ndarray) -> np.ndarray:
        """Per wave, of the errors, of the forces, and of the weakest forces."""
        parts = zip(self.model.waves, self.model.split(residual))
        halves = [np.split(np.abs(part) ** 2, [wave.values.size]) for wave, part in parts]
        return np.array(
            [[errors.sum(), forces.sum(), np.quantile(forces, 0.1)] for errors, forces in halves]
        )


@dataclass(frozen=True)
class WaveProblem(Problem):
    forward: Any  # a `Model`
    noise: Any  # a `WaveNoise`
    static: ClassVar = False

    @property
    def readings(self) -> int:
        return 0

    def first_point(self, unknowns: Unknowns) -> Point:
        if (point := self.forward.solve(unknowns)) is None:
            raise FitError("the first solve failed; check the density, the frequency and the units")
        return point

    def cost(self, final: bool = True, readings: float = 1.0) -> Cost:
        return Cost(self.noise.misfit(), self.prior.terms(final))

    def draw(self, cost: Cost, point: Any, random: np.random.Generator) -> Prediction:
        return point.backend.projected(cost.misfit.draw(random))

    def with_noise(self, noise: Any, strain: np.ndarray) -> Self:
        information = float(np.sum((strain / noise.level) ** 2))
        return replace(self, noise=noise, prior=self.prior.informed(information))

    def variances(self) -> np.ndarray:
        return self.noise.level**2

    def mean_strain(self, point: Point) -> np.ndarray:
        """Per wave, times the size of a cell."""
        return np.array([np.median(size[size > 0]) for size in point.fields.size])

    def rms(self, point: Point) -> float:
        found = point.backend.found  # type: ignore[attr-defined]
        left = [
            each.wave.size * (each.wave.values.ravel() - each.fitted)[used]
            for each in found
            for used in [each.wave.read & (each.wave.weights.ravel() > 0)]
        ]
        return float(np.sqrt(np.mean(np.abs(np.concatenate(left)) ** 2) / 2))
