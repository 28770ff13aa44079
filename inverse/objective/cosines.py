"""The orthonormal cosine transform, as one matrix per axis, which shards like any product."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array


class Cosines(eqx.Module):
    """The transform of arrays of one shape. For large ones float32 is twice as fast."""

    matrices: list[Any]

    def __init__(self, shape: tuple[int, ...], dtype: type) -> None:
        self.matrices = [scipy.fft.dct(np.eye(n, dtype=dtype), norm="ortho", axis=0) for n in shape]

    def to_waves(self, values: Array) -> Array:
        return along_axes(self.matrices, values)

    def to_cells(self, waves: Array) -> Array:
        return along_axes([matrix.T for matrix in self.matrices], waves)


def along_axes(matrices: list[Any], values: Array) -> Array:
    """Multiply by one matrix along each axis, in the matrices' precision."""
    product = values
    for matrix in matrices:  # each takes the first axis and leaves it last
        product = jnp.tensordot(product.astype(matrix.dtype), matrix, (0, 1), precision="highest")
    return product.astype(values.dtype)


def wavenumbers(shape: tuple[int, ...], lengths: Any) -> np.ndarray:
    """Of each cosine on a box with these side lengths, in radians per unit length."""
    axes = [np.pi * np.arange(n) / length for n, length in zip(shape, lengths)]
    return np.linalg.norm(np.meshgrid(*axes, indexing="ij"), axis=0)
