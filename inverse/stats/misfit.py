"""How far a prediction is from the data: half the squared residual, whitened.

Each value is divided by its standard deviation, each mode of the residual is damped by as much as
errors are larger at its wavelength, and the best rigid motion is taken out. Values at a measured
side are not damped: the side is defined by them, so the model has no error there. Otherwise a fit
would stretch the body more, to explain the same detail by less contrast.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass

from inverse.physics.model import Prediction
from inverse.physics.unknowns import namespace, summed
from inverse.stats.modes import Modes, along_axes, beam_modes, signs

Array = Any  # of NumPy or of JAX


@register_dataclass
@dataclass(frozen=True)
class Sites:
    """The data's lattice, on which residuals are split into modes."""

    index: Array  # (experiments, points, d): each value's place among the sums
    modes: Modes
    kernels: list[Array]  # per axis: the weights with which neighbours fill a gap

    def gather(self, values: Array) -> Array:
        """(experiments, points, d) → the sum on each site, (experiments, d, *lattice)."""
        shape = (*values.shape[::2], *map(len, self.kernels))
        return summed(self.index, values, math.prod(shape)).reshape(shape)

    def spread(self, values: Array) -> Array:
        """The transpose of `gather`."""
        return values.ravel()[self.index]

    def around(self, values: Array) -> Array:
        return along_axes(self.kernels, values)


def make_sites(shape: tuple[int, ...], sites: np.ndarray) -> Sites:
    """`sites` is each point's flat index in the lattice, (experiments, points)."""
    fields = np.arange(len(sites) * len(shape)).reshape(len(sites), 1, -1)
    distances = [np.subtract.outer(np.arange(n), np.arange(n)) for n in shape]
    index = fields * math.prod(shape) + sites[..., None]
    return Sites(index, beam_modes(shape), [(1.0 + d**2) ** -3 for d in distances])


@register_dataclass
@dataclass(frozen=True)
class Whitening:
    """A linear map from errors (experiments, points, d) to about unit white noise."""

    sites: Sites
    precision: Array  # 1 / standard deviation of the shortest modes; 0 where there is no value
    damping: Array  # (experiments, d, *lattice): the share of each mode that is taken away
    own: Array  # likewise: the weight of a site's own values in its mean,
    borrowed: Array  # and that of its neighbours', where its own are missing or poor
    rim: Array  # at a measured side a factor on the precision, in place of the damping; else 0
    seams: Array  # a factor on what the damping leaves, where points miss their sites

    def __call__(self, errors: Array) -> Array:
        sums = self.sites.gather(self.precision**2 * errors)
        means = self.own * sums + self.borrowed * self.sites.around(sums)
        modes = self.sites.modes
        short = errors - self.sites.spread(modes.to_cells(self.damping * modes.to_modes(means)))
        return self.precision * namespace(short).where(
            self.rim > 0, self.rim * errors, self.seams * short
        )


@register_dataclass
@dataclass(frozen=True)
class Misfit:
    """Arrays are (experiments, points, d)."""

    displacement: Array
    turn: Array  # what was taken from the data to make that
    whitening: Whitening
    motions: Array  # (experiments, rigid motions, values), whitened and orthonormal
    readings: Array  # the weight of each, which are the first of the constraints

    def __call__(self, prediction: Prediction) -> Prediction:
        """The whitened residual."""
        whitened = self.whitening(prediction.displacement - self.displacement)
        constraints = jnp.asarray(prediction.constraints).at[: len(self.readings)]
        return Prediction(self.without_motions(whitened), constraints.multiply(self.readings))

    def measuring(self, data: list[Array]) -> "Misfit":
        """The same for another displacement of each experiment. A series' lower states stay."""
        padded = [jnp.pad(x, [(0, self.turn.shape[1] - len(x)), (0, 0)]) for x in data]
        held, turn = (x[: len(data)] for x in (self.whitening.precision > 0, self.turn))
        new = jnp.where(held, jnp.stack(padded) - turn, 0)
        return replace(self, displacement=jnp.concatenate([new, self.displacement[len(data) :]]))

    def draw(self, random: np.random.Generator, constraints: int) -> Prediction:
        """The residual that the errors alone would leave.

        Each mode has exactly its expected power, so that one draw says more of the mean.
        """
        sites, held = self.whitening.sites, self.whitening.precision > 0
        counts = sites.gather(1.0 * held)
        modal = sites.spread(sites.modes.to_cells(signs(random, counts.shape)))
        white = np.where(sites.spread(counts) == 1, modal, signs(random, held.shape)) * held
        return Prediction(self.without_motions(white), signs(random, (constraints,)))

    def without_motions(self, whitened: Array) -> Array:
        amounts = self.motions @ whitened.reshape(len(whitened), -1, 1)
        return whitened - (amounts.mT @ self.motions).reshape(whitened.shape)


def make_whitening(
    sites: Sites, weights: Array, spectrum: Array, rim: Array, seams: Array
) -> Whitening:
    """`spectrum` is the errors' variance per mode at unit weight, (experiments, d, *lattice).

    `rim` is 1 / noise for the values that the model's error spares, and 0 for the others.
    """
    lattice = tuple(range(2, spectrum.ndim))
    least = spectrum.min(axis=lattice, keepdims=True)
    squared = weights / least.reshape(len(weights), 1, -1)
    held = sites.gather(squared)
    usual = sites.around(held**2) / (sites.around(held) + 1e-300) + 1e-300
    own = 1 / np.maximum(held, usual / 2)
    borrowed = (1 - own * held) / (sites.around(held) + 1e-300)
    rim = rim * np.sqrt(least).reshape(len(weights), 1, -1)
    damping = 1 - np.sqrt(least / spectrum)
    return Whitening(sites, np.sqrt(squared), damping, own, borrowed, rim, seams)


def make_misfit(
    whitening: Whitening, displacement: Array, turn: Array, motions: Array, readings: Array
) -> Misfit:
    """`motions` are the rigid motions that the data may hold, (motions, experiments, points, d)."""
    whitened = np.stack([whitening(motion).reshape(len(motion), -1) for motion in motions], axis=1)
    sizes, mix = np.linalg.eigh(whitened @ whitened.mT)
    seen = sizes > 1e-13 * sizes[:, -1:]  # one component cannot show every motion
    mix *= (seen / np.sqrt(np.where(seen, sizes, 1)))[:, None]
    return Misfit(displacement, turn, whitening, mix.mT @ whitened, readings)
