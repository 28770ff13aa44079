"""Linear anisotropy: σ = C ε."""

from itertools import combinations
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmac.grid import Grid, as_float, standard_promotion, total
from jaxmac.problem.laws import matrices
from jaxmac.problem.laws.law import AtRest, Law
from jaxmac.problem.laws.matrices import VOIGT, Matrix
from jaxmac.problem.material import Material
from jaxmac.storing import apart

ASYMMETRY = 1e-3  # of C's diagonal: more is a mistake rather than rounding


class Anisotropic(Law):
    """A stiffness matrix, (3, 3) in 2D or (6, 6) in 3D, or one per cell with the cells' axes first.

    The order is xx, yy, xy or xx, yy, zz, yz, xz, xy, with engineering shear strains.
    """

    C: Array
    finite: ClassVar[bool] = False

    def __init__(self, C: ArrayLike):
        self.C = as_float(C)
        if self.C.shape[-2:] not in ((3, 3), (6, 6)):
            raise ValueError(f"C has shape {self.C.shape}; its last axes must be (3, 3) or (6, 6).")

    @classmethod
    def orthotropic(
        cls,
        E1: ArrayLike,
        E2: ArrayLike,
        G12: ArrayLike,
        nu12: ArrayLike,
        angle: ArrayLike = 0.0,
        *,
        E3: ArrayLike | None = None,
        G13: ArrayLike | None = None,
        G23: ArrayLike | None = None,
        nu13: ArrayLike | None = None,
        nu23: ArrayLike | None = None,
    ) -> "Anisotropic":
        """A sheet in plane stress or, with the five constants of axis 3 (along z), a solid.

        Axis 1 lies at `angle` degrees from x towards y. Each value is a number or one per cell.
        """
        third = [value for value in (E3, G13, G23, nu13, nu23) if value is not None]
        if len(third) not in (0, 5):
            raise ValueError("Give all of E3, G13, G23, nu13 and nu23 for 3D, or none for a sheet.")
        values = [as_float(value) for value in (angle, E1, E2, G12, nu12, *third)]
        if len(shapes := {value.shape for value in values} - {()}) > 1:
            raise ValueError(f"The constants have shapes {shapes}; give numbers or one per cell.")
        return cls(_orthotropic(*values))

    def turned(self, rotation: ArrayLike) -> "Anisotropic":
        """The material after a rotation: a matrix, or one per cell, whose columns are its axes."""
        R, ndim = as_float(rotation), {3: 2, 6: 3}[self.C.shape[-1]]
        if R.shape[-2:] != (ndim, ndim):
            raise ValueError(f"rotation has shape {R.shape}; its last axes must be {ndim, ndim}.")
        return Anisotropic(_turned(matrices.entries(self.C), matrices.entries(R)))

    def density(self, gradient: Matrix) -> Array:
        """ε · C ε / 2."""
        H, C = gradient, matrices.entries(self.C)
        strain = [H[i][j] + H[j][i] if i != j else H[i][i] for i, j in VOIGT[len(H)]]
        return total(a * c * b for a, row in zip(strain, C) for c, b in zip(row, strain)) / 2

    def at_rest(self, grid: Grid) -> AtRest:
        """λ and μ are means over the normal components."""
        pairs, axes = VOIGT[grid.ndim], range(grid.ndim)
        if self.C.shape not in (one := (len(pairs),) * 2, grid.shape + one):
            raise ValueError(f"C has shape {self.C.shape}; give {one} or {grid.shape + one}.")
        C, across = matrices.entries(self.C), list(combinations(axes, 2))
        lam = total(C[i][j] for i, j in across) / len(across)
        mu = (total(C[i][i] for i in axes) / len(axes) - lam) / 2
        stable = matrices.is_positive(C) & jnp.isfinite(total(map(total, C)))
        for i, j in combinations(range(len(C)), 2):
            stable &= (C[i][j] - C[j][i]) ** 2 <= ASYMMETRY**2 * C[i][i] * C[j][j]
        shear = {pair: C[k][k] for k, pair in enumerate(pairs) if pair in across}
        return AtRest(Material(lam, mu), shear, stable)

    def varying(self) -> list[bool]:
        """Whether C has a matrix per cell."""
        return [self.C.ndim > 2]


@jax.jit
@standard_promotion()
def _orthotropic(angle: Array, E1: Array, E2: Array, G12: Array, nu12: Array, *third: Any) -> Array:
    cos, sin = jnp.cos(jnp.radians(angle)), jnp.sin(jnp.radians(angle))
    compliance, shear = [[1 / E1, -nu12 / E1], [-nu12 / E1, 1 / E2]], [G12]
    R: list[list[Any]] = [[cos, -sin], [sin, cos]]
    if third:
        E3, G13, G23, nu13, nu23 = third
        last = [-nu13 / E1, -nu23 / E2, 1 / E3]
        compliance = [[*row, entry] for row, entry in zip(compliance, last)] + [last]
        shear, R = [G23, G13, G12], [[*row, 0] for row in R] + [[0, 0, 1]]
    C = [[*row, *[0] * len(shear)] for row in matrices.inverse(compliance)]
    C += [[0] * len(R) + [G * (m == n) for m in range(len(shear))] for n, G in enumerate(shear)]
    return _turned(C, R)


@jax.jit
@standard_promotion()
def _turned(C: Matrix, R: Matrix) -> Array:
    """M C Mᵀ, where M turns a stress in Voigt form."""
    pairs = VOIGT[len(R)]
    M = [[R[i][m] * R[j][n] + (m != n) * R[i][n] * R[j][m] for m, n in pairs] for i, j in pairs]
    M, C = apart((M, C))
    return matrices.stacked(matrices.product(apart(matrices.product(M, C)), matrices.transposed(M)))
