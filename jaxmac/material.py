"""Isotropic linear elastic materials."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmac.grid import as_float

Plane = Literal["stress", "strain"] | None


class Material(eqx.Module):
    """Lamé's λ and μ, each a number or one value per cell. λ may be inf.

    They are the 3D constants. A 2D grid is in plane strain unless `plane` is "stress".
    """

    lam: Array
    mu: Array
    plane: Plane = eqx.field(static=True)
    _inverse_lam: Array | None  # keeps the derivative in ν at 0.5, which λ = inf cannot carry

    def __init__(self, lam: ArrayLike, mu: ArrayLike, plane: Plane = None):
        if plane not in ("stress", "strain", None):
            raise ValueError(f'plane must be "stress", "strain" or None, not {plane!r}.')
        self.lam, self.mu, self.plane, self._inverse_lam = as_float(lam), as_float(mu), plane, None

    @classmethod
    def from_young(cls, E: ArrayLike, nu: ArrayLike, plane: Plane = None) -> "Material":
        """From Young's modulus and Poisson's ratio, -1 < ν ≤ 0.5, as numbers or per cell."""
        E, nu = as_float(E), as_float(nu)
        if E.ndim and nu.ndim and E.shape != nu.shape:
            raise ValueError(f"E has shape {E.shape} and nu {nu.shape}; give one value per cell.")
        incompressible = nu == 0.5
        above, below = E * nu, (1 + nu) * (1 - 2 * nu)
        lam = jnp.where(incompressible, jnp.inf, above / jnp.where(incompressible, 1, below))
        inverse_lam = below / jnp.where(incompressible, above, jnp.inf)
        material = cls(lam, E / (2 * (1 + nu)), plane)
        return eqx.tree_at(lambda m: m._inverse_lam, material, inverse_lam, is_leaf=_is_none)

    @property
    def nu(self) -> Array:
        """Poisson's ratio."""
        infinite = jnp.isinf(self.lam)
        lam = jnp.where(infinite, 0, self.lam)
        limit = 0.5 / (1 + self.mu * inverse_lam(self, infinite))
        return jnp.where(infinite, limit, lam / (2 * (lam + self.mu)))

    @property
    def E(self) -> Array:
        """Young's modulus."""
        return 2 * self.mu * (1 + self.nu)


def inverse_lam(material: Material, where: Array) -> Array:
    """1/λ in the chosen cells, where λ must not be zero, and zero in the others."""
    infinite = jnp.isinf(material.lam)
    limit = 0 if material._inverse_lam is None else material._inverse_lam
    inverse = jnp.where(infinite, limit, 1 / jnp.where(where & ~infinite, material.lam, 1))
    return jnp.where(where, inverse, 0)


def is_stable(material: Material, ndim: int) -> Array:
    """Per cell, whether every strain stores positive energy."""
    directions = 3 if material.plane else ndim
    mu = material.mu
    return (mu > 0) & jnp.isfinite(mu) & (directions * material.lam + 2 * mu > 0)


def _is_none(value: object) -> bool:
    return value is None
