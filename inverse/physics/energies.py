"""Strain energies, in Abaqus's conventions. A law adds K/2 (J − 1)² to those of rubber."""

from collections.abc import Mapping

import jax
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


def ramberg_osgood(F: Array, p: Mapping[str, Array]) -> Array:
    """J2 deformation theory, at small strain."""
    strain = (F + F.T) / 2 - np.eye(3)
    volume, deviator = jnp.trace(strain), strain - jnp.trace(strain) / 3 * np.eye(3)
    return _yielding(
        p, (volume**2 / 3, 1 - 2 * p["nu"], 0), (jnp.sum(deviator**2), 1 + p["nu"], 1.5)
    )


def ramberg_osgood_sheet(F: Array, p: Mapping[str, Array]) -> Array:
    """The same in plane stress. It ignores F across the sheet, which spares the solver a search."""
    area, shear = F[0, 0] + F[1, 1] - 2, (F[0, 0] - F[1, 1]) ** 2 + (F[0, 1] + F[1, 0]) ** 2
    return _yielding(p, (area**2 / 2, 1 - p["nu"], 0.5), (shear / 2, 1 + p["nu"], 1.5))


def _yielding(p: Mapping[str, Array], *parts: tuple) -> Array:
    """Each part of the strain is its square, and the a and b of its compliance (a + b φ) / E.

    φ is the plastic over the elastic strain in tension, at von Mises's stress q. The energy is
    stationary in q, so one step of Newton's method towards that carries all the derivatives.
    """
    n, elastic = p["n"], p["yield_stress"] / p["E"]
    ratio = lambda s: 0.002 / elastic * jnp.exp((n - 1) / 2 * s)  # φ, with s = ln (q / yield)²

    def from_strain(s: Array) -> Array:
        squares = sum(b * square / (a + b * ratio(s)) ** 2 for square, a, b in parts if b)
        return jnp.log(squares / elastic**2 + 1e-30)

    def newton(s: Array, _: None = None) -> tuple[Array, None]:
        value, slope = jax.jvp(from_strain, (s,), (jnp.ones_like(s),))
        return s + (value - s) / jax.lax.stop_gradient(1 - slope), None

    s = jax.lax.scan(newton, jnp.zeros_like(parts[0][0] * elastic), length=8)[0]
    s = newton(jax.lax.stop_gradient(s))[0]
    stored = sum(square / (a + b * ratio(s)) for square, a, b in parts)
    return p["E"] / 2 * (stored + (n - 1) / (n + 1) * ratio(s) * jnp.exp(s) * elastic**2)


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
