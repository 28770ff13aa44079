"""Strain energies of rubber, in Abaqus's conventions. A law adds K/2 (J − 1)² to each."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

# Equal stretches have no derivative, though any symmetric function of them has. So their squares
# are held apart by this variance, which changes the energy by about as small a share.
_APART = 1e-7


def mooney_rivlin(F: Array, p: Mapping[str, Array]) -> Array:
    I1, I2 = _invariants(F)
    return p["C10"] * (I1 - 3) + p["C01"] * (I2 - 3)


def yeoh(F: Array, p: Mapping[str, Array]) -> Array:
    excess = _invariants(F)[0] - 3
    return p["C10"] * excess + p["C20"] * excess**2 + p["C30"] * excess**3


def ogden(F: Array, p: Mapping[str, Array]) -> Array:
    powers = _squared_stretches(F) ** (p["alpha"] / 2)
    return 2 * p["mu"] / p["alpha"] ** 2 * (powers.sum() - 3)


def _isochoric(F: Array) -> Array:
    """The right Cauchy–Green tensor of the part of F that keeps the volume."""
    return (F[:, :, None] * F[:, None]).sum(axis=0) / _det(F) ** (2 / 3)


def _det(A: Array) -> Array:
    """Its derivatives compile far sooner than those of `jnp.linalg.det`."""
    return jnp.sum(A[0] * jnp.cross(A[1], A[2]))


def _invariants(F: Array) -> tuple[Array, Array]:
    C = _isochoric(F)
    return jnp.trace(C), (jnp.trace(C) ** 2 - jnp.sum(C**2)) / 2


def _squared_stretches(F: Array) -> Array:
    """The eigenvalues of `_isochoric`, by the trigonometric solution of the cubic."""
    C = _isochoric(F)
    mean = jnp.trace(C) / 3
    deviator = C - mean * np.eye(3)
    radius = jnp.sqrt(jnp.sum(deviator**2) / 6 + _APART)
    angle = jnp.arccos(_det(deviator) / (2 * radius**3)) / 3
    return mean + 2 * radius * jnp.cos(angle + 2 * np.pi / 3 * np.arange(3))
