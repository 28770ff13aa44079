"""The smoothing of a correlation window: each value is a mean over the point's surroundings."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inverse.data.experiment import Experiment
from inverse.data.lattice import Lattice, make_lattice
from inverse.errors import InputError

_PASSES = 24  # at least, so that a window of up to 8 points can be found without compiling anew
_REGULAR = 0.9  # the share of the points that must have a site of the lattice to themselves


class Window(eqx.Module):
    """Smooths by diffusion along the data's lattice, which keeps a uniform strain as it is."""

    passes: int = eqx.field(static=True)
    sites: Any  # (experiments, points)
    usable: Any  # (experiments, points, 1): whether a point has a site to itself
    between: Any  # (experiments, axes, *lattice, 1): whether both neighbours on the axis are there
    variances: Any  # (experiments, axes), in steps of the lattice
    unknown: Any  # per experiment, whether its width is still to be found

    def __call__(self, values: Array) -> Array:
        rates = self.variances / (2 * self.passes)
        smooth = lambda x: jax.vmap(self._smooth)(x, self.sites, self.usable, self.between, rates)
        return jax.lax.cond(self.variances.any(), smooth, lambda x: x, values)

    def widened(self, widths: np.ndarray) -> Self | None:
        """With each unknown width, in steps, as given; None if that changes nothing."""
        if not (found := self.unknown[:, None] * widths**2 / 12).any():
            return None
        variances = self.variances + found
        passes = max(self.passes, _passes(variances))
        return replace(self, passes=passes, variances=variances, unknown=self.unknown & False)

    def _smooth(
        self, values: Array, sites: Array, usable: Array, between: Array, rates: Array
    ) -> Array:
        def diffuse(u: Array, _: None) -> tuple[Array, None]:
            bends = [jnp.roll(u, 1, a) + jnp.roll(u, -1, a) - 2 * u for a in range(len(rates))]
            return u + sum(rates[a] * between[a] * bend for a, bend in enumerate(bends)), None

        sharp = jnp.zeros((between[0].size, len(rates))).at[sites].add(usable * values)
        first = sharp.reshape(*between.shape[1:-1], -1)
        smooth, _ = jax.lax.scan(diffuse, first, length=self.passes)
        return values + usable * (smooth.reshape(sharp.shape) - sharp)[sites]


def with_exported_window(experiment: Experiment) -> Experiment:
    """With the window that its file states, if the user gives none and the points allow it."""
    width, points = experiment._axes.get("window"), experiment.points
    if not width or experiment.window is not None or width > np.ptp(points, axis=0).min() / 2:
        return experiment
    other = copy.copy(experiment)
    other.window = np.full(points.shape[1], width)
    return other if make_lattice([points]).holds(points).mean() >= _REGULAR else experiment


def make_window(
    experiments: Sequence[Experiment],
    lattice: Lattice,
    points: np.ndarray,
    inside: np.ndarray,
    sought: bool = False,
) -> Window | None:
    """For points (experiments, N, d); None if no experiment has one, and none is `sought`."""
    ndim = points.shape[2]
    widths = np.array([np.zeros(ndim) if e.window is None else e.window for e in experiments])
    sites, usable, between = lattice.sites(points), inside & lattice.holds(points), []
    for n in range(len(experiments)):
        there = np.bincount(sites[n, usable[n]], minlength=np.prod(lattice.shape)) == 1
        usable[n] &= there[sites[n]]
        padded, core = np.pad(there.reshape(lattice.shape), 1), (slice(1, -1),) * ndim
        both = [np.roll(padded, 1, a) & np.roll(padded, -1, a) for a in range(ndim)]
        between.append([(padded & mask)[core] for mask in both])
    regular = usable.sum(axis=1) >= _REGULAR * inside.sum(axis=1)
    if widths[~regular].any():
        raise InputError("window needs points on one regular lattice; give window = 0")
    unknown = sought & regular & np.array([e.window is None for e in experiments])
    if not (widths.any() or unknown.any()):
        return None
    variances = (widths / lattice.spacing) ** 2 / 12
    passes = max(_passes(variances), _PASSES * int(unknown.any()))
    masks = usable[..., None], np.array(between)[..., None]
    return Window(passes, sites, *masks, variances, unknown)


def _passes(variances: np.ndarray) -> int:
    """With fewer, short waves would flip."""
    return int(np.ceil(2 * variances.sum(axis=1).max()))
