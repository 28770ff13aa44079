"""What a fit needs to know of any data's errors."""

from typing import Any, Self

import numpy as np

from inverse.physics.model import Point, Prediction


class Likelihood:
    """The base of the errors of static data and of waves. It holds their hyperparameters."""

    def misfit(self, model: Any, readings: bool) -> Any:
        """A pytree that maps a `Prediction` to its whitened residual, `readings` or not."""
        raise NotImplementedError

    def draw(self, misfit: Any, point: Point, random: np.random.Generator) -> Prediction:
        """The whitened residual that the errors alone would leave."""
        raise NotImplementedError

    def information(self) -> float:
        """Per cell, the sum of (strain × cell size / error)² over the values."""
        raise NotImplementedError

    def coarse(self, point: Point, cutoff: float) -> Self:
        """For the first steps, which match strain below the wavenumber `cutoff`."""
        return self

    def calibrated(self, point: Point, left: np.ndarray, drawn: np.ndarray) -> Self:
        """The most likely hyperparameters, given what a fit leaves of the data and of a draw.

        A fit absorbs part of the errors, so its whitened residual understates them. The same fit to
        a draw of the expected errors shows by how much, mode by mode (MacKay's evidence procedure).
        """
        raise NotImplementedError

    def variances(self) -> np.ndarray:
        """Of the errors, by wavelength. The hyperparameters have settled when these have."""
        raise NotImplementedError

    def errs_more_than(self, other: Self) -> bool:
        """Whether the model's error alone far exceeds all that the other allows for long modes."""
        raise NotImplementedError

    def doubt(self) -> float:
        """By how much the variance of long modes may exceed its estimate."""
        return 1.0

    def turned(self) -> Self | None:
        """The same with the data's turn left as it was given, if any was removed."""
        return None

    def held(self) -> tuple[Self, int] | None:
        """The same without the rigid motions that supports rule out, and their number, if any."""
        return None

    def unexplained(self, point: Point) -> float:
        """The share of the deformation that the model is known to miss."""
        raise NotImplementedError

    def grid_error(self, point: Point) -> float:
        """The share by which the grid may bias a constant. A field follows it from cell to cell."""
        return 0.0

    def rms(self, point: Point) -> float:
        """Of the residual, in the data's unit."""
        raise NotImplementedError

    def stored(self) -> dict[str, Any]:
        """The hyperparameters, by their names in a checkpoint."""
        raise NotImplementedError

    def restored(self, stored: dict[str, Any]) -> Self:
        """The inverse of `stored`."""
        raise NotImplementedError
