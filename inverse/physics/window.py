"""The smoothing of a correlation window: each value is a mean over the point's surroundings."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inverse.data.experiment import Experiment
from inverse.data.lattice import Lattice
from inverse.errors import InputError


class Window(eqx.Module):
    """Smooths by diffusion along the data's lattice, which keeps a uniform strain as it is."""

    passes: int = eqx.field(static=True)
    sites: Any  # (experiments, points)
    usable: Any  # (experiments, points, 1): whether a point has a site to itself
    rates: Any  # (experiments, axes, *lattice, 1); zero where a neighbour on the axis is missing

    def __call__(self, values: Array) -> Array:
        return jax.vmap(self._smooth)(values, self.sites, self.usable, self.rates)

    def _smooth(self, values: Array, sites: Array, usable: Array, rates: Array) -> Array:
        def diffuse(u: Array, _: None) -> tuple[Array, None]:
            bends = [jnp.roll(u, 1, a) + jnp.roll(u, -1, a) - 2 * u for a in range(len(rates))]
            return u + sum(map(jnp.multiply, rates, bends)), None

        sharp = jnp.zeros((rates[0].size, len(rates))).at[sites].add(usable * values)
        smooth, _ = jax.lax.scan(diffuse, sharp.reshape(*rates.shape[1:-1], -1), length=self.passes)
        return values + usable * (smooth.reshape(sharp.shape) - sharp)[sites]


def make_window(
    experiments: Sequence[Experiment], lattice: Lattice, points: np.ndarray, inside: np.ndarray
) -> Window | None:
    """For points (experiments, N, d); None if no experiment has a window."""
    ndim = points.shape[2]
    widths = np.array([np.zeros(ndim) if e.window is None else e.window for e in experiments])
    if not widths.any():
        return None
    variances = (widths / lattice.spacing) ** 2 / 12
    passes = int(np.ceil(2 * variances.sum(axis=1).max()))  # with fewer, short waves would flip
    sites, usable, rates = lattice.sites(points), inside & lattice.holds(points), []
    for n, variance in enumerate(variances):
        there = np.bincount(sites[n, usable[n]], minlength=np.prod(lattice.shape)) == 1
        usable[n] &= there[sites[n]]
        if variance.any() and usable[n].sum() < 0.9 * inside[n].sum():
            raise InputError("window needs points on one regular lattice; leave it out")
        padded, core = np.pad(there.reshape(lattice.shape), 1), (slice(1, -1),) * ndim
        between = [padded & np.roll(padded, 1, a) & np.roll(padded, -1, a) for a in range(ndim)]
        rates.append([v / (2 * passes) * mask[core] for v, mask in zip(variance, between)])
    return Window(passes, sites, usable[..., None], np.array(rates)[..., None])
