"""Orthonormal transforms into modes, as one matrix per axis."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.fft
from jax.tree_util import register_dataclass


@register_dataclass
@dataclass(frozen=True)
class Modes:
    """The transform of arrays of one shape, with NumPy or JAX."""

    matrices: list[Any]

    @property
    def counts(self) -> list[int]:
        return [matrix.shape[0] for matrix in self.matrices]

    @property
    def cells(self) -> list[int]:
        return [matrix.shape[1] for matrix in self.matrices]

    def to_modes(self, values: Any) -> Any:
        return along_axes(self.matrices, values)

    def to_cells(self, modes: Any) -> Any:
        return along_axes([matrix.T for matrix in self.matrices], modes)


def cosines(shape: tuple[int, ...], dtype: type) -> Modes:
    return Modes([scipy.fft.dct(np.eye(n, dtype=dtype), norm="ortho", axis=0) for n in shape])


def beam_modes(shape: tuple[int, ...]) -> Modes:
    """The modes of a free beam. Unlike cosines, they need no short modes for a slope at an end."""
    return Modes([_beam_modes(n) for n in shape])


@cache
def _beam_modes(n: int) -> np.ndarray:
    modes = np.linalg.svd(np.diff(np.eye(n), 2, axis=0))[2][::-1].copy()
    modes[:2] = np.linalg.qr(np.vander(np.arange(n), 2, increasing=True))[0].T
    return modes


def along_axes(matrices: list[Any], values: Any) -> Any:
    """Multiply by one matrix along each of the last axes, in the matrices' precision."""
    product, batch, count = values, values.shape[: -len(matrices)], len(matrices)
    for matrix in matrices:  # each takes the first of those axes and leaves it last
        first, *others = product.shape[-count:]
        rows = product.astype(matrix.dtype, copy=False).reshape(*batch, first, -1).mT
        product = (rows @ matrix.T).reshape(*batch, *others, len(matrix))
    return product.astype(values.dtype, copy=False)


def signs(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """White noise of ±1."""
    return 2.0 * random.integers(2, size=shape, dtype=np.int8) - 1


def wavenumbers(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Of the beam modes along each axis, in radians per step; they broadcast to the shape."""
    axes = [np.pi * np.maximum(np.arange(n) - 0.5, 0.5) / n for n in shape]
    return list(np.meshgrid(*axes, indexing="ij", sparse=True))


def strain_wavenumbers(shape: tuple[int, ...]) -> list[np.ndarray]:
    """The same, but the first two modes have the slope that they really have: none, and √12 / n.

    Or an error that bends a long strip would seem to say as much of its stretch across.
    """
    axes = wavenumbers(shape)
    for k, n in zip(axes, shape):
        k.flat[:2] = np.pi / 2 / max(shape), np.sqrt(12) / n
    return axes


def squared_wavenumbers(shape: tuple[int, ...]) -> np.ndarray:
    return np.asarray(sum(k**2 for k in wavenumbers(shape)))


class Bands:
    """The modes in groups of nearly equal wavenumber, over which spectra are averaged."""

    def __init__(self, shape: tuple[int, ...], of: Callable = wavenumbers) -> None:
        axes = [np.floor(2.5 * np.log1p(np.arange(n))).astype(int) for n in shape]
        flat = np.ravel_multi_index(np.ix_(*axes), [axis[-1] + 1 for axis in axes])
        _, self._band, self.counts = np.unique(flat.ravel(), False, True, True)
        self._shape = shape
        self.wavenumbers = [self.mean(np.broadcast_to(k, shape)) for k in of(shape)]

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._band, values.ravel()) / self.counts

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From one value per band to one per mode."""
        return values[self._band].reshape(self._shape)
