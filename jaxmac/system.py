"""The elastic system: one symmetric operator on displacement and pressure.

In a compressible body λ stays in Hooke's law, and the operator is positive on the displacement
alone. In a nearly incompressible one, the cells with λ > μ keep their pressure p = −λ div u as an
unknown. The operator is then indefinite, but holds up to λ = inf.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxmac import operators as op
from jaxmac.grid import Grid, Vector, neighbours, on_layer, padded, shape_at, volumes
from jaxmac.material import Material, inverse_lam
from jaxmac.operators import Pair, SymmetricTensor
from jaxmac.rigid import RigidMotions
from jaxmac.walls import Supports, free_on_sides, touching

NEARLY_INCOMPRESSIBLE = 25  # the λ/μ above which MINRES with pressure is quicker than CG without


class State(NamedTuple):
    """The unknowns, or the equations that go with them. Plane stress has no pressure."""

    u: Vector
    p: Array | None


class Pressure(eqx.Module):
    """The cells that have a pressure unknown."""

    cells: Array
    compliance: Array  # volume / λ
    mean_weights: Array  # zero unless supports seal the cells in, which leaves their mean free

    def centred(self, p: Array) -> Array:
        return jnp.where(self.cells, p - jnp.sum(self.mean_weights * p), 0)

    def balanced(self, source: Array) -> Array:
        """The transpose of `centred`."""
        source = jnp.where(self.cells, source, 0)
        return source - self.mean_weights * jnp.sum(source)

    def mean(self, source: Array) -> Array:
        """The pressure that takes up a net change of sealed volume. It is zero if λ is inf."""
        total = jnp.sum(self.compliance)
        yields = self.is_sealed() & (total > 0)
        return jnp.where(yields & self.cells, -jnp.sum(source) / jnp.where(yields, total, 1), 0)

    def is_sealed(self) -> Array:
        return jnp.any(self.mean_weights > 0)


class System(eqx.Module):
    grid: Grid
    lam: Array  # zero where the pressure stands in for it
    mu: Array  # zero in empty cells
    shear_mu: dict[Pair, Array]  # zero where the shear stress is prescribed
    free: Vector  # the faces whose displacement is unknown
    pressure: Pressure | None
    rigid: RigidMotions | None

    def __init__(
        self, grid: Grid, material: Material, solid: Array, supports: Supports, anchored: bool
    ):
        """`anchored` promises that the supports leave no rigid motion free."""
        self.grid = grid
        self.mu = jnp.where(solid, material.mu, 0)
        self.shear_mu = {
            pair: _shear_modulus(grid, material.mu, solid, supports, *pair)
            for pair in op.shear_pairs(grid.ndim)
        }
        self.free = tuple(_free_faces(grid, solid, supports, i) for i in range(grid.ndim))
        if material.plane == "stress":
            self.lam = jnp.where(solid, 2 * material.mu * material.nu / (1 - material.nu), 0)
            self.pressure = None
        else:
            ratio = jnp.where(solid, material.lam / material.mu, 0)
            cells = (ratio > 1) & jnp.any(ratio > NEARLY_INCOMPRESSIBLE)
            self.lam = jnp.where(solid & ~cells, material.lam, 0)
            self.pressure = _pressure(grid, inverse_lam(material, cells), cells, self.free)
        self.rigid = None if anchored else self._rigid_motions(solid, supports)

    def stress(self, strain: SymmetricTensor, p: Array | None = None) -> SymmetricTensor:
        elastic = op.stress(self.grid, strain, self.lam, self.mu, self.shear_mu)
        if p is None:
            return elastic
        normal = {(i, i): elastic[i, i] - p for i in range(self.grid.ndim)}
        return SymmetricTensor(elastic.components | normal)

    def forces(self, stress: SymmetricTensor) -> Vector:
        """The force with which a stress pulls on each face."""
        divergence = op.divergence(self.grid, stress)
        return tuple(volumes(self.grid, (i,)) * value for i, value in enumerate(divergence))

    def apply(self, x: State) -> State:
        """The operator. Its null space holds the free rigid motions and a sealed mean pressure."""
        strain = op.strain(self.grid, self.on_free(x.u))
        if self.pressure is None or x.p is None:
            p = squeeze = None
        else:
            p = self.pressure.centred(x.p)
            swelling = jnp.where(self.pressure.cells, volumes(self.grid) * strain.trace(), 0)
            squeeze = -swelling - self.pressure.compliance * p
        return State(self.on_free(tuple(-f for f in self.forces(self.stress(strain, p)))), squeeze)

    def balanced(self, load: State) -> State:
        """The part of a right-hand side that the operator can meet."""
        u = load.u if self.rigid is None else self.rigid.balanced(load.u)
        p = None if self.pressure is None or load.p is None else self.pressure.balanced(load.p)
        return State(self.on_free(u), p)

    def normalised(self, x: State) -> State:
        """The one solution, of those that differ by the null space, that the solver reports."""
        u = self.on_free(x.u)
        u = u if self.rigid is None else self.on_free(self.rigid.removed_from(u))
        return State(
            u, None if self.pressure is None or x.p is None else self.pressure.centred(x.p)
        )

    def on_free(self, faces: Vector) -> Vector:
        return tuple(jnp.where(free, value, 0) for free, value in zip(self.free, faces))

    def _rigid_motions(self, solid: Array, supports: Supports) -> RigidMotions:
        mass = tuple(solid_volumes(self.grid, solid, i) for i in range(self.grid.ndim))
        held = {}
        for (axis, end, i), support in supports.items():
            held[axis, end, i] = support.held
            if i != axis:  # a side grips along itself only through its shear stress
                shear_mu = self.shear_mu[min(i, axis), max(i, axis)]
                held[axis, end, i] &= jax.lax.index_in_dim(shear_mu, -end, axis) > 0
        return RigidMotions(self.grid, mass, held)


def solid_volumes(grid: Grid, solid: Array, i: int) -> Array:
    """The volume of solid that each face normal to axis i stands for."""
    return sum(neighbours(padded(jnp.where(solid, volumes(grid), 0), i), i)) / 2


def _free_faces(grid: Grid, solid: Array, supports: Supports, i: int) -> Array:
    free = touching(solid, i)
    for end in (0, 1):
        if (i, end, i) in supports:
            free &= ~(on_layer(shape_at(grid, (i,)), i, end) & supports[i, end, i].held)
    return free


def _shear_modulus(
    grid: Grid, mu: Array, solid: Array, supports: Supports, i: int, j: int
) -> Array:
    """The harmonic mean of μ. A free surface carries no shear, but its inner corners do."""
    gaps = padded(~solid, i, j).astype(jnp.int8)
    gaps = sum(neighbours(sum(neighbours(gaps, i)), j))
    shape = gaps.shape
    on_side = on_layer(shape, i, 0) | on_layer(shape, i, 1)
    on_side |= on_layer(shape, j, 0) | on_layer(shape, j, 1)
    carries = gaps + on_side <= 1
    carries &= ~free_on_sides(grid, supports, i, j) & ~free_on_sides(grid, supports, j, i)
    share = op.mean_to_nodes(grid, solid.astype(mu.dtype), i, j)
    compliance = op.mean_to_nodes(grid, jnp.where(solid, 1 / jnp.where(solid, mu, 1), 0), i, j)
    return jnp.where(carries, share**2 / jnp.where(carries, compliance, 1), 0)


def _pressure(grid: Grid, inverse_lam: Array, cells: Array, free: Vector) -> Pressure:
    compliance = volumes(grid) * inverse_lam
    sealed = jnp.any(cells)
    for i, faces in enumerate(free):
        sealed &= ~jnp.any(faces & jnp.logical_xor(*neighbours(padded(cells, i), i)))
    weights = jnp.where(jnp.any(compliance > 0), compliance, volumes(grid) * cells)
    return Pressure(cells, compliance, sealed * weights / jnp.where(sealed, jnp.sum(weights), 1))
