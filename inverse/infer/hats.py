"""A preconditioner for unknowns at scattered sites: Bramble, Pasciak and Xu's sum over levels."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.tree_util import register_dataclass

from inverse.physics.unknowns import summed

Array = Any  # of NumPy while it is learnt, then of JAX


@register_dataclass
@dataclass(frozen=True)
class Hats:
    """Hat functions of all widths, each with its gain: the R of an approximate inverse R Rᵀ."""

    index: Array  # (sites, k): the hats that reach each site,
    heights: Array  # and their heights there
    gain: Array

    def root(self, whitened: list[Array]) -> Array:
        return (self.heights * (self.gain * whitened[0])[self.index]).sum(axis=1)

    def zeros(self) -> list[np.ndarray]:
        return [np.zeros(self.gain.shape)]


def learn_hats(sites: np.ndarray, probes: np.ndarray) -> Hats:
    """Each gain is one over the root of the probes' power in that hat."""
    sites = sites - sites.min(axis=0)
    corners = np.array(list(itertools.product((0, 1), repeat=sites.shape[1])))
    indices, heights, gains = [], [], list[np.ndarray]()
    for width in 2 ** np.arange(int(sites.max()).bit_length() + 1):
        nodes = sites[:, None] // width + corners[None, : None if width > 1 else 1]
        height = np.prod(1 - np.abs(sites[:, None] / width - nodes), axis=-1)
        flat = np.ravel_multi_index(tuple(np.moveaxis(nodes, -1, 0)), nodes.max(axis=(0, 1)) + 1)
        index = np.unique(flat, return_inverse=True)[1].reshape(flat.shape)
        indices.append(index + sum(map(len, gains)))
        heights.append(height)
        gains.append(np.ones(index.max() + 1))
    hats = Hats(np.hstack(indices), np.hstack(heights), np.concatenate(gains))
    sums = [summed(hats.index, hats.heights * probe[:, None], len(hats.gain)) for probe in probes]
    power = np.mean(np.square(sums), axis=0)
    sizes = summed(hats.index, hats.heights**2, len(power))
    # So few probes give a rough power, which is pooled among the hats under the next wider ones.
    for level, (index, height) in enumerate(zip(indices, heights)):
        wider = indices[min(level + 2, len(indices) - 1)][:, 0]
        logs = (height * np.log(power / (sizes + 1e-300) + 1e-300)[index]).sum(axis=1)
        local = (np.bincount(wider, logs) / np.maximum(np.bincount(wider), 1))[wider]
        own = np.unique(index)
        total, weight = (
            summed(index, height * x[:, None], len(power))[own] for x in (local, 1 + 0 * local)
        )
        pooled = sizes[own] * np.exp(total / (weight + 1e-300))
        hats.gain[own] = (weight > 0) / np.sqrt(len(indices) * pooled + 1e-300)
    return hats
