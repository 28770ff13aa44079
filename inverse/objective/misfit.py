"""How far a prediction is from the data: a sum of squares with fixed weights.

Rigid motion is projected out. For a field the long waves of the residual are damped too, most at
first, so that it compares strain. Strain tells of the moduli nearby, whereas a
large smooth error of displacement is cheapest to explain by a false stiff or soft layer far away.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inverse.model.prediction import Prediction
from inverse.objective.cosines import Cosines


class Blur(eqx.Module):
    """Filters values at scattered points through the grid's cosines."""

    cosines: Cosines
    cells: Any  # (experiments, points): the flat index of the cell that holds each point
    laplacian: Any  # k² of each cosine as differences see it, which keeps the blur positive

    def __call__(self, values: Array, cutoff: Array) -> Array:
        gain = 1 - jnp.sqrt(self.laplacian / (self.laplacian + cutoff**2))

        def one(values: Array, cells: Array) -> Array:
            binned = jnp.zeros(gain.size).at[cells].add(values).reshape(gain.shape)
            return self.cosines.to_cells(gain * self.cosines.to_waves(binned)).ravel()[cells]

        return jax.vmap(jax.vmap(one, (1, None), 1))(values, self.cells)


def make_blur(shape: tuple[int, ...], cells: np.ndarray) -> Blur:
    # The offset leaves the longest wave a little weight.
    axes = [(2 * np.sin(np.pi * np.arange(n) / (2 * n))) ** 2 + 1 / n**2 for n in shape]
    laplacian = np.sum(np.meshgrid(*axes, indexing="ij"), axis=0)
    return Blur(Cosines(shape, np.float32), cells, laplacian)


class HighPass(eqx.Module):
    """Scales a wave of wavenumber k by about k / √(k² + cutoff²), by taking a local mean away."""

    blur: Blur
    cutoff: Array  # in radians per cell
    weights: Array
    share: Array

    def __call__(self, residual: Array) -> Array:
        return residual - self.share * self.blur(self.weights * residual, self.cutoff)


@jax.jit
def make_high_pass(blur: Blur, precision: Array, cutoff: Array) -> HighPass:
    weights = precision / (precision.max(axis=1, keepdims=True) + 1e-300)
    density = blur(weights**2, cutoff)
    longest = blur.laplacian.min()
    damping = 1 - jnp.sqrt(longest / (longest + cutoff**2))
    floor = 1e-5 * density.max(axis=1, keepdims=True) + 1e-300  # above float32's round-off
    return HighPass(blur, cutoff, weights, damping * weights / jnp.maximum(density, floor))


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
            residual = self.high_pass(residual)
        return Prediction(residual, self.gauge_precision * change.gauges)

    def difference(self, prediction: Prediction) -> Prediction:
        return prediction._replace(displacement=prediction.displacement - self.displacement)
