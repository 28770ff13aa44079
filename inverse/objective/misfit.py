"""How far a prediction is from the data: half the squared residual, whitened.

Each value is divided by its standard deviation, each wave of the residual is damped by as much as
errors are larger at its wavelength, and the best rigid motion is taken out. Values at a measured
side are not damped: the side is defined by them, so the model has no error there. Otherwise a fit
would stretch the body more, to explain the same detail by less contrast.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from inverse.model.prediction import Prediction
from inverse.objective.waves import Waves, along_axes, beam_modes


class Sites(eqx.Module):
    """The data's lattice, on which residuals are split into waves."""

    index: Array | np.ndarray  # (experiments, points): each point's site
    waves: Waves
    kernels: list[np.ndarray]  # per axis: the weights with which neighbours fill a gap

    def gather(self, values: Array) -> Array:
        """(experiments, points, d) → the sum on each site, (experiments, d, *lattice)."""
        shape = tuple(map(len, self.kernels))
        one = lambda v, index: jnp.zeros(np.prod(shape)).at[index].add(v).reshape(shape)
        return jax.vmap(jax.vmap(one, (1, None)))(values, self.index)

    def spread(self, values: Array) -> Array:
        """The transpose of `gather`."""
        return jax.vmap(jax.vmap(lambda v, i: v.ravel()[i], (0, None), 1))(values, self.index)

    def around(self, values: Array) -> Array:
        return _each(lambda v: along_axes(self.kernels, v))(values)


def make_sites(shape: tuple[int, ...], index: np.ndarray) -> Sites:
    distances = [np.subtract.outer(np.arange(n), np.arange(n)) for n in shape]
    return Sites(index, beam_modes(shape), [(1.0 + d**2) ** -3 for d in distances])


def _each(function: Callable[..., Array]) -> Callable[..., Array]:
    """For every experiment and component."""
    return jax.vmap(jax.vmap(function))


class Whitening(eqx.Module):
    """A linear map from errors (experiments, points, d) to about unit white noise."""

    sites: Sites
    precision: Array  # 1 / standard deviation of the shortest waves; 0 where there is no value
    damping: Array  # (experiments, d, *lattice): the share of each wave that is taken away
    own: Array  # likewise: the weight of a site's own values in its mean,
    borrowed: Array  # and that of its neighbours', where its own are missing or poor
    rim: Array  # at a measured side a factor on the precision, in place of the damping; else 0

    def __call__(self, errors: Array) -> Array:
        sums, waves = self.sites.gather(self.precision**2 * errors), self.sites.waves
        means = self.own * sums + self.borrowed * self.sites.around(sums)
        damped = _each(lambda v, share: waves.to_cells(share * waves.to_waves(v)))
        short = errors - self.sites.spread(damped(means, self.damping))
        return self.precision * jnp.where(self.rim > 0, self.rim * errors, short)


class Misfit(eqx.Module):
    """Arrays are (experiments, points, d)."""

    displacement: Array
    whitening: Whitening
    motions: Array  # (rigid motions, ...), whitened and orthonormal

    def value(self, prediction: Prediction) -> Array:
        return optax.tree.norm(self.residual(prediction), squared=True) / 2

    def residual(self, prediction: Prediction) -> Prediction:
        errors = prediction.displacement - self.displacement
        return self.whiten(prediction._replace(displacement=errors))

    def whiten(self, change: Prediction) -> Prediction:
        """The change of the residual for a change of the prediction: a linear map."""
        whitened = self.without_motions(self.whitening(change.displacement))
        return Prediction(whitened, change.gauges)

    def without_motions(self, whitened: Array) -> Array:
        amounts = jnp.sum(self.motions * whitened[None], axis=(2, 3), keepdims=True)
        return whitened - jnp.sum(amounts * self.motions, axis=0)


@jax.jit
def make_misfit(
    sites: Sites, displacement: Array, weights: Array, spectrum: Array, motions: Array, rim: Array
) -> Misfit:
    """`spectrum` is the errors' variance per wave at unit weight, (experiments, d, *lattice).

    `motions` are the rigid motions that the data may hold, (motions, experiments, points, d).
    `rim` is 1 / noise for the values that the model's error spares, and 0 for the others.
    """
    lattice = tuple(range(2, spectrum.ndim))
    least = spectrum.min(axis=lattice, keepdims=True)
    squared = weights / least.reshape(len(weights), 1, -1)
    held = sites.gather(squared)
    usual = sites.around(held**2) / (sites.around(held) + 1e-300) + 1e-300
    own = 1 / jnp.maximum(held, usual / 2)
    borrowed = (1 - own * held) / (sites.around(held) + 1e-300)
    whitening = Whitening(
        sites,
        jnp.sqrt(squared),
        1 - jnp.sqrt(least / spectrum),
        own,
        borrowed,
        rim * jnp.sqrt(least).reshape(len(weights), 1, -1),
    )

    whitened = jax.lax.map(whitening, motions)
    sizes, mix = jnp.linalg.eigh(jnp.einsum("rend,send->ers", whitened, whitened))
    seen = sizes > 1e-13 * sizes[:, -1:]  # one component cannot show every motion
    mix *= (seen / jnp.sqrt(jnp.where(seen, sizes, 1)))[:, None]
    return Misfit(displacement, whitening, jnp.einsum("rend,ers->send", whitened, mix))
