"""The compressible neo-Hookean law."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmac.grid import Grid, as_float, total
from jaxmac.problem.laws.law import AtRest, Law
from jaxmac.problem.laws.matrices import Matrix, det
from jaxmac.problem.material import Material, Plane

THICKNESS_STEPS = 8  # of Newton's method: enough for an area from a thousandth to a thousandfold


class NeoHookean(Law):
    """W = μ/2 (tr FᵀF − 3) − μ ln J + λ/2 (ln J)², with λ and μ as numbers or per cell.

    λ may be inf. A 2D grid is in plane strain unless `plane` is "stress".
    """

    moduli: Material
    """The same at small strain."""

    def __init__(self, lam: ArrayLike, mu: ArrayLike, plane: Plane = "strain"):
        self.moduli = Material(as_float(lam), as_float(mu), plane or "strain")

    @classmethod
    def from_young(cls, E: ArrayLike, nu: ArrayLike, plane: Plane = "strain") -> "NeoHookean":
        """From Young's modulus and Poisson's ratio at small strain."""
        moduli = Material.from_young(as_float(E), as_float(nu), plane or "strain")
        return eqx.tree_at(lambda law: law.moduli, cls(0.0, 1.0), moduli)

    @property
    def lam(self) -> Array:
        """Lamé's λ."""
        return self.moduli.lam

    @property
    def mu(self) -> Array:
        """The shear modulus."""
        return self.moduli.mu

    @property
    def E(self) -> Array:
        """Young's modulus at small strain."""
        return self.moduli.E

    @property
    def nu(self) -> Array:
        """Poisson's ratio at small strain."""
        return self.moduli.nu

    @property
    def volumetric(self) -> bool:
        """In plane stress the thickness takes up the change of area, and λ is in `density`."""
        return self.moduli.plane != "stress"

    def needs_pressure(self, at_rest: Material) -> bool | None:
        """Its own moduli may be known when those at rest are traced."""
        return super().needs_pressure(self.moduli)

    def density(self, gradient: Matrix) -> Array:
        """W, less its λ term if that is `volumetric`."""
        squares = total(entry**2 for row in gradient for entry in row) - len(gradient)
        log_J = jnp.log(det(gradient))
        energy = squares / 2 - log_J
        if not self.volumetric:
            # The thickness eˢ adds (e²ˢ − 1)/2 − s, and λ ln(J eˢ) = μ (1 − e²ˢ) frees the faces.
            s = _log_thickness(log_J, self.moduli.nu)
            energy += jnp.expm1(2 * s) * (1 - log_J - s) / 2 - s
        return self.mu * energy

    def thickness(self, F: Matrix) -> Array | float:
        """The stretch across a sheet in plane stress."""
        return 1.0 if self.volumetric else jnp.exp(_log_thickness(jnp.log(det(F)), self.moduli.nu))

    def at_rest(self, grid: Grid) -> AtRest:
        """Hooke's law with the same moduli."""
        return AtRest(self.moduli, {}, None)


def _log_thickness(log_area: Array, nu: Array) -> Array:
    """Written in ν, the condition for free faces holds from λ = 0 to inf."""

    def step(s: Array, log_area: Array, nu: Array) -> Array:
        rest = (1 - 2 * nu) * jnp.expm1(2 * s) + 2 * nu * (log_area + s)
        return s - rest / (2 * (1 - 2 * nu) * jnp.exp(2 * s) + 2 * nu)

    fixed = jax.lax.stop_gradient((log_area, nu))
    s = -fixed[1] / (1 - fixed[1]) * fixed[0]
    s = jax.lax.fori_loop(0, THICKNESS_STEPS, lambda _, s: step(s, *fixed), s)
    return step(step(s, log_area, nu), log_area, nu)  # two more steps carry three derivatives
