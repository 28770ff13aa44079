"""Isotropic linear elastic materials."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmac.grid import as_number, is_traced, standard_promotion
from jaxmac.sharding import is_on_mesh

Plane = Literal["stress", "strain"] | None

NEARLY_INCOMPRESSIBLE = 25  # the λ/μ above which a solve with pressure is quicker than one without


class Material(eqx.Module):
    """Lamé's λ and μ, each a number or one value per cell. λ may be inf.

    They are the 3D constants. A 2D grid is in plane strain unless `plane` is "stress". In a solve
    with `frequency` they may be complex: storage modulus + i × loss modulus.
    """

    lam: Array
    mu: Array
    plane: Plane = eqx.field(static=True)
    _inverse_lam: Array | None  # keeps the derivative in ν at 0.5, which λ = inf cannot carry
    _known_mixed: bool | None = eqx.field(static=True)  # from a fixed ν, when λ is traced

    def __init__(self, lam: ArrayLike, mu: ArrayLike, plane: Plane = None):
        if plane not in ("stress", "strain", None):
            raise ValueError(f'plane must be "stress", "strain" or None, not {plane!r}.')
        self.lam, self.mu, self.plane = as_number(lam), as_number(mu), plane
        self._inverse_lam = self._known_mixed = None

    @classmethod
    def from_young(cls, E: ArrayLike, nu: ArrayLike, plane: Plane = None) -> "Material":
        """From Young's modulus and Poisson's ratio, -1 < ν ≤ 0.5, as numbers or per cell."""
        E, nu = as_number(E), as_number(nu)
        if E.ndim and nu.ndim and E.shape != nu.shape:
            raise ValueError(f"E has shape {E.shape} and nu {nu.shape}; give one value per cell.")
        lam, mu, inverse_lam = _lame(E, nu)
        material, known_mixed = cls(lam, mu, plane), None
        if is_traced(lam) and not is_traced(nu):
            known_mixed = bool(np.any(np.asarray(nu).real > 0.5 / (1 + 1 / NEARLY_INCOMPRESSIBLE)))
        vars(material).update(_inverse_lam=inverse_lam, _known_mixed=known_mixed)
        return material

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

    def __repr__(self) -> str:
        lam, mu = (_summary(modulus) for modulus in (self.lam, self.mu))
        return f"Material(lam={lam}, mu={mu}" + (f", plane={self.plane!r})" if self.plane else ")")


@jax.jit
@standard_promotion()
def _lame(E: Array, nu: Array) -> tuple[Array, Array, Array]:
    """λ, μ, and 1/λ where ν is 0.5. Under `jit`, `jax_debug_infs` sees no inf that is not used."""
    incompressible = nu == 0.5
    above, below = E * nu, (1 + nu) * (1 - 2 * nu)
    lam = jnp.where(incompressible, jnp.inf, above / jnp.where(incompressible, 1, below))
    inverse = jnp.where(incompressible, below / jnp.where(incompressible, above, 1), 0)
    return lam, E / (2 * (1 + nu)), inverse


def _summary(modulus: Array) -> str:
    if is_traced(modulus):
        return "traced"
    low, high = np.nanmin(modulus), np.nanmax(modulus)
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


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
    return (mu.real > 0) & jnp.isfinite(mu) & (directions * material.lam.real + 2 * mu.real > 0)


def needs_pressure(material: Material) -> bool | None:
    """Whether any cell is nearly incompressible, or None if only the running program can tell.

    Knowing it saves compiling one of the two Krylov methods.
    """
    if material.plane == "stress":
        return False
    if is_traced(material.lam, material.mu) or is_on_mesh(material):
        return material._known_mixed
    lam, mu = (np.asarray(modulus).real for modulus in (material.lam, material.mu))
    return bool(np.any(lam > NEARLY_INCOMPRESSIBLE * mu))
