"""An approximate inverse of the curvature H = AᵀA, learnt from a few random probes Aᵀn.

For white noise n a probe has covariance H. Its power in the cosine basis is therefore H's
diagonal there, which spans many decades: displacement responds to long waves of a modulus, and
the regulariser to short ones. What is left varies from place to place, and is the local power of
the whitened probe in each band of wavelengths. No formula for any particular experiment is needed.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inverse.model.prediction import Unknowns
from inverse.objective.cosines import Cosines, along_axes, wavenumbers

_BAND_WIDTHS = (1.0, 2.0, 8.0)  # in cells


class Basis(eqx.Module):
    """How to analyse one array of unknowns. Lists of matrices have one per axis."""

    cosines: Cosines
    smoothers: list[Any]  # average over neighbouring wavenumbers
    bands: list[Any]  # filters whose squares add up to 1
    blurs: list[list[Any]]  # per band: average over neighbouring cells


def make_basis(shape: tuple[int, ...], in_bands: bool) -> Basis:
    smoothers = [_gaussian(np.log(np.arange(n) + 1e-3), 0.15) for n in shape]
    if not in_bands:
        return Basis(Cosines(shape, np.float64), smoothers, [], [])
    k = wavenumbers(shape, shape) / np.pi
    below = [np.ones(shape), *(np.exp(-2 * (k * w) ** 2) for w in _BAND_WIDTHS[1:]), 0]
    bands = [np.sqrt(wide - narrow) for wide, narrow in zip(below, below[1:])]
    blurs = [[_gaussian(np.arange(n), width) for n in shape] for width in _BAND_WIDTHS]
    return Basis(Cosines(shape, np.float32), smoothers, bands, blurs)


def _gaussian(positions: np.ndarray, width: float) -> np.ndarray:
    weights = np.exp(-0.5 * (np.subtract.outer(positions, positions) / width) ** 2)
    weights[weights < 1e-12] = 0  # subnormal numbers are slow
    return weights / weights.sum(axis=1, keepdims=True)


class Block(eqx.Module):
    """The approximate inverse R Rᵀ for one array of unknowns."""

    basis: Basis
    gain: Array  # per wavenumber
    local: list[Array]  # per band and cell

    def root(self, whitened: list[Array]) -> Array:
        """R: from one array per band to a change of the unknowns."""
        cosines, parts = self.basis.cosines, zip(self.basis.bands, self.local, whitened)
        waves = [band * cosines.to_waves(local * part) for band, local, part in parts]
        return cosines.to_cells(self.gain * sum(waves or whitened))

    def root_transposed(self, values: Array) -> list[Array]:
        cosines, parts = self.basis.cosines, zip(self.basis.bands, self.local)
        waves = self.gain * cosines.to_waves(values)
        return [local * cosines.to_cells(band * waves) for band, local in parts] or [waves]

    def variance(self) -> Array:
        """About the diagonal of R Rᵀ for a field, without the share of its mean."""
        gain = self.gain.at[(0,) * self.gain.ndim].set(0)
        parts = zip(self.basis.bands, self.local)
        return jnp.asarray(sum(jnp.mean((band * gain) ** 2) * local**2 for band, local in parts))


Preconditioner = dict[str, Block]


@jax.jit
def learn(bases: dict[str, Basis], probes: list[Unknowns]) -> Preconditioner:
    return {name: _learn(bases[name], jnp.stack([p[name] for p in probes])) for name in bases}


def _learn(basis: Basis, probes: Array) -> Block:
    waves = jax.vmap(basis.cosines.to_waves)(probes)
    gain = along_axes(basis.smoothers, jnp.mean(waves**2, axis=0)) ** -0.5
    local = []
    for band, blur in zip(basis.bands, basis.blurs):
        cells = jax.vmap(basis.cosines.to_cells)((band * gain)[None] * waves)
        local.append(jnp.sqrt(jnp.mean(band**2) / along_axes(blur, jnp.mean(cells**2, axis=0))))
    return Block(basis, gain, local)
