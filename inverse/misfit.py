"""How far a prediction is from the data: a sum of squares with fixed weights.

Rigid motion is projected out. Early in a fit the long waves of the residual are damped too, so
that it compares strain rather than displacement. Strain tells of the moduli nearby, whereas a
large smooth error of displacement is cheapest to explain by a false stiff or soft layer far away.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inverse.cosines import Cosines
from inverse.model import Prediction


class HighPass(eqx.Module):
    """Scales a wave of wavenumber k by about k / √(k² + cutoff²), on scattered points."""

    cosines: Cosines
    cells: Any  # (experiments, points): the flat index of the cell that holds each point
    laplacian: Any  # k² of each cosine as differences see it, which keeps the blur positive
    cutoff: Any  # in radians per cell; 0 lets everything pass

    def __call__(self, residual: Array, precision: Array) -> Array:
        per_value = jax.vmap(jax.vmap(self._filter, (1, 1, None), 1))
        filtered = lambda residual: per_value(residual, precision, self.cells)
        return jax.lax.cond(self.cutoff > 0, filtered, lambda residual: residual, residual)

    def _filter(self, residual: Array, precision: Array, cells: Array) -> Array:
        low = 1 - jnp.sqrt(self.laplacian / (self.laplacian + self.cutoff**2))

        def blur(values: Array) -> Array:
            binned = jnp.zeros(low.size).at[cells].add(values).reshape(low.shape)
            return self.cosines.to_cells(low * self.cosines.to_waves(binned)).ravel()[cells]

        density = blur(precision**2)
        share = low.max() * precision / jnp.maximum(density, 1e-12 * density.max() + 1e-300)
        return residual - share * blur(precision * residual)


def make_high_pass(shape: tuple[int, ...], cells: np.ndarray) -> HighPass:
    # The offset leaves the longest wave a little weight.
    axes = [(2 * np.sin(np.pi * np.arange(n) / (2 * n))) ** 2 + 1 / n**2 for n in shape]
    laplacian = np.sum(np.meshgrid(*axes, indexing="ij"), axis=0)
    return HighPass(Cosines(shape), cells, laplacian, np.array(0.0))


class Misfit(eqx.Module):
    """Half the squared residual in units of the noise. Arrays are (experiments, points, d)."""

    displacement: Any
    precision: Any  # 1 / standard deviation; 0 where there is no value
    motions: Any  # (..., rigid motions), weighted by the precision and orthonormal
    high_pass: HighPass | None
    gauge_precision: Any

    def whiten(self, change: Prediction) -> Prediction:
        """The change of the residual for a change of the prediction: a linear map."""
        weighted = self.precision * change.displacement
        amounts = jnp.einsum("endr,end->er", self.motions, weighted)
        residual = weighted - jnp.einsum("endr,er->end", self.motions, amounts)
        if self.high_pass is not None:
            residual = self.high_pass(residual, self.precision)
        return Prediction(residual, self.gauge_precision * change.gauges)

    def difference(self, prediction: Prediction) -> Prediction:
        return prediction._replace(displacement=prediction.displacement - self.displacement)
